"""Writing a scalar expression as a sum of (time factor) * (space factor) * (what is left)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from kirchfrac.symbolic.symbols import Expr, Time

ONE = ufl.as_ufl(1)

_SWITCHES = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue, classes.Atan2)


class Term(NamedTuple):
    """time * space * mixed. Numbers and Constants count as time: they cost no assembly."""

    time: Expr = ONE
    space: Expr = ONE
    mixed: Expr = ONE


def lowered(expr: Expr) -> Expr:
    """A scalar expression without tensor algebra, variables or derivatives of anything but Functions."""
    return expand_indices(strip_variables(expand_derivatives(expr)))


class Dependence:
    """Which of "x", "t" and "s" an expression depends on. Remembers its answers."""

    def __init__(self) -> None:
        self._known: dict[Expr, frozenset[str]] = {}

    def __call__(self, expr: Expr) -> frozenset[str]:
        if expr not in self._known:
            names: Iterable[str] = (name for operand in expr.ufl_operands for name in self(operand))
            if isinstance(expr, Time):
                names = [expr.name]
            elif isinstance(expr, classes.GeometricQuantity | classes.FormArgument):
                names = ["x"]
            self._known[expr] = frozenset(names)
        return self._known[expr]


def switches_in_time(expr: Expr) -> bool:
    """Whether the expression may jump or kink as t or s changes."""
    depends = Dependence()
    return any(isinstance(node, _SWITCHES) and depends(node) - {"x"} for node in unique_pre_traversal(expr))


def may_jump_in_space(expr: Expr) -> bool:
    depends = Dependence()
    return any(
        (isinstance(node, classes.Condition) and "x" in depends(node))
        or (isinstance(node, classes.Coefficient) and node.ufl_element().sobolev_space.name != "H1")
        for node in unique_pre_traversal(expr)
    )


def separated(expr: Expr) -> list[Term]:
    """Terms that add up to a scalar expression; none if it is zero."""
    return _separate(lowered(expr), Dependence())


def _separate(expr: Expr, depends: Dependence) -> list[Term]:
    if isinstance(expr, classes.Zero):
        return []
    if "x" not in depends(expr):
        return [Term(time=expr)]
    only_space = depends(expr) == {"x"}
    if isinstance(expr, classes.Sum) and not only_space:
        return [term for operand in expr.ufl_operands for term in _separate(operand, depends)]
    if isinstance(expr, classes.Product | classes.Division):
        left, right = (_separate(operand, depends) for operand in expr.ufl_operands)
        if isinstance(expr, classes.Division):
            right = [_each(_single(right, expr.ufl_operands[1]), lambda factor: 1 / factor)]
        if len(left) > 1 and len(right) > 1:  # multiplying out (x - t) (x - t) would cancel
            return [Term(mixed=expr)]
        return [Term(*(a * b for a, b in zip(x, y, strict=True))) for x in left for y in right]
    if isinstance(expr, classes.Conditional) and not only_space:
        return _branches(expr, depends)
    return [Term(space=expr) if only_space else Term(mixed=expr)]


def _single(terms: list[Term], whole: Expr) -> Term:
    return terms[0] if len(terms) == 1 else Term(mixed=whole)


def _each(term: Term, change: Callable[[Expr], Expr]) -> Term:
    return Term(*(factor if is_one(factor) else change(factor) for factor in term))


def _branches(expr: Expr, depends: Dependence) -> list[Term]:
    """A switch in time alone goes into the time factors, where it still guards against NaN."""
    condition, *branches = expr.ufl_operands
    on, off = (_separate(branch, depends) for branch in branches)
    if "x" in depends(condition) or not all(is_one(term.mixed) for term in on + off):
        return [Term(mixed=expr)]
    return [term._replace(time=ufl.conditional(condition, term.time, 0)) for term in on] + [
        term._replace(time=ufl.conditional(condition, 0, term.time)) for term in off
    ]


def is_one(factor: Expr) -> bool:
    return isinstance(factor, classes.ScalarValue) and factor.value() == 1
