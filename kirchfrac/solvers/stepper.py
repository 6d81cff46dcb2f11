"""Advancing a semi-discrete equation by a scheme: attempting a step, and accepting it."""

from typing import NamedTuple

import numpy as np

from kirchfrac.discrete.operator import Coupling, apply_couplings
from kirchfrac.discrete.outputs import Outputs
from kirchfrac.discrete.pasts import Pasts
from kirchfrac.discrete.stages import Stages, StepEquations, StepSolution
from kirchfrac.discrete.totals import Inflows
from kirchfrac.errors import InputError, SolveError
from kirchfrac.history.arrays import Array, State, part, prefixed, stacked
from kirchfrac.history.orders.order import Order
from kirchfrac.history.pasts import NewStep
from kirchfrac.history.volterra import MemoryRule, ProductRule, Quadrature, WithOtherStages
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.runtime.stats import timed
from kirchfrac.schemes.scheme import Level, Scheme
from kirchfrac.solvers.accuracy import Accuracy
from kirchfrac.solvers.blow_up import Growth
from kirchfrac.solvers.step_solver import StepSolver


class Attempt(NamedTuple):
    """A step from `last` to `level` that may be accepted, with the equations that it solved.

    Attributes:
        source: The load at each stage, without the memory.
        allowed: The error that the solvers could leave in each field, if they had an allowance.
        stages: u and all its histories at the stages, if the step has needed them.
        outputs: Each named output by stage, if there are any.
        inflows: By stage and named boundary, if there are such boundaries.
        imbalance: The most that the solvers' residual can have added to an inflow or a reaction force.
    """

    last: Level
    level: Level
    equations: StepEquations
    solution: StepSolution
    source: Array
    allowed: Array | None = None
    stages: Stages | None = None
    outputs: list[Array] | None = None
    inflows: Array | None = None
    imbalance: float = 0.0

    @property
    def times(self) -> Array:
        """The times of the stages, at which the step read the data."""
        return self.equations.times

    def forcing(self) -> Array:
        """Return the source plus the memory integral at each stage. Collective."""
        return self.equations.load - apply_couplings(self.equations.memory, self.solution.change)


class Stepper:
    """The solution so far, with its histories. Everything is collective.

    Args:
        follows_the_grid: Whether its steps are those of the equation's grid, if that has one.

    Attributes:
        level: The solution after the last accepted step.
        memory_rule: The past of the memory term, if there is one.
        inflows: The inflows through the named boundaries, if there are any.
        outputs: The named outputs, likewise.
    """

    def __init__(
        self,
        solver: StepSolver,
        scheme: Scheme,
        inflows: Inflows | None = None,
        outputs: Outputs | None = None,
        *,
        follows_the_grid: bool = True,
    ) -> None:
        self.solver, self.scheme, self.inflows, self.outputs = solver, scheme, inflows, outputs
        self.equation = equation = solver.equation
        self._stats, span, u0 = equation.assembler.stats, equation.span, equation.initial
        grid = span.grid if follows_the_grid else None
        self._check_scheme()
        self._pasts = Pasts(equation, scheme, grid, with_outputs=outputs is not None)
        self._for_outputs = len(equation.operators) - len(equation.own_operators) if outputs else 0
        self._before_end = 1 - scheme.nodes
        self._growth = Growth(equation.assembler.comm)
        self._no_allowance = np.zeros(len(equation.space.fields))
        self.level = Level(0, 0.0, u0, 0.0, np.zeros((len(scheme.nodes), len(u0))), equation.kirchhoff(u0, 0.0))
        self.memory_rule = self._new_memory_rule(grid)
        if inflows or outputs:
            self._record_the_start()

    def _check_scheme(self) -> None:
        equation, scheme = self.equation, self.scheme
        if len(equation.orders) > 1 and not scheme.takes_any_order:
            raise InputError("This scheme takes a single order, and the form has several. Use scheme='radau' or 'l1'.")
        is_derivative_of_u = [isinstance(each.operator, Order) and not each.storage for each in equation.form.histories]
        if scheme.offset and not (equation.orders and all(is_derivative_of_u)):
            raise InputError(
                "This scheme needs a Dt of u, and takes no other history but Volterra integrals in which F is linear. "
                "Use scheme='radau' or 'l1'."
            )
        if scheme.offset and (equation.has_algebraic_fields or equation.constraint_fields):
            raise InputError(
                "This scheme imposes the equations before the end of each step, so a constraint would not hold at "
                "that end: every field and every equation needs a Dt. Use scheme='radau' or 'l1'."
            )

    def _new_memory_rule(self, grid: Array | None) -> MemoryRule | None:
        memory, scheme = self.equation.memory, self.scheme
        if not memory:
            return None
        if memory.kernels.is_singular and scheme.memory_rule.is_explicit:
            raise InputError(
                "memory is singular at s = t, which scheme='l1-linearized' cannot take, as it only samples the "
                "kernel. Use scheme='l1' or 'radau'."
            )
        coming = None if grid is None else grid[1:, None] - self._before_end * np.diff(grid)[:, None]
        return scheme.memory_rule(memory.prepared.new_merged_nodes(), scheme.nodes, self.level.u, coming)

    @np.errstate(all="ignore")
    def _record_the_start(self) -> None:
        """At t = 0 a derivative is not known yet, and is left out. At steady Dirichlet values it is zero."""
        equation, stage = self.equation, self._pasts.initial
        try:
            residual = equation.residual(stage, np.array([self.level.kirchhoff]), equation.load(0.0))
        except (ArithmeticError, InputError):  # the data may be singular at t = 0
            residual = np.full(stage.u.shape, np.nan)
        if self.inflows:
            self.inflows.accept(stage.times, self.inflows.of_stages(stage.times, stage.u, residual))
        if self.outputs:
            self.outputs.accept(stage.times, self.outputs.of_stages(stage, residual))

    @property
    def stored_vectors(self) -> int:
        of_memory = len(self.memory_rule.rows) if self.memory_rule else 0
        return of_memory + self._pasts.stored_vectors

    def rate_at(self, level: Level, t: float) -> Array | None:
        """Return u' at a time in the last step of `level`, if an order is above 1. Not collective."""
        if self.equation.order.leading <= 1:
            return None
        return level.rate_weights(np.array(t)) @ level.slopes if level.n else self.equation.initial_rate

    @np.errstate(all="ignore")  # values that are not finite are found by the solvers, on all ranks at once
    def attempt(
        self, t: float, latest: float | None = None, allowed: Array | None = None, *, guide: Level | None = None
    ) -> Attempt:
        """Solve for a step to `t`, and change no history.

        Args:
            latest: The data are not read after this time, since they may jump at `t`.
            allowed: The size of the error that the solvers may leave in each field. None asks for their tolerance.
            guide: Another solution whose last step covers this one. Its change serves as the predictor.

        Raises:
            InputError: If the data are not finite on the step.
            SolveError: If the equations of the step cannot be solved.
        """
        equation, last = self.equation, self.level
        step, source = self._step_equations(t, latest)
        if guide is not None:
            weights = guide.weights(np.append(last.t, step.times))
            step = step._replace(predictor=(weights[1:] - weights[0]) @ guide.slopes)
        accuracy = Accuracy(self._no_allowance if allowed is None else allowed, is_reference=guide is not None)
        with timed(self._stats, "solve"):
            explicit = self.scheme.explicit_coefficient(last, t, lambda u: equation.kirchhoff(u, t)) if last.n else None
            try:
                solution = self.solver.solve(
                    step, accuracy, explicit or last.kirchhoff, is_frozen=explicit is not None, is_first=not last.n
                )
            except (FloatingPointError, np.linalg.LinAlgError):
                raise self._explain_not_finite(step, source) from None
            except SolveError as error:
                cause = "u grows ever faster, and probably blows up here. " * self._growth.blows_up(t - last.t)
                raise SolveError(f"Step {last.n + 1}, to t = {t:g}: {cause}{error}") from None
            slopes = self._slopes(solution.change)
            u = solution.u[-1] if self.scheme.nodes[-1] == 1 else last.u + slopes[0]
            level = Level(last.n + 1, t, u, t - last.t, slopes, equation.kirchhoff(u, t))
        attempt = Attempt(last, level, step, solution, source, allowed)
        if not (self.inflows or self.outputs or step.arguments):
            return attempt
        with timed(self._stats, "output"):
            return self._with_recorded(attempt._replace(stages=step.stages(solution.change, with_outputs=True)))

    def _with_recorded(self, attempt: Attempt) -> Attempt:
        """Add the inflows and the outputs at the stages."""
        equation, stages, residual = self.equation, attempt.stages, None
        assert stages is not None
        if self.inflows or (self.outputs and self.outputs.needs_residual):
            residual = equation.residual(stages, attempt.solution.coefficients, attempt.forcing())
            left = np.abs(equation.constraints.free_part(residual.copy())).sum(axis=1)
            attempt = attempt._replace(imbalance=float(global_sum(equation.assembler.comm, left).max()))
            if self.inflows:
                attempt = attempt._replace(inflows=self.inflows.of_stages(stages.times, stages.u, residual))
        return attempt._replace(outputs=self.outputs.of_stages(stages, residual)) if self.outputs else attempt

    def _step_equations(self, t: float, latest: float | None) -> tuple[StepEquations, Array]:
        """Return the equations of a step to `t`, and their source."""
        scheme, last = self.scheme, self.level
        times = t - self._before_end * (t - last.t)
        if latest is not None or times[0] < last.t:
            times = np.maximum(np.minimum(times, t if latest is None else latest), last.t)
        # A stage before the step's end takes its share of the change up to that end.
        share = scheme.nodes[-1]
        boundary = share * self._boundary_changes(times if share == 1 else np.array([latest or t]))
        equations, source = self._gather(NewStep(last.t, t, scheme, times, times[-1]), self.memory_rule, boundary)
        rate = self._pasts.rate
        if rate is not None:  # above order 1, u goes on at its last rate
            equations = equations._replace(predictor=np.outer(scheme.nodes * (t - last.t), rate))
        return equations, source

    def equations_at(self, attempt: Attempt, scheme: Scheme, fractions: Array) -> StepEquations:
        """Return the equations at any `fractions` of an attempt, whose unknowns are the stages of another `scheme`.

        Both schemes must have several stages. The matrices of the memory last until the next call or attempt.
        """
        start, end, last_stage = attempt.last.t, attempt.level.t, attempt.times[-1]
        # The data may jump at either end of the step.
        times = np.minimum(np.maximum(start + fractions * (end - start), start * (1 + 1e-15)), last_stage)
        rule = WithOtherStages(self.memory_rule, scheme.basis) if isinstance(self.memory_rule, ProductRule) else None
        step = NewStep(start, end, scheme, times, last_stage, fractions)
        return self._gather(step, rule, self._boundary_changes(times))[0]

    def _boundary_changes(self, times: Array) -> Array:
        constraints = self.equation.constraints
        with timed(self._stats, "source"):
            return constraints.values_by_time(times) - self.level.u[constraints.fixed]

    def _gather(self, step: NewStep, rule: Quadrature | None, boundary: Array) -> tuple[StepEquations, Array]:
        """Gather the data, the histories and the memory at some times of a step. Also return the source alone."""
        equation, start = self.equation, self.level.u
        with timed(self._stats, "source"):
            load = source = equation.load.by_time(step.times)
        with timed(self._stats, "history"):
            histories = self._pasts.affine(step, start)
        memory: list[Coupling] = []
        if equation.memory and rule:
            with timed(self._stats, "memory"):
                load, memory = equation.memory.integral(rule, step.times, step.last_stage, start)
                load += source
        arguments = self._pasts.arguments
        equations = StepEquations(
            step.times, start, histories, load, memory, boundary, None, arguments, self._for_outputs
        )
        return equations, source

    def _slopes(self, change: Array) -> Array:
        """An algebraic field may jump at the start of a step, so its polynomial goes through the stages alone."""
        nodes, algebraic = self.scheme.nodes, self.equation.algebraic_dofs
        if len(algebraic) and (len(nodes) > 1 or not self.level.n):
            change = change.copy()
            change[:, algebraic] -= self.scheme.basis(np.zeros(())) @ change[:, algebraic]
        return np.dot(self.scheme.to_slopes, change)

    def _explain_not_finite(self, step: StepEquations, source: Array) -> Exception:
        suspects = {
            self.equation.form.load_name: source,
            "A Dirichlet value in bcs": step.boundary,
            "memory": step.load,
        }
        for name, rows in suspects.items():
            faults = global_sum(self.equation.assembler.comm, ~np.isfinite(rows).all(axis=1))
            if faults.any():
                return InputError(
                    f"{name} is not finite at t = {step.times[faults > 0][0]:g}. Check its formula there."
                )
        return SolveError(
            f"The solution overflows at t = {step.times[-1]:g}. It blows up, or the steps are too long for "
            "it: shorten them, or end the run earlier."
        )

    def accept(self, attempt: Attempt) -> None:
        """Add a step to the past."""
        last, times = attempt.last, attempt.times
        with timed(self._stats, "history"):
            step = NewStep(last.t, attempt.level.t, self.scheme, times, times[-1])
            self._pasts.accept(
                step, last.u, attempt.solution.change, attempt.stages.arguments if attempt.stages else {}
            )
        if self.memory_rule:
            with timed(self._stats, "memory"):
                self.memory_rule.append(float(attempt.times[-1]), stacked(attempt.solution.u))
        if self.inflows and attempt.inflows is not None:
            self.inflows.accept(attempt.times, attempt.inflows)
        if self.outputs and attempt.outputs is not None:
            self.outputs.accept(times, attempt.outputs)
        if self.equation.nonlinear:
            self._growth.accept(attempt.level)
        self.level = attempt.level

    def state(self) -> State:
        n, t, u, step, slopes, *_ = self.level
        state = {"level.clock": np.array([n, t, step]), "level.rows": np.vstack([u, slopes])}
        state |= self._pasts.state() | prefixed("outputs", self.outputs.state() if self.outputs else {})
        state |= prefixed("memory", self.memory_rule.state() if self.memory_rule else {})
        return state | prefixed("inflows", self.inflows.state() if self.inflows else {})

    def restore(self, state: State) -> None:
        n, t, step = state["level.clock"].tolist()
        rows = state["level.rows"].copy()
        self.level = Level(int(n), t, rows[0], step, rows[1:], self.equation.kirchhoff(rows[0], t))
        self._pasts.restore(state, t)
        if self.outputs:
            self.outputs.restore(part("outputs", state))
        if self.inflows:
            self.inflows.restore(part("inflows", state))
        if self.memory_rule:
            self.memory_rule.restore(part("memory", state))
