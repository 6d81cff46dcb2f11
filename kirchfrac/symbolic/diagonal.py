"""Keeping the digits of differences that vanish at s = t, such as t^2 - s^2 or ln(t / s) under a root."""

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
        if isinstance(node, classes.Sum | classes.Ln) and depends(node) & {"s", "lag"}
    }
    vanishing = [node for node in list(sums)[-_MOST_DIFFERENCES:] if _vanishes(node, lag, T, depends)]
    return ufl.replace(expr, {node: _by_its_slope(node, lag) for node in vanishing}) if vanishing else expr


@np.errstate(all="ignore")
def _vanishes(difference: Expr, lag: Time, T: float, depends: Dependence) -> bool:
    """Whatever x is, so any values may stand for the parts in x alone."""

    def is_field(node: Expr) -> bool:
        is_worked_out = isinstance(node, classes.Condition | classes.Sum | classes.Product)  # so that x - x is 0
        return node is lag or (depends(node) == {"x"} and not is_worked_out)

    evaluate, shares = Evaluator(difference.ufl_operands, is_field), np.array([0.37, 0.71])
    fields = [0 * shares if field is lag else shares / (1.3 + n) for n, field in enumerate(evaluate.fields)]
    left, *others = evaluate(T * shares, T * shares, fields)
    right = others[0] if others else -1  # a logarithm vanishes where its argument is 1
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
