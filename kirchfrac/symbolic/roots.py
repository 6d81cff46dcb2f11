"""Roots and fractional powers of the solution, where their base is zero or a little below.

Finite elements undershoot a front, and the slope of a root is infinite at zero. So such a power is continued by zero
for a base that is not positive, which makes it and its derivative finite everywhere.
"""

from collections.abc import Container

import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands

from kirchfrac.symbolic.graph import fold, operands_first, outside_conditionals, with_operands
from kirchfrac.symbolic.symbols import Expr, terminals

_TINY = 1e-290  # so that the slope does not overflow


def _base(node: Expr, unknowns: Container[Expr]) -> Expr | None:
    """Return the base of a root or a positive fractional power, if it holds an unknown."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if not isinstance(exponent, classes.RealValue) or float(exponent) < 0 or float(exponent).is_integer():
            return None
    elif not isinstance(node, classes.Sqrt):
        return None
    base = node.ufl_operands[0]
    return base if any(each in unknowns for each in terminals(base, classes.Terminal)) else None


def with_safe_roots[Formula: Expr | ufl.Form](formula: Formula, unknowns: Container[Expr]) -> Formula:
    """Continue the roots of the `unknowns` in an expression or a form. A base that is NaN still gives NaN."""
    if isinstance(formula, ufl.Form):
        return map_integrands(lambda integrand: with_safe_roots(integrand, unknowns), formula)

    def rebuild(node: Expr, operands: list[Expr]) -> Expr:
        new = with_operands(node, operands)
        return new if _base(node, unknowns) is None else ufl.conditional(ufl.le(operands[0], _TINY), 0.0, new)

    return fold(formula, rebuild)


def has_roots(expr: Expr, unknowns: Container[Expr]) -> bool:
    return any(_base(node, unknowns) is not None for node, _ in operands_first(expr))


def bases_of_roots(expr: Expr, unknowns: Container[Expr]) -> list[Expr]:
    """List those bases, but for any under a conditional, which may guard it, or that plainly cannot be negative."""
    bases = (_base(node, unknowns) for node in outside_conditionals(expr))
    return [each for each in bases if each is not None and not isinstance(each, classes.Abs)]
