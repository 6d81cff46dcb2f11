"""What a time scheme has to say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.kernels import StepIntegrals


class Level(NamedTuple):
    """The solution after n steps."""

    n: int
    t: float
    u: Array
    step: float  # t_n - t_(n-1)
    increment: Array  # u^n - u^(n-1)
    kirchhoff: float  # M(|grad u^n|^2)


class Scheme(ABC):
    """A step imposes the equation at t = t_n - offset * tau_n, on u = u^n - offset * (u^n - u^(n-1)).

    An instance serves one run.
    """

    offset = 0.0

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    @property
    @abstractmethod
    def order(self) -> float:
        """For solutions like t^alpha, on a grid with grading order / alpha."""

    @abstractmethod
    def weights(self, kernel: StepIntegrals, gaps: Array, steps: Array) -> Array:
        """See `fractional.history.Formula`."""

    @property
    def truncation_constant(self) -> float:
        """The c of an error c tau^(2 - alpha) u'' in the derivative."""
        return 0.0

    def explicit_coefficient(self, last: Level, t: float, kirchhoff: Callable[[Array], float]) -> float | None:
        """The coefficient for a step after the first; None makes it agree with the solution."""
        return None

    def review(self, level: Level, coefficient: float) -> None:
        """Look at an accepted step and the coefficient that it used."""
        return
