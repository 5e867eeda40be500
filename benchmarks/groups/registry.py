from collections.abc import Callable, Iterator

Row = tuple[str, float, str, float]
"""What is measured, the figure, "<=" or ">=", and the target."""
GROUPS: dict[str, Callable[[], Iterator[Row]]] = {}
COMPARISONS: set[str] = set()
"""The names of the groups that run `measure.BASELINE` themselves."""


def group(function: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
    GROUPS[function.__name__.replace("_", "-")] = function
    return function


def comparison(function: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
    """A group whose figures are already over the baseline's, so that it is measured only once."""
    COMPARISONS.add(function.__name__.replace("_", "-"))
    return group(function)
