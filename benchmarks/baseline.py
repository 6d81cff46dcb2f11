"""The paper's scheme as one would write it by hand in FEniCSx, with no help from kirchfrac."""

import math
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from benchmarks.problem import ALPHA, initial, kirchhoff, source

SOLVERS = {
    "MUMPS Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_rtol": 1e-10,
        "ksp_initial_guess_nonzero": True,
    },
}


def solve(V: fem.FunctionSpace, times: np.ndarray, solver: str) -> tuple[np.ndarray, float]:
    """u at the last time, and the seconds spent on compiling. Serial."""
    domain = V.mesh
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    walls = fem.locate_dofs_topological(V, domain.topology.dim - 1, mesh.exterior_facet_indices(domain.topology))
    x, w, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
    u, past, memory, guess = (fem.Function(V) for _ in range(4))
    t, k, m = (fem.Constant(domain, 0.0) for _ in range(3))

    def energy(a: ufl.core.expr.Expr, b: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.dot(ufl.grad(a), ufl.grad(b))

    def linear_problem(a: ufl.Form, L: ufl.Form, name: str) -> LinearProblem:
        options = {"ksp_error_if_not_converged": True, "ksp_initial_guess_nonzero": False} | SOLVERS[solver]
        bcs = [fem.dirichletbc(0.0, walls, V)]
        return LinearProblem(a, L, u=u, bcs=bcs, petsc_options=options, petsc_options_prefix=name)

    start = time.perf_counter()
    ritz = linear_problem(energy(w, v) * ufl.dx, energy(initial(x), v) * ufl.dx(degree=6), "ritz_")
    load = source(x, t) * v * ufl.dx(degree=4) + (past * v + energy(memory, v)) * ufl.dx
    step = linear_problem((k * w * v + m * energy(w, v)) * ufl.dx, load, "step_")
    gradient_squared = fem.form(energy(guess, guess) * ufl.dx)
    compiling = time.perf_counter() - start

    def coefficient(values: np.ndarray) -> float:
        guess.x.array[:] = values
        return kirchhoff(fem.assemble_scalar(gradient_squared))

    tau, beta = np.diff(times), 1 - ALPHA
    U = np.empty((len(times), len(u.x.array)))
    U[0] = ritz.solve().x.array
    for n in range(1, len(times)):
        lags = times[n] - times[: n - 1]
        l1 = np.append(-(lags**beta) * np.expm1(beta * np.log1p(-tau[: n - 1] / lags)), tau[n - 1] ** beta)
        l1 /= tau[:n] * math.gamma(2 - ALPHA)
        rule = np.zeros(n)
        if n > 1:
            rule[1:-1] += tau[1 : n - 1] / 2
            rule[2:] += tau[1 : n - 1] / 2
            rule[1] += tau[0]
            rule[-1] += tau[n - 1]
        weights = np.array([np.diff(l1, prepend=0), -rule * np.exp(times[:n] - times[n])])
        past.x.array[:], memory.x.array[:] = weights @ U[:n]
        t.value, k.value = times[n], l1[-1]
        if n == 1:  # the first step is so short that fixed-point iteration converges at once
            for _ in range(3):
                m.value = coefficient(u.x.array) + tau[0]
                step.solve()
        else:
            m.value = coefficient(U[n - 1] + tau[n - 1] / tau[n - 2] * (U[n - 1] - U[n - 2]))
            step.solve()
        U[n] = u.x.array
    return U[-1].copy(), compiling
