"""The Caputo derivative as a few ordinary differential equations."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls


class Exponentials(NamedTuple):
    """D^alpha v = lead v' + sum(weights * (v - y)), where y' = rates * (v - y), and v and y start from zero."""

    lead: float
    weights: np.ndarray
    rates: np.ndarray


@functools.cache
def fitted(alpha: float, T: float, accuracy: float) -> Exponentials:
    """A fit to the symbol s^alpha on the line Re s = 1 / T.

    In a short time 1 / s the solution moves by only s^-alpha. So fast terms need less accuracy, and lie further apart.
    """
    scaled = [0.3]
    while (allowed := accuracy * max(scaled[-1], 1) ** alpha) < 1:
        scaled.append(scaled[-1] * math.exp(math.pi**2 / math.log(50 / allowed)))
    rates = np.array([0.0, *scaled]) / T
    s = 1 / T + 1j * np.geomspace(0.01 / T, rates[-1], 20 * len(rates))
    terms = np.column_stack([s, s[:, None] / (s[:, None] + rates)])
    weighted = np.column_stack([terms, s**alpha]) / np.abs(s[:, None]) ** (2 * alpha)
    rows = np.vstack([weighted.real, weighted.imag])
    scales = np.linalg.norm(rows[:, :-1], axis=0)
    found = nnls(rows[:, :-1] / scales, rows[:, -1], maxiter=100 * len(scales))[0] / scales
    is_used = found[1:] > 0
    return Exponentials(found[0], found[1:][is_used], rates[is_used])
