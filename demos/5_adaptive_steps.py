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
    fem.functionspace(line, ("Lagrange", 3)),
    alpha=0.5,
    source=lambda t: ufl.conditional(ufl.lt(t, 1), ufl.pi**2, 0) * ufl.sin(ufl.pi * x),
)


def error(result):
    t = result.times
    exact = erfcx(np.pi**2 * np.sqrt(np.maximum(t - 1, 0))) - erfcx(np.pi**2 * np.sqrt(t))
    return np.abs(result.probes[:, 0] - exact)


# %% [markdown]
# The switch is read off the formula. One that cannot be is found by rejecting steps, or is declared in `breaks`.

# %%
adaptive = kf.solve(problem, kf.Adaptive(T=30, tol=1e-4), probes=[0.5])
graded = kf.solve(problem, kf.graded_times(30, 10 * adaptive.stats.steps, 3), scheme="alikhanov", probes=[0.5])

# %%
if line.comm.rank == 0:
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(7, 7), sharex=True, layout="constrained")
    top.plot(adaptive.times[1:], adaptive.probes[1:], ".-")
    for name, result in (("adaptive", adaptive), ("graded", graded)):
        middle.loglog(result.times[1:], np.diff(result.times), label=f"{name}, {result.stats.steps} steps")
        bottom.loglog(result.times[1:], error(result)[1:], label=name)
    bottom.axhline(1e-4, color="grey", linestyle=":", label="tol")
    top.set(ylabel="$u(0.5, t)$")
    middle.set(ylabel="step")
    bottom.set(xlabel="$t$", ylabel="error at $x$ = 0.5", xlim=(1e-6, 30), ylim=(1e-9, 1))
    middle.legend()
    bottom.legend(ncols=3, loc="upper left")
    figure.savefig("adaptive_steps.png")
    print(f"largest error of the adaptive run: {error(adaptive).max():.2e}")
    plt.show()
