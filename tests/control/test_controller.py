"""The step controller on its own, driven by error laws whose best steps are known."""

import math

import numpy as np
import pytest

from kirchfrac.control.controller import Controller, ControllerState, Outcome
from kirchfrac.control.stops import Stops

LINEAR = Controller(T=1.0, order=2, alpha=0.5, most_growth=2, is_single_stage=True)
HIGH = Controller(T=1.0, order=7, alpha=0.5, most_growth=20, is_single_stage=False)


def drive(controller, error_of, start=0.0):
    """Return the accepted steps up to T with their errors, and the number of rejections."""
    t, state, accepted, rejected = start, ControllerState(1e-6 * controller.T), [], 0
    while t < controller.T:
        last_step = accepted[-1][0] if accepted else 0.0
        outcome = Outcome(t, state.step, error_of(t, state.step), is_restart=not t, last_step=last_step)
        is_accepted, state = controller.adapt(state, outcome)
        if is_accepted:
            accepted.append((outcome.step, outcome.error))
            t += outcome.step
        rejected += not is_accepted
    return *np.transpose(accepted), rejected


@pytest.mark.parametrize("controller", [LINEAR, HIGH])
def test_a_smooth_solution_gets_steps_just_below_the_longest_allowed(controller):
    steps, errors, rejected = drive(controller, lambda t, step: (step / 0.01) ** controller.order, start=0.1)
    assert errors.max() <= 1 and rejected <= 1
    assert 0.7 < np.median(steps) / 0.01 < 1


def test_steps_grow_geometrically_after_a_singular_start():
    def error(t, step):
        decay = step / (math.sqrt(t + step) + math.sqrt(t)) ** 2
        return 1e5 * math.sqrt(t + step) * decay**7

    steps, errors, rejected = drive(HIGH, error)
    assert errors.max() <= 1 and rejected <= 3
    assert steps[0] < 1e-10 and 10 < len(steps) < 25 and np.median(errors) > 0.1


@pytest.mark.parametrize("controller", [LINEAR, HIGH])
@pytest.mark.parametrize("seed", range(20))
def test_any_outcome_gives_a_sound_decision(controller, seed):
    rng, state, t = np.random.default_rng(seed), ControllerState(1e-3), 0.01
    for error in [*10 ** rng.uniform(-12, 6, 30), 0.0, math.inf, 1.0]:
        outcome = Outcome(t, state.step, error, last_step=min(state.step, t / 2))
        is_accepted, following = controller.adapt(state, outcome)
        assert controller.adapt(state, outcome) == (is_accepted, following)
        assert is_accepted == (error <= 1)
        assert 0.09 <= following.step / state.step <= (controller.most_growth * 1.001 if is_accepted else 0.99)
        assert 8 * math.log2(following.step) == pytest.approx(round(8 * math.log2(following.step)), abs=1e-9)
        state, t = following, t + is_accepted * outcome.step


@pytest.mark.parametrize("controller", [LINEAR, HIGH])
def test_the_unit_of_time_does_not_matter(controller):
    def steps(T):
        return (
            drive(controller._replace(T=T), lambda t, step: (step / T * (20 + 90 * t / T)) ** controller.order)[0] / T
        )

    np.testing.assert_allclose(steps(3e7), steps(1.0), rtol=1e-12)


def test_the_shortest_step_is_accepted_whatever_its_error():
    assert HIGH.adapt(ControllerState(1e-15), Outcome(0.5, 1e-15, 1e9, is_shortest=True))[0]


def test_a_step_that_lands_on_a_stop_keeps_the_longer_plan():
    assert HIGH.adapt(ControllerState(2**-3), Outcome(0.5, 1e-4, 1e-9))[1].step == 2**-3


def test_a_failure_of_the_solvers_quarters_the_step_until_one_is_accepted():
    state = HIGH.after_failure(HIGH.after_failure(ControllerState(1.0), 1.0), 0.25)
    assert (state.step, state.failures) == (1 / 16, 2)
    assert HIGH.adapt(state, Outcome(0.5, state.step, 0.5))[1].failures == 0


def test_single_stage_steps_stay_short_enough_to_draw_a_curve_and_its_tail():
    state, outcome = ControllerState(1 / 16), Outcome(0.25, 1 / 16, 1e-9)
    assert LINEAR.adapt(state, outcome)[1].step == 1 / 16
    assert LINEAR.adapt(state, outcome._replace(is_in_a_tail=True))[1].step == 1 / 32


def test_a_break_within_round_off_of_a_stop_is_that_stop():
    stops = Stops(1.0, outputs=[0.3], given_breaks=[0.7], found_breaks=[0.1 + 0.2, 0.5])
    assert stops.breaks == [0, 0.3, 0.5, 0.7]
    assert (stops.last_break(0.6), stops.next_stop(0.5), stops.next_stop(0.7)) == (0.5, 0.7, 1.0)


def test_a_first_step_whose_error_hardly_falls_is_soon_found():
    """As in creep, the error goes with the logarithm of the step, and meets the tolerance at a step of 1e-6."""
    controller, state, attempts, is_accepted = HIGH._replace(alpha=1.0), ControllerState(1.0), 0, False
    while not is_accepted:
        outcome = Outcome(0.0, state.step, 2 + math.log10(state.step) / 6, is_restart=True)
        is_accepted, state = controller.adapt(state, outcome)
        attempts += 1
    assert attempts <= 7 and 1e-6 / 22 < outcome.step <= 1e-6
