"""The step size controller. It is pure: it maps a state and the outcome of an attempt to a decision and a new state.

With one stage, the error is taken to go like step^order. With several, count the time from the last break, where u
is singular. The Legendre coefficients of u on a step from a to b then fall by the factor

    decay = (sqrt(b) - sqrt(a)) / (sqrt(b) + sqrt(a))

with each degree, so that error = C * b^power * decay^order. Just after the break, the power is small and the steps
grow geometrically. Where u is smooth, power = order gives the usual law. The last two steps tell C and the power.
"""

import math
from typing import NamedTuple

import numpy as np

from kirchfrac.history.arrays import Array

FIRST_STEP = 1e-6  # as a fraction of T, or of a shorter relaxation time

# The errors to aim at, as fractions of the tolerance.
_AIM, _AIM_OF_HIGH_DEGREES = 0.7, 0.4
_FEWEST_SINGLE_STAGE_STEPS = 16
_FACTORS = 2 ** (np.arange(-27, 41) / 8)


class Outcome(NamedTuple):
    """What an attempt has shown. Errors are in units of the tolerance.

    Attributes:
        start: The time at which it starts.
        last_break: The latest time up to its start at which the data are singular.
        is_restart: Whether it is the first step after such a time, or after a jump of u.
        is_shortest: Whether floats allow no shorter step.
        table_error: The part of the error that comes from the noise of tables.
        last_step: The length of the step before it.
        is_in_a_tail: Whether u has fallen far below its largest size.
    """

    start: float
    step: float
    error: float
    last_break: float = 0.0
    is_restart: bool = False
    is_shortest: bool = False
    table_error: float = 0.0
    last_step: float = 0.0
    is_in_a_tail: bool = False


class ControllerState(NamedTuple):
    """What the controller carries from one attempt to the next.

    Attributes:
        step: The length to try next.
        last_error: The error of the last accepted step, or zero if that says nothing of the coming one.
        rejected: The latest attempt at the coming step whose error was too large.
        failures: How often the solvers have failed on the coming step.
    """

    step: float
    last_error: float = 0.0
    rejected: Outcome | None = None
    failures: int = 0


class Controller(NamedTuple):
    """Chooses the lengths of the steps of a run up to `T`.

    Attributes:
        order: The power of the step that the error estimate goes with.
        alpha: The leading order of the equation. After a break, u changes like lag^alpha.
        most_growth: The largest factor from one step to the next.
    """

    T: float
    order: float
    alpha: float
    most_growth: float
    is_single_stage: bool

    def adapt(self, state: ControllerState, outcome: Outcome) -> tuple[bool, ControllerState]:
        """Decide whether to accept an attempt, and plan the next one."""
        if outcome.error <= 1 or outcome.is_shortest:
            return True, self._after_acceptance(state, outcome)
        step = self._round_down(outcome.step * self._shortening(outcome, state.rejected))
        return False, state._replace(step=step, rejected=outcome)

    def after_failure(self, state: ControllerState, step: float) -> ControllerState:
        """Plan the next attempt when the solvers have failed on a `step`."""
        return state._replace(step=self._round_down(step / 4), failures=state.failures + 1)

    def _shortening(self, outcome: Outcome, rejected: Outcome | None) -> float:
        error, step, most = outcome.error, outcome.step, 1.0
        if rejected and math.isfinite(rejected.error) and math.isfinite(error) and step < rejected.step:
            observed = math.log(rejected.error / error) / math.log(rejected.step / step)
            power = min(max(observed, self.alpha), self.order)
            if outcome.is_restart and observed < self.alpha / 2:
                # The error hardly falls, as in creep over many decades. One more step makes up for going too far.
                most = 1 / self.most_growth
        elif outcome.is_restart:
            power = max(self.alpha, 0.5)
        elif self.is_single_stage:
            power = self.order
        else:  # the slope of log(error) against log(step), for power = 1 in the law above
            age = outcome.start - outcome.last_break
            power = self.order * math.sqrt(age / (age + step)) + step / (age + step)
        least = 0.1
        if outcome.is_restart:
            least = 1e-20 if rejected and math.isfinite(error) else 1e-6
        return min(max((_AIM / error) ** (1 / power) if error < 1e20 else 0.0, least), most)

    def _after_acceptance(self, state: ControllerState, outcome: Outcome) -> ControllerState:
        step, error, end = outcome.step, outcome.error, outcome.start + outcome.step
        is_cut_short = step < 0.999 * state.step  # by a time that it had to land on
        if self.is_single_stage:
            factor = (_AIM / max(error, 1e-300)) ** (1 / self.order)
        elif outcome.is_restart:
            factor = self.most_growth
        else:
            # The noise of a table grows only slowly with the step, so the law of a high degree would stall on it.
            noise = min(outcome.table_error, 1.0)
            error = max(error - noise, 0.0)
            before = (outcome.last_step, state.last_error) if state.last_error and error and not is_cut_short else None
            is_wary = bool(state.rejected or state.failures)
            factor = self._predict_factor(end - outcome.last_break, (step, error), before, is_wary=is_wary)
            factor = min(factor, _AIM / max(noise, 1e-300))
        # A step that was cut short says nothing against the longer one that was planned.
        planned = state.step if factor > 1 and not outcome.is_restart else 0.0
        following = self._round_down(max(step * min(max(factor, 0.1), self.most_growth), planned))
        if self.is_single_stage:
            following = min(following, self.T / _FEWEST_SINGLE_STAGE_STEPS)
            if outcome.is_in_a_tail:  # the tolerance alone would lose it
                following = min(following, self._round_down(end / 10))
        return ControllerState(following, 0.0 if outcome.is_restart or is_cut_short else error)

    def _predict_factor(
        self, age: float, latest: tuple[float, float], before: tuple[float, float] | None, *, is_wary: bool
    ) -> float:
        """Apply the law of a high degree, at the time `age` after the break.

        `latest` and `before` hold the length and the error of the last two steps.
        """
        order, (step, error) = self.order, latest
        power = 1.0 if step > age / 2 else order
        if before:
            stretch = -math.log1p(-min(step / age, 1 - 1e-9))
            rise = math.log(error / before[1]) - order * (_log_decay(age, step) - _log_decay(age - step, before[0]))
            power = min(max(float(rise) / stretch, order / 2 if is_wary else 0.5), order * (1 + math.log(2) / stretch))
        steps = step * _FACTORS
        logs = power * np.log1p(steps / age) + order * (_log_decay(age + steps, steps) - _log_decay(age, step))
        return float(_FACTORS[logs <= math.log(_AIM_OF_HIGH_DEGREES / max(error, 1e-300))].max(initial=_FACTORS[0]))

    def _round_down(self, step: float) -> float:
        """Round to T times a power of 2^(1/8), so that round-off, units and ranks seldom change the grid."""
        return self.T * 2 ** (math.floor(8 * math.log2(max(step / self.T, 1e-300)) + 0.01) / 8)


def _log_decay(end: Array | float, step: Array | float) -> Array:
    return np.log(step / (np.sqrt(end) + np.sqrt(np.maximum(end - step, 0))) ** 2)
