"""Walking an expression as a graph: each shared part once, and without recursion."""

from collections.abc import Callable, Container, Iterator, Sequence

import numpy as np
import ufl
from ufl import classes

from kirchfrac.symbolic.symbols import Expr


def _all_operands(node: Expr) -> Sequence[Expr]:
    return node.ufl_operands


def operands_first(
    expr: Expr, operands_of: Callable[[Expr], Sequence[Expr]] = _all_operands, known: Container[Expr] = ()
) -> Iterator[tuple[Expr, Sequence[Expr]]]:
    """Each distinct node that is not `known`, with the operands that were followed, and after them."""
    seen = {expr}
    path = [] if expr in known else [(expr, operands := operands_of(expr), iter(operands))]
    while path:
        for node in path[-1][2]:
            if node not in seen and node not in known:
                seen.add(node)
                path.append((node, operands := operands_of(node), iter(operands)))
                break
        else:
            yield path.pop()[:2]


def with_operands(node: Expr, operands: Sequence[Expr]) -> Expr:
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def scalars(expr: Expr) -> list[Expr]:
    """The components of any node; a condition as 1 or 0."""
    if isinstance(expr, classes.Condition):
        return [ufl.conditional(expr, 1.0, 0.0)]
    if expr.ufl_free_indices:
        free = tuple(map(classes.Index, expr.ufl_free_indices))
        return [each for index in np.ndindex(expr.ufl_shape) for each in scalars(ufl.as_tensor(expr[index], free))]
    return [expr[index] for index in np.ndindex(expr.ufl_shape)]
