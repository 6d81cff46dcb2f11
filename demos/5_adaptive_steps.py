# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Steps from a tolerance
#
# A heater is on until $t = 1$, and the run goes on to $t = 30$. The solution starts like $\sqrt t$ twice, and no
# graded grid is fine in both places. For $\alpha = 1/2$ the exact solution is known.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx

import kirchfrac as kf

line = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
(x,) = ufl.SpatialCoordinate(line)
problem = kf.Problem(
    fem.functionspace(line, ("Lagrange", 5)),
    alpha=0.5,
    source=lambda t: ufl.conditional(ufl.lt(t, 1), ufl.pi**2, 0) * ufl.sin(ufl.pi * x),
)


def error(result):
    """At the midpoint, where u is largest, against the largest value there."""
    t = result.times
    exact = erfcx(np.pi**2 * np.sqrt(np.maximum(t - 1, 0))) - erfcx(np.pi**2 * np.sqrt(t))
    return np.abs(result.probes[:, 0] - exact) / exact.max()


# %% [markdown]
# Given only `T`, `solve` uses the scheme `"radau"` with `rtol=1e-5`: the error from time stepping stays near that
# fraction of the largest size of $u$. The switch is read off the formula. One that cannot be is found by rejecting
# steps, or is declared in `breaks`.

# %%
default = kf.solve(problem, T=30, probes=[0.5])

# %% [markdown]
# `kf.Adaptive` sets another tolerance. For comparison, a second-order scheme takes 2000 steps of a graded grid.

# %%
loose = kf.solve(problem, kf.Adaptive(T=30, rtol=1e-3), scheme="radau", probes=[0.5])
graded = kf.solve(problem, kf.graded_times(30, 2000, 3), scheme="alikhanov", probes=[0.5])

# %% [markdown]
# With `"radau"`, `result.times` also holds times within the steps, so a few dozen steps draw a smooth curve.

# %%
if line.comm.rank == 0:
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
    top.plot(default.times[1:], default.probes[1:], color="C2")
    runs = {"alikhanov on a graded grid": graded, "radau, rtol = 1e-3": loose, "radau, rtol = 1e-5": default}
    for name, result in runs.items():
        bottom.loglog(result.times[1:], error(result)[1:], linewidth=1, label=f"{name}: {result.stats.steps} steps")
    bottom.hlines([1e-3, 1e-5], 1e-6, 30, colors=["C1", "C2"], linestyles=":")
    top.set(ylabel="$u(0.5, t)$")
    bottom.set(xlabel="$t$", ylabel="relative error at $x$ = 0.5", xlim=(1e-6, 30), ylim=(1e-9, 10))
    bottom.legend(loc="upper left")
    figure.savefig("adaptive_steps.png")
    print(f"largest relative error with rtol = 1e-5: {error(default).max():.2e}")
    plt.show()
