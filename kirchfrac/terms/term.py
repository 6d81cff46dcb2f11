"""What the solvers ask of a term."""

from typing import NamedTuple, Protocol

from kirchfrac.forms.coupling import Coupling
from kirchfrac.fractional.arrays import Array


class Stages(NamedTuple):
    """u and its derivative D u, with a row for each of the `times`. A change w of u adds lead @ w to the derivative."""

    times: Array
    u: Array
    derivative: Array
    lead: Array
    start: Array | None = None  # u before the step


class Term(Protocol):
    """It stands on the right side of the equation. All is collective.

    Attributes:
        is_linear: Whether its couplings are exact, and the same for any u.
    """

    is_linear: bool

    def force(self, stages: Stages) -> Array:
        """Its load at each stage."""

    def couplings(self, stages: Stages, effort: int) -> list[Coupling]:
        """Its Jacobian. A nonlinear term may spare work at a low `effort`, which is 0, 1 or 2."""
