"""The scheme of Kumar, Sista and Sreenadh: L1, with the Kirchhoff coefficient extrapolated."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise

from kirchfrac.errors import warn
from kirchfrac.fractional.arrays import Array
from kirchfrac.schemes.l1 import L1
from kirchfrac.schemes.scheme import Level

_WATCHED_STEPS = 5


class L1Linearized(L1):
    """The coefficient is M(|grad u~|^2), with u~ = u^(n-1) + tau_n / tau_(n-1) (u^(n-1) - u^(n-2))."""

    def __init__(self, alpha: float) -> None:
        super().__init__(alpha)
        self._mismatches: deque[float] = deque(maxlen=_WATCHED_STEPS)
        self._has_warned = False

    def explicit_coefficient(self, last: Level, t: float, kirchhoff: Callable[[Array], float]) -> float:
        return kirchhoff(last.u + (t - last.t) / last.step * last.increment)

    def review(self, level: Level, coefficient: float) -> None:
        self._mismatches.append(math.log(coefficient / level.kirchhoff))
        if not self._has_warned and self._is_unstable():
            self._has_warned = True
            warn(
                f"scheme='l1-linearized' has gone unstable at t = {level.t:.3g}: it used the coefficient "
                f"{coefficient:.4g}, but the solution gives {level.kirchhoff:.4g}. More steps seldom cure "
                "this. Use scheme='l1', which corrects the coefficient."
            )

    def _is_unstable(self) -> bool:
        """A stable run's mismatch is smooth or dies away. An unstable one's flips and grows, or stays large."""
        recent = self._mismatches
        sizes = [abs(mismatch) for mismatch in recent]
        if sizes[-1] < 1e-3:
            return False
        flips = sum(a * b < 0 for a, b in pairwise(recent))
        is_growing = flips == _WATCHED_STEPS - 1 and all(a < b for a, b in zip(sizes, sizes[2:], strict=False))
        return is_growing or (flips >= 2 and sum(size > 0.2 for size in sizes) >= 3)
