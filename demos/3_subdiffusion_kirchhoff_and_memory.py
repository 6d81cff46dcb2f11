# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What the order, M and the memory each do
#
# How does each part of the equation change the way that a bump decays?
# Each run starts from $2\sin\pi x$ on the unit interval, and is watched at the midpoint.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl
from dolfinx import fem, mesh

import kirchfrac as kf

line = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
V = fem.functionspace(line, ("Lagrange", 2))
(x,) = ufl.SpatialCoordinate(line)


def midpoint(alpha, T, **data):
    problem = kf.Problem(V, alpha, initial=2 * ufl.sin(ufl.pi * x), **data)
    result = kf.solve(problem, T=T, probes=[0.5])
    return result.times[1:], result.probes[1:, 0]


# %% [markdown]
# **Subdiffusion** falls faster at first, then far more slowly: like $t^{-\alpha}$, not exponentially.

# %%
by_order = {rf"$\alpha$ = {alpha}": midpoint(alpha, 1 if alpha == 1 else 100) for alpha in (1, 0.8, 0.5, 0.3)}

# %% [markdown]
# **The Kirchhoff coefficient** changes the rate of diffusion while the solution is steep, and fades as it flattens.

# %%
coefficients = {"$M = 1$": None, "$M = 1 + s$": lambda s: 1 + s, "$M = 1 / (1 + s / 10)$": lambda s: 1 / (1 + s / 10)}
by_coefficient = {name: midpoint(0.8, 1, kirchhoff=M) for name, M in coefficients.items()}

# %% [markdown]
# **Memory** with $b_2 < 0$ works with diffusion and can overshoot, as in viscoelasticity.
# With $b_2 > 0$, as in the paper, it works against diffusion.

# %%
memories = {
    "none": None,
    "$b_2 = -8 e^{s-t}$": kf.Memory(b2=lambda t, s: -8 * ufl.exp(s - t)),
    "$b_2 = e^{s-t}$": kf.Memory(b2=lambda t, s: ufl.exp(s - t)),
}
by_memory = {name: midpoint(0.8, 2, memory=memory) for name, memory in memories.items()}

# %%
if line.comm.rank == 0:
    figure, row = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    panels = {"Order": by_order, "Kirchhoff coefficient": by_coefficient, "Memory": by_memory}
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for label, curve in curves.items():
            axes.plot(*curve, label=label)
        axes.set(title=title, xlabel="$t$", ylabel="$u(0.5, t)$")
        axes.legend()
    row[0].set(xscale="log", yscale="log", xlim=(1e-4, 100), ylim=(2e-4, 3))
    figure.savefig("subdiffusion_kirchhoff_and_memory.png")
    print(f"u(0.5, 1) with alpha = 0.8 and M = 1 + s: {by_coefficient['$M = 1 + s$'][1][-1]:.5f}")
    plt.show()
