"""Walks over an expression graph. None recurses, and each visits a shared node once."""

from collections.abc import Callable, Iterable

from tao_ocp.problem.formulas.expr import Expr, constant, rebuild


def walk(expr: Expr, children: Callable[[Expr], Iterable[Expr]] = lambda node: node.args) -> list[Expr]:
    """The nodes that `children` reaches, each after its children, in the same order on every rank."""
    order: list[Expr] = []
    seen = {expr}
    path = [(expr, iter(children(expr)))]
    while path:
        node, remaining = path[-1]
        for child in remaining:
            if child not in seen:
                seen.add(child)
                path.append((child, iter(children(child))))
                break
        else:
            order.append(node)
            path.pop()
    return order


def rewrite(expr: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every node, from the leaves up."""
    done: dict[Expr, Expr] = {}
    for node in walk(expr):
        done[node] = rule(rebuild(node, tuple(done[arg] for arg in node.args)))
    return done[expr]


def substitute(expr: Expr, name: str, replacement: Expr | float) -> Expr:
    """`expr` with the variable `name` replaced."""
    if name not in expr.variables:
        return expr
    new = replacement if isinstance(replacement, Expr) else constant(replacement)
    return rewrite(expr, lambda node: new if node.op == "variable" and node.payload == name else node)


def summands(expr: Expr, opens: Callable[[Expr], bool]) -> list[Expr]:
    """The terms of a sum, also under a constant factor. `opens` says which sums to take apart."""
    found, pending = list[Expr](), [(1.0, expr)]
    while pending:
        factor, node = pending.pop()
        if node.op in ("+", "-") and opens(node) and len(found) + len(pending) < 64:
            pending += [(factor if node.op == "+" else -factor, node.args[1]), (factor, node.args[0])]
        elif node.op == "*" and node.args[0].constant is not None:
            pending.append((factor * node.args[0].constant, node.args[1]))
        else:
            found.append(factor * node)
    return found


def factors(expr: Expr, opens: Callable[[Expr], bool]) -> list[Expr]:
    """The factors of a product. `opens` says which products and quotients to take apart."""
    found: list[Expr] = []
    pending = [expr]
    # The cap matters for repeated squares, which have exponentially many factors.
    for _ in range(64):
        if not pending:
            break
        node = pending.pop()
        if node.op == "*" and opens(node):
            pending += reversed(node.args)
        elif node.op == "/" and node.args[0].constant != 1 and opens(node):
            pending += [1 / node.args[1], node.args[0]]
        else:
            found.append(node)
    return found + pending[::-1]
