"""The errors and the tolerances of what is derived from u: algebraic fields, fluxes, contents and named outputs.

Each is held against its own size. That cannot be its largest, since a flux or a stress may be infinite at a sudden
start. So it is the size on the step, or the mean size over the run if that is larger. No tolerance is tighter than
the noise of the solvers, or else a pressure that is zero but for round-off would stop the run.
"""

from typing import NamedTuple

import numpy as np

from kirchfrac.control.adaptive import TIGHTEST_RTOL, Adaptive
from kirchfrac.control.defect import DefectEstimate, LocalError
from kirchfrac.control.output_error import OutputError
from kirchfrac.discrete.samples import Samples
from kirchfrac.discrete.totals import Contents, Inflows
from kirchfrac.history.arrays import Array, State
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.accuracy import noise_in_fields, round_off
from kirchfrac.solvers.stepper import Attempt, Stepper

_ABOVE_NOISE = 10.0  # for what the solvers leave; the bound on round-off has a margin of its own


class Derived(NamedTuple):
    """For each derived quantity on one step: its error, its size, and its noise."""

    errors: Array
    sizes: Array
    noise: Array

    @property
    def least_tolerance(self) -> Array:
        return np.maximum(self.noise, TIGHTEST_RTOL * self.sizes)


class DerivedQuantities:
    """The algebraic fields, fluxes, contents and outputs of the run of a `stepper`. Everything is collective.

    Attributes:
        mean_sizes: The mean size of each over the run, as far as a trial run has found it.
        largest: The largest size of each so far.
        latest: The quantities on the last accepted step.
    """

    def __init__(self, stepper: Stepper, contents: Contents | None) -> None:
        self._stepper, self._equation, self.contents = stepper, stepper.equation, contents
        differential = self._equation.form.differential_fields
        self.fields = [index for index in range(len(self._equation.space.fields)) if index not in differential]
        if self._equation.form.presentation.axes:  # those fields only serve the outputs
            self.fields = []
        totals = sum(len(each.names) for each in (stepper.inflows, contents, stepper.outputs) if each)
        self._of_outputs = OutputError(stepper, stepper.outputs) if stepper.outputs else None
        self.has_totals, self.count = bool(totals), len(self.fields) + totals
        self.mean_sizes, self.largest = np.zeros(self.count), np.zeros(self.count)
        self.latest = Derived(*np.zeros((3, self.count)))
        self._observed_noise = np.zeros(self.count)

    def tolerance(self, settings: Adaptive, relative: float, derived: Derived) -> Array:
        """Return the tolerance of each quantity on a step. That of a total is the fraction `relative` of its size."""
        sizes, fields = np.maximum(derived.sizes, self.mean_sizes), len(self.fields)
        tolerance = relative * sizes
        tol = np.broadcast_to(settings.tol or 0.0, len(self._equation.space.fields))
        tolerance[:fields] = tol[self.fields] + (settings.rtol or 0.0) * sizes[:fields]
        return np.maximum(tolerance, derived.least_tolerance)

    def accept(self, derived: Derived) -> None:
        self.latest = derived
        self.largest = np.maximum(self.largest, derived.sizes)

    def measure(
        self, attempt: Attempt, estimate: DefectEstimate, local: LocalError, field_errors: Array, largest: Array
    ) -> Derived:
        """Find what the `local` error of an attempt means for each quantity.

        Args:
            field_errors: The size of that error in each field.
            largest: The largest size of each differential field.
        """
        linear, inflows = self._stepper.solver.stages.linear, self._stepper.inflows
        noise = self._round_off(attempt, local, largest)
        parts = []
        if self.fields:
            sizes = self._equation.space.sizes_of_rows(np.array(attempt.solution.u)).max(axis=0)
            parts.append(np.array([field_errors, sizes, noise_in_fields(linear, noise)])[:, self.fields])
        if inflows:
            parts.append(self._of_fluxes(inflows, attempt, estimate, local, noise))
        if self.contents:
            parts.append(self._of_contents(self.contents, attempt, local))
        outputs = self._stepper.outputs
        if outputs and self._of_outputs and attempt.outputs:
            moved = _ABOVE_NOISE * self._of_outputs.noise(attempt, noise)
            of_outputs = np.where(outputs.are_forces, self._noise_in_forces(attempt, noise), moved)
            errors = self._of_outputs.errors(attempt, local, estimate.scheme.basis)
            parts.append(np.array([errors, outputs.largest(attempt.outputs), of_outputs]))
        errors, sizes, noise = np.hstack(parts)
        return Derived(errors, sizes, np.maximum(noise, self._observed_noise))

    def take_as_noise(self, errors: Array) -> None:
        """From now on, count such errors as noise. Round-off within a formula shows in no other way."""
        self._observed_noise = np.maximum(self._observed_noise, _ABOVE_NOISE * errors)

    def _round_off(self, attempt: Attempt, local: LocalError, largest: Array) -> Array:
        """Data such as 1 - exp(-t) have the round-off of their largest values, and that of t times their slope."""
        equation, constraints = self._equation, self._equation.constraints
        sizes = np.zeros(len(equation.space.fields))
        sizes[list(equation.form.differential_fields)] = largest
        u = np.maximum(np.abs(attempt.level.u), sizes[equation.space.field_of_dof])
        change = attempt.solution.change[-1].copy()
        u += np.abs(attempt.level.increment) * (attempt.level.t / attempt.level.step)
        if constraints.depends_on_time:
            change[constraints.fixed] = u[constraints.fixed]
        return round_off(self._stepper.solver.stages.linear, local.system, u, change)

    def _of_fluxes(
        self, inflows: Inflows, attempt: Attempt, estimate: DefectEstimate, local: LocalError, noise: Array
    ) -> Array:
        """Compare the polynomial through the stages' fluxes with the reaction forces of the corrected solution."""
        defect, system, error = local
        count, times, u = len(error), defect.stages.times, defect.stages.u
        assert attempt.inflows is not None
        given = inflows.of_stages(times, u, np.zeros(u.shape))  # by Flux and Robin conditions, which may have events
        corrected = inflows.of_stages(times[:count], u[:count] + error, local.response() - system.load)
        reported = self._stepper.scheme.basis(estimate.scheme.nodes) @ attempt.inflows
        misses = np.abs(np.nan_to_num(np.vstack([corrected - reported, defect.sampling.strays(given)])))
        sizes, imbalance = np.abs(attempt.inflows).max(axis=0), self._noise_in_forces(attempt, noise)
        return np.array(np.broadcast_arrays(misses.max(axis=0), sizes, imbalance))

    def _noise_in_forces(self, attempt: Attempt, round_off: Array) -> float:
        """Return what the solvers and a residual of the size of the `round_off` may add to a flux or a force."""
        at_walls = np.abs(round_off[self._equation.constraints.fixed]).sum()
        at_walls, squares = global_sum(self._equation.assembler.comm, [at_walls, round_off @ round_off])
        return float(_ABOVE_NOISE * attempt.imbalance + max(at_walls, np.sqrt(squares)))

    def _of_contents(self, contents: Contents, attempt: Attempt, local: LocalError) -> Array:
        def largest(times: Array, rows: Array) -> Array:
            return np.abs(contents(Samples(self._equation, attempt.level, times, np.eye(len(rows)), rows))).max(axis=0)

        noise = _ABOVE_NOISE * TIGHTEST_RTOL * largest(attempt.times[-1:], np.abs(attempt.level.u)[None])
        errors = largest(local.system.step.times, local.values)
        return np.array([errors, largest(attempt.times, np.array(attempt.solution.u)), noise])

    def state(self) -> State:
        return {"derived": np.array([self.mean_sizes, self.largest, *self.latest])} if self.count else {}

    def restore(self, state: State) -> None:
        """A checkpoint may be of a run that recorded other totals, or of a release that knew no such sizes."""
        stored = state.get("derived", np.empty((5, 0)))
        if stored.shape[1] == self.count:
            self.mean_sizes, self.largest, *latest = stored
            self.latest = Derived(*latest)
