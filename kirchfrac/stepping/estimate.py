"""The error of a step, estimated."""

import math

import numpy as np

from kirchfrac.fractional.arrays import Array, State
from kirchfrac.runtime.stats import timed
from kirchfrac.stepping.evolution import Attempt, Evolution


class ErrorEstimate:
    """Errors as the root mean square over the domain. All is collective.

    A fractional equation forgets an error slowly, so the defects of many steps add up. Each defect is
    therefore judged as a lasting force, by the change in u that it would cause.
    """

    def __init__(self, evolution: Evolution) -> None:
        self._evolution = evolution
        self._root_volume = evolution.operators.norm(np.ones(evolution.assembler.size))
        self._source = self._new_source = np.zeros(evolution.assembler.size)  # at the last step's end
        self._bend = self._new_bend = 0.0  # the source's second derivative there

    def size(self, u: Array) -> float:
        return self._evolution.operators.norm(u) / self._root_volume

    def __call__(self, attempt: Attempt, latest: float, *, is_restart: bool) -> float:
        """After t = 0 or a break point, `is_restart`: the past then says nothing of the slope."""
        evolution = self._evolution
        # Like t^alpha, u then strays from a line by a good part of its change.
        in_u = evolution.operators.norm(attempt.level.increment) / 4 if is_restart else self._from_curvature(attempt)
        return (in_u + self._from_memory(attempt) + self._from_source(attempt, latest, is_restart)) / self._root_volume

    def accept(self) -> None:
        self._source, self._bend = self._new_source, self._new_bend

    def _from_curvature(self, attempt: Attempt) -> float:
        """Half of how far u strays from a line, which is about Alikhanov's error; or L1's truncation error."""
        evolution, new, last = self._evolution, attempt.level, self._evolution.level
        ratio, alpha = new.step / last.step, evolution.problem.alpha
        second = (new.increment - ratio * last.increment) * (2 * ratio / (1 + ratio))  # step^2 u''
        size = evolution.operators.norm(second)
        if not (constant := evolution.scheme.truncation_constant) or not size:
            return size / 16
        # The defect lasts about as long as u' takes to change.
        lasts = min(max(new.step * evolution.operators.norm(new.increment) / size, new.step), new.t)
        defect = constant * new.step**-alpha * evolution.assembler.times(evolution.operators.mass, second)
        return max(size / 16, evolution.galerkin.response(lasts**-alpha, new.kirchhoff, defect))

    def _from_memory(self, attempt: Attempt) -> float:
        """The last rectangle against a trapezoid."""
        evolution, last, t = self._evolution, self._evolution.level, attempt.equation.t
        if evolution.memory is None or last.n == 0:
            return 0.0
        with timed(evolution.assembler.stats, "memory"):
            weights, vectors = (t - last.t) / 2 * np.array([-1, 1]), np.array([last.u, attempt.solution.u])
            defect = evolution.memory.apply(t, np.array([last.t, t]), weights, vectors)
        return evolution.galerkin.response(t**-evolution.problem.alpha, attempt.level.kirchhoff, defect)

    def _from_source(self, attempt: Attempt, latest: float, is_restart: bool) -> float:
        """A scheme with an offset does not see a jump in the last part of its step."""
        evolution, offset = self._evolution, self._evolution.scheme.offset
        if not (offset and evolution.load.depends_on_time):
            return 0.0
        with timed(evolution.assembler.stats, "source"):
            self._new_source = evolution.load(latest)
        expected = attempt.source
        if not is_restart:
            expected = expected + offset / (1 - offset) * (attempt.source - self._source)
        defect = evolution.linear.free_part(self._new_source - expected)
        size, step = math.sqrt(evolution.assembler.dot(defect, defect)), attempt.level.step
        if not math.isfinite(size):
            return math.inf
        self._new_bend = 0.0 if is_restart else size / step / step
        if size / step / step <= 3 * self._bend and not is_restart:  # smooth, so u'' shows it already
            return 0.0
        response = evolution.linear.solve(attempt.equation.k, attempt.solution.coefficient, defect, 1e-3)
        return evolution.operators.norm(response) / 4

    def state(self) -> State:
        return {"bend": np.array([self._bend]), "rows": self._source[None]}

    def restore(self, state: State) -> None:
        self._bend, self._source = float(state["bend"][0]), state["rows"][0].copy()
