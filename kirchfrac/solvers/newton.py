"""Newton's method for the equations of all stages of a step."""

import math
from typing import Protocol

import numpy as np

from kirchfrac.discrete.equation import Semidiscrete
from kirchfrac.discrete.operator import Coupling, apply_couplings
from kirchfrac.discrete.stages import Stages, StageSystem, StepSolution
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.accuracy import Accuracy
from kirchfrac.solvers.linear import TOLERANCE, LinearSolver
from kirchfrac.solvers.snes import MOST_ITERATIONS, iterate_by_snes

_POOR_PROGRESS = 0.05  # of the correction from one iteration to the next, beyond which the Jacobian is made anew
_STALLING = 0.3  # the same ratio, from which corrections that change their sign are relaxed
_LEAST_RELAXATION = 0.25
_ALIGNED = 0.9  # the cosine between two corrections that go the same way
_PATIENCE = 4  # iterations with such progress, after which round-off in the formulas is suspected
REDUCTION = {"linear": 1e-4, "nonlinear": 1e-2}  # of the error by an inexact correction


class StageSolver(Protocol):
    """Solves the linearised equations of all stages. Everything is collective.

    Attributes:
        linear: Its solver for one stage.
        is_exact: Whether it solves to the accuracy that is asked for, or only makes one correction.
    """

    linear: LinearSolver
    is_exact: bool

    def solve(self, system: StageSystem, accuracy: Accuracy, m: Array, *, is_frozen: bool) -> StepSolution:
        """Solve with the Kirchhoff coefficients `m` if they are frozen, or else with those near them that agree."""

    def response(self, system: StageSystem, m: Array, force: Array) -> Array:
        """Return roughly the change in u that an extra `force` would cause in the step."""


def solve_by_newton(
    equation: Semidiscrete, solver: StageSolver, system: StageSystem, accuracy: Accuracy, m: Array, *, is_frozen: bool
) -> StepSolution:
    """Solve a step whose linear terms make the `system`. The other arguments go to the `solver`. Collective."""
    newton = _Newton(equation, solver, system, accuracy, m, is_frozen)
    newton.begin()
    iterations = [(newton.full_step, newton.solution.change)]
    if accuracy.is_tight:  # with adaptive steps, a shorter step is cheaper than a line search
        iterations.append((newton.search_step, system.lifted_guess(equation.constraints.fixed)))
    iterate_by_snes(iterations, TOLERANCE, equation.assembler, solver.linear.options)
    return newton.solution._replace(new_samples=newton.new_samples)


class _Newton:
    """The iterations of one step.

    The Jacobian of the nonlinear terms is first assembled at the middle stage alone. While progress is poor, it is
    assembled anew: at the first and the last stage, and then at all.

    Attributes:
        solution: The latest iterate, with its correction made.
    """

    def __init__(
        self,
        equation: Semidiscrete,
        solver: StageSolver,
        system: StageSystem,
        accuracy: Accuracy,
        m: Array,
        is_frozen: bool,
    ) -> None:
        self._nonlinear, self._solver, self._system, self._accuracy = equation.nonlinear, solver, system, accuracy
        self._m, self._is_frozen = m, is_frozen
        self._comm = equation.assembler.comm
        self._jacobian: list[Coupling] = []
        self._linearisations = 0
        self._samples = 1
        self._last_relaxation = 1.0
        self._progress = 0.0  # the ratio of the last two corrections
        self._load_norms: list[float] = []
        self._stalled = 0
        self._knows_round_off = False
        self._search_weights: Array | None = None

    @property
    def new_samples(self) -> int:
        """At how many stages the Jacobian should be assembled anew to hold at the solution. Zero if it still does."""
        return self._samples if self._progress > _POOR_PROGRESS else 0

    def begin(self) -> None:
        """Make the first correction, from the predictor."""
        self._last_correction = self._correct(self._system.step.predictor)
        self._first_change = self.solution.change
        # A Jacobian from the start of the step is off by about the relative change of u. A reference starts so near
        # its solution that one is usually enough.
        if self._nonlinear and not self._accuracy.is_reference:
            sizes = self._solver.linear.space.rough_sizes
            self._progress = float((sizes(self._first_change[-1:]) / (sizes(self.solution.u[-1][None]) + 1e-300)).max())

    def full_step(self, change: Array) -> tuple[Array, Array]:
        """Return the correction at `change`, and weights with which it has the norm `TOLERANCE` if it just suffices."""
        correction = self._correct(change)
        self._allow_for_round_off()
        weights = self._weights(self.solution.change)
        size, last_size = self._norm(correction * weights), self._norm(self._last_correction * weights)
        self._progress = size / last_size if last_size else 0.0
        overlap = 0.0
        if self._progress >= _STALLING:
            overlap = float(global_sum(self._comm, np.vdot(correction * weights, self._last_correction * weights)))
        relaxation = self._relaxation(overlap, size, last_size) if overlap < 0 else 1.0
        self._last_correction, self._last_relaxation = correction, relaxation
        # The correction is made, so what it leaves is smaller by about the rate at which they fall.
        rate = max(self._progress, REDUCTION["nonlinear" if self._nonlinear else "linear"])
        left = min(2 * rate, 1.0)
        if not self._accuracy.is_tight:
            # High on a steep function, such as an exponential, the corrections are small though the root is far.
            if self._has_overshot():
                left = MOST_ITERATIONS
            elif overlap > _ALIGNED * size * last_size:
                left = max(left, rate / max(1 - rate, 1 / MOST_ITERATIONS))
        return relaxation * correction, weights * left / relaxation

    def _has_overshot(self) -> bool:
        """Tell whether the last correction has made the linearised equations much larger than they were."""
        return len(self._load_norms) > 1 and _POOR_PROGRESS * self._load_norms[-1] > self._load_norms[-2]

    def _allow_for_round_off(self) -> None:
        """A formula may lose more digits than its size suggests. No correction can then fall below its round-off."""
        nonlinear, step = self._nonlinear, self._system.step
        if nonlinear is None or self._knows_round_off:
            return
        self._stalled += self._progress > _STALLING
        nonlinear.has_stalled |= self._stalled > _PATIENCE
        if nonlinear.has_stalled and self._stalled:
            residual = nonlinear.round_off(self._stages, step.history_weights)
            self._accuracy.add_noise(self._solver.linear, residual)
            self._knows_round_off = True

    def _relaxation(self, overlap: float, size: float, last_size: float) -> float:
        """Return Aitken's factor for corrections that go to and fro, as they do at a kink or an infinite slope."""
        aitken = self._last_relaxation * (last_size**2 - overlap) / (size**2 - 2 * overlap + last_size**2)
        return max(aitken, _LEAST_RELAXATION)

    def search_step(self, change: Array) -> tuple[Array, Array]:
        """Do as `full_step` does, for a line search. That needs true Jacobians, and a norm that stays the same."""
        self._progress, self._linearisations = math.inf, len(self._system.step.times)
        correction = self._correct(change)
        if self._search_weights is None:
            self._search_weights = self._weights(self._first_change)
        if self._norm(correction * self._search_weights) <= TOLERANCE:  # the first iterate may have been far too large
            self._search_weights = self._weights(self.solution.change)
        return correction, self._search_weights

    def _correct(self, change: Array | None) -> Array:
        """Solve the equations linearised about `change`, and return what that takes away from it. None is zero."""
        system = self._linearise(change)
        solution = self._solver.solve(system, self._accuracy, self._m, is_frozen=self._is_frozen)
        self.solution = solution._replace(jacobian=system.couplings)
        self._m = solution.coefficients
        if len(self._solver.linear.space.fields) > 1:
            self._accuracy.measure_noise(self._solver.linear, system, solution.change)
        return -solution.change if change is None else change - solution.change

    def _weights(self, change: Array) -> Array:
        return TOLERANCE * self._accuracy.weights(self._solver.linear, self._system.step.start, change)

    def _norm(self, rows: Array) -> float:
        return math.sqrt(global_sum(self._comm, np.vdot(rows, rows)))

    def _linearise(self, change: Array | None) -> StageSystem:
        nonlinear, system, step = self._nonlinear, self._system, self._system.step
        if nonlinear is None:
            return system._replace(guess=change)
        self._stages = stages = step.stages(np.zeros(step.load.shape) if change is None else change)
        if change is None and not (nonlinear.depends_on_time or nonlinear.has_histories):  # all stages are alike
            load = system.load - nonlinear.checked(Stages.at(step.times[0], step.start, []), step.start)
        else:
            load = system.load - nonlinear.checked(stages, step.start)
        if not self._linearisations or self._progress > _POOR_PROGRESS:
            self._linearisations += 1
            self._samples = min(self._linearisations, len(step.times)) if self._linearisations < 3 else len(step.times)
            nonlinear.linearise(stages, self._samples)
            self._jacobian = nonlinear.couplings(step)
        if change is not None:
            apply_couplings(self._jacobian, change, out=load)
        self._load_norms.append(self._norm(load))
        return system._replace(load=load, couplings=system.couplings + self._jacobian, guess=change, is_linearised=True)
