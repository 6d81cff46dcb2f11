"""Values of a Function at fixed points."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.parallel import global_sum


class Probes:
    """Every rank passes all the points and gets all the values. Creating and calling are collective.

    Attributes:
        points: With three coordinates each.
        is_outside: For each point. Only a lenient instance has such points, and their values are zero.
    """

    def __init__(self, mesh: Mesh, points: ArrayLike, *, lenient: bool = False, name: str = "probes") -> None:
        self._comm = comm = mesh.comm
        self.points = _padded(name, points, mesh.geometry.dim)
        cells = _cells_holding(mesh, self.points)
        owners = np.where(cells >= 0, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self.is_outside = owners == comm.size
        if self.is_outside.any() and not lenient:
            point = self.points[self.is_outside][0, : mesh.geometry.dim].tolist()
            raise InputError(f"{name}: the point {point} lies outside the mesh. Move it inside.")
        self._mine = owners == comm.rank
        self._points, self._cells = self.points[self._mine], cells[self._mine]

    def __call__(self, u: fem.Function) -> Array:
        values = np.zeros(len(self._mine))
        if len(self._cells):
            values[self._mine] = u.eval(self._points, self._cells).ravel()
        return global_sum(self._comm, values) if len(values) else values


def evaluate(u: fem.Function, points: ArrayLike) -> np.ma.MaskedArray:
    """A scalar Function at a list of points, masked where they lie outside the mesh. Collective.

    Every rank passes all the points and gets all the values.
    """
    if not isinstance(u, fem.Function) or u.ufl_shape:
        raise InputError("u must be a scalar Function. For one field of several, pass u.sub(i).collapse().")
    probes = Probes(u.function_space.mesh, points, lenient=True, name="points")
    return np.ma.masked_array(probes(u), probes.is_outside)


def _padded(name: str, points: ArrayLike, dimension: int) -> Array:
    complaint = InputError(f"{name} must be a list of points, each with {dimension} finite coordinates.")
    try:
        array = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        raise complaint from None
    if array.ndim == 1 and (dimension == 1 or not array.size):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] not in (dimension, 3) or not np.isfinite(array).all():
        raise complaint
    return np.pad(array, [(0, 0), (0, 3 - array.shape[1])])


def _cells_holding(mesh: Mesh, points: Array) -> np.ndarray:
    """For each point a cell of this rank, or -1."""
    cells = np.full(len(points), -1, dtype=np.int32)
    if len(points):
        padding = 1e-9 * np.abs(mesh.geometry.x).max(initial=0)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding)
        candidates = geometry.compute_collisions_points(tree, points)
        asked = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        if len(asked):
            holds = geometry.squared_distance(mesh, mesh.topology.dim, candidates.array, points[asked]) <= padding**2
            cells[asked[holds]] = candidates.array[holds]
    return cells
