"""Fisher's equation by L1 and DOLFINx's `NonlinearProblem`, as one would write it by hand."""

import math
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from benchmarks.jobs.equations import EQUATIONS, initial, space
from benchmarks.records import Case

SOLVERS: dict[str, dict[str, object]] = {
    "MUMPS Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-5},
}


def solve(case: Case, times: np.ndarray, solver: str) -> tuple[np.ndarray, list[float]]:
    """u at the last time, and the seconds of each step's solve. The sum over the history is not timed."""
    V, equation = space(case.cells, case.dimension), EQUATIONS[case.equation]
    domain, beta = V.mesh, 1 - equation.alpha
    walls = fem.locate_dofs_topological(V, domain.topology.dim - 1, mesh.exterior_facet_indices(domain.topology))
    x, v, u, past = ufl.SpatialCoordinate(domain), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    t, k = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    force = equation.source(x, t) + equation.terms()["reaction"](u, t)
    F = (k * u + past - force) * v * ufl.dx(degree=4) + ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    options = {"snes_rtol": 1e-4, "snes_atol": 0, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    bcs = [fem.dirichletbc(0.0, walls, V)]
    step = NonlinearProblem(F, u, bcs=bcs, petsc_options=options | SOLVERS[solver], petsc_options_prefix="fisher_")
    u.interpolate(fem.Expression(initial(x), V.element.interpolation_points))

    increments, seconds = np.empty((len(times) - 1, len(u.x.array))), []
    for n in range(1, len(times)):
        weights = -np.diff((times[n] - times[: n + 1]) ** beta) / np.diff(times[: n + 1]) / math.gamma(1 + beta)
        before, t.value, k.value = u.x.array.copy(), times[n], weights[-1]
        past.x.array[:] = weights[:-1] @ increments[: n - 1] - weights[-1] * before
        start = time.perf_counter()
        step.solve()
        seconds.append(time.perf_counter() - start)
        increments[n - 1] = u.x.array - before
    return u.x.array.copy(), seconds


def seconds_of_a_step(case: Case, N: int, solver: str, samples: int) -> float:
    """Of the mean length of N, once the steep start has passed."""
    return float(np.median(solve(case, case.T / N * np.arange(2 * samples + 1), solver)[1][samples:]))
