"""The benchmark problem: a Gaussian source that circles the centre, with Kirchhoff coefficient and memory."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import kirchfrac as kf
from kirchfrac.symbolic.symbols import Expr

ALPHA, GRADING, T = 0.5, 3.0, 1.0

KERNELS = {
    "-exp(s - t)": lambda x, t, s: -ufl.exp(s - t),
    "-1/(1 + t - s)": lambda x, t, s: -1 / (1 + t - s),
    "-exp(-x(t - s))": lambda x, t, s: -ufl.exp(-x[0] * (t - s)),
}


def space(cells: int, dimension: int) -> fem.FunctionSpace:
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return fem.functionspace(create(MPI.COMM_WORLD, *[cells] * dimension), ("Lagrange", 1))


def kirchhoff(s: float) -> float:
    return 1 + s


def source(x: Expr, t: Expr) -> Expr:
    centre = [0.5 + 0.25 * ufl.cos(2 * ufl.pi * t), 0.5 + 0.25 * ufl.sin(2 * ufl.pi * t), 0.5]
    return 10 * ufl.exp(-50 * sum((x[i] - centre[i]) ** 2 for i in range(len(x))))


def initial(x: Expr) -> Expr:
    return 0.2 * ufl.product([ufl.sin(ufl.pi * x[i]) for i in range(len(x))])


def problem(V: fem.FunctionSpace, kernel: str | None = "-exp(s - t)", alpha: float = ALPHA) -> kf.Problem:
    x = ufl.SpatialCoordinate(V.mesh)
    return kf.Problem(
        V,
        alpha,
        kirchhoff=kirchhoff,
        source=lambda t: source(x, t),
        initial=initial(x),
        memory=kf.Memory(b2=lambda t, s: KERNELS[kernel](x, t, s)) if kernel else None,
    )
