"""Tables, and what they do to a solution in closed form."""

import math

import numpy as np
from scipy.signal import fftconvolve


def rows(kind, count=100_001):
    """Evenly spaced on (0, 1)."""
    times = np.linspace(0, 1, count)
    values = 1 + np.sin(7 * times)
    if "noisy" in kind:
        values += 0.02 * np.random.default_rng(1).standard_normal(count)
    if "spike" in kind:
        values[int(0.61803 * count)] += 0.05 * count
    return times, values


def fractional_integral(times, values, alpha, at):
    """I^alpha of the table, which is a constant and a sum of ramps."""
    bends = np.diff(np.diff(values) / np.diff(times), prepend=0)
    ramps = [np.maximum(t - times[:-1], 0) ** (1 + alpha) @ bends for t in at]
    return values[0] * np.asarray(at) ** alpha / math.gamma(1 + alpha) + np.array(ramps) / math.gamma(2 + alpha)


def fractional_integral_at_rows(times, values, alpha):
    """The same for evenly spaced rows, as a sum of hats, which loses fewer digits."""
    n = np.arange(len(times), dtype=np.longdouble)
    hats = np.diff(np.append(0, np.append(n, len(n)) ** (1 + alpha)), 2).astype(float)
    changes = fftconvolve(values - values[0], hats)[: len(times)] * times[1] ** alpha / math.gamma(2 + alpha)
    return values[0] * times**alpha / math.gamma(1 + alpha) + changes
