# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Creep and recovery with memory
#
# A layer carries a load until $t = 100$. How far does it creep, and how long does it take to relax afterwards?
# Its memory takes away half of its stiffness, over a time of about 10:
#
# $$D_t^{1/2} u - \Delta u = f - \frac{1}{20} \int_0^t e^{(s-t)/10}\,\Delta u(s)\,ds.$$

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import ufl
from dolfinx import fem, mesh

import kirchfrac as kf

line = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
V = fem.functionspace(line, ("Lagrange", 5))
(x,) = ufl.SpatialCoordinate(line)


def load(t):
    return ufl.conditional(t < 100, ufl.pi**2, 0) * ufl.sin(ufl.pi * x)


problem = kf.Problem(V, alpha=0.5, source=load, memory=kf.Memory(b2=lambda t, s: ufl.exp((s - t) / 10) / 20))
result = kf.solve(problem, T=300, probes=[0.5])
no_memory = kf.solve(kf.Problem(V, alpha=0.5, source=load), T=300, probes=[0.5])

# %% [markdown]
# The solution starts like $\sqrt t$ twice, so no graded grid is fine in both places. Given only `T`, `solve` finds
# the switch in the formula and chooses its steps for `rtol=1e-5`. `kf.Adaptive` sets another tolerance.
# For comparison, a second-order scheme takes 2000 steps of a graded grid.

# %%
runs = {
    "alikhanov on a graded grid": kf.solve(problem, kf.graded_times(300, 2000, 3), scheme="alikhanov", probes=[0.5]),
    "rtol = 1e-3": kf.solve(problem, kf.Adaptive(T=300, rtol=1e-3), probes=[0.5]),
    "rtol = 1e-5": result,
}

# %% [markdown]
# The solution keeps the shape $\sin \pi x$, so Laplace inversion gives the true value at the midpoint.


# %%
def transform(s):
    return np.pi**2 / s / (s**0.5 + np.pi**2 * (1 - 0.5 / (1 + 10 * s)))


def creep(t):
    return float(mpmath.invertlaplace(transform, t)) if t > 0 else 0.0


def errors(run):
    """At some 100 times of the run and just after the switch, against the largest value of u."""
    chosen = np.union1d(np.linspace(1, len(run.times) - 1, 100, dtype=int), np.flatnonzero(run.times > 100)[:3])
    exact = np.array([creep(t) - creep(t - 100) for t in run.times[chosen]])
    return run.times[chosen], np.abs(run.probes[chosen, 0] - exact) / exact.max()


found = {name: errors(run) for name, run in runs.items()}

# %% [markdown]
# The memory doubles the creep, and the layer then takes tens of time units to come back.

# %%
figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
result.plot("probes", top, label="with memory", color="C2")
no_memory.plot("probes", top, label="without", color="grey")
for name, run in runs.items():
    bottom.semilogy(*found[name], linewidth=1, label=f"{name}: {run.stats.steps} steps")
bottom.hlines([1e-3, 1e-5], 0, 300, colors=["C1", "C2"], linestyles=":")
top.set(xlabel="", ylabel="$u(0.5, t)$")
bottom.set(xlabel="$t$", ylabel="relative error", ylim=(1e-10, 10))
bottom.legend(loc="upper right", fontsize="small")

if line.comm.rank == 0:
    figure.savefig("creep_and_recovery.png")
    print(f"u(0.5) creeps to {result.probes.max():.4f}")
    print(f"largest relative error with rtol = 1e-5: {found['rtol = 1e-5'][1].max():.2e}")
    plt.show()
