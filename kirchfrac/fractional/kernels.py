"""The kernel of the time derivative, and its integrals over steps, free of cancellation."""

import math
from typing import Protocol

import numpy as np
from scipy.special import hyp2f1, rgamma

from kirchfrac.errors import InputError, is_real
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.exponentials import Exponentials, PowerSum


class StepIntegrals(Protocol):
    """Integrals of a function k(lag) over past steps. Each step ended `gap` ago and was `step` long."""

    def average(self, gaps: Array, steps: Array) -> Array:
        """The mean of k over each step."""

    def tilt(self, gaps: Array, steps: Array) -> Array:
        """The mean of k times (s - the step's middle) / step."""


class Kernel(StepIntegrals, Protocol):
    """All that a history needs to know of the k in int_0^t k(t - s) u'(s) ds."""

    @property
    def is_local(self) -> bool:
        """Whether k is concentrated at lag 0, so that no past is kept."""

    def integral(self, lag: float) -> float:
        """The integral of k from 0 to `lag`."""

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

    def integral(self, lag: float) -> float:
        return lag ** (1 - self.alpha) / self._gamma

    def average(self, gaps: Array, steps: Array) -> Array:
        return power_difference(gaps, steps, 1 - self.alpha) / self._gamma

    def tilt(self, gaps: Array, steps: Array) -> Array:
        alpha = self.alpha
        middles = gaps + steps / 2
        ratios = np.minimum(steps / (2 * middles), 1 / 3)
        series = hyp2f1((alpha + 1) / 2, (alpha + 2) / 2, 2.5, ratios**2)
        tilts = alpha / 6 * rgamma(1 - alpha) * middles**-alpha * ratios * series
        if (near := steps > gaps).any():  # the series is slow here, and the closed form cancels little
            gaps, steps = gaps[near] / steps[near], steps[near]
            unit = np.ones_like(steps)
            moment = power_difference(gaps, unit, 2 - alpha) * rgamma(1 - alpha) / (2 - alpha)
            tilts[near] = ((gaps + 0.5) * self.average(gaps, unit) - moment) * steps**-alpha
        return tilts


def power_difference(gaps: Array, steps: Array, power: float) -> Array:
    """((gap + step)^power - gap^power) / step."""
    return np.expm1(power * np.log1p(steps / gaps)) / steps * gaps**power
