"""Equations that kink, jump or peak at a value which u passes between the stages of a step."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import space
from dolfinx import fem
from sampling import share_of
from scipy.integrate import quad, solve_ivp
from scipy.special import erfcx
from ufl import dot, ds, dx, grad

import kirchfrac as kf

POINT, _ = space(4)  # with no walls and uniform data, it holds an ordinary equation
LEVELS = np.linspace(0.55, 0.8, 5).tolist()
ALLOWED = {"radau": 3, "alikhanov": 10, "l1": 10}

# Each as UFL and as NumPy, of how far u is past the level.
RATES = {
    "kink": (lambda d: 1 - 3 * abs(d),) * 2,
    "cap": (lambda d: 1 - 8 * ufl.max_value(d, 0), lambda d: 1 - 8 * np.maximum(d, 0)),
    "jump": (lambda d: ufl.conditional(d < 0, 1, 0.3), lambda d: np.where(d < 0, 1, 0.3)),
    "window": (
        lambda d: ufl.conditional(d > 0, 1, 0) * ufl.conditional(d < 0.004, -0.5, 0) + 1,
        lambda d: 1 - 0.5 * (d > 0) * (d < 0.004),
    ),
    "product": (lambda d: 1 + ufl.exp(-1e6 * d * d), lambda d: 1 + np.exp(-1e6 * d * d)),
    "power": (lambda d: 1 + ((1 - d**2) ** 60) ** 60,) * 2,
    "peak": (lambda d: 1 + ufl.exp(-((300 * d) ** 2)), lambda d: 1 + np.exp(-((300 * d) ** 2))),
}


def truth(rate, start, T=1.0):
    return solve_ivp(rate, [0, T], start, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True, max_step=T / 1000).sol


def ratio(problem, exact, rtol, scheme="radau", T=1.0, at=0.5):
    """The largest error against the tolerance."""
    result = kf.solve(problem, kf.Adaptive(T, rtol=rtol), probes=[at], scheme=scheme)
    expected = exact(result.times)
    return np.abs(result.probes[:, 0] - expected).max() / np.abs(expected).max() / rtol


def as_reaction(rate, level):
    return kf.Problem(POINT, 1, initial=0.5, bcs=[], reaction=lambda u: rate(u - level))


def as_form(rate, level):
    u, v = fem.Function(POINT), ufl.TestFunction(POINT)
    u.x.array[:] = 0.5
    return kf.FormProblem(((kf.Dt(u, 1) - rate(u - level)) * v + dot(grad(u), grad(v))) * dx(degree=2), u)


def worst_ratio(make, name, levels, rtol, scheme):
    (in_ufl, in_numpy), level, found = RATES[name], fem.Constant(POINT.mesh, 0.0), []
    for level.value in levels:
        exact = truth(lambda t, u: in_numpy(u - level.value), [0.5])
        found.append(ratio(make(in_ufl, level), lambda t, exact=exact: exact(t)[0], rtol, scheme))
    return max(found)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("make", [as_reaction, as_form])
@pytest.mark.parametrize("name", ["kink", "peak"])
def test_a_rate_that_bends(make, name):
    assert worst_ratio(make, name, LEVELS[2:4], 1e-6, "radau") < 3


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("make", "scheme", "rtol"),
    [
        *((make, "radau", rtol) for make in (as_reaction, as_form) for rtol in (1e-3, 1e-7)),
        (as_reaction, "alikhanov", 1e-4),
        (as_form, "l1", 1e-3),
    ],
)
@pytest.mark.parametrize("name", RATES)
def test_wherever_the_bend_lies(name, make, scheme, rtol):
    levels = share_of(LEVELS, list(RATES).index(name) + (make is as_form))
    assert worst_ratio(make, name, levels, rtol, scheme) < ALLOWED[scheme]


@pytest.mark.parametrize(
    ("scheme", "rtol"), [("radau", 1e-6), pytest.param("alikhanov", 1e-5, marks=pytest.mark.sweep)]
)
@pytest.mark.parametrize(
    "M",
    [lambda d: 1 + 3 * abs(d), lambda d: 1 if d < 0 else 0.5, lambda d: 1 - np.exp(-((100 * d) ** 2)) / 2],
    ids=["kink", "jump", "dip"],
)
def test_a_kirchhoff_coefficient_that_bends(M, scheme, rtol):
    """Two cells leave one unknown."""
    for level in (0.2, 0.35, 0.5):
        problem = kf.Problem(space(2)[0], 1, source=5, kirchhoff=lambda s, level=level: M(s - level))
        exact = truth(lambda t, u, level=level: 7.5 - 12 * M(4 * u[0] ** 2 - level) * u, [0.0], 0.3)
        assert ratio(problem, lambda t, exact=exact: exact(t)[0], rtol, scheme, T=0.3) < ALLOWED[scheme]


@pytest.mark.parallel
def test_a_level_that_u_only_grazes():
    """Without the switch u would be 1 / 2 + sin(3 t) / 3, and above the level for a time of 0.005."""
    level = 5 / 6 - 1e-5
    problem = kf.Problem(
        POINT, 1, initial=0.5, bcs=[], reaction=lambda u, t: ufl.cos(3 * t) + ufl.conditional(u > level, 0.05, 0)
    )
    exact = truth(lambda t, u: np.cos(3 * t) + 0.05 * (u > level), [0.5])
    assert ratio(problem, lambda t: exact(t)[0], 1e-7) < 3


@pytest.mark.slow
@pytest.mark.parallel
def test_a_latent_heat_is_not_stepped_over():
    """In SI units, for a day. The heat that has come in tells the temperature."""
    u, v, day = fem.Function(POINT), ufl.TestFunction(POINT), 86400.0
    u.x.array[:] = 260.0
    capacity = 2e6 * (1 + 5 / (1e-2 * np.sqrt(np.pi)) * ufl.exp(-(((u - 273.15) / 1e-2) ** 2)))
    F = ((capacity * kf.Dt(u, 1) - 2e6 * 30 / day) * v + 1e6 * dot(grad(u), grad(v))) * dx(degree=2)
    found = kf.solve(kf.FormProblem(F, u), kf.Adaptive(day, tol=1e-6)).u.x.array
    # At the peak the capacity is 283 times as large, and an error in u grows by that factor on the way out.
    np.testing.assert_allclose(found, 260 + 30 - 5, atol=3 * 283 * 1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("where", ["facets", "gradient", "derivative", "quadrature"])
def test_other_places_for_a_kink(where):
    """Each leaves the equation of the "cap" for u at x = 1."""
    V, (x,) = space(4)
    u, v, level = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    u.x.array[:], rate = 0.5, RATES["cap"][0]
    smoothing = dot(grad(u), grad(v)) * dx
    if where == "facets":
        F = (kf.Dt(u, 1) - rate(u - level)) * v * ds + smoothing
    elif where == "gradient":
        u.interpolate(lambda p: p[0] / 2)
        F = (kf.Dt(u, 1).dx(0) - rate(u.dx(0) - level)) * v.dx(0) * dx + u * v * (1 - x) * ds
    elif where == "derivative":
        F = (ufl.max_value(kf.Dt(u, 1), -5) - rate(u - level)) * v * dx(degree=2) + smoothing
    else:
        zero = fem.Function(fem.functionspace(V.mesh, basix.ufl.quadrature_element("interval", degree=2)))
        F = (kf.Dt(u, 1) - rate(u - level + zero)) * v * dx(degree=2) + smoothing
    for level.value in LEVELS[1:4]:
        exact = truth(lambda t, y: RATES["cap"][1](y - level.value), [0.5])
        assert ratio(kf.FormProblem(F, u), lambda t, exact=exact: exact(t)[0], 1e-7, at=1.0) < 3


@pytest.mark.slow
@pytest.mark.parallel
def test_a_kink_in_one_field_of_two_that_is_passed_again_and_again():
    """A mass between two unlike springs."""
    element = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(POINT.mesh, basix.ufl.mixed_element([element, element]))
    w, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    w.sub(0).interpolate(lambda p: np.ones(p.shape[1]))
    y, z = ufl.split(w)
    F = ((kf.Dt(y, 1) - z) * v + (kf.Dt(z, 1) + y + z / 10 + 3 * ufl.max_value(y, 0)) * q) * dx(degree=2)
    exact = truth(lambda t, y: [y[1], -y[0] - y[1] / 10 - 3 * max(y[0], 0)], [1.0, 0.0], 20.0)
    found = kf.solve(kf.FormProblem(F, w), kf.Adaptive(20, tol=1e-6)).u.sub(0).collapse().x.array
    np.testing.assert_allclose(found, exact(20.0)[0], atol=3e-6, rtol=0)


@pytest.mark.sweep
@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_kink_at_the_order_one_half(rtol):
    """u is 2 sqrt(t / pi) up to the level. Beyond, the equation is linear, and its relaxation is erfcx."""

    @np.vectorize
    def exact(t):
        since = min(np.pi * level.value**2 / 4, t)
        lost = quad(lambda s: (1 - erfcx(8 * np.sqrt(t - s))) / np.sqrt(np.pi * s), since, t, epsabs=1e-11)[0]
        return 2 * np.sqrt(t / np.pi) - lost

    level = fem.Constant(POINT.mesh, 0.0)
    for level.value in LEVELS:
        problem = kf.Problem(POINT, 0.5, bcs=[], reaction=lambda u: RATES["cap"][0](u - level))
        assert ratio(problem, exact, rtol) < 3


@pytest.mark.slow
@pytest.mark.parallel
def test_a_kink_on_the_facets_does_not_hide_a_peak_in_the_cells():
    def with_a_wall(rate, level):
        problem = as_form(rate, level)
        never_open = ufl.max_value(problem.u - 9, 0) * ufl.TestFunction(POINT) * ds
        return kf.FormProblem(problem.F + never_open, problem.u)

    assert worst_ratio(with_a_wall, "product", LEVELS, 1e-6, "radau") < 3
