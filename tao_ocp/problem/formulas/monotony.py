"""Which way a formula moves as a part of it rises."""

from collections.abc import Callable, Mapping

from tao_ocp.problem.formulas.expr import ZERO, Expr, rebuild
from tao_ocp.problem.formulas.intervals import Interval, intervals
from tao_ocp.problem.formulas.traversal import walk

Part = tuple[Expr, int]
"""A node, with 1 if the whole rises with it, -1 if the whole falls, and 0 if that is not known."""


class Monotony:
    """A formula's parts with their directions, down to those at which it is told to stop."""

    def __init__(self, expr: Expr, direction: int, known: Mapping[Expr, Interval], stops: Callable[[Part], bool]):
        """`direction` is that of the whole, and `known` holds ranges as for `interval`."""
        self._whole = expr, direction
        self.ranges = intervals(expr, known)
        self._below: dict[Part, list[Part]] = {}
        self.stopped: list[Part] = []
        """The parts at which it has stopped, in the formula's own order."""
        directions = {expr: {direction}}
        for node in reversed(walk(expr)):
            for own in sorted(directions.get(node, ())):
                if stops((node, own)):
                    self.stopped.insert(0, (node, own))
                    continue
                slopes = self._slopes(node)
                self._below[node, own] = [(arg, own * slope) for arg, slope in zip(node.args, slopes, strict=True)]
                for arg, its in self._below[node, own]:
                    directions.setdefault(arg, set()).add(its)

    @property
    def passed(self) -> list[Part]:
        """The parts at which it has not stopped."""
        return list(self._below)

    def replaced(self, replacements: Mapping[Part, Expr]) -> Expr:
        """The formula with others in place of some `stopped` parts."""
        done = {part: replacements.get(part, part[0]) for part in self.stopped}
        for part, args in reversed(self._below.items()):
            done[part] = rebuild(part[0], tuple(done[arg] for arg in args))
        return done[self._whole]

    def sign(self, node: Expr) -> int:
        """1 if it is never negative, -1 if it is never positive, and else 0."""
        low, high = self.ranges[node]
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _slopes(self, node: Expr) -> list[int]:
        """The signs of its derivatives by its arguments."""
        signs = [self.sign(arg) for arg in node.args]
        match node.op:
            case "+" | "max" | "min" | "exp" | "expm1" | "tanh" | "atan" | "erf":
                return [1] * len(signs)
            case "-":
                return [1, -1]
            case "*":
                return signs[::-1]
            case "/":
                return [signs[1], -signs[0] * abs(signs[1])]
            case "abs":
                return signs
            case "where":
                return [0, 1, 1]
            case "^" if (power := node.args[1].constant) and power > 0 and power.is_integer():
                return [1 if power % 2 else signs[0], 0]
            case "^" if (base := node.args[0].constant) and base > 0:
                return [0, 1 if base > 1 else -1]
        return [0] * len(signs)


def is_smooth_power(node: Expr) -> bool:
    """Whether it is the likes of max(a, 0)^2, whose power takes the kink away."""
    if node.op != "^" or not (node.args[1].constant or 0) > 1:
        return False
    base = node.args[0]
    return base.op == "abs" or (base.op in ("max", "min") and ZERO in base.args)
