"""The tolerance of adaptive steps, on the problems of `suite`, each also as a form if a form can state it.

With -rP, pytest prints each ratio.
"""

import re

import pytest
import suite
from sampling import share_of

TOLERANCES = [10.0**-digits for digits in range(2, 10)]
BEYOND_ALIKHANOV = "fractional_wave|string|thrown|multi_term|tempered|distributed|variable|singular_memory-2"
SINGLE_PULSES = "pulses|passing_spot"  # whose faint flanks count only at tight tolerances
BEYOND_FORMS = (  # those with memory or a Kirchhoff coefficient
    "creep|ringing|oscillator|delay|echoed_pulse|si_units|large_coefficient|manufactured|variable|singular_memory"
)
FORMS = [name for name in suite.PROBLEMS if not re.match(BEYOND_FORMS, name)]


def test_the_suite_is_large():
    assert len(suite.PROBLEMS) >= 40


@pytest.mark.sweep
def test_no_problem_that_a_form_can_state_is_left_out():
    assert [name for name, known in suite.PROBLEMS.items() if suite.is_a_form_too(known().problem)] == FORMS


def check(name, tolerance, scheme, bound, *, is_form=False, **options):
    found = suite.outcome(name, tolerance, scheme, is_form=is_form, **options)
    print(f"ratio {scheme}{'-form' * is_form} {tolerance:g} {name} {found.ratio:.2f} measured {found.measured}")
    assert not found.warnings and not found.is_repeated and found.ratio < bound
    if scheme == "radau" and found.ratio > 0.1:
        assert 0.5 < found.measured / found.ratio < 2


@pytest.mark.slow
@pytest.mark.parametrize(("index", "name"), list(enumerate(suite.PROBLEMS))[::5])
def test_radau_on_some_at_one_tolerance_each(index, name):
    check(name, TOLERANCES[index % 6], "radau", 3, is_relative=index % 4 < 2)


@pytest.mark.sweep
@pytest.mark.parametrize(("index", "name"), list(enumerate(suite.PROBLEMS)))
def test_radau(index, name):
    """The tolerances are relative and absolute in turn."""
    for turn, tolerance in enumerate(share_of(TOLERANCES, index, 3)):
        check(name, tolerance, "radau", 3, is_relative=(turn + index // 2) % 2 == 0)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("index", "name"), list(enumerate(name for name in suite.PROBLEMS if not re.match(BEYOND_ALIKHANOV, name)))
)
def test_alikhanov(index, name):
    for tolerance in share_of(TOLERANCES[: 6 if re.match(SINGLE_PULSES, name) else 4], index, 3):
        check(name, tolerance, "alikhanov", 10)


@pytest.mark.parametrize(("index", "name"), list(enumerate(FORMS[::4])))
def test_radau_on_some_forms_at_one_tolerance_each(index, name):
    check(name, TOLERANCES[index % 5], "radau", 3, is_relative=index % 2 == 0, is_form=True)


@pytest.mark.sweep
@pytest.mark.parametrize(("index", "name"), list(enumerate(FORMS)))
def test_radau_on_forms(index, name):
    for turn, tolerance in enumerate(share_of(TOLERANCES, index, 4)):
        check(name, tolerance, "radau", 3, is_relative=(turn + index // 2) % 2 == 0, is_form=True)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("index", "name"), [(index, name) for index, name in enumerate(FORMS) if not re.match(BEYOND_ALIKHANOV, name)]
)
def test_alikhanov_on_forms(index, name):
    for tolerance in share_of(TOLERANCES[: 6 if re.match(SINGLE_PULSES, name) else 4], index, 4):
        check(name, tolerance, "alikhanov", 10, is_form=True)
