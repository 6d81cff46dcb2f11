"""The times of fields and rows, and their values there against Laplace inversion."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import frames, run, series
from creep import CREEP, INTEGRAL, MASS, STIFFNESS, creep
from stopping import stop_after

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


def test_the_series_of_radau_is_dense_and_right_also_after_a_resume():
    for step in (1, 12):
        stop_after(step)
    assert run("--resume") == run(output__folder="unbroken") == 0
    columns, steps = series(), json.loads(Path("out/summary.json").read_text())["stats"]["steps"]
    t, truth = columns["t"], creep(columns["t"])
    np.testing.assert_array_equal(t, series("unbroken")["t"])
    assert np.diff(t).min() > 0 and np.bincount(columns["n"].astype(int)).tolist() == [1] + [24] * steps
    factors = {"probe_0": 1, "l2": np.sqrt(MASS / 2), "h1": np.sqrt(STIFFNESS / 2), "integral": INTEGRAL}
    for name, factor in factors.items():
        np.testing.assert_allclose(columns[name] / factor, truth, atol=3e-6 * truth.max(), err_msg=name)
    np.testing.assert_allclose((truth[1:] + truth[:-1]) / 2, creep((t[1:] + t[:-1]) / 2), atol=1e-3 * truth.max())


def test_frames_cost_radau_no_steps():
    assert run(output__folder="plain") == run(output__interval=0.1, output__times="[1e-3, 0.333]") == 0
    plain, columns = series("plain"), series()
    assert columns["n"][-1] == plain["n"][-1] and len(frames()[1]) == 13
    assert set(columns["t"]) == set(plain["t"]) | {t for t, _ in frames()[1]}
    np.testing.assert_allclose(columns["probe_0"][np.isin(columns["t"], plain["t"])], plain["probe_0"], atol=1e-14)
