"""The base class of the time schemes, and the solution on one step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array
from kirchfrac.history.kernels import StepIntegrals
from kirchfrac.history.volterra import MemoryRule, ProductRule


class Level(NamedTuple):
    """The solution at the time level n, with its polynomial on the step that led there.

    Attributes:
        n: The number of steps taken.
        t: The time t_n.
        u: The solution at t_n, shape (n_dofs,).
        step: The length t_n - t_(n-1) of the last step.
        slopes: The Legendre coefficients of the derivative on that step, shape (n_stages, n_dofs):
            step * u'(t - step + x * step) = sum_k slopes[k] P_k(x).
        kirchhoff: The Kirchhoff coefficient M(|grad u^n|^2).
        is_jump: Whether the step is as short as can be, and stands for a jump of u. Its polynomial then means nothing,
            and any time in it gets the value at its end.
    """

    n: int
    t: float
    u: Array
    step: float
    slopes: Array
    kirchhoff: float
    is_jump: bool = False

    @property
    def increment(self) -> Array:
        """The change u^n - u^(n-1) over the last step."""
        return self.slopes[0]

    def rate_weights(self, times: Array) -> Array:
        """Compute the weights for which u'(times) = weights @ slopes, at times in the last step."""
        return legendre.values(1 - (self.t - times) / self.step, len(self.slopes)) / self.step

    def weights(self, times: Array) -> Array:
        """Compute the weights for which u(times) = u + weights @ slopes, at times in the last step."""
        if self.is_jump:
            return np.zeros((*times.shape, len(self.slopes)))
        weights = legendre.integrals(1 - (self.t - times) / self.step, len(self.slopes))
        weights[..., 0] = (times - self.t) / self.step
        return weights

    def at(self, t: float) -> Array:
        """Evaluate u at a time in the last step (dense output)."""
        return self.u if t == self.t else self.u + self.weights(np.array(t)) @ self.slopes


class Scheme(ABC):
    """A time scheme: on a step, u is the polynomial through its start and its stages, where the equation holds.

    An instance serves one run.

    Attributes:
        offset: Places the stage of a scheme that has only one, at t_n - offset * tau_n.
        memory_rule: The quadrature of the memory integral.
        lands_on_outputs: Whether adaptive steps end at the output times. Otherwise u is interpolated there.
        takes_any_order: Whether it takes every `Order`. Otherwise it takes only a number up to 1.
        alpha: The leading order of the derivative.
    """

    offset = 0.0
    memory_rule: type[MemoryRule] = ProductRule
    lands_on_outputs = True
    takes_any_order = False

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    @cached_property
    def nodes(self) -> Array:
        """The stages, as fractions of the step."""
        return np.array([1 - self.offset])

    @cached_property
    def basis(self) -> legendre.Lagrange:
        """The Lagrange basis of the stages."""
        return legendre.Lagrange(self.nodes)

    @cached_property
    def to_slopes(self) -> Array:
        """The matrix that takes the changes of u at the stages to a `Level`'s slopes."""
        return np.linalg.inv(legendre.integrals(self.nodes, len(self.nodes)))

    @cached_property
    def to_rates(self) -> Array:
        """The matrix that takes the slopes to u' at the stages, times the step."""
        return legendre.values(self.nodes, len(self.nodes))

    @property
    @abstractmethod
    def order(self) -> float:
        """The order of convergence for solutions like t^alpha, on a grid with the grading order / alpha."""

    @abstractmethod
    def weights(self, kernel: StepIntegrals, gaps: Array, steps: Array) -> Array:
        """Compute the weights of past slopes in the derivative, as `DerivativeFormula.weights` describes."""

    @abstractmethod
    def truncation(self) -> tuple[float, int]:
        """Return the c and k of the leading truncation error, c tau^(k - alpha) d^k u / dt^k, of the derivative."""

    def explicit_coefficient(self, last: Level, t: float, kirchhoff: Callable[[Array], float]) -> float | None:
        """Extrapolate the Kirchhoff coefficient to `t`, in a step after the first. None means that it is implicit.

        `kirchhoff` evaluates the coefficient for a vector u.
        """
        return None
