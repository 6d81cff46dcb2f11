# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Kirchhoff's string
#
# A string that swings far is stretched, and so its tension rises. How much sharper does it sound?
# With the order $\alpha = 2$, the equation is Kirchhoff's own:
#
# $$u_{tt} - (1 + \|u_x\|^2)\,u_{xx} = 0.$$

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline
from scipy.special import ellipk

import kirchfrac as kf

line = mesh.create_unit_interval(MPI.COMM_WORLD, 12)
V = fem.functionspace(line, ("Lagrange", 3))
(x,) = ufl.SpatialCoordinate(line)


def swing(order, amplitude, T, **options):
    problem = kf.Problem(V, order, kirchhoff=lambda s: 1 + s, initial=amplitude * ufl.sin(ufl.pi * x))
    return kf.solve(problem, T=T, probes=[0.5], **options)


def pitches(result):
    """For each half swing, its frequency over that of a gentle one, whose half lasts a time of 1."""
    crossings = CubicSpline(result.times, result.probes[:, 0]).roots(extrapolate=False)
    return 1 / np.diff(crossings)


amplitudes = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
found = np.array([pitches(swing(2, amplitude, T=3)).mean() for amplitude in amplitudes])

# %% [markdown]
# The string keeps its shape, and its amplitude obeys Duffing's equation. So the true pitch is an elliptic integral.


# %%
def true_pitch(amplitude):
    tension = 1 + (np.pi * amplitude) ** 2 / 2
    return np.pi * np.sqrt(tension) / (2 * ellipk((tension - 1) / (2 * tension)))


# %% [markdown]
# A real string is damped. With a further term $0.6\,D_t^{1/2} u$ the swings die down, and the pitch glides down
# with them, as that of a hard-plucked string does.

# %%
damped = swing(kf.MultiTerm({2: 1, 0.5: 0.6}), 0.9, T=15, snapshots=np.linspace(0, 2, 25))
(film := damped.animate())

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), width_ratios=(2, 3), layout="constrained")
fine = np.linspace(0, 1, 101)
left.plot(fine, true_pitch(fine), "k", linewidth=1, label="elliptic integral")
left.plot(amplitudes, found, "o", label="computed")
left.set(title="Without damping", xlabel="amplitude", ylabel="pitch, against a gentle swing")
left.legend()
damped.plot("probes", right).set_title("With fractional damping")

if line.comm.rank == 0:
    figure.savefig("kirchhoffs_string.png")
    print(f"the damped pitch glides from {pitches(damped)[0]:.2f} to {pitches(damped)[-1]:.2f}")
    print(f"largest error of the pitch without damping: {np.abs(found - true_pitch(amplitudes)).max():.1e}")
    plt.show()
