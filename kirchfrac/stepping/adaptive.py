"""Steps chosen from a tolerance."""

import bisect
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from kirchfrac.errors import SolveError, positive_integer, positive_number, warn
from kirchfrac.fractional.arrays import State, part, prefixed
from kirchfrac.fractional.grids import times_within
from kirchfrac.model.conditions import Dirichlet, Flux
from kirchfrac.model.problem import expressions
from kirchfrac.runtime.stats import timed
from kirchfrac.stepping.estimate import ErrorEstimate
from kirchfrac.stepping.evolution import Attempt, Evolution
from kirchfrac.stepping.landmarks import landmarks

_ROUNDING = 8 * sys.float_info.epsilon  # times this close, relatively, are the same time
_FEWEST_STEPS = 16
_MOST_STEPS_AT_FLOOR = 2000
_SOLVER_NOISE = 1e-10


@dataclass(frozen=True)
class Adaptive:
    """Steps from 0 to `T`, chosen so that the error in time stays near `tol`.

    Attributes:
        T: The final time.
        tol: For the root mean square of the error over the domain, at any time. It has the units of
            u, and is met by an estimate, not by a bound.
        output_times: Times that steps land on exactly.
        breaks: Times at which the data jump or kink. Steps land on them and start afresh.
        max_steps: The run fails rather than take more.
    """

    T: float
    tol: float
    _: KW_ONLY
    output_times: Sequence[float] = ()
    breaks: Sequence[float] = ()
    max_steps: int = 200_000

    def __post_init__(self) -> None:
        T = positive_number("T", self.T)
        checked = {
            "T": T,
            "tol": positive_number("tol", self.tol),
            "output_times": times_within("output_times", self.output_times, T),
            "breaks": times_within("breaks", self.breaks, T),
            "max_steps": positive_integer("max_steps", self.max_steps),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class AdaptiveControl:
    """Tries steps until one meets the tolerance. All is collective."""

    def __init__(self, settings: Adaptive, evolution: Evolution) -> None:
        self._settings, self._evolution = settings, evolution
        self._estimate = ErrorEstimate(evolution)
        data = expressions(evolution.problem)
        formulas = [data.source, *(bc.value for bc in data.bcs if isinstance(bc, Dirichlet | Flux))]
        switches, peaks = evolution.assembler.comm.bcast(landmarks(formulas, settings.T))
        self._stops = sorted({0.0, settings.T, *settings.output_times, *settings.breaks})
        self._breaks = {0.0, *settings.breaks, *self._add_stops(switches, _ROUNDING)}
        self._add_stops(peaks, 1e-6)
        self._step = 1e-6 * settings.T
        self._largest = self._estimate.size(evolution.level.u)
        self._steps_at_floor = 0
        self._has_warned = False

    def _add_stops(self, times: Iterable[float], closeness: float) -> list[float]:
        """Returns the stop that serves each time: one that was `closeness` away already, or a new one."""
        serving = []
        for t in times:
            place = bisect.bisect(self._stops, t)
            nearest = min(self._stops[place - 1 : place + 1], key=lambda stop: abs(stop - t))
            if abs(nearest - t) > closeness * t:
                self._stops.insert(place, nearest := t)
            serving.append(nearest)
        return serving

    def next_step(self) -> Attempt:
        evolution, tol = self._evolution, self._settings.tol
        last, stats = evolution.level, evolution.assembler.stats
        self._check_progress()
        is_restart = last.t in self._breaks
        floor = max(8 * _ROUNDING * last.t, 1e-100 * self._settings.T)
        while True:
            t = self._landing(max(self._step, floor))
            latest = max(t * (1 - 1.5 * _ROUNDING), last.t)  # the data may jump at t
            attempt = evolution.attempt(t, latest)
            with timed(stats, "solve"):
                error = self._estimate(attempt, latest, is_restart=is_restart)
            is_at_floor = min(self._step, t - last.t) <= floor
            exponent = 1 / evolution.problem.alpha if is_restart and error > tol else 1 / 2
            factor = min(0.7 * tol / max(error, 1e-300), 4.0) ** exponent
            # A step cut short by a stop says nothing against the longer one that was planned.
            planned = self._step if factor > 1 and not is_restart else 0.0
            self._step = _on_lattice(max((t - last.t) * max(factor, 1e-4 if is_restart else 0.1), planned))
            if error <= tol or is_at_floor:
                break
            stats.rejected_steps += 1
            if last.n == 0:  # shows a hopeless tolerance long before a run from rest would
                self._largest = max(self._largest, self._estimate.size(attempt.level.u))
        self._estimate.accept()
        self._note_floor(error > tol, t)
        self._limit_step(attempt)
        return attempt

    def _landing(self, step: float) -> float:
        now = self._evolution.level.t
        stop = self._stops[bisect.bisect(self._stops, now)]
        return stop if now + step >= stop else now + min(step, (stop - now) / 2)

    def _limit_step(self, attempt: Attempt) -> None:
        level, settings = attempt.level, self._settings
        size = self._estimate.size(level.u)
        self._largest = max(self._largest, size)
        self._step = min(self._step, settings.T / _FEWEST_STEPS)
        if size < self._largest / 50:  # an absolute tolerance alone would lose a small tail
            self._step = min(self._step, _on_lattice(level.t / 10))

    def _check_progress(self) -> None:
        settings, level = self._settings, self._evolution.level
        complaint = f"tol = {settings.tol:g} cannot be met at t = {level.t:.6g}"
        if settings.tol < _SOLVER_NOISE * self._largest:
            raise SolveError(
                f"{complaint}: it is below the solvers' accuracy for a solution of size {self._largest:.3g}. "
                f"Use a tol above {_SOLVER_NOISE:g} times the solution's size."
            )
        if level.n >= settings.max_steps:
            raise SolveError(
                f"{complaint} within max_steps = {settings.max_steps}. Raise tol or max_steps; "
                "scheme='alikhanov' takes the fewest steps."
            )
        if self._steps_at_floor > _MOST_STEPS_AT_FLOOR:
            raise SolveError(f"{complaint}: steps cannot get any shorter. Raise tol, or look for a blow-up there.")

    def _note_floor(self, is_over_tolerance: bool, t: float) -> None:
        """After a jump u moves like lag^alpha, which for small alpha is faster than floats can follow."""
        self._steps_at_floor = self._steps_at_floor + 1 if is_over_tolerance else 0
        if is_over_tolerance and not self._has_warned:
            self._has_warned = True
            warn(
                f"tol = {self._settings.tol:g} is not met for an instant at t = {t:.6g}, where u changes faster "
                "than double precision can resolve in t. Smooth the jump in the data if that instant matters."
            )

    def state(self) -> State:
        plan = np.array([self._step, self._largest, self._steps_at_floor])
        return {"plan": plan, **prefixed("source", self._estimate.state())}

    def restore(self, state: State) -> None:
        self._step, self._largest, at_floor = state["plan"].tolist()
        self._steps_at_floor = int(at_floor)
        self._estimate.restore(part("source", state))


def _on_lattice(step: float) -> float:
    """Round down to a power of 2^(1/8), so that round-off and the rank count seldom change the grid."""
    return 2 ** (math.floor(8 * math.log2(step) + 0.01) / 8)
