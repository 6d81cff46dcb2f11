# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Caputo derivative in your own FEniCSx form
#
# A round drop shrinks under the Allen-Cahn equation $D_t^\alpha u = \varepsilon^2 \Delta u + u - u^3$.
# Does it shrink more slowly when $\alpha$ is below 1?
# This is an ordinary UFL residual, with `kf.Dt` where the time derivative stands. The steps are chosen for you.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import kirchfrac as kf

square = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
V = fem.functionspace(square, ("Lagrange", 1))
epsilon, radius, times = 0.04, 0.35, np.linspace(0, 25, 51)

u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.tanh((radius - np.hypot(x[0] - 0.5, x[1] - 0.5)) / (np.sqrt(2) * epsilon)))


def drop_areas(alpha):
    F = ((kf.Dt(u, alpha) + u**3 - u) * v + epsilon**2 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    result = kf.solve(kf.FormProblem(F, u), kf.Adaptive(times[-1], rtol=1e-3), snapshots=times)
    areas = (fem.assemble_scalar(fem.form((1 + drop) / 2 * ufl.dx)) for drop in result.snapshots.values())
    return np.array([square.comm.allreduce(area) for area in areas])


areas = {alpha: drop_areas(alpha) for alpha in (1.0, 0.8, 0.5)}

# %% [markdown]
# With $\alpha = 1$ the area falls at the steady rate $2\pi\varepsilon^2$ of motion by curvature.
# With $\alpha < 1$ the drop is held back by its past.

# %%
if square.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for alpha, curve in areas.items():
        axes.plot(times, curve, label=rf"$\alpha$ = {alpha:g}")
    axes.plot(times, areas[1.0][0] - 2 * np.pi * epsilon**2 * times, "k:", label="motion by curvature")
    axes.set(xlabel="$t$", ylabel="area of the drop")
    axes.legend()
    figure.savefig("caputo_in_your_own_form.png")
    slope = np.polyfit(times, areas[1.0], 1)[0]
    print(f"rate of shrinking for alpha = 1, over that of the theory: {-slope / (2 * np.pi * epsilon**2):.3f}")
    plt.show()
