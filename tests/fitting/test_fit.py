"""Fits to synthetic data. Those come from closed forms, and the truth for a fit is SciPy's fit of the closed form."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl
from cases import WORLD, bump, relaxation, space
from dolfinx import fem
from drawing import folder  # noqa: F401
from matplotlib import pyplot
from scipy.optimize import curve_fit

import kirchfrac as kf
from kirchfrac.fitting.inputs import checked_measurements, checked_parameters
from kirchfrac.fitting.objective import Objective
from kirchfrac.stepping.plan import Options
from kirchfrac.stepping.run import plan, started

TIMES = np.geomspace(0.01, 2, 16)
START, BOUNDS = {"alpha": 0.8, "k": 3}, {"alpha": (0.1, 1)}
V, X = space(4)


def decay(alpha, k):
    """u is the same everywhere, so the mesh adds no error."""
    return kf.Problem(V, alpha, initial=1, reaction=lambda u, t: -k * u, bcs=[])


def exact(t, alpha, k):
    return relaxation(alpha, k, t)


def noisy(values, sigma, seed=0):
    return values + sigma * np.random.default_rng(seed).standard_normal(np.shape(values))


def fitted(build=decay, start=START, **changes):
    given = {"times": TIMES, "data": exact(TIMES, 0.6, 2), "probes": [0.5], "bounds": BOUNDS, "progress": False}
    return kf.fit(build, start, **given | changes)


def agrees(fit, values, covariance):
    errors = np.sqrt(np.diagonal(covariance))
    np.testing.assert_allclose((list(fit.values.values()) - values) / errors, 0, atol=0.05)
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=0.01)
    np.testing.assert_allclose(fit.correlations, covariance / np.outer(errors, errors), atol=0.01)


@pytest.fixture(scope="module")
def plain():
    return fitted(data=noisy(exact(TIMES, 0.6, 2), 0.01))


@pytest.mark.parallel
def test_values_errors_and_correlations_are_those_of_the_closed_form(plain):
    data = noisy(exact(TIMES, 0.6, 2), 0.01)
    values, covariance = curve_fit(exact, TIMES, data, [0.6, 2])
    agrees(plain, values, covariance)
    np.testing.assert_allclose(plain.residuals[:, 0], data - exact(TIMES, *values), atol=1e-4)
    assert plain.degrees_of_freedom == 14 and plain.notes == [] and plain.problem.alpha == plain.values["alpha"]
    assert np.ptp(plain.intervals["k"]) == pytest.approx(2 * 2.1448 * plain.errors["k"], rel=1e-4)  # Student's t
    assert WORLD.allgather(plain.values) == [plain.values] * WORLD.size


@pytest.mark.parallel
def test_a_fit_prints_plots_and_writes_itself(plain, folder):  # noqa: F811
    heading, _, second, error = repr(plain).splitlines()
    assert "16 measurements" in heading and "with alpha" in second and "The time error is" in error
    curves, residuals = plain.plot()
    np.testing.assert_array_equal(residuals.lines[0].get_ydata(), plain.residuals[:, 0])
    assert plain.plot(ax=curves) is curves
    pyplot.close("all")
    plain.write(folder / "fit")
    stored = json.loads((folder / "fit/fit.json").read_text())
    assert (stored["values"], stored["errors"], stored["format"]) == (plain.values, plain.errors, 1)
    rows = np.genfromtxt(folder / "fit/residuals.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["residual"], plain.residuals[:, 0])
    assert (folder / "fit/fit.png").stat().st_size > 10_000


def test_unequal_deviations_missing_values_and_repeated_times_in_any_order():
    times = np.random.default_rng(1).permutation(np.r_[0, TIMES, TIMES[:4]])
    sigma = 0.002 + 0.02 * exact(times, 0.6, 2)
    data = noisy(exact(times, 0.6, 2), sigma)
    data[[2, 7]] = np.nan
    fit, known = fitted(times=times, data=data, sigma=sigma), ~np.isnan(data)
    agrees(fit, *curve_fit(exact, times[known], data[known], [0.6, 2], sigma[known], absolute_sigma=True))
    np.testing.assert_array_equal(np.isnan(fit.residuals[:, 0]), ~known)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_flux_and_a_content_in_si_units():
    length, times = 1e-3, np.geomspace(1e3, 1e6, 10)
    line = kf.io.box_mesh([4], upper=[length])
    W, x = fem.functionspace(line.mesh, ("Lagrange", 5)), ufl.SpatialCoordinate(line.mesh)
    shape = relaxation(0.7, 2e-10 * (np.pi / length) ** 2, times)
    data = np.c_[-2e-10 * np.pi / length * shape, 2 * length / np.pi * shape]
    fit = kf.fit(
        lambda alpha, D: kf.Problem(W, alpha, diffusion=D, initial=bump(x / length)),
        {"alpha": 0.6, "D": 5e-10},
        **{"times": times, "data": data, "sigma": 0.01 * np.abs(data).max(axis=0), "bounds": BOUNDS},
        **{"boundaries": {"left": line.facets("left")}, "regions": {"all": None}, "progress": False},
    )
    assert fit.values == pytest.approx({"alpha": 0.7, "D": 2e-10}, rel=2e-4, abs=0)


def test_a_parameter_of_the_kernel_compiles_nothing_after_the_first_solve(monkeypatch, tmp_path):
    """u' = -k int exp(-2 c (t - s)) u ds is a damped oscillator."""
    compiled = []

    def build(k, c):
        compiled.append(len(list(tmp_path.rglob("*.so"))))
        return kf.Problem(V, 1, initial=1, memory=kf.Memory(b0=lambda t, s: -k * ufl.exp(2 * c * (s - t))), bcs=[])

    data = np.exp(-TIMES) * (np.cos(2 * TIMES) + np.sin(2 * TIMES) / 2)
    fit = fitted(build, {"k": 4, "c": 0.5}, data=data, bounds=None, jit_options={"cache_dir": tmp_path})
    assert fit.values == pytest.approx({"k": 5, "c": 1}, rel=1e-4)
    assert compiled[0] == 0 and len(set(compiled[1:])) == 1 and compiled[1] > 0


@pytest.mark.slow
def test_a_parameter_of_the_kirchhoff_coefficient():
    """With alpha = 1 the square of the amplitude obeys a logistic equation."""
    W, x = space(3, degree=6)
    times = TIMES / 10
    data = ((1 + (stiffening := 0.7 * np.pi**2 / 2)) * np.exp(2 * np.pi**2 * times) - stiffening) ** -0.5
    build = lambda b: kf.Problem(W, 1, kirchhoff=lambda s: 1 + b * s, initial=bump(x))  # noqa: E731
    assert fitted(build, {"b": 0}, times=times, data=data, bounds=None).values["b"] == pytest.approx(0.7, rel=1e-4)


def test_the_time_of_a_switch():
    def build(until):
        return kf.Problem(V, 0.5, source=lambda t: ufl.conditional(t < until, 1, 0), bcs=[])

    data = 2 / np.pi**0.5 * (TIMES**0.5 - np.maximum(TIMES - 0.77, 0) ** 0.5)
    assert fitted(build, {"until": 0.9}, data=data, bounds=None).values["until"] == pytest.approx(0.77, rel=1e-4)


def test_a_form_on_a_grid():
    def build(alpha, k):
        (u := fem.Function(V)).x.array[:] = 1
        return kf.FormProblem((kf.Dt(u, alpha) + k * u) * ufl.TestFunction(V) * ufl.dx, u)

    fit = fitted(build, stepping=kf.graded_times(2, 12, 4), scheme=kf.Radau(5))
    assert fit.values == pytest.approx({"alpha": 0.6, "k": 2}, rel=1e-4)


@pytest.mark.slow
def test_the_misfit_is_smooth_where_adaptive_steps_are_not():
    measured = checked_measurements(TIMES, exact(TIMES, 0.6, 2), None, 2)
    misfit = Objective(decay, checked_parameters(START, None), measured, [0.5], (), kf.Adaptive(2), Options())
    points = [np.array([1 + shift, 1]) for shift in np.linspace(0, 0.2, 21)]
    fresh = [misfit.residuals(misfit.adapt_steps(x)[0].model) for x in points]
    rough, smooth = (np.abs(np.diff(rows, 6, axis=0)).max() for rows in (fresh, list(map(misfit, points))))
    assert smooth < 1e-9 and rough > 100 * smooth


@pytest.mark.parallel
def test_trials_that_fail_do_not_end_the_fit():
    refused = []

    def build(k):
        if k < 1.9:
            refused.append(k)
            raise kf.SolveError("This one has no solution.")
        return decay(0.6, k)

    assert fitted(build, {"k": 8}, bounds=None).values["k"] == pytest.approx(2, rel=1e-4) and refused


def test_a_parameter_on_its_bound_is_reported():
    with pytest.warns(kf.KirchfracWarning, match="alpha ends on its lower bound, 0.7"):
        fit = fitted(bounds={"alpha": (0.7, 1)})
    (best,), _ = curve_fit(lambda t, k: exact(t, 0.7, k), TIMES, exact(TIMES, 0.6, 2), [2])
    assert fit.values == pytest.approx({"alpha": 0.7, "k": best}, rel=1e-3) and "lower bound" in repr(fit)


@pytest.mark.slow
def test_parameters_that_the_data_do_not_determine_are_named(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fitted(
            lambda alpha, a, b, idle: decay(alpha, a * b),
            {"alpha": 0.7, "a": 1, "b": 3, "idle": 5},
            data=noisy(exact(TIMES, 0.6, 2), 0.01),
        )
    assert [str(each.message) for each in caught] == fit.notes and len(fit.notes) == 2
    assert "determine a and b" in fit.notes[0] and "determine idle" in fit.notes[1]
    assert [name for name, error in fit.errors.items() if np.isfinite(error)] == ["alpha"]
    fit.write(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["errors"]["a"] is None


def test_a_first_guess_that_is_far_too_large_is_reported():
    with pytest.warns(kf.KirchfracWarning, match="far below its first guess"):
        fitted(lambda k: kf.Problem(V, 1, source=k, bcs=[]), {"k": 1e4}, data=noisy(2 * TIMES, 0.01), bounds=None)


def test_a_model_that_sigma_rules_out_is_reported():
    with pytest.warns(kf.KirchfracWarning, match="times as large as sigma allows"):
        fitted(lambda k: decay(1, k), {"k": 2}, bounds=None, sigma=0.001)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": [0.8, 3]}, "start must be a dict"),
        ({"start": {"alpha": np.nan, "k": 1}}, "first guess for alpha"),
        ({"bounds": {"beta": (0, 1)}}, "'beta', which is not fitted"),
        ({"bounds": {"k": (3, 3)}}, "leave it out of the fit"),
        ({"bounds": {"k": (None, 2)}}, "outside its bounds"),
        ({"data": np.ones((1, 16))}, "Transpose it"),
        ({"data": np.full(16, np.nan)}, "0 measurements cannot"),
        ({"data": np.full(16, np.inf)}, "infinite value"),
        ({"times": -TIMES}, "from 0 on"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": [1, 2]}, "sigma must be one number"),
        ({"probes": [0.2, 0.5]}, "data has 1 column.*records 2"),
        ({"stepping": kf.Adaptive(1)}, "go on to t = 2"),
        ({"rtol": 1e-3}, "stepping=kf.Adaptive"),
        ({"build": lambda alpha, k: None}, "must return a Problem"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(kf.InputError, match=words):
        fitted(**changes)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")
@pytest.mark.parametrize("key", ["data", "start"])
def test_input_that_differs_between_ranks_is_refused(key):
    changes = {"data": noisy(TIMES, 1, seed=WORLD.rank), "start": {"alpha": 0.8, "k": 1 + WORLD.rank}}
    with pytest.raises(kf.InputError, match="same on every rank"):
        fitted(**{key: changes[key]})


@pytest.mark.sweep
def test_the_intervals_hold_the_truth_95_times_in_100():
    truth = {"alpha": 0.6, "k": 2}
    fits = [
        fitted(start=truth, data=noisy(exact(TIMES, **truth), 0.02, seed), stepping=kf.Adaptive(2, rtol=1e-4))
        for seed in range(100)
    ]
    held = {name: sum(fit.intervals[name][0] < truth[name] < fit.intervals[name][1] for fit in fits) for name in truth}
    print(held)
    assert all(90 <= count <= 99 for count in held.values())  # 98% of the binomial distribution


def test_a_repeated_run_on_an_interval_is_solved_as_one_band():
    V, x = space(40, degree=2)
    inlet = kf.Robin(2, lambda t: 1 - ufl.exp(-8 * t), lambda p: p[0] == 0)
    problem = kf.Problem(V, 0.7, diffusion=0.05, velocity=[1 + x[0]], reaction=lambda u, t: -(u**2), bcs=[inlet])
    planned = plan(problem, kf.Adaptive(2, rtol=1e-6), time_error=False)
    with started(planned) as run:
        first, schedule = run.finished(), run.schedule()
    with started(replace(planned, schedule=schedule)) as run:
        again = run.finished()
    np.testing.assert_allclose(again.norm, first.norm, atol=1e-6)
    assert again.stats.linear_solves < 5 < first.stats.linear_solves or V.mesh.comm.size > 1
