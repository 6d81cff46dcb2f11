"""Built-in meshes, and meshes from files, spread over the ranks."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes

from kirchfrac.errors import InputError, is_real, positive_integer, positive_number, warn
from kirchfrac.io.mesh.files import load
from kirchfrac.io.mesh.mesh_data import MeshData, Tags
from kirchfrac.io.mesh.tagged_mesh import Groups, TaggedMesh
from kirchfrac.runtime.parallel import together

_SIDES = ("left", "right", "bottom", "top", "back", "front")
_CELL_TYPES = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def box_mesh(
    cells: Sequence[int],
    *,
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
    cell_type: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> TaggedMesh:
    """An interval, rectangle or box between the corners `lower` and `upper`, by default 0 and 1. Collective.

    Its boundaries 1 to 6 are left and right (in x), bottom and top (in y), and back and front (in z).
    `cell_type` may be "quadrilateral" or "hexahedron" in place of simplices.
    """
    if np.ndim(cells) != 1 or (dimension := len(cells)) not in _CELL_TYPES:
        raise InputError(f"cells must hold 1, 2 or 3 numbers, not {cells!r}.")
    counts = [positive_integer("each of cells", count) for count in cells]
    corners = [[0.0] * dimension if lower is None else lower, [1.0] * dimension if upper is None else upper]
    if (
        any(np.shape(c) != (dimension,) or not all(map(is_real, c)) for c in corners)
        or (np.diff(corners, axis=0) <= 0).any()
    ):
        raise InputError(f"lower and upper must each hold {dimension} numbers, with upper the larger: {corners}.")
    if (cell_type := cell_type or _CELL_TYPES[dimension][0]) not in _CELL_TYPES[dimension]:
        raise InputError(f"cell_type must be one of {_CELL_TYPES[dimension]} here, not {cell_type!r}.")
    box = np.array(corners, dtype=np.float64)
    if dimension == 1:
        mesh = meshes.create_interval(comm, counts[0], box.ravel())
    else:
        create = meshes.create_rectangle if dimension == 2 else meshes.create_box
        mesh = create(comm, list(box), counts, meshes.CellType[cell_type])

    boundaries = Groups("boundary")
    mesh.topology.create_connectivity(dimension - 1, dimension)
    for tag, name in enumerate(_SIDES[: 2 * dimension], start=1):
        axis, end = divmod(tag - 1, 2)
        near = (box[1, axis] - box[0, axis]) / counts[axis] / 4
        boundaries.names[tag] = name
        boundaries.entities[tag] = meshes.locate_entities_boundary(
            mesh,
            dimension - 1,
            lambda x, axis=axis, at=box[end, axis], near=near: np.abs(x[axis] - at) < near,
        )
    return TaggedMesh(mesh, boundaries, Groups("region"))


def read_mesh(
    path: str | Path, *, facet_file: str | Path | None = None, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> TaggedMesh:
    """Read a mesh with its tags. One with z = 0 throughout comes out flat. Collective.

    Args:
        path: A file of Gmsh, XDMF, VTK, Abaqus, MED, Medit, Exodus or DOLFIN, as its suffix says.
        facet_file: A second file, whose tagged facets are the boundaries.
        scale: The factor for all coordinates, such as 0.001 from millimetres to metres.
        comm: Its rank 0 reads the files.
    """
    scale = positive_number("scale", scale)
    with together(comm):
        data = load(Path(path), None if facet_file is None else Path(facet_file), scale) if comm.rank == 0 else None
    for doubt in comm.bcast(data and data.doubts):
        warn(doubt)
    mesh = _distributed(comm, data)
    topology = mesh.topology
    in_file = comm.gather(np.array(topology.original_cell_index)) or []
    cells = np.arange(len(topology.original_cell_index))
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    regions = data and [data.regions.of(each) for each in in_file]
    boundaries = data and [data.boundaries.of(data.facets[each].ravel()) for each in in_file]
    return TaggedMesh(
        mesh, _groups("boundary", comm.scatter(boundaries), facets), _groups("region", comm.scatter(regions), cells)
    )


def _distributed(comm: MPI.Comm, data: MeshData | None) -> meshes.Mesh:
    """Collective."""
    cell_type, degree, cells, points, links = comm.bcast(
        data and (data.cell_type, data.degree, data.cells[:0], data.points[:0], np.bincount(data.facets.ravel()).max())
    )
    if data:
        cells, points = data.cells, data.points
    links = max(int(links), 2)  # the cells at one facet, which are more where a network or a surface branches
    element = basix.ufl.element("Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced, shape=points.shape[1:])
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, links)
    mesh = meshes.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), points, partitioner, links)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh


def _groups(kind: str, tags: Tags, entities: np.ndarray) -> Groups:
    """`entities` has this rank's number for each row of `tags`."""
    members = tags.members.tocsc()
    by_tag = zip(tags.names, np.split(entities[members.indices].astype(np.int32), members.indptr[1:]), strict=False)
    return Groups(kind, {tag: np.unique(each) for tag, each in by_tag}, tags.names)
