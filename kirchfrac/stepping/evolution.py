"""A problem discretised by a scheme: trying a step, and accepting it."""

import math
from typing import NamedTuple

import numpy as np

from kirchfrac.errors import InputError, SolveError, warn
from kirchfrac.forms.assembly import Assembler
from kirchfrac.forms.boundary import Boundary
from kirchfrac.forms.load import Load
from kirchfrac.forms.memory import MemoryOperator
from kirchfrac.forms.operators import Operators
from kirchfrac.fractional.arrays import Array, State, part, prefixed
from kirchfrac.fractional.history import History
from kirchfrac.fractional.kernels import CaputoKernel
from kirchfrac.fractional.volterra import VolterraSum
from kirchfrac.model.problem import Problem, coefficient, expressions
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.runtime.stats import timed
from kirchfrac.schemes.scheme import Level, Scheme
from kirchfrac.solvers.galerkin import GalerkinSolver
from kirchfrac.solvers.initial import initial_values
from kirchfrac.solvers.linear import LinearSolver
from kirchfrac.solvers.newton import solve_by_newton
from kirchfrac.solvers.options import SolverOptions
from kirchfrac.solvers.step_equation import StepEquation, StepSolution


class Attempt(NamedTuple):
    """A step that may be accepted, and the equation that it solved."""

    level: Level
    equation: StepEquation
    solution: StepSolution
    source: Array


class Evolution:
    """The solution so far, with its histories, for steps on the grid `times` or any steps up to that time.

    All is collective.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        assembler: Assembler,
        options: SolverOptions,
        times: Array | float,
        *,
        fast: bool,
    ) -> None:
        data, size = expressions(problem), assembler.size
        grid = times if isinstance(times, np.ndarray) else None
        future = (np.linspace(0, times, 2049) if grid is None else grid)[1:]
        self.problem, self.scheme, self.assembler = problem, scheme, assembler
        self.boundary = Boundary(assembler, data.bcs)
        self.operators = Operators(assembler, data.diffusion, is_floating=self.boundary.is_floating)
        self.linear = LinearSolver(self.operators, self.boundary.fixed, options)
        self.galerkin = GalerkinSolver(problem, self.linear)
        self.load = Load(assembler, [(data.source, assembler.dx), *self.boundary.fluxes])
        self._history = History(CaputoKernel(problem.alpha, future[-1]), scheme, size, fast=fast, grid=grid)

        memory = MemoryOperator(assembler, data.memory, future, fast=fast)
        self.memory = None if memory.is_zero else memory
        self._volterra = VolterraSum(size, memory.kernels if self.memory and memory.compresses else None, future)
        self._has_warned = False

        u0 = initial_values(data.initial, self.linear, self.boundary.values(0.0))
        self.level = Level(0, 0.0, u0, 0.0, np.zeros(size), self._kirchhoff(u0, 0.0))

    def _kirchhoff(self, u: Array, t: float) -> float:
        if self.problem.kirchhoff is None:
            return 1.0
        if not math.isfinite(s := self.operators.gradient_squared(u)):
            raise SolveError(f"|grad u|^2 overflows at t = {t:g}. Scale the data down.")
        return coefficient(self.problem, s, t)

    @np.errstate(all="ignore")  # values that are not finite are found by the solvers, on all ranks at once
    def attempt(self, t: float, latest: float | None = None) -> Attempt:
        """Solve for a step to `t`, changing no history. The data are not read after the time `latest`."""
        last, stats, offset = self.level, self.assembler.stats, self.scheme.offset
        latest = t if latest is None else latest
        when = max(min(t - offset * (t - last.t), latest), last.t)
        with timed(stats, "source"):
            load = source = self.load(when)
            boundary = self.boundary.values(latest)
        with timed(stats, "history"):
            lead, past = self._history.split(t)
        if self.memory and last.n:
            with timed(stats, "memory"):
                load = source + self.memory.apply(when, *self._volterra.rule(when))
        with timed(stats, "solve"):
            lift = (1 - offset) * (boundary - last.u[self.linear.fixed])
            equation = StepEquation(when, lead / (1 - offset), last.u, past, load, lift)
            try:
                solution = self._solve(equation, t)
            except FloatingPointError:
                raise self._not_finite(equation, source) from None
            except SolveError as error:
                raise SolveError(f"Step {last.n + 1}, to t = {t:g}: {error}") from None
            increment, u = solution.change, solution.u
            if offset:
                increment = increment / (1 - offset)
                u = last.u + increment
            level = Level(last.n + 1, t, u, t - last.t, increment, self._kirchhoff(u, t))
        return Attempt(level, equation, solution, source)

    def _solve(self, equation: StepEquation, t: float) -> StepSolution:
        last, memory = self.level, self.memory
        if last.n == 0:
            node = np.array([equation.t])  # the right rectangle, whose weight is its node
            implicit = None if memory is None else lambda u: memory.apply(equation.t, node, node, u[None])
            return solve_by_newton(self.problem, self.linear, equation, last.kirchhoff, implicit)
        explicit = self.scheme.explicit_coefficient(last, t, lambda u: self._kirchhoff(u, t))
        return self.galerkin.solve(equation, explicit or last.kirchhoff, frozen=explicit is not None)

    def _not_finite(self, equation: StepEquation, source: Array) -> Exception:
        suspects = {
            "source (or a Flux in bcs)": source,
            "A Dirichlet value in bcs": equation.boundary,
            "memory": equation.load,
        }
        for name, values in suspects.items():
            if global_sum(self.assembler.comm, not np.isfinite(values).all()):
                return InputError(f"{name} is not finite at t = {equation.t:g}. Check its formula there.")
        return SolveError(
            f"The solution overflows at t = {equation.t:g}. It blows up, or the steps are too long for the "
            "memory term: shorten them, or end the run earlier."
        )

    def accept(self, attempt: Attempt) -> None:
        level, stats = attempt.level, self.assembler.stats
        with timed(stats, "history"):
            self._history.append(level.t, level.increment)
        if self.memory:
            with timed(stats, "memory"):
                self._volterra.append(level.t, level.u)
                if not self._has_warned:
                    self._watch_memory(attempt)
        self.level = level
        stats.steps += 1
        stored = self._history.stored_vectors + self._volterra.stored_vectors
        stats.stored_vectors = max(stats.stored_vectors, stored)
        self.scheme.review(level, attempt.solution.coefficient)

    def _watch_memory(self, attempt: Attempt) -> None:
        """The memory term is explicit. Too strong for the step, it makes u flip to and fro and grow."""
        assembler, last, new, (t, k, *_) = self.assembler, self.level, attempt.level, attempt.equation
        w, before = new.increment, last.increment
        overlap, size, level = global_sum(assembler.comm, [before @ w, before @ before, last.u @ last.u])
        if self.memory is None or not -overlap > size > 1e-12 * level:
            return
        explicit = self.memory.apply(t, np.array([last.t]), np.array([t - last.t]), w[None])
        implicit = k * assembler.times(self.operators.mass, w)
        implicit += attempt.solution.coefficient * assembler.times(self.operators.stiffness, w)
        if abs(assembler.dot(w, explicit)) > assembler.dot(w, implicit):
            self._has_warned = True
            warn(
                f"The solution flips and grows from step to step at t = {new.t:.3g}: the steps are too long "
                "for the memory term. Keep step * |b2| below M, or use Adaptive steps."
            )

    def state(self) -> State:
        n, t, u, step, increment, _ = self.level
        return {
            "level.clock": np.array([n, t, step]),
            "level.rows": np.array([u, increment]),
            **prefixed("caputo", self._history.state()),
            **prefixed("memory", self._volterra.state()),
        }

    def restore(self, state: State) -> None:
        (n, t, step), (u, increment) = state["level.clock"].tolist(), state["level.rows"].copy()
        self.level = Level(int(n), t, u, step, increment, self._kirchhoff(u, t))
        self._history.restore(part("caputo", state))
        self._volterra.restore(part("memory", state))
