"""Keeping the digits of differences that vanish at s = t, such as t^2 - s^2 or 1 - exp(s - t) under a root."""

import sys

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from kirchfrac.symbolic.separation import Dependence, lowered
from kirchfrac.symbolic.symbols import Expr, Time, terminals
from kirchfrac.symbolic.tape import Evaluator

_ROUND_OFF = 8 * sys.float_info.epsilon
_MAY_DIVERGE = {classes.Power: 0, classes.Sqrt: 0, classes.Ln: 0, classes.Division: 1}  # by this operand
_MOST_DIFFERENCES = 64


def without_cancellation(expr: Expr, lag: Time, T: float) -> Expr:
    """For a lowered expression in t, s and `lag`.

    Such a difference becomes lag times its slope at half the lag, wherever the two agree to round-off.
    """
    depends = Dependence()
    bases = [
        node.ufl_operands[_MAY_DIVERGE[type(node)]]
        for node in unique_post_traversal(expr)
        if type(node) in _MAY_DIVERGE
    ]
    sums = {
        node: None
        for base in bases[:_MOST_DIFFERENCES]
        for node in unique_post_traversal(base)
        if isinstance(node, classes.Sum) and depends(node) & {"s", "lag"} and "x" not in depends(node)
    }
    vanishing = [node for node in list(sums)[-_MOST_DIFFERENCES:] if _vanishes(node, lag, T)]
    return ufl.replace(expr, {node: _by_its_slope(node, lag) for node in vanishing}) if vanishing else expr


def _vanishes(difference: Expr, lag: Time, T: float) -> bool:
    times = T * np.array([0.37, 0.71])
    left, right = Evaluator(difference.ufl_operands, lambda node: node is lag)(times, times, [0 * times])
    return bool(np.all(np.isfinite(left) & (np.abs(left + right) < _ROUND_OFF * np.abs(left))))


def _by_its_slope(difference: Expr, lag: Time) -> Expr:
    t, half = Time(lag.ufl_domain(), "t"), ufl.variable(lag / 2)
    at_half = {
        symbol: t - half if symbol.name == "s" else half for symbol in terminals(difference, Time) if symbol.name != "t"
    }
    line = lag * lowered(ufl.diff(ufl.replace(difference, at_half), half))
    return ufl.conditional(
        ufl.le(abs(difference - line), _ROUND_OFF * abs(difference.ufl_operands[0])), line, difference
    )
