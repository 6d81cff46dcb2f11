"""The equation in space that every scheme's step comes down to."""

from typing import NamedTuple

from kirchfrac.fractional.arrays import Array


class StepEquation(NamedTuple):
    """k (w, v) + (past, v) + m (a grad(start + w), grad v) = load(v), for w with the given boundary values.

    Unless a scheme supplies m, it is M(|grad(start + w)|^2).
    """

    t: float
    k: float
    start: Array
    past: Array
    load: Array
    boundary: Array


class StepSolution(NamedTuple):
    change: Array  # w, kept apart because a short step changes only the last digits of u
    u: Array  # start + w
    coefficient: float  # m
