"""A case file with memory whose solution is known: on its mesh, the source is an eigenvector of the stiffness."""

import numpy as np
from laplace import talbot

CREEP = """
[mesh]
cells = [8]
[equation]
alpha = 0.5
source = "10 * sin(pi * x)"
quadrature_degree = 12
[memory]
b2 = "-exp(s - t)"
[time]
T = 1.0
rtol = 1e-6
[output]
fields = ["xdmf"]
probes = [[0.5]]
plots = false
"""

_COSINE = np.cos(np.pi / 8)
MASS, STIFFNESS = (2 + _COSINE) / 3, 128 * (1 - _COSINE)  # of the nodal sine, against its sum of squares over 8
INTEGRAL = 1 / np.tan(np.pi / 16) / 8


def creep(times, alpha=0.5):
    """u(0.5, t), without error in time."""
    load = 10 * STIFFNESS / np.pi**2
    values = talbot(lambda z: load / z / (MASS * z**alpha + STIFFNESS * (1 + 1 / (z + 1))), times)
    return np.where(times > 0, values, 0)
