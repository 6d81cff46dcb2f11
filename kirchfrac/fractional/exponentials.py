"""Sums of exponentials that stand in for a power of time."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel, hyp1f1, ive

from kirchfrac.errors import SolveError
from kirchfrac.fractional.arrays import Array

TOLERANCE = 1e-10  # relative, at every lag

_SPACING = 0.36  # of log(rate); the trapezoidal rule errs by about exp(-pi^2 / spacing)
_DECAYED = 26.0  # a mode with rate * lag beyond this is below the tolerance
_SLOW = 6.0  # modes with rate * horizon below this are merged into a few
_MERGED_MODES = 8
_STEEP = 1e9  # rate * step, beyond which SciPy's Bessel functions give up and two terms are exact


@dataclass(frozen=True)
class Exponentials:
    """The functions exp(-rate * lag). As a kernel it gives one row for each rate."""

    rates: Array
    weights: Array

    def average(self, gaps: Array, steps: Array) -> Array:
        rates = self.rates[:, None]
        return np.exp(-rates * gaps) * exprel(-rates * steps)

    def tilt(self, gaps: Array, steps: Array) -> Array:
        rates = self.rates[:, None]
        z = rates * steps
        small, large = np.minimum(z, 2.0), np.maximum(z, 2.0)
        series = small / 12 * hyp1f1(2.0, 4.0, -small)
        closed = ((1 + np.exp(-large)) / 2 - exprel(-large)) / large
        return np.exp(-rates * gaps) * np.where(z < 2, series, closed)

    def moments(self, gaps: Array, steps: Array, count: int) -> Array:
        """The mean of exp(-z (1 - x)) P_k(x) is exp(-z / 2) i_k(z / 2), with a spherical Bessel function."""
        rates, degrees = self.rates[:, None, None], np.arange(count)
        z = np.maximum(rates * steps[:, None], 1e-30)
        moderate = np.minimum(z, _STEEP)
        bessel = np.sqrt(np.pi / moderate) * ive(degrees + 0.5, moderate / 2)
        steep = (1 - degrees * (degrees + 1) / np.maximum(z, _STEEP)) / z
        return np.exp(-rates * gaps[:, None]) * np.where(z < _STEEP, bessel, steep)


class PowerSum:
    """lag^-alpha / Gamma(1 - alpha) as a sum of exponentials, for lags up to `horizon`.

    The rates come from the trapezoidal rule for Gamma(alpha) lag^-alpha = int exp(alpha y - lag e^y) dy.
    They lie on one lattice, so a shorter lag only adds faster modes to the end of the list.
    """

    def __init__(self, alpha: float, horizon: float) -> None:
        self._alpha, self._horizon = alpha, horizon
        self._slow_rates, self._slow_weights = _merged_slow_modes(alpha)
        self._checked_down_to = math.inf

    def down_to(self, shortest: float) -> Exponentials:
        """The modes needed for lags from `shortest` up, checked against `TOLERANCE`."""
        alpha, horizon = self._alpha, self._horizon
        span = math.log(_DECAYED / _SLOW) + math.log(horizon) - math.log(shortest)
        fast = _SLOW * np.exp(_SPACING * np.arange(math.ceil(span / _SPACING) + 1))
        weights = np.concatenate([self._slow_weights, _SPACING * fast**alpha])
        weights *= math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi * horizon**-alpha
        modes = Exponentials(np.concatenate([self._slow_rates, fast]) / horizon, weights)
        if shortest < self._checked_down_to / 2:
            self._check(modes, shortest, samples=4 * len(weights))
            self._checked_down_to = shortest
        return modes

    def _check(self, modes: Exponentials, shortest: float, samples: int) -> None:
        lags = np.geomspace(shortest, self._horizon, samples)
        total = np.exp(-np.outer(lags, modes.rates)) @ modes.weights
        error = np.abs(total * lags**self._alpha * math.gamma(1 - self._alpha) - 1).max()
        if not error <= TOLERANCE:
            raise SolveError(
                f"The sum of exponentials errs by {error:.1e} for lags from {shortest:g} to "
                f"{self._horizon:g}, beyond its tolerance of {TOLERANCE:g}. Use history='direct'."
            )


def _merged_slow_modes(alpha: float) -> tuple[Array, Array]:
    """The Gauss rule for the lattice's endless tail of slow modes, by Lanczos iteration."""
    rates = _SLOW * np.exp(-_SPACING * np.arange(1, 120))
    weights = _SPACING * rates**alpha
    weights[-1] /= -math.expm1(-alpha * _SPACING)  # all slower modes: a geometric series
    basis = [np.sqrt(weights / weights.sum())]
    diagonal, off_diagonal = [], []
    for _ in range(_MERGED_MODES):
        vector = rates * basis[-1]
        diagonal.append(vector @ basis[-1])
        for earlier in 2 * basis:
            vector -= (vector @ earlier) * earlier
        off_diagonal.append(np.linalg.norm(vector))
        basis.append(vector / off_diagonal[-1])
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    return nodes, weights.sum() * vectors[0] ** 2
