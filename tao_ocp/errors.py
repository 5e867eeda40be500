"""The exceptions that tao_ocp raises, and the list that collects input faults."""

from collections.abc import Iterable
from dataclasses import dataclass, field


class TaoOcpError(Exception):
    """Base class of every error that tao_ocp raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: where it is, what it is, and what to do about it."""

    key: str
    cause: str
    hint: str = ""

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" + (f"\n    hint: {self.hint}" if self.hint else "")


class InputError(TaoOcpError, ValueError):
    """The input cannot be used. `faults` lists everything that was found."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(str(fault) for fault in self.faults)


class StateError(TaoOcpError, ArithmeticError):
    """The equation has no computable solution for the control that was tried."""


class OutputError(TaoOcpError):
    """A result could not be written or read."""


class Interrupted(TaoOcpError):
    """The run was told to stop, by a signal or its wall limit."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause, advice)
        self.cause, self._advice = cause, advice

    def __str__(self) -> str:
        return f"{self.cause}. {self._advice}" if self._advice else self.cause


class MaterialError(InputError, StateError):
    """A material or a rate law fails at a state that was reached, as a conductivity does that is not positive there.

    That is bad input if the stated control leads there, and only a step too far if the optimiser's trial does.
    """


class FormatError(ValueError):
    """What is wrong with a mesh file, in words for the user. Whoever knows the key makes it an InputError."""

    def of_file(self, key: str, name: str) -> InputError:
        return input_error(key, f"{name} cannot be read: {self}", "mend it, export it again, or convert it to .msh")


def input_error(key: str, cause: str, hint: str = "") -> InputError:
    return InputError([Fault(key, cause, hint)])


@dataclass
class Findings:
    """Faults and warnings gathered during set-up, so that the user sees them all at once."""

    faults: list[Fault] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)

    def fault(self, key: str, cause: str, hint: str = "") -> None:
        """Record a fault; only the first for each key is kept, as the rest tend to follow from it."""
        if all(known.key != key for known in self.faults):
            self.faults.append(Fault(key, cause, hint))

    def record(self, error: InputError) -> None:
        for fault in error.faults:
            self.fault(fault.key, fault.cause, fault.hint)

    def warn(self, key: str, cause: str, hint: str = "") -> None:
        if all(known.key != key for known in self.warnings):
            self.warnings.append(Fault(key, cause, hint))
