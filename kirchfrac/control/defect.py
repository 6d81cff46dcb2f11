"""The error of a step with several stages, from the true defect of its polynomial.

The polynomial solves the equation only at the p stages. The defect d is what it leaves of the equation at other times.
It is formed at the stages of Radau collocation with p + 2 stages, and the error e then solves the linearised equations
of that scheme,

    J e = -d,

with e = the miss of the Dirichlet values on the boundary. So e holds all that the step gets wrong: the shape of u,
the data and the memory between the stages, and what the solvers have left.

Samples cannot find a narrow pulse. So the defect is also formed at the events that the formulas show. What it does
there beyond its polynomial is added to the nearest sample, as if it lasted for that sample's share of the step.
Where the capacity dips at an event, that part counts for so much more.
"""

from typing import NamedTuple

import numpy as np

from kirchfrac.control.event_samples import event_times
from kirchfrac.control.sample_times import SampleTimes
from kirchfrac.discrete.operator import apply_couplings, apply_scaled
from kirchfrac.discrete.samples import samples_at
from kirchfrac.discrete.stages import Stages, StageSystem, StepEquations
from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array
from kirchfrac.history.pasts import Affine
from kirchfrac.schemes.radau import Collocation
from kirchfrac.solvers.accuracy import Accuracy
from kirchfrac.solvers.stepper import Attempt, Stepper

_MORE_STAGES = 2  # since a polynomial may lack every other degree
_VERY_START = 1e-12  # as a fraction of the step
_REDUCTION = 1e-2  # of the defect by the solve for the error


class Sampling:
    """The stages of the higher `scheme` and then some `events`, all as fractions of a step of this `degree`.

    Attributes:
        from_slopes: Takes the slopes of the step to its changes at the `fractions`.
        to_events: Interpolates from the stages to the events.
        nearest: The index of the stage that is nearest to each event.
    """

    def __init__(self, scheme: Collocation, degree: int, events: Array) -> None:
        self.fractions = np.concatenate([scheme.nodes, events])
        self.from_slopes = legendre.integrals(self.fractions, degree)
        self.to_events = scheme.basis(events)
        self.nearest = np.abs(events[:, None] - scheme.nodes).argmin(axis=1).tolist()

    def strays(self, rows: Array) -> Array:
        """Return how far the rows at the events are from the polynomial through those at the stages."""
        count = self.to_events.shape[1]
        return rows[count:] - self.to_events @ rows[:count]

    def at_stages(self, rows: Array, dips: Array | float = 1.0) -> Array:
        """Add to each entry of the row of each stage the largest stray among the events nearest to that stage.

        Each stray is first divided by the dip of the capacity at its event.
        """
        count = self.to_events.shape[1]
        total = rows[:count].copy()
        if not rows.any():  # as for steady Dirichlet values
            return total
        largest: dict[int, Array] = {}
        for stage, stray in zip(self.nearest, self.strays(rows) / dips, strict=True):
            earlier = largest.get(stage)
            largest[stage] = stray if earlier is None else np.where(np.abs(stray) > np.abs(earlier), stray, earlier)
        for stage, stray in largest.items():
            total[stage] += stray
        return total


class Defect(NamedTuple):
    """What a step's polynomial leaves of the equation, at the stages of the higher degree and then at the events.

    Attributes:
        equations: The equations at those times.
        change: The change of the polynomial from the start of the step.
        stages: The polynomial and its histories there.
        kirchhoff: M there.
        residual: The defect. Its Dirichlet rows hold the reaction forces.
        boundary: The Dirichlet values less the polynomial.
    """

    sampling: Sampling
    equations: StepEquations
    change: Array
    stages: Stages
    kirchhoff: Array
    residual: Array
    boundary: Array


class LocalError(NamedTuple):
    """The error of a step at the stages of the higher degree, with the equations that it solves."""

    defect: Defect
    system: StageSystem
    values: Array

    def response(self) -> Array:
        """Return what the error adds to the residual at those stages, also in the Dirichlet rows. Collective."""
        diffusion = self.defect.kirchhoff[: len(self.values), None] * apply_scaled(self.system.diffusion, self.values)
        return apply_couplings(self.system.couplings, self.values, out=diffusion)


class DefectEstimate:
    """Estimates the local errors of the attempts of a `stepper`. Everything is collective.

    Attributes:
        scheme: The scheme of the higher degree.
    """

    def __init__(self, stepper: Stepper, sample_times: SampleTimes) -> None:
        self._stepper, self._equation = stepper, stepper.equation
        self.scheme = Collocation(stepper.scheme.alpha, len(stepper.scheme.nodes) + _MORE_STAGES)
        self._sample_times = sample_times
        # Where u is singular at the start of a step, the largest error lies before the first stage.
        # A relaxation may be over long before that, so it is also sampled at the very start.
        self._early = np.array([self.scheme.nodes[0] / 10, *([_VERY_START] if self._equation.relaxes else [])])
        self._without_events = Sampling(self.scheme, len(stepper.scheme.nodes), self._early)

    def _sampling(self, attempt: Attempt) -> Sampling:
        times = event_times(self._equation, self._sample_times, attempt)
        if not times:
            return self._without_events
        # A formula such as sin(t - 1) / (t - 1) is undefined at its very event.
        events = (np.array(times) * (1 + 4e-16) - attempt.last.t) / attempt.level.step
        return Sampling(self.scheme, len(attempt.times), np.append(self._early, np.clip(events, _VERY_START, 1.0)))

    def defect(self, attempt: Attempt) -> Defect:
        """Form the defect of an attempt."""
        equation, scheme, last, level = self._equation, self.scheme, attempt.last, attempt.level
        sampling = self._sampling(attempt)
        equations = self._stepper.equations_at(attempt, scheme, sampling.fractions)
        changes = sampling.from_slopes @ level.slopes
        if equation.has_algebraic_fields:  # they may jump at the start
            algebraic = equation.algebraic_dofs
            changes[:, algebraic] += (level.u - level.increment - last.u)[algebraic]
        stages = equations.stages(changes)
        kirchhoff = self._kirchhoff(attempt, last.t + sampling.fractions * level.step)
        residual = equation.residual(stages, kirchhoff, equations.load)
        apply_couplings(equations.memory, changes[: len(scheme.nodes)], out=residual)
        boundary = equations.boundary - changes[:, equation.constraints.fixed]
        # Between the stages, the polynomial may leave the range in which a formula is defined, as that of a root.
        return Defect(sampling, equations, changes, stages, kirchhoff, _finite(residual), _finite(boundary))

    def _kirchhoff(self, attempt: Attempt, times: Array) -> Array:
        kirchhoff, level = self._equation.kirchhoff_function, attempt.level
        if kirchhoff is None:
            return np.ones(len(times))
        gradients_squared = samples_at(self._equation, level, times).gradient_squared()
        values = np.array([kirchhoff.or_nan(each) for each in gradients_squared.tolist()])
        return np.where(np.isfinite(values) & (values > 0), values, level.kirchhoff)

    def local_error(self, system: StageSystem, m: Array, allowed: Array) -> Array:
        """Solve the `error_equations` at the Kirchhoff coefficients `m`, to within what is `allowed` in each field."""
        accuracy = Accuracy(allowed, _REDUCTION)
        return self._stepper.solver.stages.solve(system, accuracy, m[: len(self.scheme.nodes)], is_frozen=True).change

    def error_equations(self, attempt: Attempt, defect: Defect) -> StageSystem:
        """Return the equations for the error that a defect causes in its step."""
        equation, count = self._equation, len(self.scheme.nodes)
        times, start, histories, _, memory, _, _, arguments, _ = defect.equations
        zero = np.zeros((count, len(start)))
        may_dip = equation.has_capacity and not equation.linear.is_steady
        dips = equation.linear.capacity_dips(times, count)[:, None] if may_dip else 1.0
        load = defect.sampling.at_stages(defect.residual, dips)
        load *= -1
        step = StepEquations(
            times[:count],
            zero[0],
            [Affine(each.weights[:count], zero) for each in histories],
            load,
            [each._replace(weights=each.weights[:count]) for each in memory if each.weights[:count].any()],
            defect.sampling.at_stages(defect.boundary),
            None,
            arguments,
        )
        couplings = equation.linear.couplings(step)
        if equation.nonlinear:
            samples = count if equation.nonlinear.jacobian_may_jump else attempt.solution.new_samples
            if samples:
                equation.nonlinear.linearise(defect.stages.first(count), count if samples > 2 else samples)
            couplings += equation.nonlinear.couplings(step)
        return StageSystem(step, couplings, zero, equation.linear.diffusion(step.times), step.load, None)


def _finite(values: Array) -> Array:
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, 0.0)
