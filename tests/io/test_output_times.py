"""The times of fields and rows, and their values there against Laplace inversion."""

from pathlib import Path

import numpy as np
import pytest
from commands import frames, run, series
from creep import CREEP, creep

from kirchfrac.cli.main import main


@pytest.fixture(autouse=True)
def case_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CREEP)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({}, 3e-6),
        ({"time__rtol": "", "time__steps": 12, "time__scheme": "radau"}, 1e-3),
        ({"time__rtol": "", "time__tol": 1e-3, "time__breaks": "['0.1 + 0.2']"}, 1e-2),
        ({"time__rtol": "", "time__steps": 60}, 1e-2),
        ({"time__rtol": "", "time__steps": 60, "time__scheme": "alikhanov"}, 1e-2),
        ({"time__rtol": "", "time__steps": 60, "time__scheme": "l1-linearized"}, 1e-2),
    ],
    ids=["radau", "radau on a grid", "adaptive alikhanov", "l1", "alikhanov", "linearized"],
)
def test_fields_come_at_equal_intervals(changes, error):
    assert run(time__T=0.7, output__interval=0.1, output__times="['7 * 0.1', '6 * 0.1']", **changes) == 0
    times, values = zip(*frames()[1], strict=True)
    np.testing.assert_allclose(times, np.arange(8) / 10, rtol=1e-14)
    np.testing.assert_allclose(np.max(values, axis=1), creep(np.array(times)), atol=error)
    assert np.diff(series()["t"][series()["t"] > 0.01]).min() > 1e-9


def test_an_interval_that_does_not_divide_the_run_stays_even():
    assert run(output__interval="T / 2.5") == 0 and [t for t, _ in frames()[1]] == [0, 0.4, 0.8]


@pytest.mark.parametrize("interval", [0, -1, 2, 1e-9, "true"])
def test_an_impossible_interval_is_refused(interval, capsys):
    assert run(output__interval=interval) == main(["check", "case.toml", f"--set=output.interval={interval}"]) == 2
    assert "interval" in capsys.readouterr().err and not Path("out").exists()
