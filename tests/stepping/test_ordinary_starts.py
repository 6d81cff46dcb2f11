"""Sudden walls and loads, with reactions that have a pole or a root nearby."""

import numpy as np
import pytest
import ufl
from cases import WORLD, bump, space
from dolfinx import fem, mesh

import kirchfrac as kf

sweep = pytest.mark.sweep
WALL = [kf.Dirichlet(1, lambda x: x[0] == 0)]


def form(V, storage, reaction, bcs):
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ((kf.Dt(storage(u)) - reaction(u, 0)) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return kf.FormProblem(F, u, bcs)


@pytest.mark.slow
@pytest.mark.parametrize("is_form", [False, pytest.param(True, marks=sweep)])
@pytest.mark.parametrize(
    ("reaction", "expected", "degree"),
    [
        (lambda u, t: -10 * u / (u + 0.1), 0.29749, 1),
        (lambda u, t: -4 * u**1.5, 0.66377, 1),
        pytest.param(lambda u, t: -4 * u**1.5, 0.66377, 2, marks=sweep),
        pytest.param(lambda u, t: -4 * ufl.sqrt(ufl.max_value(u, 0)), 0.54298, 1, marks=sweep),
    ],
    ids=["saturating", "power", "power on quadratic cells", "root"],
)
@pytest.mark.filterwarnings("ignore:initial differs")
def test_a_sudden_wall(reaction, expected, degree, is_form):
    """The expected values are free of error in space."""
    V, _ = space(64 // degree, degree=degree)
    problem = form(V, lambda u: u, reaction, WALL) if is_form else kf.Problem(V, 1, reaction=reaction, bcs=WALL)
    assert kf.solve(problem, T=0.5, probes=[0.25]).probes[-1, 0] == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [90, *(pytest.param(each, marks=sweep) for each in (48, 100, 128, 200))])
@pytest.mark.filterwarnings("ignore:initial differs")
def test_a_root_is_no_trouble_where_u_is_tiny_ahead_of_the_front(cells):
    """Its slope there makes the rows of the matrix differ by dozens of decades."""
    problem = kf.Problem(space(cells)[0], 1, reaction=lambda u, t: -4 * ufl.sqrt(ufl.max_value(u, 0)), bcs=WALL)
    result = kf.solve(problem, T=0.5, probes=[0.25])
    assert result.probes[-1, 0] == pytest.approx(0.54298, abs=2e-4)
    assert result.stats.rejected_steps < 5


@sweep
def test_a_storage_with_an_infinite_slope():
    wall = [kf.Dirichlet(lambda t: 1 - ufl.exp(-10 * t), lambda x: x[0] == 0)]
    problem = form(space(32)[0], lambda c: c + c**0.7, lambda u, t: 0, wall)
    result = kf.solve(problem, kf.Adaptive(0.3, rtol=1e-3), probes=[0.5], time_error=False)
    assert result.probes[-1, 0] == pytest.approx(0.2244, abs=1e-3)


def test_a_root_ends_in_extinction():
    V, x = space(16)
    problem = kf.Problem(V, 1, initial=bump(x), reaction=lambda u, t: -5 * ufl.sqrt(u))
    result = kf.solve(problem, kf.Adaptive(0.5, rtol=1e-3))
    assert result.norm[-1] < 1e-3 < 0.05 < np.interp(0.1, result.times, result.norm)


def test_a_root_of_what_is_truly_negative_is_refused():
    problem = kf.Problem(space(4)[0], 1, initial=1, source=-2, reaction=lambda u, t: -ufl.sqrt(u), bcs=[])
    with pytest.raises(kf.SolveError, match=r"The base of a root.*max_value") as caught:
        kf.solve(problem, np.linspace(0, 2, 41))
    assert "blows up" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_step_starts_within_its_bounds_and_with_its_content(degree):
    V, x = space(10, 10, degree=degree)
    patch = ufl.conditional(ufl.And(x[0] < 0.5, x[1] < 0.3), 300, 280)
    problem = kf.Problem(V, 1, initial=patch, reaction=lambda u, t: -(u**2), bcs=[])
    start = next(kf.steps(problem, np.arange(2))).u
    assert start.x.array.min() >= 280 and start.x.array.max() <= 300
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(start * ufl.dx))) == pytest.approx(283, rel=1e-10)


@sweep
def test_a_neo_hookean_square_is_stretched_at_once():
    V = fem.functionspace(mesh.create_unit_square(WORLD, 8, 8), ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    deformation = ufl.Identity(2) + ufl.grad(u)
    inverse = ufl.inv(deformation).T
    stress = deformation - inverse + 10 * ufl.ln(ufl.det(deformation)) * inverse
    stress += kf.Hereditary(ufl.sym(ufl.grad(u)), kf.Prony([1], [0.1]))
    bcs = [kf.Dirichlet(0, lambda x, i=i: x[i] == 0, field=i) for i in (0, 1)]
    bcs.append(kf.Dirichlet(0.1, lambda x: x[0] == 1, field=0))
    problem = kf.FormProblem(ufl.inner(stress, ufl.grad(v)) * ufl.dx, u, bcs)
    assert kf.solve(problem, T=3, probes=[(1, 1)]).probes[-1, 0, 1] == pytest.approx(-0.0772973, abs=1e-6)
