"""The chains of several cases as one chain in the joint unknowns.

Each joint stage takes a share of every case's time. A case's own stages within it are condensed to one block, so the
cases need not have the same steps. The joint state holds the states of all cases side by side. With many cases and few
values, one dense stage without any state is the cheapest.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.parallel import Array
from tao_ocp.reduced.chain import Chain, Stage


class Block(NamedTuple):
    """One case in one joint stage. Its vector is the case's state at the start, and then its `variables`."""

    variables: Any
    """Their joint numbers."""
    transition: Array
    hessian: Array

    @property
    def states(self) -> int:
        return len(self.hessian) - len(self.variables)


def cheapest_stages(values: int, states: int, most: int) -> tuple[int, float]:
    """The number of joint stages, up to `most`, whose cubed widths have the least sum; and that sum."""
    counts = np.arange(1, most + 1)
    work = counts * (states * (counts > 1) + values / counts) ** 3
    return int(counts[work.argmin()]), float(work.min())


class Condensed:
    """One case's chain, as a block for each joint stage."""

    def __init__(self, chain: Chain, starts: Sequence[float], order: Any, count: int) -> None:
        """For `count` joint stages. Its own stages begin at these shares of its time, and `order` is `joint_order`."""
        self._owners = (count * np.asarray(starts)).astype(int)
        """The joint stage of each of its own."""
        self._points: list[Array] = []
        """For each of its own stages, the derivative of its point by its block's vector."""
        self.blocks: list[Block] = []
        states = 0
        for joint in range(count):
            stages = [chain.stages[index] for index in np.flatnonzero(self._owners == joint)]
            variables = np.unique(np.concatenate([np.zeros(0, np.intp), *(stage.variables for stage in stages)]))
            identity = np.eye(states + len(variables))
            state = identity[:states]
            hessian = np.zeros(identity.shape)
            for stage in stages:
                point = np.vstack([state, identity[states + variables.searchsorted(stage.variables)]])
                self._points.append(point)
                hessian += point.T @ (stage.hessian @ point)
                state = stage.transition @ point
            # After the case's last stage, nothing reads its state.
            state = state if joint < self._owners[-1] else state[:0]
            self.blocks.append(Block(order[variables], state, (hessian + hessian.T) / 2))
            states = len(state)

    def rows(self, by_stage: Iterable[tuple[Any, Array]]) -> Iterator[tuple[int, Any, Array]]:
        """From the rows of its own stages to their joint stage, their numbers, and their slopes by the block."""
        for joint, point, (numbers, slopes) in zip(self._owners, self._points, by_stage, strict=True):
            yield int(joint), numbers, slopes @ point


class JointChain:
    """The `chain` that the blocks of all cases make."""

    def __init__(self, cases: Sequence[Sequence[Block]], size: int) -> None:
        by_stage = list(zip(*cases, strict=True))
        births = np.full(size, len(by_stage))
        deaths = np.zeros(size, dtype=int)
        for index, blocks in enumerate(by_stage):
            for block in blocks:
                births[block.variables] = np.minimum(births[block.variables], index)
                deaths[block.variables] = index
        self.columns: list[list[Any]] = []
        """For each stage and case, where the block's vector is in the stage's point."""
        stages = []
        for index, blocks in enumerate(by_stage):
            born = np.flatnonzero(births == index)
            variables = np.append(np.flatnonzero((births < index) & (deaths >= index)), born)
            stages.append(self._stage(blocks, variables, len(born), size))
        self.chain = Chain(stages, size)

    def _stage(self, blocks: Sequence[Block], variables: Any, born: int, size: int) -> Stage:
        firsts = np.cumsum([0, *(block.states for block in blocks)])
        width = firsts[-1] + len(variables)
        places = np.zeros(size, dtype=np.intp)
        places[variables] = np.arange(firsts[-1], width)
        hessian = np.zeros((width, width))
        transitions = []
        self.columns.append([])
        for block, first in zip(blocks, firsts, strict=False):
            columns = np.append(first + np.arange(block.states), places[block.variables])
            self.columns[-1].append(columns)
            hessian[np.ix_(columns, columns)] += block.hessian
            transitions.append(np.zeros((len(block.transition), width)))
            transitions[-1][:, columns] = block.transition
        return Stage(variables, born, np.vstack(transitions), hessian)
