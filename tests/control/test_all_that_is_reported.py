"""The tolerance on `system_suite` and `memory_suite`: of each field, flux, content and output, against its own size.

With -rP, pytest prints each ratio.
"""

import families as suite
import memory_suite
import pytest
import system_suite
from cases import WORLD
from sampling import share_of

TOLERANCES = [1e-3, 1e-5, 1e-7]
RUNS = [
    (name, front_end)
    for name in [*suite.names(system_suite), *suite.names(memory_suite)]
    for front_end in suite.front_ends(name)
]


def check(name, rtol, front_end):
    found = suite.outcome(name, rtol, front_end)
    print(f"ratio {front_end} {rtol:g} {name} {found.ratios} measured {found.measured} repeats {found.repeats}")
    messages = [each for each in found.warnings if not each.startswith(("The tolerance swamps", "initial differs"))]
    for field, measured in found.measured.items():
        if found.ratios[field] > 0.1:
            assert 0.5 < measured / found.ratios[field] < 2
    if suite.amplifies(name):
        assert found.ratio < 3 or any("The measured error in time" in each for each in messages)
    else:
        assert found.ratio < 3 and not messages and not found.repeats


@pytest.mark.slow
@pytest.mark.parametrize(("index", "run"), list(enumerate(RUNS[::11])), ids=lambda each: str(each))
def test_some_at_one_tolerance_each(index, run):
    name, front_end = run
    check(name, TOLERANCES[index % 2], front_end)


@pytest.mark.sweep
@pytest.mark.parametrize(("index", "run"), list(enumerate(RUNS)), ids=str)
def test_all(index, run):
    name, front_end = run
    for rtol in share_of(TOLERANCES, index, 3):
        check(name, rtol, front_end)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["algebraic_tanh-1-20", "heated_rod-0.6"])
def test_on_any_number_of_ranks(name):
    check(name, 1e-4, suite.front_ends(name)[0])


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("rtol", "front_end"), [(3e-3, "problem"), (2e-3, "form")])
def test_the_measurement_sees_what_grows_from_the_least_errors_of_the_solves(rtol, front_end):
    found = suite.outcome("front-cubic-36-13", rtol, front_end)
    assert found.measured["u"] == pytest.approx(found.ratios["u"], rel=0.3)
    assert found.ratio < 3 or found.warnings


@pytest.mark.sweep
@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="one rank has the test above")
@pytest.mark.parametrize("name", suite.names(memory_suite))
def test_every_memory_on_several(name):
    check(name, 1e-4, "form")
