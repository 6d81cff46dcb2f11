"""The estimated error of the mesh for a `Problem`, against exact solutions."""

import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, affine, relaxation, space
from dolfinx import fem, mesh
from laplace import talbot
from mesh_errors import l_shape, root_mean_square, true_errors

import kirchfrac as kf
from kirchfrac.assembly.probes import Probes
from kirchfrac.stepping.run import plan, started

TIMES = np.array([0.0, 0.01, 0.3, 1.0])


def at(result, times):
    return np.searchsorted(result.times, times)


def decaying_mode(alpha=0.5, cells=12, degree=1):
    """Return a problem whose solution is the amplitude times sin(pi x), and that amplitude."""
    V, (x,) = space(cells, degree=degree)
    problem = kf.Problem(V, alpha, initial=ufl.sin(np.pi * x), diffusion=0.2)
    return problem, lambda t: relaxation(alpha, 0.2 * np.pi**2, t)


@pytest.mark.parallel
def test_it_is_the_true_error_of_u_and_of_each_probe_flux_and_content():
    problem, amplitude = decaying_mode()
    (x,) = ufl.SpatialCoordinate(problem.V.mesh)
    points = np.array([0.3, 0.55])
    parts = {"boundaries": {"left": lambda x: x[0] < 1e-9}, "regions": {"half": lambda x: x[0] < 0.5}}
    result = kf.solve(problem, T=1.0, snapshots=TIMES, probes=points, mesh_error=True, **parts)
    rows, heights, found = at(result, TIMES), amplitude(TIMES), result.mesh_error_in

    truth = true_errors(result, lambda t: float(amplitude(np.array([t]))[0]) * ufl.sin(np.pi * x))
    assert result.mesh_error.shape == result.times.shape
    assert result.mesh_error[rows] == pytest.approx(truth, rel=0.05)
    assert found.probes.shape == result.probes.shape
    at_probes = abs(result.probes[rows] - np.outer(heights, np.sin(np.pi * points)))
    assert found.probes[rows] == pytest.approx(at_probes, rel=0.1)
    assert found.contents["half"][rows] == pytest.approx(abs(result.contents["half"][rows] - heights / np.pi), rel=0.05)
    of_the_flux = abs(result.fluxes["left"][rows] + 0.2 * np.pi * heights)
    assert found.fluxes["left"][rows] == pytest.approx(of_the_flux, rel=0.1)
    assert f"mesh error {result.mesh_error.max():.1e}" in repr(result)
    assert repr(found) == "<MeshErrorIn 2 probes; fluxes of left; contents of half; cells>"


@pytest.mark.parallel
def test_it_leaves_the_answer_as_it_is_and_steps_yields_the_same_figure():
    problem, _ = decaying_mode()
    times = kf.Adaptive(1.0, rtol=1e-3, output_times=[0.3])
    plain, result = (kf.solve(problem, times, probes=[0.3], mesh_error=choice) for choice in (False, True))
    assert plain.mesh_error is None and plain.mesh_error_in is None
    assert np.array_equal(result.probes, plain.probes)
    assert np.array_equal(result.time_error, plain.time_error)
    yielded = {step.t: step.mesh_error for step in kf.steps(problem, times, mesh_error=True)}
    assert 0.3 in yielded
    assert list(yielded.values()) == pytest.approx(result.mesh_error[at(result, list(yielded))])
    assert {step.mesh_error for step in kf.steps(problem, TIMES)} == {None}


@pytest.mark.parametrize("scheme", ["l1", "alikhanov", "l1-linearized"])
def test_the_error_in_time_cancels_on_a_grid_where_it_is_far_larger(scheme):
    problem, amplitude = decaying_mode(cells=64)
    (x,) = ufl.SpatialCoordinate(problem.V.mesh)
    result = kf.solve(problem, np.linspace(0, 1, 9), scheme=scheme, mesh_error=True, time_error=True)
    accurate = kf.solve(problem, kf.Adaptive(1.0, rtol=1e-7), snapshots=[1.0], time_error=False)
    truth = true_errors(accurate, lambda t: float(amplitude(np.array([t]))[0]) * ufl.sin(np.pi * x))
    assert result.time_error[-1] > 10 * truth[0]
    assert result.mesh_error[-1] == pytest.approx(truth[0], rel=0.1)


@pytest.mark.slow
@pytest.mark.parallel
def test_on_an_l_shape_it_is_near_the_truth_and_the_cells_peak_at_the_corner():
    V, harmonic = l_shape(16)
    problem = kf.Problem(V, 1, source=harmonic, bcs=[kf.Dirichlet(lambda t: t * harmonic)])
    result = kf.solve(problem, np.array([0.0, 0.5, 1.0]), snapshots=[0.5, 1.0], mesh_error=True)
    assert result.mesh_error[1:] == pytest.approx(true_errors(result, lambda t: t * harmonic), rel=0.25)

    cells = result.mesh_error_in.cells
    assert cells.name == "mesh_error"
    distances = np.linalg.norm(cells.function_space.tabulate_dof_coordinates(), axis=1)
    near, far = (
        WORLD.allreduce(cells.x.array[is_chosen].max(initial=0), MPI.MAX)
        for is_chosen in (distances < 1 / 8, distances > 1 / 2)
    )
    assert near > 10 * far > 0
    assert kf.plot(cells).figure is not None


@pytest.mark.parallel
@pytest.mark.parametrize("times", [kf.Adaptive(1.0, rtol=1e-6), np.linspace(0, 1, 9)], ids=["adaptive", "grid"])
@pytest.mark.parametrize("stop", [0, 5])
def test_a_restored_run_catches_up(times, stop):
    problem, _ = decaying_mode()
    parts = {"boundaries": {"ends": None}, "regions": {"all": None}}
    planned = plan(problem, times, mesh_error=True, time_error=False, **parts)
    probes, ends = Probes(problem.V.mesh, [0.3]), []
    with started(planned, probes) as whole:
        for level in whole:
            ends.append(level.t)
            if level.n == stop:
                state, errors = {key: np.copy(value) for key, value in whole.state().items()}, whole.mesh_error.latest
        cells = whole.mesh_error.cells().x.array
    with started(planned, probes) as resumed:
        resumed.restore(state)
        resumed.catch_up(ends[: stop + 1])
        assert np.hstack(resumed.mesh_error.latest) == pytest.approx(np.hstack(errors), rel=1e-2)
        result = resumed.finished()
    assert result.mesh_error[-1] == pytest.approx(whole.mesh_error.latest.sizes[-1, 0], rel=1e-2)
    assert resumed.mesh_error.largest == pytest.approx(whole.mesh_error.largest, rel=1e-2)
    assert result.mesh_error_in.cells.x.array == pytest.approx(cells, rel=1e-2)


@pytest.mark.slow
def test_what_the_solvers_may_leave_of_a_large_offset_does_not_swamp_it():
    V, (x,) = space(16)
    problem = kf.Problem(V, 0.7, initial=1e5 + ufl.cos(np.pi * x), bcs=[])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.KirchfracWarning)  # the tolerance is as large as the change of u
        result = kf.solve(problem, T=1.0, snapshots=[0.1], mesh_error=True)
    (truth,) = true_errors(result, lambda t: 1e5 + float(relaxation(0.7, np.pi**2, [t])[0]) * ufl.cos(np.pi * x))
    assert result.mesh_error[at(result, 0.1)] < 2 * truth


def is_left(x):
    return x[0] < 1e-12


def sphere():
    V, (r,) = space(12)
    mode = ufl.sin(np.pi * r) / r
    problem = kf.Problem(
        V, 0.6, source=lambda t: (t**0.4 / math.gamma(1.4) + np.pi**2 * t) * mode, coordinates="spherical"
    )
    return problem, mode, r**2


def ring_with_flow():
    V, (x,) = space(24)
    problem = kf.Problem(V, 1, initial=ufl.sin(2 * np.pi * x), velocity=0.75, diffusion=0.05, bcs=[kf.Periodic("x")])
    return problem, np.exp(-0.2 * np.pi**2) * ufl.sin(2 * np.pi * (x - 0.75)), 1


def wave():
    V, (x,) = space(16)
    mode = ufl.sin(np.pi * x)
    problem = kf.Problem(V, 2, initial=mode, initial_rate=lambda x: np.sin(np.pi * x[0]), diffusion=1 / np.pi**2)
    return problem, (np.cos(1) + np.sin(1)) * mode, 1


def walls_and_a_reaction():
    """The solution is t exp(x)."""
    V, (x,) = space(12)
    bcs = [kf.Flux(lambda t: -t, is_left), kf.Robin(2, lambda t: 1.5 * np.e * t, lambda x: ~is_left(x))]
    shape = ufl.exp(x)
    terms = {"source": lambda t: (3 - t) * shape + (t * shape) ** 2, "reaction": lambda u: -(u**2)}
    return kf.Problem(V, 1, capacity=3, bcs=bcs, **terms), shape, 1


def kirchhoff_with_memory():
    """The solution is t sin(pi x)."""
    V, (x,) = space(12)
    mode = ufl.sin(np.pi * x)

    def source(t):
        return (t**0.5 / math.gamma(1.5) + np.pi**2 * (t * affine(np.pi**2 * t**2 / 2) - t**2 / 2)) * mode

    return kf.Problem(V, 0.5, kirchhoff=affine, source=source, memory=kf.Memory(b2=1)), mode, 1


def well():
    """The solution is t times Green's function, whose kink lies inside a cell."""
    V, (x,) = space(16)
    green = ufl.min_value(0.6 * x, 0.4 * (1 - x))
    return kf.Problem(V, 1, source=[green, kf.PointSource(0.4, lambda t: t)]), green, 1


def nanometres():
    V = fem.functionspace(mesh.create_interval(WORLD, 16, [0, 1e-8]), ("Lagrange", 1))
    mode = 1e24 * ufl.sin(np.pi * ufl.SpatialCoordinate(V.mesh)[0] / 1e-8)
    return kf.Problem(V, 1, diffusion=1e-17, initial=mode), np.exp(-0.1 * np.pi**2) * mode, 1


def noisy_table():
    """A table lifts a steady shape as a whole."""
    V, (x,) = space(32)
    table = kf.Table(np.linspace(0, 1, 41), 1 + 0.02 * np.random.default_rng(0).standard_normal(41))
    rise = np.trapezoid(table(np.linspace(0, 1, 41)), dx=1 / 40)
    mode = ufl.cos(np.pi * x)
    return kf.Problem(V, 1, initial=mode, source=lambda t: table(t) + np.pi**2 * mode, bcs=[]), rise + mode, 1


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    "case", [sphere, ring_with_flow, wave, walls_and_a_reaction, kirchhoff_with_memory, well, nanometres, noisy_table]
)
def test_every_kind_of_term(case):
    problem, at_the_end, weight = case()
    result = kf.solve(problem, T=1.0, time_error=False, mesh_error=True)
    truth = root_mean_square(result.u - at_the_end, problem.V.mesh, weight)
    assert result.mesh_error[-1] == pytest.approx(truth, rel=0.25 if case is well else 0.05)


@pytest.mark.parallel
def test_a_sudden_start_warns_only_once():
    V, (x,) = space(32)
    with pytest.warns(kf.KirchfracWarning, match="initial differs") as warned:
        result = kf.solve(kf.Problem(V, 1, initial=1), T=0.1, mesh_error=True)
    assert sum("initial differs" in str(each.message) for each in warned) == 1
    series = sum(4 / (k * np.pi) * np.exp(-0.1 * (k * np.pi) ** 2) * ufl.sin(k * np.pi * x) for k in (1, 3, 5))
    assert result.mesh_error[-1] == pytest.approx(root_mean_square(result.u - series, V.mesh), rel=0.05)


@pytest.mark.slow
@pytest.mark.parallel
def test_it_is_nan_with_a_warning_if_only_the_coarse_mesh_escapes_a_blow_up():
    """Bratu's problem has no steady state above 3.51, but on four linear elements it does."""
    problem = kf.Problem(space(4)[0], 1, reaction=lambda u: 3.6 * ufl.exp(u))
    with pytest.warns(kf.KirchfracWarning, match="mesh_error is NaN from there"):
        result = kf.solve(problem, np.linspace(0, 20, 41), probes=[0.5], mesh_error=True)
    assert np.isfinite(result.probes).all()
    assert result.mesh_error[1] > 0
    assert np.isnan(result.mesh_error[-1]) and np.isnan(result.mesh_error_in.probes[-1]).all()
    assert "mesh error unknown" in repr(result)


def test_the_errors_are_drawn_only_if_they_are_named():
    problem, _ = decaying_mode()
    result = kf.solve(problem, TIMES, time_error=True, mesh_error=True)
    for name in ("time_error", "mesh_error"):
        (line,) = result.plot(name).lines
        assert np.array_equal(line.get_ydata(), getattr(result, name))
    assert "error" not in result.plot().get_ylabel()
    with pytest.raises(kf.InputError, match="not 'mesh_error'"):
        kf.solve(problem, TIMES).plot("mesh_error")


@pytest.mark.sweep
def test_the_example_of_the_readme():
    """It has no known solution, so cubic elements stand for the truth."""
    V, (x, y) = space(48, 48)
    data = {
        "kirchhoff": affine,
        "source": lambda t: 60 * ufl.exp(-150 * ((x - 0.2 - 0.6 * t) ** 2 + (y - 0.5) ** 2)),
        "memory": kf.Memory(b2=lambda t, s: -ufl.exp(s - t)),
    }
    result = kf.solve(kf.Problem(V, 0.5, **data), T=1.0, snapshots=TIMES[1:], mesh_error=True)
    cubic = kf.Problem(fem.functionspace(V.mesh, ("Lagrange", 3)), 0.5, **data)
    reference = kf.solve(cubic, T=1.0, snapshots=TIMES[1:], time_error=False)
    truth = true_errors(result, reference.snapshots.get)
    assert result.mesh_error[at(result, TIMES[1:])] == pytest.approx(truth, rel=0.02)
    assert result.mesh_error.max() > 100 * result.time_error.max()


@pytest.mark.slow
@pytest.mark.parametrize("point", [(0.5, 0.5), (0.52, 0.51)])
def test_a_point_source_in_the_plane(point):
    """The solution is t times the fundamental solution."""
    V, x = space(16, 16)
    shape = -ufl.ln((x[0] - point[0]) ** 2 + (x[1] - point[1]) ** 2) / (4 * np.pi)
    problem = kf.Problem(
        V, 1, source=[shape, kf.PointSource(point, lambda t: t)], bcs=[kf.Dirichlet(lambda t: t * shape)]
    )
    result = kf.solve(problem, T=1.0, time_error=False, mesh_error=True)
    assert result.mesh_error[-1] == pytest.approx(root_mean_square(result.u - shape, V.mesh), rel=0.25)


@pytest.mark.slow
def test_a_wall_that_is_switched_on():
    """The jump leaves a lasting error in the flux, of which the higher degree removes only a part."""
    V, _ = space(16)
    problem = kf.Problem(V, 0.5, bcs=[kf.Dirichlet(1, is_left), kf.Dirichlet(0, lambda x: x[0] > 1 - 1e-12)])
    points = (np.arange(800) + 0.5) / 800
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.KirchfracWarning)  # the initial value differs from the wall's
        result = kf.solve(
            problem, kf.Adaptive(1.0, rtol=1e-7), probes=points, boundaries={"left": is_left}, mesh_error=True
        )
    u = [talbot(lambda z, x=x: np.sinh(z**0.25 * (1 - x)) / np.sinh(z**0.25) / z, np.ones(1))[0] for x in points]
    flux = talbot(lambda z: z**-0.75 / np.tanh(z**0.25), np.ones(1))[0]
    assert result.mesh_error[-1] == pytest.approx(np.sqrt(np.mean((result.probes[-1] - u) ** 2)), rel=0.05)
    in_the_flux = abs(result.fluxes["left"][-1] - flux)
    assert result.mesh_error_in.fluxes["left"][-1] == pytest.approx(in_the_flux, rel=0.5)
