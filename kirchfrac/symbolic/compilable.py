"""Where compiled forms would not mean what UFL says, or be slow: whole numbers, powers and Bessel functions."""

import functools
import operator

from ufl import classes

from kirchfrac.errors import InputError
from kirchfrac.symbolic.graph import operands_first, with_operands
from kirchfrac.symbolic.symbols import Expr


def with_floats(expr: Expr) -> Expr:
    """FFCx keeps a choice between whole numbers in a C int, and with it its inverse, root or product."""
    new: dict[Expr, Expr] = {}
    for node, old in operands_first(expr):
        operands = [new[operand] for operand in old]
        if isinstance(node, classes.Power) and isinstance(old[1], classes.IntValue):
            operands[1] = old[1]  # UFL reads the degree of a polynomial off it
        is_whole = isinstance(node, classes.IntValue)
        new[node] = classes.FloatValue(node.value()) if is_whole else with_operands(node, operands)
    return new[expr]


def with_products(expr: Expr) -> Expr:
    """Small whole powers multiplied out. FFCx would call pow, which can take longer than the rest of a cell."""
    new: dict[Expr, Expr] = {}
    for node, old in operands_first(expr):
        operands = [new[operand] for operand in old]
        if isinstance(node, classes.Power) and isinstance(old[1], classes.IntValue) and 2 < old[1].value() <= 8:
            new[node] = functools.reduce(operator.mul, operands[:1] * old[1].value())
        else:
            new[node] = with_operands(node, operands)
    return new[expr]


def check_compilable(expr: Expr) -> None:
    """C has only J and Y of whole orders. FFCx fails on I and K, and cuts any other order to a whole one."""
    for node, operands in operands_first(expr):
        if isinstance(node, classes.BesselFunction):
            order = float(operands[0])
            if not (isinstance(node, classes.BesselJ | classes.BesselY) and order.is_integer()):
                raise InputError(
                    f"bessel_{type(node).__name__[-1]}({order:g}, ...) cannot be compiled: DOLFINx has only bessel_J "
                    "and bessel_Y of a whole order. Of x, interpolate it into a Function with scipy.special. Of t "
                    "alone, it may be a factor of a source, flux or kernel."
                )
