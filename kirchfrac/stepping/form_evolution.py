"""A `FormSystem` advanced by a scheme, and what its steps miss between their stages."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from kirchfrac.errors import InputError, SolveError
from kirchfrac.forms.residual import Point
from kirchfrac.fractional import legendre
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.runtime.stats import timed
from kirchfrac.schemes.scheme import Level
from kirchfrac.solvers.form_stages import FormEquation
from kirchfrac.stepping.form_system import FormSystem
from kirchfrac.stepping.persistence import Persistence
from kirchfrac.stepping.sampling import Sampling
from kirchfrac.stepping.stepper import Stepper


class FormAttempt(NamedTuple):
    last: Level
    level: Level
    equation: FormEquation
    change: Array

    @property
    def times(self) -> Array:
        return self.equation.times


class FormEvolution(Stepper[FormSystem, FormAttempt]):
    @np.errstate(all="ignore")  # values that are not finite are found by the solver, on all ranks at once
    def attempt(self, t: float, latest: float | None = None, allowed: Array | None = None) -> FormAttempt:
        system, scheme, last, stats = self.system, self.scheme, self.level, self.system.assembler.stats
        times, coasting = self._stage_times(t, latest), self._coasting(t)
        guess = np.zeros(last.slopes.shape) if coasting is None else coasting
        with timed(stats, "source"):
            guess[:, system.walls.fixed] = [system.walls.values(time) for time in times.tolist()] - last.u[
                system.walls.fixed
            ]
            if global_sum(system.assembler.comm, not np.isfinite(guess).all()):
                raise InputError(f"A Dirichlet value in bcs is not finite near t = {t:g}. Check its formula there.")
        with timed(stats, "history"):
            leads, pasts = zip(*(each.split(t, times) for each in self._derivatives.values()), strict=True)
        equation = FormEquation(times, last.u, [lead @ scheme.to_slopes for lead in leads], list(pasts), guess)
        by_part = np.zeros(len(system.parts))
        by_part[[field.index for field in system.fields]] = 0 if allowed is None else allowed
        with timed(stats, "solve"):
            try:
                change = system.solver.solve(equation, by_part)
            except (FloatingPointError, np.linalg.LinAlgError):
                raise SolveError(
                    f"The solution or the Jacobian of F is not finite at t = {t:g}. Check F there."
                ) from None
            except SolveError as error:
                raise SolveError(f"Step {last.n + 1}, to t = {t:g}: {error}") from None
        level = Level(last.n + 1, t, last.u + change[-1], t - last.t, self._slopes(change), 1.0)
        return FormAttempt(last, level, equation, change)

    def _slopes(self, change: Array) -> Array:
        """A field without a derivative may jump, so its polynomial goes through the stages alone."""
        nodes, following, change = self.scheme.nodes, self.system.following, change.copy()
        if len(nodes) > 1 or not self.level.n:
            change[:, following] -= legendre.Lagrange(nodes)(np.zeros(())) @ change[:, following]
        return self.scheme.to_slopes @ change


class FormBetweenStages(Sampling[FormEvolution, FormAttempt]):
    """The residual is formed at the time of a surprise, with u held at its value there."""

    @np.errstate(all="ignore")
    def error_at(self, attempt: FormAttempt, times: list[float], persistence: Persistence) -> Array:
        system, level, errors = self._evolution.system, attempt.level, np.zeros(len(self._evolution.system.fields))
        points = attempt.equation.points(attempt.change)
        gain = float(persistence.of_a_stage(level.step, len(points)) / persistence.resistance(np.zeros(())))
        for t in times:
            at_t = self._through_stages(np.array((t - attempt.last.t) / level.step))
            u, derivatives = level.at(t), list(np.tensordot(at_t, [point.derivatives for point in points], 1))
            readings, shares = self._readings(attempt, t)
            at_t, *expected = (system.residual(Point(time, u, derivatives)) for time in (t, *readings.tolist()))
            missed = np.zeros(len(u))
            missed[system.walls.fixed] = np.abs(system.walls.values(t) - u[system.walls.fixed])
            defect = at_t - shares @ expected
            if not global_sum(system.assembler.comm, not np.isfinite(defect + missed).all()):  # as of sin(t) / t
                on_walls = np.array([missed[system.parts[field.index].dofs].max(initial=0) for field in system.fields])
                system.assembler.comm.Allreduce(MPI.IN_PLACE, on_walls, MPI.MAX)
                errors = np.maximum(errors, on_walls + gain * system.sizes(system.solver.one_stage(defect)))
        return errors
