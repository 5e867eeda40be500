"""The variables of the small model, which are the same on every rank.

An unknown with few values has a variable for each: it is *explicit*. A *wide* field has too many for that. It acts on
the model only by its load, so each of its rows has a variable for each function of the basis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.coordinates import Coordinates
from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, summed
from tao_ocp.problem.formulas.slots import number_of, source_of


class Gathering:
    """The values of some unknowns from all ranks in one vector: each unknown in turn, row by row."""

    def __init__(self, coordinates: Coordinates, unknowns: Sequence[Discrete]) -> None:
        self._comm = coordinates.comm
        self.size = 0
        self.spans: dict[Discrete, slice] = {}
        own = [np.zeros(0, np.intp)]
        places: list[Any] = [np.zeros(0, np.intp)]
        for unknown in unknowns:
            self.spans[unknown] = slice(self.size, self.size + unknown.rows * unknown.sites)
            sites = self.size + unknown.first_site + np.arange(len(unknown.measures))
            places.append((unknown.sites * np.arange(unknown.rows)[:, None] + sites).ravel())
            own.append(np.arange(coordinates.spans[unknown].start, coordinates.spans[unknown].stop))
            self.size = self.spans[unknown].stop
        self.own = np.concatenate(own)
        """This rank's values among its coordinates."""
        self.places = np.concatenate(places)
        """The same in the gathered vector."""

    def gathered(self, vector: Array) -> Array:
        """Collective."""
        whole = np.zeros(self.size)
        whole[self.places] = vector[self.own]
        return summed(self._comm, whole)

    def scattered(self, whole: Array) -> Array:
        """This rank's vector, if all unknowns were gathered."""
        vector = np.empty(len(self.own))
        vector[self.own] = whole[self.places]
        return vector

    def of(self, unknown: Discrete, whole: Array) -> Array:
        return whole[self.spans[unknown]].reshape(unknown.rows, unknown.sites)


class Variables:
    """The explicit unknowns, and then the wide ones. Any others are held where they are."""

    def __init__(
        self, functional: Functional, explicit: Sequence[Discrete], wide: Sequence[Discrete], functions: int
    ) -> None:
        self._functional = functional
        self.explicit = Gathering(functional.coordinates, explicit)
        self.wide = wide
        self.spans = dict(self.explicit.spans)
        self.size = self.explicit.size
        for field in wide:
            self.spans[field] = slice(self.size, self.size + field.rows * functions)
            self.size = self.spans[field].stop
        self._functions = functions
        self._find_lifetimes()

    def of_row(self, unknown: Discrete, row: int) -> slice:
        width = self._functions if unknown in self.wide else unknown.sites
        first = self.spans[unknown].start + row * width
        return slice(first, first + width)

    def of_window(self, step: int) -> Any:
        """The variable of each entry of a step's window; -1 where there is none."""
        unknowns = self._functional.unknowns
        numbers = np.full(unknowns.width, -1)
        for unknown in self.explicit.spans:
            for name, row in unknown.rows_seen(step).items():
                numbers[unknowns.columns[name]] = self.of_row(unknown, row).start + unknown.seen
        return numbers

    def stages(self, most_born: int) -> list[range]:
        """The steps of each stage. A stage takes more steps as long as few variables are born in it."""
        steps = self._functional.where.grid.steps
        born = np.bincount(self._births, minlength=steps)
        loaded = set(self._births[self.explicit.size :].tolist())
        firsts = [0]
        count = born[0]
        for step in range(1, steps):
            count += born[step]
            if born[step] and (count > most_born or step in loaded):
                firsts.append(step)
                count = born[step]
        return [range(*pair) for pair in zip(firsts, [*firsts[1:], steps], strict=True)]

    def of_stages(self, stages: Sequence[range]) -> list[tuple[Any, int]]:
        """For each stage: its carried variables and then those that are born in it, and the number of these."""
        cuts = self._births[self._by_birth].searchsorted([steps.stop for steps in stages[:-1]])
        found = []
        live = np.zeros(0, np.intp)
        for steps, born in zip(stages, np.split(self._by_birth, cuts), strict=True):
            live = np.append(np.sort(live[self._deaths[live] >= steps.start]), np.sort(born))
            found.append((live, len(born)))
        return found

    def _find_lifetimes(self) -> None:
        """The first and the last step that each variable bears on."""
        functional = self._functional
        steps = functional.where.grid.steps
        inputs = functional.equation.inputs
        always = {*inputs.slots, *(source.unknown.stated.slot for source in inputs.fields)}
        always |= functional.blocks.slots | functional.goals.slots
        first, later = (functional.blocks.prescribing_slots(level) for level in (0, 1))
        births = np.full(self.size, steps)
        self._deaths = np.zeros(self.size, np.intp)
        # A value that is prescribed at a step's end still acts on the next step.
        for slots, seen, lag in ((always, range(steps), 0), (first, range(1), 0), (later, range(steps), 1)):
            for name in set(map(source_of, slots)):
                unknown = functional.unknowns.each[number_of(name)]
                for step in seen if unknown in self.spans else ():
                    own = self.of_row(unknown, unknown.rows_seen(step)[name])
                    births[own] = min(births[own.start], step)
                    self._deaths[own] = max(self._deaths[own.start], step + lag)
        self._births = births % steps
        self._by_birth = np.argsort(self._births, kind="stable")
