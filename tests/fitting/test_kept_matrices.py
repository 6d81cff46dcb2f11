"""The trials of a fit share matrices. Each must still give what a run on its own gives."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from cases import space
from dolfinx import fem, mesh

import kirchfrac as kf
from kirchfrac.fitting.inputs import checked_measurements, checked_parameters
from kirchfrac.fitting.objective import Objective
from kirchfrac.stepping.plan import Options

GRID = np.linspace(0, 1, 5)


def plain(V, x):
    return lambda k: kf.Problem(V, 0.5, diffusion=k * (1 + x[0]), velocity=[k], source=1)


def in_a_formula(V, x):
    return lambda k: kf.Problem(V, 0.5, diffusion=1 + k * x[0] ** k, source=1)


def in_a_function(V, x):
    diffusion = fem.Function(V)

    def build(k):
        diffusion.interpolate(lambda p: 1 + k * np.maximum(p[0] - 0.9, 0))  # on one rank only
        return kf.Problem(V, 0.5, diffusion=diffusion, source=1)

    return build


def in_a_constant(V, x):
    rate = fem.Constant(V.mesh, 0.0)

    def build(k):
        rate.value = k
        return kf.Problem(V, 0.5, diffusion=ufl.exp(rate * x[0]), source=1)

    return build


def in_the_mesh(V, x):
    points = V.mesh.geometry.x.copy()

    def build(k):
        V.mesh.geometry.x[:] = k * points
        return kf.Problem(V, 0.5, source=1)

    return build


def in_the_space(V, x):
    return lambda k: kf.Problem(space(round(6 * k))[0], 0.5, source=1)


def in_the_tags(V, x):
    def build(k):
        cells = mesh.locate_entities(V.mesh, 1, lambda p: p[0] < k / 4)
        dx = ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, cells, 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        return kf.FormProblem((kf.Dt(u, 0.5) * v + u.dx(0) * v.dx(0) - v) * ufl.dx + 9 * u * v * dx(1), u)

    return build


def trials(build, values):
    measured = checked_measurements(GRID[1:], np.ones(4), None, 1)
    parameters = checked_parameters({"k": 1}, None)
    with closing(Objective(build, parameters, measured, [0.7], (), GRID, Options())) as objective:
        return [objective.adapt_steps(np.array([k]))[0].result for k in values]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "kind", [plain, in_a_formula, in_a_function, in_a_constant, in_the_mesh, in_the_space, in_the_tags]
)
def test_a_trial_follows_its_parameter_wherever_that_is(kind):
    build, values = kind(*space(12)), [1.0, 2.0, 2.0, 1.0]
    found = [each.probes for each in trials(build, values)]
    alone = [kf.solve(build(k), GRID, probes=[0.7]).probes for k in values]
    np.testing.assert_allclose(found, alone, rtol=1e-8)
    assert not np.allclose(found[0], found[1], rtol=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "counts"), [(plain, [3, 0, 0]), (in_a_function, [3, 1, 0])])
def test_a_trial_assembles_only_the_matrices_that_have_changed(kind, counts):
    assert [each.stats.matrix_assemblies for each in trials(kind(*space(12)), [1.0, 2.0, 2.0])] == counts
