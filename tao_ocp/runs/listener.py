"""What a run tells its caller on the way."""

from typing import TYPE_CHECKING, Any

from tao_ocp.errors import Fault

if TYPE_CHECKING:
    from tao_ocp.optimize.search import Iteration
    from tao_ocp.runs.model import Model


class Listener:
    """Every rank's listener is called. This one is silent."""

    def prepared(self, model: "Model") -> None:
        pass

    def chose(self, method: str) -> None:
        pass

    def warning(self, warning: Fault) -> None:
        pass

    def note(self, text: str) -> None:
        pass

    def step(self, sweep: str, done: int, steps: int) -> None:
        pass

    def finished(self) -> None:
        """The solvers are done, and the output is about to be written."""

    def answered(self, summary: dict[str, Any], wait: float) -> None:
        """The result is stored. A long estimate of its error follows, of about `wait` seconds."""

    def iteration(self, record: "Iteration") -> bool:
        """True, on any rank, ends the optimisation at this iterate."""
        return False


class WithoutWarnings(Listener):
    """For a run that may not be the last."""

    def __init__(self, listener: Listener) -> None:
        for name in ("prepared", "chose", "note", "step", "finished", "iteration"):
            setattr(self, name, getattr(listener, name))


class StepsOnly(Listener):
    """For a run that only prepares another."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener

    def step(self, sweep: str, done: int, steps: int) -> None:
        self._listener.step(sweep, done, steps)
