"""Rough runs ahead of the real one, which find the sizes that a relative tolerance needs. Everything is collective."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from kirchfrac.control.controller import FIRST_STEP, ControllerState
from kirchfrac.control.step_search import StepSearch
from kirchfrac.control.tolerance import Tolerance
from kirchfrac.errors import InputError, SolveError
from kirchfrac.history.arrays import Array
from kirchfrac.schemes.radau import Collocation
from kirchfrac.solvers.stepper import Stepper

_DEGREE, _MOST_RUNS, _MOST_STEPS = 3, 6, 200
_ROUGH_RTOL = 1e-2
_ROUGH_SOLVES = 1e4  # the factor on the solvers' tolerance while no size is known


def foresee_sizes(real: StepSearch) -> Array:
    """Find sizes that the differential fields will reach from rest.

    One step over the whole run may tell them. If its error is large, it gives a guess that may be far too large. Trial
    runs, with a tolerance of a fraction of the guess, then go on until the fields stand clear of their error.
    """
    found, is_sought = 0 * real.tolerance.tol, real.tolerance.largest == 0
    with _on_trial(real):
        with real.stepper.solver.stages.linear.tightened(_ROUGH_SOLVES):
            size, error = _one_step(_trial_run(real, found))
        if real.stepper.equation.order.leading <= 1 and (error < size / 10)[is_sought].all():
            return np.maximum(size - 3 * error, 0.0)
        guess = size + error
        for _ in range(_MOST_RUNS):
            is_sought &= guess > 0
            if not (np.isfinite(guess).all() and is_sought.any()):
                break
            tol = np.where(guess > 0, guess / 10, np.inf)
            largest, found = _grow(_trial_run(real, tol), is_sought)
            if (found > tol / 2)[is_sought].all():
                break
            guess = np.where(guess > 0, np.maximum(largest, tol / 100), 0.0)
    return found


def _grow(trial: StepSearch, is_sought: np.ndarray) -> tuple[Array, Array]:
    """Go on until some fields stand clear of the tolerance. Return the largest sizes, and how much of them is sure.

    The error may reach three times the tolerance, or three times what the steps' own relative errors add up to.
    """
    tolerance = trial.tolerance
    relative_errors, sure = np.zeros((2, len(tolerance.tol)))
    while (tolerance.largest < 5 * tolerance.tol)[is_sought].any() and _may_go_on(trial):
        step = trial.find_step()
        trial.stepper.accept(step.attempt)
        for u in step.attempt.solution.u:  # such a long step may hold a whole swing
            tolerance.accept(trial.stepper.equation.sizes(u), None)
        with np.errstate(all="ignore"):
            relative_errors += np.nan_to_num(step.of_fields * tolerance.tol / tolerance.largest, posinf=1.0)
        sure = np.maximum(sure, (1 - 3 * relative_errors) * tolerance.largest)
    return tolerance.largest, np.maximum(sure, tolerance.largest - 3 * tolerance.tol)


def foresee_mean_sizes(real: StepSearch) -> Array:
    """Find the mean size of each derived quantity over the run, as far as a trial run is sure of it."""
    tolerance = real.tolerance
    integrals = np.zeros(tolerance.derived.count)
    with _on_trial(real), suppress(InputError):  # data that fail late must not keep the run from its earlier steps
        tol = np.maximum(tolerance.of_differential_fields, _ROUGH_RTOL * tolerance.largest)
        trial = _trial_run(real, tol, _ROUGH_RTOL, with_totals=True)
        while _may_go_on(trial):
            trial.stepper.accept(trial.find_step().attempt)
            errors, sizes, noise = trial.tolerance.derived.latest
            integrals += trial.stepper.level.step * np.nan_to_num(np.maximum(sizes - 3 * errors - noise, 0.0))
    return integrals / tolerance.settings.T


@contextmanager
def _on_trial(real: StepSearch) -> Iterator[None]:
    """Within the block, no step counts as rejected. The run itself will meet a SolveError, if that is real."""
    stats = real.stepper.equation.assembler.stats
    rejected = stats.rejected_steps
    with suppress(SolveError):
        yield
    stats.rejected_steps = rejected


def _trial_run(real: StepSearch, tol: Array, rtol: float | None = None, *, with_totals: bool = False) -> StepSearch:
    """Start a run of a low degree, in which only the differential fields have a tolerance."""
    alpha, settings = real.stepper.equation.order.leading, real.tolerance.settings
    inflows, outputs, contents = real.stepper.inflows, real.stepper.outputs, real.tolerance.derived.contents
    if not with_totals:
        inflows = outputs = contents = None
    scheme = Collocation(alpha, _DEGREE + 2 * (alpha > 1))
    stepper = Stepper(
        real.stepper.solver, scheme, inflows and inflows.for_another_run(), outputs and outputs.for_another_run()
    )
    tolerance = Tolerance(replace(settings, rtol=rtol, tol=1.0), stepper, contents)
    tolerance.tol, tolerance.holds_derived = tol, False
    trial = StepSearch(stepper, tolerance)
    trial.state = ControllerState(settings.T)
    if alpha <= 1:  # a wave would keep the error of that step in its rate
        trial.shortest_first_step = FIRST_STEP * stepper.equation.time_scale
    return trial


def _may_go_on(trial: StepSearch) -> bool:
    level = trial.stepper.level
    return level.t < trial.tolerance.settings.T and level.n < _MOST_STEPS


def _one_step(trial: StepSearch) -> tuple[Array, Array]:
    """Step over the whole run, or over as much of it as the solvers manage, and return the sizes and errors."""
    t = T = trial.tolerance.settings.T
    while True:
        try:
            estimated = trial.attempt_step(t, is_restart=True)
        except SolveError:
            t /= 8
            if t < FIRST_STEP * T:
                raise
        else:
            return estimated.size, estimated.error
