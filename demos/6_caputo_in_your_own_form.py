# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Caputo derivative in your own FEniCSx code
#
# A round drop shrinks under the Allen-Cahn equation $D_t^\alpha u = \varepsilon^2 \Delta u + u - u^3$.
# This is an ordinary FEniCSx script; only the three marked lines differ from one with backward Euler.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import kirchfrac as kf

square = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
V = fem.functionspace(square, ("Lagrange", 1))
epsilon, radius, times = 0.04, 0.35, kf.graded_times(25.0, 60, 1.5)


def drop_areas(alpha):
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.tanh((radius - np.hypot(x[0] - 0.5, x[1] - 0.5)) / (np.sqrt(2) * epsilon)))

    D = kf.CaputoDerivative(u, alpha, times)  # in place of u_old and dt
    rate = D(u)  # in place of (u - u_old) / dt
    F = ((rate + u**3 - u) * v + epsilon**2 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8, "snes_error_if_not_converged": True}
    problem = NonlinearProblem(F, u, petsc_options=options, petsc_options_prefix="drop_")

    area, areas = fem.form((1 + u) / 2 * ufl.dx), []
    for _ in times[1:]:
        problem.solve()
        D.accept()  # in place of u_old.x.array[:] = u.x.array
        areas.append(square.comm.allreduce(fem.assemble_scalar(area)))
    return np.array(areas)


areas = {alpha: drop_areas(alpha) for alpha in (1.0, 0.8, 0.5)}

# %% [markdown]
# With $\alpha = 1$ the area falls at the steady rate $2\pi\varepsilon^2$ of motion by curvature.
# With $\alpha < 1$ the drop is held back by its past.

# %%
if square.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for alpha, curve in areas.items():
        axes.plot(times[1:], curve, label=rf"$\alpha$ = {alpha:g}")
    axes.plot(times, areas[1.0][0] - 2 * np.pi * epsilon**2 * times, "k:", label="motion by curvature")
    axes.set(xlabel="$t$", ylabel="area of the drop")
    axes.legend()
    figure.savefig("caputo_in_your_own_form.png")
    slope = np.polyfit(times[1:], areas[1.0], 1)[0]
    print(f"rate of shrinking for alpha = 1, over that of the theory: {-slope / (2 * np.pi * epsilon**2):.3f}")
    plt.show()
