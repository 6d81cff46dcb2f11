"""Times that adaptive steps must not jump over, read off the formulas of the data."""

from collections.abc import Iterable, Iterator

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from kirchfrac.fractional.arrays import Array
from kirchfrac.symbolic.separation import Dependence, lowered
from kirchfrac.symbolic.symbols import Expr, TimeFunction, terminals
from kirchfrac.symbolic.tape import Evaluator

_SAMPLES = 2**16


def landmarks(formulas: Iterable[Expr], T: float) -> tuple[list[float], list[float]]:
    """Where conditions on t alone switch, and where the parts in t alone have their peaks and troughs.

    A step that lands on the top of a pulse cannot miss it.
    """
    times = np.union1d(np.linspace(0, T, _SAMPLES), np.geomspace(1e-12 * T, T, _SAMPLES))
    depends = Dependence()
    switches: set[float] = set()
    peaks: set[float] = set()
    for part in {part for formula in formulas for part in _parts_in_time(lowered(formula), depends)}:
        if not isinstance(part, classes.Condition):
            peaks.update(times[_extrema(_values(part, times))].tolist())
        for node in unique_pre_traversal(part):
            if isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE) and depends(node):
                switches.update(_switches(node, times))
    return sorted(switches), sorted(peaks)


def _parts_in_time(expr: Expr, depends: Dependence) -> Iterator[Expr]:
    if depends(expr) == {"t"} and not terminals(expr, TimeFunction):
        yield expr
    elif "t" in depends(expr):
        for operand in expr.ufl_operands:
            yield from _parts_in_time(operand, depends)


def _values(expr: Expr, times: Array) -> Array:
    return np.broadcast_to(Evaluator([expr])(times)[0], times.shape)


def _extrema(values: Array) -> np.ndarray:
    from scipy.signal import find_peaks  # slow to import

    values = np.nan_to_num(values, posinf=0, neginf=0)
    # Sums like sin(t)^2 + cos(t)^2 have peaks of round-off.
    least = 1e-9 * np.abs(values).max() or 1.0
    return np.concatenate([find_peaks(sign * values, prominence=least, wlen=_SAMPLES)[0] for sign in (1, -1)])


def _switches(condition: Expr, times: Array) -> list[float]:
    """The first float after each change, by bisection of all at once."""
    holds = _values(condition, times)
    changes = np.flatnonzero(holds[1:] != holds[:-1])
    before, after = times[changes], times[changes + 1]
    for _ in range(64):
        middle = (before + after) / 2
        is_unchanged = _values(condition, middle) == holds[changes]
        before, after = np.where(is_unchanged, middle, before), np.where(is_unchanged, after, middle)
    return after[before > 0].tolist()
