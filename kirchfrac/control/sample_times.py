"""The times within a step at which the data or the memory do more than the stages show.

Cheap samples are taken at the events of the formulas, and are compared with the polynomial through the stages.
"""

import numpy as np

from kirchfrac.control.trend import Trend
from kirchfrac.history.arrays import Array, State
from kirchfrac.history.grids import subsample
from kirchfrac.history.panels import Kernels
from kirchfrac.runtime.stats import timed
from kirchfrac.solvers.stepper import Attempt, Stepper

_MOST_EVENTS = 64
_FLANK_STEPS = 32  # further from its peak, a bell at most doubles in half a step, down to 1e-10 of its height
_ECHO_BINS = 16


class SampleTimes:
    """Finds the times at which it is worth forming the defect of a step. Everything is collective.

    Attributes:
        trend: Interpolates between the stages of the `stepper`.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._equation = stepper, stepper.equation
        self.trend = Trend(stepper.scheme.nodes, stepper.equation.assembler.comm)
        self._ends = np.zeros(1)  # of the past steps that a delay in the memory may still bring back
        self._of_operators = [each.kernels for each in self._equation.operators if each.kernels]
        every = [*self._of_operators, *([self._equation.memory.kernels] if self._equation.memory else [])]
        self._longest_delay = max((float(each.lag_events.max(initial=0)) for each in every), default=0.0)

    def __call__(self, attempt: Attempt, latest: float) -> list[float]:
        """Return the times up to `latest`, the last at which the step may read the data."""
        stats = self._equation.assembler.stats
        with timed(stats, "source"):
            times = self._in_data(attempt, latest)
        if self._equation.memory:
            with timed(stats, "memory"):
                times |= self._in_memory(attempt, latest)
        for kernels in self._of_operators:  # their pasts have no cheap samples
            times.update(self._echoes(kernels, attempt, latest).tolist())
        return sorted(times)

    def accept(self, t: float) -> None:
        """Note the step to `t`."""
        if self._longest_delay:
            first = max(np.searchsorted(self._ends, t - self._longest_delay) - 1, 0)
            self._ends = np.append(self._ends[first:], t)

    def state(self) -> State:
        return {"ends": self._ends}

    def restore(self, state: State) -> None:
        self._ends = state.get("ends", self._ends)  # an equation without memory needs none

    def _in_data(self, attempt: Attempt, latest: float) -> set[float]:
        data_samples, trend, start, step = self._equation.data_samples, self.trend, attempt.last.t, attempt.level.step
        events = data_samples.event_times
        found = _within(events, start, latest).tolist() + self._end_on_a_flank(events, latest, step)
        if not (data_samples.count and found):
            return set()
        times = np.array(found)
        values = data_samples(np.append(np.minimum(start + step * trend.knots, latest), times))
        return trend.outliers([values], times, attempt)

    def _echoes(self, kernels: Kernels, attempt: Attempt, latest: float) -> Array:
        """A kernel without events smooths the past. One with a delay can bring back a brief feature, as an echo."""
        start, step = attempt.last.t, attempt.level.step
        brief = self._ends[:-1][np.diff(self._ends) < step / 4]
        echoes = np.add.outer(
            np.concatenate([[0.0], brief, kernels.s_events]), subsample(kernels.lag_events, 16)
        ).ravel()
        end = self._end_on_a_flank(np.append(echoes, kernels.t_events), latest, step)
        echoes = np.sort(echoes[(echoes > start) & (echoes < latest)])
        bins = np.split(echoes, np.searchsorted(echoes, start + step * np.arange(1, _ECHO_BINS) / _ECHO_BINS))
        return np.concatenate(
            [[each[len(each) // 2] for each in bins if len(each)], _within(kernels.t_events, start, latest), end]
        )

    def _in_memory(self, attempt: Attempt, latest: float) -> set[float]:
        memory, rule, trend = self._equation.memory, self._stepper.memory_rule, self.trend
        assert memory is not None and rule is not None
        kernels, start, step = memory.kernels, attempt.last.t, attempt.level.step
        times = self._echoes(kernels, attempt, latest)
        if len(times) or kernels.moving_event_functions:
            times = np.append(times, start + step * trend.middles)
        if not len(times):
            return set()
        dofs = self._equation.data_samples.dofs
        rows = np.vstack([rule.rows[:, dofs], *(u[dofs] for u in attempt.solution.u)])
        knots = np.minimum(start + step * trend.knots, latest)
        weights = rule.weights(kernels, np.append(knots, times), attempt.times[-1])
        return trend.outliers([np.nan_to_num(weights @ rows).transpose(0, 2, 1)], times, attempt)

    def _end_on_a_flank(self, events: Array, latest: float, step: float) -> list[float]:
        """Return the step's end, if it has no stage and a peak may be near. A peak at T or beyond is no event."""
        if self.trend.knots[-1] == 1:
            return []
        next_peak = events[events >= latest].min(initial=self._equation.span.T)
        return [latest] if next_peak < latest + _FLANK_STEPS * step else []


def _within(events: Array, start: float, end: float) -> Array:
    return subsample(events[events.searchsorted(start, side="right") : events.searchsorted(end)], _MOST_EVENTS)
