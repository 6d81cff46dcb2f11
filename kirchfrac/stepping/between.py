"""What a step misses of the source, the boundary data and the memory term by looking only at its stages.

Cheap samples are taken between the stages and at the marks of the formulas. Where they show more than the stages
let one expect, the real load is formed there, and its surprise is judged by the change in u that it would cause.
"""

import math

from mpi4py import MPI

import numpy as np

from kirchfrac.forms.coupling import Remembered
from kirchfrac.fractional import legendre
from kirchfrac.fractional.arrays import Array, State
from kirchfrac.fractional.grids import thinned
from kirchfrac.runtime.stats import timed
from kirchfrac.solvers.step_equation import StepEquation, coupled_load
from kirchfrac.solvers.with_terms import stages_of
from kirchfrac.stepping.evolution import Attempt, Evolution
from kirchfrac.stepping.persistence import Persistence
from kirchfrac.terms.capacity import VaryingCapacity
from kirchfrac.terms.term import Stages

_MOST_MARKS = 64
_ECHO_BINS = 16


class BetweenStages:
    """All is collective."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution, self._system, nodes = evolution, evolution.system, evolution.scheme.nodes
        self._through_stages = legendre.Lagrange(nodes)
        # The top term of several stages is as small as the tolerance. That of a line, its slope, is far larger.
        self._knots: Array = nodes if len(nodes) > 1 else np.append(0, nodes)
        self._share = 0.5 if len(nodes) > 1 else 0.05
        self._trend = legendre.Lagrange(self._knots)
        self._middles = (nodes + np.append(0, nodes[:-1])) / 2 if len(nodes) > 1 else np.empty(0)
        self._ends = np.zeros(1)  # of the steps that a delay in the memory may still bring back

    def __call__(self, attempt: Attempt, latest: float, lasts: float) -> float:
        """The size of the error, if such defects have gone on for the time `lasts`."""
        stats = self._system.assembler.stats
        with timed(stats, "source"):
            times = self._surprises_in_data(attempt, latest)
        with timed(stats, "memory"):
            times |= self._surprises_in_memory(attempt, latest)
            error = self._of_explicit_memory(attempt)
        if not times:
            return error
        return error + self.error_at(attempt, sorted(times), self._system.persistence(attempt.level.t, lasts))

    def error_at(self, attempt: Attempt, times: list[float], persistence: Persistence) -> float:
        """The largest that is caused by what the stages do not show at one of the `times`."""
        # First, since the memory's matrices for other times may overwrite those of the stages.
        equation, change = attempt.equation, attempt.solution.change
        forcings = equation.load + coupled_load(self._system.assembler, equation.couplings, change)
        return max(self._error_at(attempt, forcings, t, persistence) for t in times)

    def accept(self, t: float) -> None:
        if (memory := self._system.memory) and len(delays := memory.kernels.lag_marks):
            self._ends = np.append(self._ends[max(np.searchsorted(self._ends, t - delays[-1]) - 1, 0) :], t)

    def _surprises_in_data(self, attempt: Attempt, latest: float) -> set[float]:
        signals, start, step = self._system.signals, attempt.last.t, attempt.level.step
        # The flank of a coming pulse may rise after the last stage.
        marks = np.minimum(_within(signals.marks, start, latest + 2 * step), latest)
        if not signals.count or not len(marks) + len(self._middles):
            return set()
        times = np.unique(np.append(np.minimum(start + step * self._middles, latest), marks))
        values = signals(np.append(np.minimum(start + step * self._knots, latest), times))
        return self._surprises(values, times, attempt)

    def _surprises_in_memory(self, attempt: Attempt, latest: float) -> set[float]:
        """A kernel without marks smooths the past. One with marks can bring a brief feature of it back."""
        memory, rule, start, step = self._system.memory, self._evolution.remembered, attempt.last.t, attempt.level.step
        if not (memory and rule):
            return set()
        kernels = memory.kernels
        brief = self._ends[:-1][np.diff(self._ends) < step / 4]
        echoes = np.add.outer(np.concatenate([[0.0], brief, kernels.s_marks]), thinned(kernels.lag_marks, 16)).ravel()
        # The flank of a coming echo may rise after the last stage.
        is_coming = ((echoes >= latest) & (echoes < latest + 4 * step)).any()
        echoes = np.sort(echoes[(echoes > start) & (echoes < latest)])
        bins = np.split(echoes, np.searchsorted(echoes, start + step * np.arange(1, _ECHO_BINS) / _ECHO_BINS))
        times = np.append([each[len(each) // 2] for each in bins if len(each)], _within(kernels.t_marks, start, latest))
        times = np.append(times, [latest] * bool(is_coming and self._knots[-1] < 1))
        if len(times) or kernels.moving_guides:
            times = np.append(times, start + step * self._middles)
        if not len(times):
            return set()
        dofs = self._system.signals.dofs
        rows = np.vstack([rule.rows[:, dofs], *(u[dofs] for u in attempt.solution.u)])
        knots = np.minimum(start + step * self._knots, latest)
        weights = rule.weights(kernels, np.append(knots, times), attempt.equation.times[-1])
        return self._surprises(np.nan_to_num(weights @ rows).transpose(0, 2, 1), times, attempt)

    def _surprises(self, values: Array, times: Array, attempt: Attempt) -> set[float]:
        """For each term that strays from its trend by more than that trend's top term, its worst time.

        The values are by term, point and time: first at the knots, then at `times`.
        """
        known, seen = values[..., : len(self._knots)], values[..., len(self._knots) :]
        fractions = (times - attempt.last.t) / attempt.level.step
        shares = self._through_stages(fractions).T
        top = np.abs(known @ self._trend.coefficients[-1]) * self._share + 1e-13 * np.abs(known).max(axis=2)
        strays = np.abs(seen - known @ self._trend(fractions).T).max(axis=2)
        misses = np.abs(seen - known[..., -len(shares) :] @ shares)
        sizes = np.concatenate([top[..., None], strays[..., None], misses], axis=2).max(axis=1, initial=0)
        if (comm := self._system.assembler.comm).size > 1:
            comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return set(times[sizes[sizes[:, 1] > sizes[:, 0], 2:].argmax(axis=1)].tolist())

    @np.errstate(all="ignore")
    def _error_at(self, attempt: Attempt, forcings: Array, t: float, persistence: Persistence) -> float:
        system, (_, level, _, solution, _) = self._system, attempt
        assembler, operators = system.assembler, system.operators
        defect = self._forcing(attempt, t) - self._expected(attempt, forcings, t) + self._of_further_terms(attempt, t)
        with timed(assembler.stats, "source"):
            missed = np.abs(system.boundary.values(t) - level.at(t)[system.linear.fixed])
        try:
            effect = system.galerkin.effect(self._with_linear_terms(attempt), solution.coefficients, defect)
        except FloatingPointError:  # a formula such as sin(t - 1) / (t - 1) is undefined on its very mark
            return 0.0
        size, on_walls = system.size(effect), assembler.comm.allreduce(np.nan_to_num(missed).max(initial=0), MPI.MAX)
        if not size:
            return on_walls
        effect /= size * system.root_volume
        energy = max(assembler.dot(effect, assembler.times(operators.stiffness, effect)), 0.0)
        decay = level.kirchhoff * energy / assembler.dot(effect, system.weighed(effect))
        return on_walls + size * float(
            (persistence.symbol(1 / level.step) + decay) / persistence.resistance(np.array(decay))
        )

    def _with_linear_terms(self, attempt: Attempt) -> StepEquation:
        system, equation = self._system, attempt.equation
        stages = stages_of(equation, attempt.solution.change)
        further = [coupling for term in system.terms if term.is_linear for coupling in term.couplings(stages, 0)]
        return equation._replace(couplings=equation.couplings + further, diffusion=system.diffusion_at(equation.times))

    def _forcing(self, attempt: Attempt, t: float) -> Array:
        """The load and the memory term."""
        system, rule, stats = self._system, self._evolution.remembered, self._system.assembler.stats
        with timed(stats, "source"):
            load = system.load(t)
        if not (system.memory and rule):
            return load
        with timed(stats, "memory"):
            remembered = system.memory.remembered(rule, np.array([t]), attempt.equation.times[-1], attempt.last.u)
            return load + self._total(remembered, attempt.solution.change)

    def _expected(self, attempt: Attempt, forcings: Array, t: float) -> Array:
        """By the polynomial through the stages' forcings, or by the line from the start through a single one."""
        times, shares = self._readings(attempt, t)
        return shares @ ([self._forcing(attempt, times[0]), *forcings] if len(times) > len(forcings) else forcings)

    def _readings(self, attempt: Attempt, t: float) -> tuple[Array, Array]:
        """The times whose data tell what to expect at `t`, and their shares."""
        last, times, fraction = (
            attempt.last,
            attempt.equation.times,
            np.array((t - attempt.last.t) / attempt.level.step),
        )
        if len(times) > 1 or not last.n:  # the data may be singular at 0
            return times, self._through_stages(fraction)
        return np.append(min(last.t * (1 + 1e-15), times[0]), times), self._trend(fraction)  # just after a jump

    def _of_further_terms(self, attempt: Attempt, t: float) -> Array | float:
        """What their coefficients do at `t` that the readings do not show, with u held at its value there."""
        system, (times, shares) = self._system, self._readings(attempt, t)
        if not (system.terms or system.operators.varying_diffusion):
            return 0.0
        at_t = self._through_stages(np.array((t - attempt.last.t) / attempt.level.step))
        derivative, m = at_t @ stages_of(attempt.equation, attempt.solution.change).derivative, attempt.level.kirchhoff
        u = attempt.level.at(t)
        forces = [
            system.further_force(Stages(np.array([time]), u[None], derivative[None], np.ones((1, 1))), np.array([m]))[0]
            for time in (t, *times.tolist())
        ]
        # Where the capacity dips, a force does more than the step's own matrix tells.
        dips = [term.least_share(np.array([t]), times) for term in system.terms if isinstance(term, VaryingCapacity)]
        return (forces[0] - shares @ forces[1:]) / max(min(dips, default=1.0), 1e-300)

    def _total(self, remembered: Remembered, change: Array) -> Array:
        times = self._system.assembler.times
        shares = (times(operator.matrix, weights[0] @ change) for operator, weights, *_ in remembered.couplings)
        return sum(shares, start=remembered.load[0])

    def _of_explicit_memory(self, attempt: Attempt) -> float:
        """The paper's last rectangle against a trapezoid."""
        system, (last, level, *_) = self._system, attempt
        if not (system.memory and self._evolution.scheme.memory_rule.is_explicit and last.n):
            return 0.0
        defect = system.memory.at(level.t, level.t, level.u) - system.memory.at(level.t, last.t, last.u)
        response = system.response(defect * level.step / 2, system.persistence(level.t, level.t), level.kirchhoff)
        return response if math.isfinite(response) else math.inf

    def state(self) -> State:
        return {"ends": self._ends}

    def restore(self, state: State) -> None:
        self._ends = state["ends"]


def _within(marks: Array, start: float, end: float) -> Array:
    return thinned(marks[np.searchsorted(marks, start, side="right") : np.searchsorted(marks, end)], _MOST_MARKS)
