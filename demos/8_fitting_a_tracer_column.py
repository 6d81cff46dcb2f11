# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Fitting a tracer column
#
# A pulse of tracer is washed through a column of soil, and a probe at $x = 1$ sees a long tail. Is the transport
# fractional, and of which order? The model has a capacity $c$, a velocity of 1 and a diffusion $d$:
#
# $$c\,D_t^\alpha u + u_x - d\,u_{xx} = 0.$$
#
# **The data here are synthetic.** They come from the model's Laplace transform with $\alpha = 0.8$, $c = 2$ and
# $d = 0.05$, with random noise added. Read your own with `kf.io.read_csv`.

# %%

from mpi4py import MPI

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import ufl
from dolfinx import fem

import kirchfrac as kf

pulse, sigma = 3, 0.01


def transform(s, alpha=0.8, c=2, d=0.05):
    rate = (1 - mpmath.sqrt(1 + 4 * d * c * s**alpha)) / (2 * d)
    return mpmath.exp(rate) / (1 - d * rate) / s


def front(t):
    return float(mpmath.invertlaplace(transform, t)) if t > 0 else 0.0


times = np.linspace(0.4, 16, 40)
data = np.random.default_rng(1).normal([front(t) - front(t - pulse) for t in times], sigma)

# %% [markdown]
# `kf.fit` needs a function that builds the problem from its parameters. The column goes on well past the probe, so
# that its far end does not matter. The Robin condition says that the water brings the tracer in at the inlet.

# %%
column = kf.io.box_mesh([40], upper=[2])
V = fem.functionspace(column.mesh, ("Lagrange", 2))
inlet = kf.Robin(1, lambda t: ufl.conditional(t < pulse, 1, 0), column.facets("left"))


def build(c, d, alpha=1):
    return kf.Problem(V, alpha, capacity=c, velocity=1, diffusion=d, bcs=[inlet])


measured = {"times": times, "data": data, "probes": [1.0], "stepping": kf.Adaptive(16, rtol=1e-4)}
fractional = kf.fit(build, {"alpha": 0.9, "c": 3, "d": 0.1}, bounds={"alpha": (0.3, 1), "d": (0.02, 1)}, **measured)

# %% [markdown]
# The classical model, with $\alpha = 1$, has to spread the tracer by more diffusion. Its residuals show a pattern.

# %%
classical = kf.fit(build, {"c": 3, "d": 0.1}, bounds={"d": (0.02, 1)}, progress=False, **measured)

figure, panels = plt.subplots(
    2, 2, figsize=(10, 5), sharex=True, sharey="row", height_ratios=(2, 1), layout="constrained"
)
classical.plot(panels[:, 0])
fractional.plot(panels[:, 1])
figure.suptitle("Synthetic data, fitted with the classical model and with the fractional one")

if MPI.COMM_WORLD.rank == 0:
    figure.savefig("fitting_a_tracer_column.png")
    print(classical, fractional, sep="\n")
    print(f"the order is {fractional.values['alpha']:.3f}")
    plt.show()
