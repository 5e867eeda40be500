"""The faults of one problem file, without those that only follow from others."""

from collections.abc import Iterator
from contextlib import contextmanager

from tao_ocp.errors import Fault, Findings, InputError
from tao_ocp.problem import limits


def _within(inner: str, outer: str) -> bool:
    return inner == outer or inner.startswith((f"{outer}.", f"{outer}["))


class FaultLog(Findings):
    def fault(self, key: str, cause: str, hint: str = "") -> None:
        if not self.is_full and not any(_within(key, known.key) for known in self.faults):
            self.faults.append(Fault(key, cause, hint))

    @property
    def is_full(self) -> bool:
        return len(self.faults) >= limits.REPORTED_FAULTS

    def is_sound(self, *keys: str) -> bool:
        """Whether nothing is wrong at, inside or around these keys, so that their values can be trusted."""
        if self.is_full:
            return False
        return not any(_within(f.key, key) or _within(key, f.key) for f in self.faults for key in keys)

    @contextmanager
    def catching(self, key: str | None = None) -> Iterator[None]:
        """Log the faults of an InputError instead of raising it, under `key` if one is given."""
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                self.fault(key or fault.key, fault.cause, fault.hint)
