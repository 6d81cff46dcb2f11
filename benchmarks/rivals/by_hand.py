"""The paper's scheme as one would write it by hand in FEniCSx, with no help from kirchfrac."""

import math
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from benchmarks.jobs.equations import Equation, initial

SOLVERS: dict[str, dict[str, object]] = {
    "MUMPS Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_rtol": 1e-10,
        "ksp_initial_guess_nonzero": True,
    },
}


class Baseline:
    """Serial, and for a kernel that is free of x.

    Attributes:
        U: u at each time. A step reads the rows before its own.
        compiling: The seconds that it took.
    """

    def __init__(self, V: fem.FunctionSpace, equation: Equation, times: np.ndarray, solver: str) -> None:
        domain, self._equation, self._times = V.mesh, equation, times
        walls = fem.locate_dofs_topological(V, domain.topology.dim - 1, mesh.exterior_facet_indices(domain.topology))
        x, w, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
        self._u, self._past, self._memory, self._guess = u, past, memory, guess = [fem.Function(V) for _ in range(4)]
        self._t, self._k, self._m = t, k, m = [fem.Constant(domain, 0.0) for _ in range(3)]

        def energy(a: ufl.core.expr.Expr, b: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return ufl.dot(ufl.grad(a), ufl.grad(b))

        def linear_problem(a: ufl.Form, L: ufl.Form, name: str) -> LinearProblem:
            options = {"ksp_error_if_not_converged": True, "ksp_initial_guess_nonzero": False} | SOLVERS[solver]
            bcs = [fem.dirichletbc(0.0, walls, V)]
            return LinearProblem(a, L, u=u, bcs=bcs, petsc_options=options, petsc_options_prefix=name)

        start = time.perf_counter()
        ritz = linear_problem(energy(w, v) * ufl.dx, energy(initial(x), v) * ufl.dx(degree=6), "ritz_")
        load = equation.source(x, t) * v * ufl.dx(degree=4) + (past * v + energy(memory, v)) * ufl.dx
        self._step = linear_problem((k * w * v + m * energy(w, v)) * ufl.dx, load, "step_")
        self._gradient_squared = fem.form(energy(guess, guess) * ufl.dx)
        self.compiling = time.perf_counter() - start
        self.U = np.empty((len(times), len(u.x.array)))
        self.U[0] = ritz.solve().x.array

    def _coefficient(self, values: np.ndarray) -> float:
        self._guess.x.array[:] = values
        kirchhoff = self._equation.kirchhoff
        return kirchhoff(fem.assemble_scalar(self._gradient_squared)) if kirchhoff else 1.0

    def step(self, n: int) -> None:
        times, U, alpha, b2 = self._times, self.U, self._equation.alpha, self._equation.b2
        tau, beta, lags = np.diff(times[: n + 1]), 1 - alpha, times[n] - times[: n - 1]
        l1 = np.append(-(lags**beta) * np.expm1(beta * np.log1p(-tau[: n - 1] / lags)), tau[n - 1] ** beta)
        l1 /= tau * math.gamma(2 - alpha)
        rule = np.zeros(n)
        if n > 1:
            rule[1:-1] += tau[1 : n - 1] / 2
            rule[2:] += tau[1 : n - 1] / 2
            rule[1] += tau[0]
            rule[-1] += tau[n - 1]
        kernel = b2(None, times[n], times[: n + 1]) if b2 else np.zeros(n + 1)
        self._past.x.array[:], self._memory.x.array[:] = np.array([np.diff(l1, prepend=0), rule * kernel[:n]]) @ U[:n]
        self._t.value, self._k.value = times[n], l1[-1]
        self._u.x.array[:] = self._step.x.array[:] = U[n - 1]  # the solver starts from it
        if n == 1:  # the first step is so short that fixed-point iteration converges at once
            for _ in range(6):
                self._m.value = self._coefficient(self._u.x.array) - tau[0] * kernel[1]
                self._step.solve()
        else:
            self._m.value = self._coefficient(U[n - 1] + tau[n - 1] / tau[n - 2] * (U[n - 1] - U[n - 2]))
            self._step.solve()
        U[n] = self._u.x.array
