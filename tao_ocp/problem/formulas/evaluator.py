"""Evaluation of an expression on fixed points, for many times and states."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.problem.formulas.expr import AXES, SPACE, Expr
from tao_ocp.problem.formulas.operations import KERNELS, Kernel
from tao_ocp.problem.formulas.speedups import quickened
from tao_ocp.problem.formulas.traversal import walk


class _Instruction(NamedTuple):
    kernel: Kernel
    inputs: tuple[int, ...]
    output: int
    freed: tuple[int, ...]
    # A temporary that dies here, and whose memory can take the result.
    recycled: int | None


class Evaluator:
    """Computes once what depends on space alone, and the rest at each call.

    `points` holds 1 to 3 coordinate arrays of one shape, or nothing for a formula that is free of space.
    `in_group(name)` tells which points lie in a mesh group, and `metric(row, column)` gives their cells' metric.
    A result broadcasts to the points' shape, and may be shared with later calls: do not modify it. Bad arithmetic
    gives NaN or infinity.
    """

    def __init__(
        self,
        expr: Expr,
        points: Sequence[np.ndarray] | np.ndarray,
        in_group: Callable[[str], Any] | None = None,
        metric: Callable[[int, int], Any] | None = None,
    ) -> None:
        coordinates = [np.asarray(axis, dtype=float) for axis in points]
        if expr.variables & SPACE and not coordinates:
            raise ValueError(f"{expr!r} varies in space, so it needs points")
        self._dimension = len(coordinates)
        self._shape = coordinates[0].shape if coordinates else ()

        nodes = walk(quickened(expr))
        slots = {node: index for index, node in enumerate(nodes)}
        values: list[Any] = [None] * len(nodes)
        given = dict(zip(AXES, [*coordinates, 0.0, 0.0, 0.0], strict=False))
        self._inputs: list[tuple[str, int]] = []
        for node in nodes:
            if node.op == "constant":
                values[slots[node]] = node.constant
            elif node.op == "metric" and metric is not None:
                values[slots[node]] = metric(*node.payload)
            elif node.op == "variable" and node.payload in given:
                values[slots[node]] = given[node.payload]
            elif node.op == "variable":
                self._inputs.append((node.payload, slots[node]))
        self._result = slots[nodes[-1]]

        fixed = [node for node in nodes if node.args and node.variables <= SPACE]
        varying = [node for node in nodes if node.args and not node.variables <= SPACE]
        needed = {self._result, *(slots[arg] for node in varying for arg in node.args)}
        kernels = [self._kernel(node, in_group) for node in fixed]
        _run(_compile(fixed, kernels, slots, needed), values, self._shape)
        self._values = [value if slot in needed else None for slot, value in enumerate(values)]
        kernels = [self._kernel(node, in_group, [values[slots[a]] for a in node.args]) for node in varying]
        self._program = _compile(varying, kernels, slots, {self._result})

    def __call__(self, t: float = 0.0, state: Any = None, **slots: Any) -> np.ndarray | float:
        """`slots` are the values of the solver's own variables, by name."""
        values: list[Any] = self._values.copy()
        slots["t"], slots["state"] = float(t), state
        shape: tuple[int, ...] | None = self._shape
        for name, index in self._inputs:
            if slots.get(name) is None:
                raise ValueError(f"the formula depends on the {name}, but none was given")
            values[index] = value = slots[name] if name == "t" else np.asarray(slots[name], dtype=float)
            if name != "t" and value.ndim and value.shape not in (self._shape, (*self._shape[:-1], 1)):
                shape = None
        if self._program:
            _run(self._program, values, shape)
        result = values[self._result]
        return result if isinstance(result, np.ndarray) and result.ndim else float(result)

    def _kernel(self, node: Expr, in_group: Callable[[str], Any] | None, known: Sequence[Any] = ()) -> Kernel:
        """The node's function. `known` holds the values of its arguments, None for those that vary."""
        if node.op == "table":
            if in_group is None:
                raise ValueError(f"{node!r} is a per-group table, so it needs in_group")
            return _table_kernel([np.asarray(in_group(name), dtype=bool) for name in node.payload])
        if node.op in ("curve", "integral"):
            return node.payload  # type: ignore[no-any-return]
        if node.op != "data":
            return KERNELS[node.op]
        data, shape = node.payload, self._shape
        dimension = self._dimension if data.variables & SPACE else 0

        def bind(coordinates: Sequence[Any]) -> Callable[[float], Any]:
            return data.source.bind(tuple(np.broadcast_to(axis, shape) for axis in coordinates[:dimension]))

        if known and all(axis is not None for axis in known[:3]):
            at_time = bind(known)
            return lambda x, y, z, t: at_time(float(t))
        return lambda x, y, z, t: bind((x, y, z))(float(t))


def _table_kernel(masks: list[np.ndarray]) -> Kernel:
    def select(*entries: Any) -> np.ndarray:
        result = np.full(np.broadcast_shapes(*{np.shape(part) for part in (*masks, *entries)}), np.nan)
        for mask, entry in zip(reversed(masks), reversed(entries), strict=True):
            np.copyto(result, entry, where=mask)
        return result

    return select


def _compile(nodes: list[Expr], kernels: list[Kernel], slots: dict[Expr, int], kept: set[int]) -> list[_Instruction]:
    # The arrays that data return are not ours to overwrite, and a Python function may return its argument.
    temporaries = {slots[node] for node in nodes if node.op != "data"} - kept
    temporaries -= {slots[arg] for node in nodes if node.op == "data" for arg in node.args}
    last_use = {slots[arg]: node for node in nodes for arg in node.args}
    program = []
    for node, kernel in zip(nodes, kernels, strict=True):
        inputs = tuple(slots[arg] for arg in node.args)
        freed = tuple(slot for slot in inputs if last_use[slot] is node and slot not in kept)
        reusable = [slot for slot in freed if slot in temporaries and isinstance(kernel, np.ufunc)]
        arrays = [slots[arg] for arg in node.args if slots[arg] in reusable and arg.variables - {"t"}]
        program.append(_Instruction(kernel, inputs, slots[node], freed, arrays[0] if arrays else None))
    return program


def _run(program: list[_Instruction], values: list[Any], shape: tuple[int, ...] | None) -> None:
    """Run the instructions on `values`. Temporaries of exactly `shape` are overwritten in place."""
    with np.errstate(all="ignore"):
        for kernel, inputs, output, freed, recycled in program:
            spare = None if recycled is None else values[recycled]
            if type(spare) is np.ndarray and spare.shape == shape:
                values[output] = kernel(*[values[slot] for slot in inputs], out=spare)
            else:
                values[output] = kernel(*[values[slot] for slot in inputs])
            for slot in freed:
                values[slot] = None
