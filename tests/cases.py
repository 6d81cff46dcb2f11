"""Meshes, problems and exact solutions that several tests share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler

import kirchfrac as kf

WORLD = MPI.COMM_WORLD


def space(*cells, degree=1, cell_type=None, comm=WORLD):
    """A Lagrange space on the unit interval, square or cube, and its coordinates."""
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}[len(cells)]
    domain = create(comm, *cells, **({"cell_type": cell_type} if cell_type else {}))
    return fem.functionspace(domain, ("Lagrange", degree)), ufl.SpatialCoordinate(domain)


def bump(x):
    return ufl.product([ufl.sin(ufl.pi * x[i]) for i in range(len(x))])


def affine(s):
    return 1 + s


def moving_source(x):
    return lambda t: (
        10 * ufl.exp(-50 * ((x[0] - 0.5 - ufl.cos(6 * t) / 4) ** 2 + (x[1] - 0.5 - ufl.sin(6 * t) / 4) ** 2))
    )


def stirred(V, x, **changes):
    """A 2D problem with a bit of everything, whose solution is no product of x and t."""
    data = {
        "alpha": 0.5,
        "kirchhoff": affine,
        "source": moving_source(x),
        "initial": 0.2 * bump(x),
        "memory": kf.Memory(b2=lambda t, s: -ufl.exp(s - t)),
    }
    return kf.Problem(V, **(data | changes))


def owned(u):
    return u.x.array[: u.function_space.dofmap.index_map.size_local]


def largest(values, comm=WORLD):
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def distance(u, v):
    """The largest difference at a node, relative to the largest value."""
    comm = u.function_space.mesh.comm
    return largest(owned(u) - owned(v), comm) / largest(owned(v), comm)


def l2_norm(expr, domain):
    form = fem.form(ufl.inner(expr, expr) * ufl.dx(domain=domain, degree=8))
    return domain.comm.allreduce(fem.assemble_scalar(form)) ** 0.5


def relaxation(alpha, rate, t):
    """y(t) with D^alpha y = -rate y and y(0) = 1."""
    return mittag_leffler(-rate * np.asarray(t, dtype=float) ** alpha, alpha, 1.0).real


def sine_eigenvalue(cells, k=1):
    """sin(k pi x) is an eigenvector of linear elements on a uniform interval. This is its eigenvalue."""
    cosine = np.cos(k * np.pi / cells)
    return 6 * cells**2 * (1 - cosine) / (2 + cosine)


def rates(errors):
    """For runs that each halve the size."""
    return -np.diff(np.log2(errors))
