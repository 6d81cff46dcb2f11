"""The kernel of the time derivative, and its integrals over steps, free of cancellation."""

import functools
import math
from typing import Protocol

import numpy as np
from scipy.special import hyp2f1, rgamma

from kirchfrac.errors import InputError, is_real
from kirchfrac.fractional import legendre
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.exponentials import Exponentials, PowerSum

# For a step that ended over a tenth of its length ago, this many Gauss nodes integrate to round-off.
_FAR, _FAR_NODES = 0.1, 32


class StepIntegrals(Protocol):
    """Integrals of a function k(lag) over past steps. Each step ended `gap` ago and was `step` long."""

    def average(self, gaps: Array, steps: Array) -> Array:
        """The mean of k over each step."""

    def tilt(self, gaps: Array, steps: Array) -> Array:
        """The mean of k times (s - the step's middle) / step."""

    def moments(self, gaps: Array, steps: Array, count: int) -> Array:
        """The means of k times the step's first `count` Legendre polynomials, along a new last axis."""


class Kernel(StepIntegrals, Protocol):
    """All that a history needs to know of the k in int_0^t k(t - s) u'(s) ds."""

    @property
    def is_local(self) -> bool:
        """Whether k is concentrated at lag 0, so that no past is kept."""

    def integrals(self, reaches: Array, count: int) -> Array:
        """The integrals of k(lag) P_l(1 - lag / reach) from 0 to each reach, for l < count along a new last axis."""

    def exponentials(self, shortest: float) -> Exponentials:
        """k for lags from `shortest` up. A smaller `shortest` may only append modes."""


def checked_alpha(alpha: float) -> float:
    if not is_real(alpha) or not 0 < alpha <= 1:
        raise InputError(f"alpha must be a number with 0 < alpha <= 1, not {alpha!r}.")
    return float(alpha)


class CaputoKernel:
    """k(lag) = lag^-alpha / Gamma(1 - alpha), for lags up to `horizon`."""

    def __init__(self, alpha: float, horizon: float) -> None:
        self.alpha = alpha
        self.is_local = alpha == 1
        self.exponentials = PowerSum(alpha, horizon).down_to
        self._gamma = math.gamma(2 - alpha)

    def integrals(self, reaches: Array, count: int) -> Array:
        return reaches[..., None] ** (1 - self.alpha) * _unit_integrals(self.alpha, count)

    def average(self, gaps: Array, steps: Array) -> Array:
        return power_difference(gaps, steps, 1 - self.alpha) / self._gamma

    def tilt(self, gaps: Array, steps: Array) -> Array:
        alpha = self.alpha
        middles = gaps + steps / 2
        ratios = np.minimum(steps / (2 * middles), 1 / 3)
        series = hyp2f1((alpha + 1) / 2, (alpha + 2) / 2, 2.5, ratios**2)
        tilts = alpha / 6 * rgamma(1 - alpha) * middles**-alpha * ratios * series
        if (near := steps > gaps).any():  # the series is slow here, and the closed form cancels little
            steps = np.broadcast_to(steps, near.shape)[near]
            gaps = gaps[near] / steps
            unit = np.ones_like(steps)
            moment = power_difference(gaps, unit, 2 - alpha) * rgamma(1 - alpha) / (2 - alpha)
            tilts[near] = ((gaps + 0.5) * self.average(gaps, unit) - moment) * steps**-alpha
        return tilts

    def moments(self, gaps: Array, steps: Array, count: int) -> Array:
        alpha, ratios = self.alpha, gaps / steps
        lags = gaps[..., None] + steps[..., None] * (1 - legendre.gauss(_FAR_NODES)[0])
        moments = lags**-alpha @ _far_rule(count) * rgamma(1 - alpha)
        if (near := ratios < _FAR).any():  # from lag 0 to the step's start, less from lag 0 to its end
            ratios, steps = ratios[near], np.broadcast_to(steps, near.shape)[near]
            reaches = np.array([ratios + 1, ratios])
            points = (1 + ratios)[:, None] - reaches[..., None] * (1 - legendre.gauss(count)[0])
            weights = self.integrals(reaches, count) @ legendre.analysis(count)
            whole, gap = (weights[..., None, :] @ legendre.values(points, count))[..., 0, :]
            moments[near] = (whole - gap) * steps[:, None] ** -alpha
        return moments


@functools.cache
def _far_rule(count: int) -> Array:
    nodes, weights = legendre.gauss(_FAR_NODES)
    return weights[:, None] * legendre.values(nodes, count)


@functools.lru_cache
def _unit_integrals(alpha: float, count: int) -> Array:
    """In closed form, which stays regular as alpha goes to 1."""
    degrees = np.arange(1, count)
    return np.cumprod([1 / math.gamma(2 - alpha), *((degrees - 1 + alpha) / (degrees + 1 - alpha))])


def power_difference(gaps: Array, steps: Array, power: float) -> Array:
    """((gap + step)^power - gap^power) / step."""
    return np.expm1(power * np.log1p(steps / gaps)) / steps * gaps**power
