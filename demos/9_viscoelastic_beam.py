# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A viscoelastic beam
#
# A polymer beam is clamped at one end, and a weight hangs from the other for ten minutes. How far does it sag, and
# how much of that is left after half an hour? The material is a fractional Kelvin-Voigt solid, with the stress
#
# $$\sigma = C : \big(\varepsilon + \tau^\alpha D_t^\alpha \varepsilon\big).$$
#
# This is a vector problem, so it is written as a form with `kf.Dt`. All quantities are in SI units.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx

import kirchfrac as kf

length, height, young, poisson = 0.1, 0.01, 2e9, 0.3
alpha, tau, traction, removed = 0.5, 60, 1e5, 600

beam = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (length, height)], [40, 4], mesh.CellType.quadrilateral)
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(beam, 0.0)
x, _ = ufl.SpatialCoordinate(beam)


def strain(w):
    return ufl.sym(ufl.grad(w))


def plane_stress(e):
    return young / (1 + poisson) * (e + poisson / (1 - poisson) * ufl.tr(e) * ufl.Identity(2))


stress = plane_stress(strain(u) + tau**alpha * kf.Dt(strain(u), alpha))
weight = ufl.conditional(t < removed, traction, 0) * ufl.conditional(x > (1 - 1e-9) * length, 1, 0)
F = ufl.inner(stress, strain(v)) * ufl.dx + weight * v[1] * ufl.ds

problem = kf.FormProblem(F, u, bcs=[kf.Dirichlet(0, lambda p: np.isclose(p[0], 0))], t=t)
result = kf.solve(problem, T=1800, probes=[(length, height / 2)], snapshots=[removed], progress=True)
sag = -result.probes[:, 0, 1]

# %% [markdown]
# Beam theory gives the elastic sag, with its share from shear. The solid creeps toward that as
# $1 - E_\alpha(-(t/\tau)^\alpha)$, and for $\alpha = 1/2$ this Mittag-Leffler function is `erfcx`.

# %%
slenderness = length / height
elastic = traction * length / young * (4 * slenderness**2 + 2.4 * (1 + poisson))


def theory(t):
    return elastic * (erfcx(np.sqrt(np.maximum(t - removed, 0) / tau)) - erfcx(np.sqrt(t / tau)))


figure, (top, bottom) = plt.subplots(2, figsize=(7, 5), height_ratios=(1, 3), layout="compressed")
kf.plot(result.snapshots[removed], top).set_title("Displacement in metres, after ten minutes")
marks = np.linspace(0, 1800, 31)
bottom.plot(result.times / 60, 1e3 * sag, label="computed")
bottom.plot(marks / 60, 1e3 * theory(marks), "k.", label="beam theory")
bottom.axhline(1e3 * elastic, color="grey", linestyle=":", label="elastic sag")
bottom.set(xlabel="minutes", ylabel="sag of the tip in mm")
bottom.legend()

if beam.comm.rank == 0:
    figure.savefig("viscoelastic_beam.png")
    print(f"it sags by {1e3 * sag.max():.2f} mm, and {1e3 * sag[-1]:.3f} mm is left after half an hour")
    print(
        f"largest distance from beam theory, against the sag: {np.abs(sag - theory(result.times)).max() / elastic:.4f}"
    )
    plt.show()
