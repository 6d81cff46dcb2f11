"""How accurately the equations of a step are to be solved, field by field."""

import math

import numpy as np

from kirchfrac.discrete.operator import Operator
from kirchfrac.discrete.space import Space
from kirchfrac.discrete.stages import StageSystem
from kirchfrac.history.arrays import Array
from kirchfrac.solvers.linear import LinearSolver

_ROUND_OFF = 1e-14
_LOOSEST = 1e-4  # of the size of a field without an allowance of its own
_SHARE_OF_THE_CHANGE = 1e-6  # a very short step still needs the digits of its change, which the history keeps
_FORCING = 0.03  # the share of what an exact Newton correction leaves that an inexact one may add
_GAIN = 10.0  # by which a reference beats the solves of the run that it measures


class Accuracy:
    """The error that the solvers may leave in each field of one step. Everything is collective.

    Args:
        allowed: The size of that error by field. Where it is zero, the error is relative to the field's own size.
        reduction: If it is not zero, cutting the residual by this factor is enough in any case.
        is_reference: Whether the predictor is another solution, whose error this one is to measure.

    Attributes:
        is_tight: Whether no field has an allowance, so that the linear solver's tolerance holds.
        harmless: The size of the error that the linear solve in progress may leave, by field.
    """

    def __init__(self, allowed: Array, reduction: float = 0.0, *, is_reference: bool = False) -> None:
        self.allowed, self.reduction, self.is_reference = allowed, reduction, is_reference
        self.is_tight = not (allowed.any() or reduction)
        self.harmless = self._in_the_end = allowed  # the latter holds for the last corrections of Newton's method
        self._awaits_first_error = is_reference
        self._noise = np.zeros(len(allowed))

    def follow(self, space: Space, system: StageSystem, change: Array) -> None:
        """Note that the solve of a `system` has come to this `change`.

        Even if it is exact, a correction of Newton's method leaves about the square of its own relative size.
        """
        if self.is_tight or not system.is_linearised:
            return
        correction = change[-1:] if system.guess is None else change[-1:] - system.guess[-1:]
        corrections, sizes = space.rough_sizes(correction), space.rough_sizes(system.step.start + change[-1:])
        left = corrections**2 / np.maximum(sizes, corrections + 1e-300)
        self.harmless = np.maximum(self._in_the_end, _FORCING * left)

    def share(self, space: Space, error: Array, *, may_grow: bool) -> float:
        """Return the size of an `error` as a multiple of what is `harmless`.

        If errors `may_grow`, a reference must cut the first one that it finds, however small that is. Otherwise it
        would have the same error as the solution that it measures, and not see it grow.
        """
        if self.is_tight:
            return math.inf
        harmless = self.harmless[space.field_of_dof] if len(self.harmless) > 1 else self.harmless
        share = float(space.sizes(error / np.maximum(harmless, 1e-300)).max())
        if self._awaits_first_error and may_grow and 0 < share < _GAIN:
            self.harmless, share = self.harmless * share / _GAIN, _GAIN
            self._in_the_end = np.minimum(self._in_the_end, self.harmless)
        self._awaits_first_error = False
        return share

    def weights(self, linear: LinearSolver, start: Array, *changes: Array) -> Array:
        """Return weights for the entries of a correction, with which the error that may be left has the norm 1.

        The sizes of the fields are the largest among the `changes` from `start`.
        """
        space, allowed = linear.space, self.allowed
        moved = space.rough_sizes(changes[-1])
        sizes = np.max([moved, *(space.rough_sizes(start + change) for change in changes)], axis=0)
        if self.is_tight:
            wanted = np.minimum(10 * linear.tolerance * sizes, _SHARE_OF_THE_CHANGE * moved)
        else:
            relative = np.clip((allowed / (sizes + 1e-300)).max(), linear.tolerance, _LOOSEST)
            wanted = np.where(allowed > 0, allowed, relative * sizes)
        errors = np.maximum(wanted, np.maximum(self._noise, _ROUND_OFF * sizes) + 1e-140)
        return np.sqrt(space.lumped_weights / len(changes[0])) / errors[space.field_of_dof]

    def measure_noise(self, linear: LinearSolver, system: StageSystem, change: Array) -> None:
        """Find what round-off in the terms of the residual does to each field, once in a step.

        A field that is zero but for round-off could otherwise never converge.
        """
        if not self._noise.any():
            self.add_noise(linear, round_off(linear, system, system.step.start + change[-1], change[-1]))

    def add_noise(self, linear: LinearSolver, residual: Array) -> None:
        """Count what such a `residual` does to each field as round-off."""
        self._noise = np.maximum(self._noise, noise_in_fields(linear, residual))


def round_off(linear: LinearSolver, system: StageSystem, u: Array, change: Array) -> Array:
    """Return a residual of the size of the round-off in the terms of a `system`, at the end of a step. Collective."""
    signs = np.sign(linear.space.assembler.random_vector - 0.5)
    moved, whole = change * signs, u * signs
    terms: list[tuple[float, Operator, Array]] = [(factors[-1], each, whole) for each, factors in system.diffusion]
    for each in system.couplings:
        terms.append((each.preconditioner_weight, each.operator, whole if each.derivative is None else moved))
    sizes = sum((np.abs(weight * operator(vector)) for weight, operator, vector in terms), np.zeros(len(signs)))
    return _ROUND_OFF * sizes * signs


def noise_in_fields(linear: LinearSolver, residual: Array) -> Array:
    """Return the size of the change in each field that such a `residual` causes. Collective."""
    return linear.space.rough_sizes(linear.solve(linear.constraints.free_part(residual.copy()), 0.1)[None])
