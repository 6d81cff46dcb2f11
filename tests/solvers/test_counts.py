"""The work that a given accuracy takes, in counts, which unlike times are the same on any machine.

The bounds lie about a fifth above what is needed. Multigrid is asked for, as a large mesh would get it.
"""

import numpy as np
import pytest
import ufl
from cases import affine, bump, distance, space, stirred
from dolfinx import fem

import kirchfrac as kf
from kirchfrac.solvers.preconditioners import MULTIGRID

V, x = space(48, 48)


def counts(problem, T, rtol, *, time_error=False):
    result = kf.solve(problem, kf.Adaptive(T, rtol=rtol), petsc_options=MULTIGRID.options, time_error=time_error)
    stats = result.stats
    return result, stats.steps + stats.rejected_steps, stats


@pytest.mark.slow
@pytest.mark.parametrize(("rtol", "attempts", "loads", "iterations"), [(1e-3, 18, 275, 330), (1e-5, 25, 480, 520)])
def test_a_circling_source(rtol, attempts, loads, iterations):
    problem = stirred(V, x)
    result, tried, stats = counts(problem, 1, rtol)
    assert distance(result.u, kf.solve(problem, kf.Adaptive(1, rtol=rtol / 100), time_error=False).u) < 3 * rtol
    assert tried <= attempts and stats.vector_assemblies <= loads and stats.linear_iterations <= iterations
    assert stats.factorisations <= 10 and stats.matrix_assemblies == 2


def test_measuring_the_error_takes_less_work_than_the_run():
    bare, measured = (counts(stirred(V, x), 1, 1e-3, time_error=choice)[2] for choice in (False, True))
    assert measured.linear_iterations <= 2 * bare.linear_iterations
    assert measured.vector_assemblies <= 1.8 * bare.vector_assemblies
    assert measured.factorisations <= bare.factorisations + 2 and measured.matrix_assemblies == bare.matrix_assemblies


def test_creep_to_a_thousand_relaxation_times():
    _, tried, stats = counts(stirred(V, x, source=10 * bump(x), initial=None), 1000, 1e-3)
    assert tried <= 18 and stats.linear_iterations <= 90 and stats.vector_assemblies <= 3


def test_a_narrow_spot_costs_a_bounded_number_of_iterations_for_each_load():
    def spot(t):
        return 10 * ufl.exp(-2000 * ((x[0] - 0.5 - ufl.cos(6 * t) / 4) ** 2 + (x[1] - 0.5 - ufl.sin(6 * t) / 4) ** 2))

    _, _, stats = counts(kf.Problem(V, 0.5, kirchhoff=affine, source=spot), 1, 1e-4)
    assert stats.linear_iterations <= 2.3 * stats.vector_assemblies


def test_ten_times_as_long_stores_little_more():
    problem = stirred(*space(12, 12))
    (_, few, short), (_, many, long) = (counts(problem, T, 1e-4) for T in (2, 20))
    assert many <= 10 * few and long.stored_vectors <= 1.3 * short.stored_vectors


@pytest.mark.parametrize(("alpha", "loads", "solves", "matrices"), [(0.5, 350, 102, 42), (1, 410, 245, 145)])
def test_a_nonlinear_form_makes_no_more_jacobians_and_solves_than_newton_needs(alpha, loads, solves, matrices):
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda p: np.tanh(18 * (0.35 - np.hypot(p[0] - 0.5, p[1] - 0.5))))
    F = ((kf.Dt(u, alpha) + u**3 - u) * v + 0.04**2 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    stats = kf.solve(kf.FormProblem(F, u), kf.Adaptive(25, rtol=3e-6), time_error=False).stats
    assert stats.vector_assemblies <= loads and stats.linear_solves <= solves
    assert stats.matrix_assemblies <= matrices and stats.factorisations <= 12


def test_the_noise_of_a_table_is_judged_without_a_solve_for_each_step():
    times = np.linspace(0, 1, 301)
    table = kf.Table(times, np.sin(6 * times) + 1e-3 * np.random.default_rng(0).normal(size=len(times)))
    stats = kf.solve(kf.Problem(space(50)[0], 0.5, source=table), T=1, time_error=False).stats
    assert stats.linear_solves < 30 < stats.steps
