"""What a step misses of the data by looking only at its stages.

Cheap samples are taken between the stages and at the marks of the formulas. Where they show more than the stages
let one expect, the real load is formed there, and its surprise is judged by the change in u that it would cause.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI

import numpy as np

from kirchfrac.fractional import legendre
from kirchfrac.fractional.arrays import Array, State
from kirchfrac.fractional.grids import thinned
from kirchfrac.runtime.stats import timed
from kirchfrac.stepping.persistence import Persistence
from kirchfrac.stepping.stepper import Stepper, Trial

_MOST_MARKS = 64
_FLANK_STEPS = 32  # further from its peak, a bell at most doubles in half a step, down to 1e-10 of its height


class Sampling[Evolution: Stepper[Any, Any], Attempt: Trial](ABC):
    """All is collective."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution, nodes = evolution, evolution.scheme.nodes
        self._through_stages = legendre.Lagrange(nodes)
        # The top term of several stages is as small as the tolerance. That of a line, its slope, is far larger.
        self._knots: Array = nodes if len(nodes) > 1 else np.append(0, nodes)
        self._share = 0.5 if len(nodes) > 1 else 0.05
        self._trend = legendre.Lagrange(self._knots)
        self._middles = (nodes + np.append(0, nodes[:-1])) / 2 if len(nodes) > 1 else np.empty(0)
        self._shares_at_middles = self._through_stages(self._middles)

    def __call__(self, attempt: Attempt, latest: float, lasts: float) -> Array:
        """The size of the error by field, if such defects have gone on for the time `lasts`."""
        system, errors = self._evolution.system, self._of_the_orders(attempt)
        if times := self._surprising_times(attempt, latest):
            errors += self.error_at(attempt, sorted(times), system.persistence(attempt.level.t, lasts))
        return errors

    def _of_the_orders(self, attempt: Attempt) -> Array:
        """The change in u goes like step^order, and a variable order may peak between the stages."""
        system, last, level = self._evolution.system, attempt.last, attempt.level
        between = last.t + level.step * self._middles
        missed = max(order.missed(attempt.times, between, self._shares_at_middles) for order in system.orders.values())
        if not missed:
            return np.zeros(len(system.fields))
        return missed * (1 + abs(math.log(level.step))) * system.sizes(level.u - last.u)

    @abstractmethod
    def error_at(self, attempt: Attempt, times: list[float], persistence: Persistence) -> Array:
        """By field, the largest that is caused by what the stages do not show at one of the `times`."""

    def _surprising_times(self, attempt: Attempt, latest: float) -> set[float]:
        with timed(self._evolution.system.assembler.stats, "source"):
            return self._surprises_in_data(attempt, latest)

    def _surprises_in_data(self, attempt: Attempt, latest: float) -> set[float]:
        signals, start, step = self._evolution.system.signals, attempt.last.t, attempt.level.step
        marks = np.append(within(signals.marks, start, latest), self._end_on_a_flank(signals.marks, latest, step))
        if not signals.count or not len(marks) + len(self._middles):
            return set()
        times = np.unique(np.append(np.minimum(start + step * self._middles, latest), marks))
        values = signals(np.append(np.minimum(start + step * self._knots, latest), times))
        return self._surprises(values, times, attempt)

    def _end_on_a_flank(self, marks: Array, latest: float, step: float) -> list[float]:
        """The step's end, if it has no stage and a peak may be near. One at T or beyond leaves no mark."""
        if self._knots[-1] == 1:
            return []
        next_peak = marks[marks >= latest].min(initial=self._evolution.system.T)
        return [latest] if next_peak < latest + _FLANK_STEPS * step else []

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
        if (comm := self._evolution.system.assembler.comm).size > 1:
            comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return set(times[sizes[sizes[:, 1] > sizes[:, 0], 2:].argmax(axis=1)].tolist())

    def _readings(self, attempt: Attempt, t: float) -> tuple[Array, Array]:
        """The times whose data tell what to expect at `t`, and their shares."""
        last, times = attempt.last, attempt.times
        fraction = np.array((t - last.t) / attempt.level.step)
        if len(times) > 1 or not last.n:  # the data may be singular at 0
            return times, self._through_stages(fraction)
        return np.append(min(last.t * (1 + 1e-15), times[0]), times), self._trend(fraction)  # just after a jump

    def accept(self, t: float) -> None:  # noqa: B027
        """The step to `t`."""

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """What `state` gave."""


def within(marks: Array, start: float, end: float) -> Array:
    return thinned(marks[np.searchsorted(marks, start, side="right") : np.searchsorted(marks, end)], _MOST_MARKS)
