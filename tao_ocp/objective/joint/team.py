"""Groups of ranks that work on their cases side by side."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tao_ocp.errors import Fault, InputError, Interrupted, StateError, TaoOcpError
from tao_ocp.parallel import Comm
from tao_ocp.problem.cases import merged

T = TypeVar("T")

# A case runs ranks ** this times faster on several ranks, as long as each has so many nodes.
_SCALING = 0.8
_NODES_A_RANK = 5000


@dataclass(frozen=True)
class Plan:
    """Which ranks work on which cases."""

    ranks: tuple[int, ...]
    """How many each group has."""
    groups: tuple[int, ...]
    """The group of each case."""


def plan_for(nodes: Sequence[float], steps: Sequence[int], ranks: int) -> Plan:
    """The plan that should end soonest, for cases of these sizes. Among equals, that with the most groups."""
    work = np.multiply(nodes, steps, dtype=float)
    plans = []
    for count in range(min(ranks, len(work)), 0, -1):
        # The longest case first, each to the group with the least so far (Graham, 1969).
        loads = np.zeros(count)
        groups = np.zeros(len(work), dtype=int)
        for case in np.argsort(-work, kind="stable"):
            groups[case] = loads.argmin()
            loads[groups[case]] += work[case]
        sizes = np.ones(count, dtype=int)
        for _ in range(ranks - count):
            sizes[(loads / sizes).argmax()] += 1
        useful = np.minimum(sizes[groups], np.maximum(np.divide(nodes, _NODES_A_RANK), 1.0))
        longest = np.bincount(groups, work / useful**_SCALING).max()
        plans.append((longest, Plan(tuple(sizes.tolist()), tuple(groups.tolist()))))
    return min(plans, key=lambda entry: entry[0])[1]


class Team:
    """The ranks of `comm`, of which this one's `group` works on the cases that are its `own`. All is collective."""

    def __init__(self, comm: Comm, group: Comm, own: Sequence[int], names: Sequence[str], rejoin: Callable[[], None]):
        """`rejoin` is called whenever the groups part or meet."""
        self.comm = comm
        self.group = group
        self.own = list(own)
        self.names = list(names)
        self._rejoin = rejoin

    def each(self, work: Callable[[int], T]) -> dict[int, T]:
        """The results for this group's cases. If a case fails, all ranks raise its error, which names it."""
        results = {}
        errors: dict[int, BaseException] = {}
        self._rejoin()
        for case in self.own:
            try:
                results[case] = work(case)
            except (TaoOcpError, OSError) as error:
                # The ranks of a group raise these together. Faults of the input are reported for all cases at once.
                errors[case] = error
                if not isinstance(error, InputError):
                    break
        self._rejoin()
        if failures := {case: error for own in self.comm.allgather(errors) for case, error in own.items()}:
            raise self._named(dict(sorted(failures.items())))
        return results

    def shared(self, results: dict[int, T]) -> list[T]:
        """The results of all cases, as the first rank of each group has them."""
        known: dict[int, T] = {}
        for own in self.comm.allgather(results if self.group.rank == 0 else {}):
            known |= own
        return [known[case] for case in range(len(self.names))]

    def gathered(self, work: Callable[[int], T]) -> list[T]:
        """The results of all cases, on all ranks."""
        return self.shared(self.each(work))

    def for_tasks(self, names: Sequence[str]) -> "Team":
        """The same groups, which take turns at other work. Each name is a phrase, such as "with h = 2"."""
        firsts = self.comm.allgather(self.group.rank == 0)
        turn = sum(firsts[: self.comm.rank + 1]) - 1
        return _TeamAtTasks(self.comm, self.group, range(turn, len(names), sum(firsts)), names, self._rejoin)

    def _named(self, failures: dict[int, Any]) -> BaseException:
        for error in failures.values():
            if isinstance(error, Interrupted | OSError):
                return error
        case, first = next(iter(failures.items()))
        if isinstance(first, InputError):
            return type(first)(self._faults(failures))
        kind = StateError if isinstance(first, StateError) else type(first)
        return kind(f"{self._where(case)}, {first}")  # type: ignore[no-any-return]

    def _faults(self, failures: dict[int, Any]) -> Iterable[Fault]:
        return merged({name: list(getattr(failures.get(n), "faults", ())) for n, name in enumerate(self.names)})

    def _where(self, case: int) -> str:
        return f"in the case {self.names[case]}"


class _TeamAtTasks(Team):
    """A team whose work is not in the file's [cases], so that a fault keeps its own key."""

    def _faults(self, failures: dict[int, Any]) -> Iterable[Fault]:
        task, first = next(iter(failures.items()))
        return [replace(fault, cause=f"{fault.cause} ({self._where(task)})") for fault in first.faults]

    def _where(self, case: int) -> str:
        return self.names[case]
