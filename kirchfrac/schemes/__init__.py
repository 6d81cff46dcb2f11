"""The time schemes, by name."""

from collections.abc import Callable

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.grids import graded
from kirchfrac.fractional.kernels import checked_alpha
from kirchfrac.schemes.alikhanov import Alikhanov
from kirchfrac.schemes.l1 import L1
from kirchfrac.schemes.l1_linearized import L1Linearized
from kirchfrac.schemes.radau import Collocation, Radau
from kirchfrac.schemes.scheme import Scheme

_DEGREE_ON_GRIDS = 3

SCHEMES: dict[str, Callable[[float], Scheme]] = {
    "l1": L1,
    "l1-linearized": L1Linearized,
    "alikhanov": Alikhanov,
    "radau": lambda alpha: Collocation(alpha, _DEGREE_ON_GRIDS),
}


def default_scheme(*, is_adaptive: bool, is_relative: bool = False) -> str:
    """A grid and a plain tol keep the schemes that they had before there was "radau"."""
    return "radau" if is_relative else "alikhanov" if is_adaptive else "l1"


def scheme_named(name: str | Radau, alpha: float) -> Scheme:
    if isinstance(name, Radau):
        return Collocation(checked_alpha(alpha), name.degree)
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))} or Radau(degree), not {name!r}.")
    return SCHEMES[name](checked_alpha(alpha))


def graded_times(
    T: float, N: int, grading: float | None = None, *, alpha: float | None = None, scheme: str | Radau = "l1"
) -> Array:
    """The N + 1 times T (n / N)^grading.

    Given `alpha` in place of a grading, it takes the least grading with which `scheme` has its full
    order for solutions like t^alpha. That is the order divided by alpha.
    """
    if grading is not None and alpha is None:
        return graded(T, N, grading)
    if grading is None and alpha is not None:
        return graded(T, N, scheme_named(scheme, alpha).order / alpha)
    raise InputError("graded_times needs either a grading (1 is uniform) or an alpha, and not both.")
