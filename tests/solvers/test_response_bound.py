"""The bound on the response to a residual, which spares the solves that would only show it to be small."""

import math

import numpy as np
import pytest
import ufl
from cases import WORLD, space
from dolfinx import fem, mesh

import kirchfrac as kf
from kirchfrac.assembly.assembler import dof_points
from kirchfrac.solvers.preconditioners import MULTIGRID
from kirchfrac.solvers.response_bound import ResponseBound
from kirchfrac.stepping.run import plan, started


@pytest.mark.parallel
@pytest.mark.parametrize("options", [None, MULTIGRID.options], ids=["default", "multigrid"])
def test_it_holds_for_smooth_and_rough_residuals_and_for_a_softer_matrix(options):
    V, x = space(24, 24)
    problem = kf.Problem(V, 1, diffusion=1e-9 * (1 + 99 * x[0]))
    with started(plan(problem, np.arange(2.0), petsc_options=options)) as run:
        linear, pencil = run.stepper.solver.stages.linear, run.equation.pencil
        sizes, points = run.equation.space.sizes, dof_points(V)[: run.equation.assembler.size]
        shapes = [np.sin(k * np.pi * points[:, 0]) * np.sin(k * np.pi * points[:, 1]) for k in (1, 2, 7, 23)]
        shapes.append(np.hypot(*(points[:, :2] - 0.5).T) < 0.01)
        residuals = linear.constraints.free_part(np.array(shapes, dtype=float))
        bound = ResponseBound(linear)
        linear.set_pencil(pencil, 1e-6, 1.0)
        for share in [0.5] * 50 + [1e-3] * 11:  # neither has cost enough yet
            bound.note_solve(share)
        assert bound(linear.terms, residuals) == math.inf
        bound.note_solve(1e-3)
        for k, most in ((1e-6, 30), (1e-8, 3000)):
            linear.set_pencil(pencil, k, 1.0)
            for residual in residuals:
                assert 1 < bound(linear.terms, residual[None]) / sizes(linear.solve(residual))[0] < most
        assert bound([(1.0, pencil.capacity)], residuals) == math.inf


@pytest.mark.slow
@pytest.mark.parallel
def test_a_faint_load_that_bends_a_stretched_beam_is_not_lost():
    """It begins late, and is ten million times weaker than the pull. Yet it bends the beam by many tolerances."""
    domain = mesh.create_box(WORLD, [(0, 0, 0), (20, 1, 1)], (20, 2, 2), mesh.CellType.hexahedron)
    V, t = fem.functionspace(domain, ("Lagrange", 1, (3,))), fem.Constant(domain, 0.0)

    def deflection(pull, rtol):
        u, v = fem.Function(V), ufl.TestFunction(V)
        G, strain = kf.Prony(np.full(4, 0.2), np.logspace(-6, 0, 4), long_term=0.2), ufl.sym(ufl.grad(u))
        stress = 2 * kf.Hereditary(ufl.dev(strain), G) + 2 * ufl.tr(strain) * ufl.Identity(3)
        load = pull * v[0] + 1e-7 * t**6 * v[2]
        F = (ufl.inner(stress, ufl.grad(v)) - load) * ufl.dx
        problem = kf.FormProblem(F, u, [kf.Dirichlet(0, lambda x: x[0] == 0)], t=t)
        result = kf.solve(problem, kf.Adaptive(1, rtol=rtol), probes=[(20, 0.5, 0.5)])
        return result.probes[-1, 0], result.stats

    (stretch, _, bent), stats = deflection(1.0, 1e-6)
    alone = deflection(0.0, 1e-7)[0][2]
    assert 30 < alone / (1e-6 * stretch) < 300
    assert bent == pytest.approx(alone, abs=1e-6 * stretch)
    assert stats.linear_solves < 45
