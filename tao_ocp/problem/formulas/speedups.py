"""Rewritings that leave an expression's value alone and make it cheaper to evaluate many times."""

from functools import lru_cache

from tao_ocp.problem.formulas.expr import ONE, SPACE, TIME, Expr, call
from tao_ocp.problem.formulas.traversal import factors, rewrite

_MAX_MULTIPLIED_POWER = 16


@lru_cache(1024)
def quickened(expr: Expr) -> Expr:
    return rewrite(rewrite(expr, _group_factors), _multiply_out_power)


def _is_cheap(node: Expr) -> bool:
    """Whether the node is computed only once, or is a scalar."""
    return node.variables <= SPACE or node.variables == TIME


def _opens(node: Expr) -> bool:
    return not _is_cheap(node) and (node.op == "*" or _is_cheap(node.args[1]))


def _group_factors(node: Expr) -> Expr:
    """Gather a product's factors of space, and those of time, so that each kind costs one multiplication."""
    if node.op not in ("*", "/") or not _opens(node):
        return node
    number = time = space = rest = ONE
    for factor in factors(node, _opens):
        if not factor.variables:
            number = number * factor
        elif factor.variables == TIME:
            time = time * factor
        elif factor.variables <= SPACE:
            space = space * factor
        else:
            rest = rest * factor
    return number * time * space * rest


def _multiply_out_power(node: Expr) -> Expr:
    """NumPy's general power is many times slower than a root and a few multiplications."""
    if node.op != "^" or (exponent := node.args[1].constant) is None:
        return node
    square = node.args[0]
    if not (2 * exponent).is_integer() or abs(exponent) > _MAX_MULTIPLIED_POWER:
        return node
    power = ONE if exponent.is_integer() else call("sqrt", square)
    for bit in reversed(f"{abs(int(exponent)):b}"):
        if bit == "1":
            power = power * square
        square = square * square
    return power if exponent > 0 else 1 / power
