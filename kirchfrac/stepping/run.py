"""The time loop."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from kirchfrac.assembly.assembler import Assembler, set_values
from kirchfrac.assembly.kept_matrices import KeptMatrices
from kirchfrac.assembly.probes import Probes
from kirchfrac.control.adaptive import Adaptive
from kirchfrac.control.adaptive_control import AdaptiveControl
from kirchfrac.control.grid import GridControl
from kirchfrac.control.replay import ReplayControl, Schedule
from kirchfrac.diagnostics.after_steps import StepChecks
from kirchfrac.diagnostics.before_run import warn_before_run
from kirchfrac.discrete.samples import Samples, sample_step, sample_times
from kirchfrac.errors import warn
from kirchfrac.history.arrays import Array, State, part, prefixed
from kirchfrac.lowering.lower import lower, new_assembler
from kirchfrac.measurement.mesh_error import MeshError, MeshErrors
from kirchfrac.measurement.time_error import TimeError
from kirchfrac.measurement.verdict import ErrorRecord, Excess
from kirchfrac.model.form_problem import FormProblem
from kirchfrac.model.problem import Problem
from kirchfrac.runtime.stats import timed
from kirchfrac.runtime.threads import one_thread_per_rank
from kirchfrac.schemes.scheme import Level
from kirchfrac.solvers.stepper import Attempt, Stepper
from kirchfrac.stepping.plan import Options, Plan
from kirchfrac.stepping.progress import Reporter
from kirchfrac.stepping.results import (
    MeshErrorIn,
    Result,
    Snapshots,
    by_field,
    component_names,
    joined,
    passed,
    rate_function,
)


class Run:
    """A run in progress. Everything is collective.

    Attributes:
        function: The Function that holds the current level.
        points: The coordinates of the probes.
        time_error: The measurement of the error in time, if one is made.
        mesh_error: The estimate of the error of the mesh, likewise.
    """

    def __init__(self, plan: Plan, assembler: Assembler, probes: Probes | None = None) -> None:
        problem, options = plan.problem, plan.options
        self.plan, self.stats = plan, assembler.stats
        self.probes = probes or Probes(problem.V.mesh, ())
        self.points = self.probes.points[:, : problem.V.mesh.geometry.dim]
        self.function = fem.Function(problem.V, name="u")
        self.discretisation = lower(
            problem, assembler, plan.span, plan.solver_options, options.boundaries, options.regions
        )
        self.stepper = Stepper(
            self.discretisation.solver, plan.scheme, self.discretisation.inflows, self.discretisation.outputs
        )
        self.equation = self.stepper.equation
        plan.solver_options.warn_of_unused(assembler.comm, "ksp_")  # the other options are read when they are needed
        if not plan.schedule:  # the run that chose those steps has warned
            warn_before_run(self.equation, plan.scheme)
        self._check_step = StepChecks(self.equation, plan.scheme)
        self._control: AdaptiveControl | GridControl
        if not isinstance(plan.times, Adaptive):
            self._control = GridControl(plan.times, self.stepper)
        elif plan.schedule:
            self._control = ReplayControl(plan.times, self.stepper, plan.schedule)
        else:
            self._control = AdaptiveControl(plan.times, self.stepper, self.discretisation.contents)
        self.time_error = TimeError(self.stepper, self._control.stops) if plan.measures_time_error else None
        self.mesh_error: MeshError | None = None
        if options.mesh_error:
            discretise = partial(plan.discretise_beside, stats=self.stats)
            self.mesh_error = MeshError(problem, self.discretisation, self.stepper, self.probes, discretise)
        self._errors = ErrorRecord(len(self.equation.space.fields))
        self._ends = [0.0]
        self._last_start = 0.0

    def __iter__(self) -> Iterator[Level]:
        """Yield the current level, and then each new one up to T."""
        stepper, stats, T = self.stepper, self.stats, self.plan.T
        self._last_start = stepper.level.t
        while True:
            set_values(self.function, stepper.level.u)
            yield stepper.level
            if stepper.level.t >= T:
                break
            stepper.solver.follow_changes()
            self._last_start = stepper.level.t
            attempt = self._control.next_step()
            stepper.accept(attempt)
            stats.steps += 1
            self._ends.append(stepper.level.t)
            self._check_step(attempt)
            self._follow_immobile(attempt)
            self._measure(attempt)
            stats.stored_vectors = max(stats.stored_vectors, self._stored_vectors)
            del attempt  # or its vectors would stay through the next step
        self.plan.solver_options.warn_of_unused(self.equation.assembler.comm)
        if self.time_error and self.time_error.failure:
            warn(self.time_error.failure)

    def _follow_immobile(self, attempt: Attempt) -> None:
        immobile, step = self.discretisation.immobile, attempt.equations
        if immobile:
            memory = np.zeros(step.load.shape)
            if self.equation.memory:
                memory = attempt.forcing() - attempt.source
            immobile.accept(attempt.level, self.plan.scheme.nodes, step.stages(attempt.solution.change), memory)

    def _measure(self, attempt: Attempt) -> None:
        if self.time_error:
            times = self.sample_times()
            self.time_error.follow(attempt, times)
            if not isinstance(self._control, GridControl):
                self._errors.add(attempt.level, times, self.time_error.latest, self._control.tolerance)
        if self.mesh_error:
            self.mesh_error.follow(attempt, self.sample_times())

    @property
    def _stored_vectors(self) -> int:
        return sum(each.stored_vectors for each in (self.stepper, self.time_error, self.mesh_error) if each)

    def excess(self, asked: Adaptive | None = None) -> Excess | None:
        """Hold the measured error against the tolerance, if there are both. Not collective.

        Args:
            asked: The tolerance that the user gave, if this run repeats one with a tighter tolerance.
        """
        taken = self.plan.times
        if not self.time_error or not isinstance(taken, Adaptive):
            return None
        return self._errors.excess(asked or taken, taken)

    def warn_of_excess(self) -> None:
        """Warn if the measured error is too large for the tolerance. Not collective."""
        excess = self.excess()
        if excess and excess.is_too_large:
            warn(excess.explain())

    def schedule(self) -> Schedule | None:
        """Return the adaptive steps of a run that has gone from 0 to T, or None on a grid."""
        if isinstance(self._control, GridControl):
            return None
        return Schedule(np.array(self._ends), self._control.breaks, self._control.tolerance.largest)

    def outputs_within(self) -> tuple[float, ...]:
        """Return the output times that the last step has passed over."""
        if not self.plan.output_times:
            return ()
        t = self.stepper.level.t
        return tuple(time for time in passed(self.plan.output_times, self._last_start, t) if time < t)

    def fields(self, t: float) -> Array:
        """Return u at a time in the last step as a row; and below it the rate, if the order is above 1."""
        level = self.stepper.level
        return np.array([row for row in (level.at(t), self.stepper.rate_at(level, t)) if row is not None])

    @property
    def named_spaces(self) -> dict[str, fem.FunctionSpace]:
        """The space of each field of u that has a name, and of each output that is a field."""
        fields = self.equation.space.fields if self.equation.form.names else []
        return {each.function.name: each.function.function_space for each in fields} | self.output_spaces

    @property
    def output_spaces(self) -> dict[str, fem.FunctionSpace]:
        return dict(self.stepper.outputs.fields) if self.stepper.outputs else {}

    def output_fields(self, t: float) -> dict[str, Array]:
        """Return the values of each output that is a field, at a time in the last step. Not collective."""
        level, outputs = self.stepper.level, self.stepper.outputs
        return outputs.fields_at(level.t if level.is_jump else t) if outputs else {}

    def named_fields(self, t: float, u: Array) -> dict[str, Array]:
        """Return the values in the `named_spaces` at a time in the last step, at which u is given. Not collective."""
        fields = self.equation.space.fields if self.equation.form.names else []
        return {each.function.name: u[each.dofs] for each in fields} | self.output_fields(t)

    @property
    def axes(self) -> str:
        return self.equation.form.presentation.axes

    @property
    def component_names(self) -> list[str]:
        """What tells the components of u apart in the name of a column."""
        fields = [each.function for each in self.equation.space.fields]
        if self.axes:
            return list(self.axes)
        if len(fields) == 1 or not self.equation.form.names:
            return component_names(self.function.ufl_shape)
        return [joined(each.name, component) for each in fields for component in component_names(each.ufl_shape)]

    def rate(self) -> fem.Function | None:
        level = self.stepper.level
        return rate_function(self.plan.problem.V, self.stepper.rate_at(level, level.t))

    def sample_times(self) -> Array:
        """Return the times in the last step that the result holds. Not collective."""
        return sample_times(self.stepper.level, self.outputs_within())

    def samples(self) -> Samples:
        """Sample the last step."""
        return sample_step(self.equation, self.stepper.level, self.sample_times())

    @property
    def total_names(self) -> tuple[list[str], list[str]]:
        """The names of the boundaries whose inflow is recorded, and of the regions whose content is."""
        return self.discretisation.total_names

    def totals(self, samples: Samples) -> Array:
        """Return the inflows, the contents, the outputs, the total fluxes and the immobile contents, by time."""
        totals = self.discretisation.totals(samples)
        return np.hstack([totals, self.discretisation.transport(samples, totals)])

    def result(
        self,
        times: Array,
        kirchhoff: Array,
        probed: Array,
        norms: Array,
        totals: Array,
        snapshots: Mapping[float, fem.Function],
        rate: fem.Function | None,
        time_error: Array | None = None,
        mesh_errors: MeshErrors | None = None,
        earlier_fields: Mapping[float, Mapping[str, Array]] | None = None,
    ) -> Result:
        """Make the result from arrays by time, and from the values that `function` holds.

        `earlier_fields` holds the named fields of the snapshots. It is collective only if `mesh_errors` are given.
        """
        fluxes, contents, outputs = self.discretisation.by_name(totals)
        columns = iter(totals[:, totals.shape[1] - sum(map(len, self.discretisation.transport_names)) :].T.copy())
        total_fluxes, immobile = (
            {name: next(columns) for name in each} for each in self.discretisation.transport_names
        )
        T, u = self.plan.T, self.function.x.array[: self.equation.assembler.size]
        by_time = {**(earlier_fields or {}), T: self.named_fields(T, u)}
        fields = {
            name: Snapshots(V, {t: values[name] for t, values in by_time.items()}, name)
            for name, V in self.named_spaces.items()
        }
        mesh_error = mesh_error_in = None
        if self.mesh_error and mesh_errors is not None:
            mesh_error = by_field(mesh_errors.sizes)
            at_probes = mesh_errors.probes.reshape(probed.shape)
            in_fluxes, in_contents, in_outputs = self.discretisation.by_name(mesh_errors.totals)
            mesh_error_in = MeshErrorIn(at_probes, in_fluxes, in_contents, self.mesh_error.cells(), in_outputs)
        return Result(
            self.function,
            times,
            self.stats,
            kirchhoff,
            probed,
            snapshots,
            rate,
            fluxes,
            contents,
            by_field(norms),
            self.points,
            None if time_error is None else by_field(time_error),
            mesh_error,
            mesh_error_in,
            outputs,
            fields,
            total_fluxes,
            immobile,
            [each.function.name for each in self.equation.space.fields],
            self.component_names,
            self.axes,
        )

    def finished(self, snapshots: tuple[float, ...] = (), report: Reporter = lambda n, t: None) -> Result:
        """Take all steps, and return the result."""
        kept: dict[float, Array] = {}
        named: dict[float, dict[str, Array]] = {}
        curves, time_errors, mesh_errors, before = [], [], [], -1.0
        for level in self:
            with timed(self.stats, "output"):
                samples = self.samples()
                curves.append(
                    (
                        samples.times,
                        samples.kirchhoff(),
                        samples.at_probes(self.probes),
                        samples.norms(),
                        self.totals(samples),
                    )
                )
                for t in passed(snapshots, before, level.t):
                    kept[t] = level.at(t)
                    named[t] = self.named_fields(t, kept[t])
            if self.time_error:
                time_errors.append(self.time_error.latest)
            if self.mesh_error:
                mesh_errors.append(self.mesh_error.latest)
            before = level.t
            report(level.n, level.t)
        times, kirchhoff, probed, norms, totals = map(np.concatenate, zip(*curves, strict=True))
        fields = Snapshots(self.plan.problem.V, kept)
        time_error = np.concatenate(time_errors) if time_errors else None
        mesh_error = MeshErrors.concatenate(mesh_errors) if mesh_errors else None
        return self.result(times, kirchhoff, probed, norms, totals, fields, self.rate(), time_error, mesh_error, named)

    def state(self) -> State:
        state = self.stepper.state() | prefixed("control", self._control.state())
        if self.discretisation.immobile:
            state |= prefixed("immobile", self.discretisation.immobile.state())
        if self.time_error:
            state |= prefixed("time_error", self.time_error.state()) | prefixed("errors", self._errors.state())
        return state

    def restore(self, state: State) -> None:
        self.stepper.restore(state)
        self._control.restore(part("control", state))
        if self.discretisation.immobile:
            self.discretisation.immobile.restore(part("immobile", state))
        if self.time_error:
            self.time_error.restore(part("time_error", state))
            self._errors.restore(part("errors", state))

    def catch_up(self, ends: ArrayLike) -> None:
        """After `restore`, bring the estimate of the mesh's error up to the current level, if one is made.

        A checkpoint holds nothing of the higher degree, so the steps so far are solved again.

        Args:
            ends: The ends of those steps, in order. Any at 0 or beyond the current level are passed over.
        """
        now = self._last_start = self.stepper.level.t
        self._ends = np.union1d([0.0, now], np.minimum(ends, now)).tolist()
        if self.mesh_error:
            self.mesh_error.catch_up(self._ends[1:], self.sample_times())


def plan(problem: Problem | FormProblem, times: ArrayLike | Adaptive | None, **options: Any) -> Plan:
    """Check the arguments of a run. The keywords are those of `steps`. Collective."""
    return Options(**options).plan(problem, times)


@contextmanager
def started(plan: Plan, probes: Probes | None = None, kept: KeptMatrices | None = None) -> Iterator[Run]:
    """Start a run, whose PETSc objects are destroyed when the block ends. Collective."""
    with one_thread_per_rank(), new_assembler(plan.problem, **plan.options.for_the_compiler) as assembler:
        assembler.kept = kept
        with timed(assembler.stats, "setup"):
            run = Run(plan, assembler, probes)
        yield run
