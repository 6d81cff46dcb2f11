"""`kirchfrac fit`, on synthetic data from closed forms."""

import json
from pathlib import Path

import launch
import numpy as np
import pytest
from cases import relaxation

from kirchfrac.cli.main import main

CASE = """
[parameters]
D = 0.3
twice = "2 * D"
[mesh]
cells = [3]
degree = 5
[equation]
alpha = 0.8
diffusion = "twice / 2"
initial = "sin(pi * x)"
[time]
T = 2
[fit]
parameters = ["alpha", "D"]
bounds = { alpha = [0.1, 1], D = [0, inf] }
[[fit.data]]
file = "log.csv"
columns = ["t", "all"]
content = "all"
[[fit.data]]
file = "middle.csv"
probe = 0.5
[[fit.data]]
file = "log.csv"
columns = [0, 1]
flux = "left"
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    shape = lambda t: float(relaxation(0.6, 0.2 * np.pi**2, t))  # noqa: E731
    Path("middle.csv").write_text("".join(f"{t},{shape(t) if t != 1 else ''}\n" for t in (0.05, 0.3, 1, 2)))
    rows = [f"{t};{-0.2 * np.pi * shape(t)};{2 / np.pi * shape(t)}\n" for t in (0.1, 0.3, 1.5)]
    Path("log.csv").write_text("Synthetic\nt;left;all\n" + "".join(rows).replace(".", ",") + "2;n/a;\n")


@pytest.mark.sweep
def test_three_kinds_of_data_on_two_ranks_and_no_fit_is_lost(capsys):
    done = launch.python("-m", "kirchfrac", "fit", "case.toml", ranks=2)
    stored = Path("out/fit/fit.json").read_text()
    assert json.loads(stored)["values"] == pytest.approx({"alpha": 0.6, "D": 0.2}, rel=2e-4)
    assert done.stdout.count("Fit to 9 measurements") == 1 and done.stderr.count("fit: solve 2,") == 1
    columns = [line.split(",")[1] for line in Path("out/fit/residuals.csv").read_text().splitlines()[1:]]
    assert columns == ["probe_0"] * 3 + ["flux_left"] * 3 + ["content_all"] * 3
    assert main(["fit", "case.toml"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["run", "case.toml", "--set=output.plots=false"]) == 0
    assert Path("out/fit/fit.json").read_text() == stored
    sigmas = [f"--set=fit.data.{index}.sigma=0.01" for index in range(3)]
    assert main(["fit", "case.toml", "--overwrite", "--set=equation.alpha=0.6", *sigmas]) == 0
    assert json.loads(Path("out/fit/fit.json").read_text())["errors"]["alpha"] > 1e-3


def test_check_reads_the_data(capsys):
    assert main(["check", "case.toml"]) == 0 and "alpha, D to 9 measurements" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("fit=", "has no [fit]"),
        ("fit.parameters=T", "'T' is not among the numbers that can be fitted (D, twice, alpha)"),
        ("equation.alpha=0.5 + t / 10", "'alpha' is not among"),
        ("fit.bounds.D=[1, 2]", "fit: The first guess D = 0.3 lies outside"),
        ("mesh.upper=1 + twice", "mesh.upper uses twice, which changes"),
        ("fit.data.1.probe=D", "fit.data.1.probe uses D"),
        ("fit.data.1.probe=3", "fit.data.1: "),
        ("fit.data.1.flux=left", "exactly one of probe, flux and content"),
        ("fit.data.2.flux=inlet", "fit.data.2: "),
        ("fit.data.2.columns=", "has 3 column(s)"),
        ("fit.data.1.sigma=0.1", "some have a sigma"),
        ("fit.data.1.sigm=0.1", "Did you mean sigma?"),
        ("fit.data.1.file=none.csv", "none.csv"),
        ("time.T=1", "goes on to t = 2, but time.T is 1"),
    ],
)
def test_a_bad_fit_is_refused_before_anything_is_written(change, words, capsys):
    assert main(["fit", "case.toml", f"--set={change}"]) == 2
    assert words in capsys.readouterr().err and not Path("out").exists()
