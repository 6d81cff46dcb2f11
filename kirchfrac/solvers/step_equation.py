"""The equations in space that every scheme's step comes down to."""

from collections.abc import Sequence
from typing import NamedTuple

from kirchfrac.forms.coupling import Coupling
from kirchfrac.fractional.arrays import Array


class StepEquation(NamedTuple):
    """For the changes w[i] = u(times[i]) - start, which have the given boundary values. At each stage i,

        mass @ (lead @ w + past)[i] + m[i] * stiffness @ (start + w[i]) = load[i] + the couplings' share.

    Unless a scheme supplies m, m[i] is M(|grad(start + w[i])|^2). Arrays have a row for each stage, `start` aside.
    The search for w starts from `guess`, or else from zero.
    """

    times: Array
    lead: Array
    start: Array
    past: Array
    load: Array
    boundary: Array
    couplings: list[Coupling]
    guess: Array | None = None


class StepSolution(NamedTuple):
    change: Array  # w, kept apart because a short step changes only the last digits of u
    u: Sequence[Array]  # start + w
    coefficients: Array  # m
