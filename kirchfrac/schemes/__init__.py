"""The time schemes, by name."""

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.grids import graded
from kirchfrac.fractional.kernels import checked_alpha
from kirchfrac.schemes.alikhanov import Alikhanov
from kirchfrac.schemes.l1 import L1
from kirchfrac.schemes.l1_linearized import L1Linearized
from kirchfrac.schemes.scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {"l1": L1, "l1-linearized": L1Linearized, "alikhanov": Alikhanov}


def default_scheme(*, is_adaptive: bool) -> str:
    """L1 would need millions of steps for a tight tolerance."""
    return "alikhanov" if is_adaptive else "l1"


def scheme_named(name: str, alpha: float) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {name!r}.")
    return SCHEMES[name](checked_alpha(alpha))


def graded_times(
    T: float, N: int, grading: float | None = None, *, alpha: float | None = None, scheme: str = "l1"
) -> Array:
    """The N + 1 times T (n / N)^grading.

    Given `alpha` in place of a grading, it takes the least grading with which `scheme` has its full
    order for solutions like t^alpha: (2 - alpha) / alpha for L1, and 2 / alpha for Alikhanov's.
    """
    if grading is not None and alpha is None:
        return graded(T, N, grading)
    if grading is None and alpha is not None:
        return graded(T, N, scheme_named(scheme, alpha).order / alpha)
    raise InputError("graded_times needs either a grading (1 is uniform) or an alpha, and not both.")
