# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A first solve
#
# A spot of heat crosses a square plate that diffuses slowly and remembers its past:
#
# $$D_t^{1/2} u - (1 + \|\nabla u\|^2)\,\Delta u = f + \int_0^t e^{s-t}\,\Delta u(s)\,ds,$$
#
# with $u = 0$ at the start and on the boundary. The data are UFL, as anywhere in FEniCSx.
# Given the final time `T`, the solver chooses its own steps.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import kirchfrac as kf

square = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
x, y = ufl.SpatialCoordinate(square)
problem = kf.Problem(
    fem.functionspace(square, ("Lagrange", 1)),
    alpha=0.5,
    kirchhoff=lambda s: 1 + s,
    source=lambda t: 60 * ufl.exp(-150 * ((x - 0.2 - 0.6 * t) ** 2 + (y - 0.5) ** 2)),
    memory=kf.Memory(b2=lambda t, s: -ufl.exp(s - t)),
)
result = kf.solve(problem, T=1.0, snapshots=[0.1, 0.5, 1.0])

# %% [markdown]
# `kf.evaluate` gives every rank the values at any points, so the same plot works under `mpirun`.

# %%
X, Y = np.meshgrid(np.linspace(0, 1, 97), np.linspace(0, 1, 97))
pictures = {t: kf.evaluate(u, np.c_[X.ravel(), Y.ravel()]).reshape(X.shape) for t, u in result.snapshots.items()}

if square.comm.rank == 0:
    figure, row = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="compressed")
    levels = np.linspace(min(map(np.min, pictures.values())), max(map(np.max, pictures.values())), 25)
    for axes, (t, picture) in zip(row, pictures.items(), strict=True):
        filled = axes.contourf(X, Y, picture, levels, cmap="magma")
        axes.set(title=f"$t$ = {t:g}", xlabel="$x$", aspect="equal")
    row[0].set_ylabel("$y$")
    figure.colorbar(filled, ax=row, label="$u$", ticks=[0, 0.1, 0.2])
    figure.savefig("first_solve.png")
    print(f"hottest point at the end: {pictures[1.0].max():.4f}")
    plt.show()
