"""All the formulas of a problem, wherever they stand."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from tao_ocp.problem.model import Formula

T = TypeVar("T")


def formulas_in(item: object, owner: object = None) -> Iterator[tuple[Formula, object]]:
    """Each with the entry that it belongs to."""
    if isinstance(item, Formula):
        yield item, owner
    elif isinstance(item, tuple):
        for part in item:
            yield from formulas_in(part, owner)
    elif dataclasses.is_dataclass(item):
        for field in dataclasses.fields(item):
            yield from formulas_in(getattr(item, field.name), item)


def with_formulas(item: T, change: Callable[[Formula], Formula]) -> T:
    changed: Any = item
    if isinstance(item, Formula):
        changed = change(item)
    elif isinstance(item, tuple):
        changed = tuple(with_formulas(part, change) for part in item)
    elif dataclasses.is_dataclass(changed) and not isinstance(changed, type):
        parts = {field.name: with_formulas(getattr(item, field.name), change) for field in dataclasses.fields(changed)}
        changed = dataclasses.replace(changed, **parts)
    return changed  # type: ignore[no-any-return]
