"""Built-in meshes, and meshes from Gmsh and XDMF files."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, io
from dolfinx import mesh as meshes

from kirchfrac.errors import InputError, is_real, positive_integer, positive_number
from kirchfrac.fractional.arrays import Array
from kirchfrac.io.mesh import xdmf
from kirchfrac.io.mesh.gmsh import read_gmsh
from kirchfrac.io.mesh.mesh_data import MeshData
from kirchfrac.io.mesh.tagged_mesh import Groups, TaggedMesh
from kirchfrac.runtime.parallel import on_rank_0, together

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
        boundaries.names[name] = tag
        boundaries.entities[tag] = meshes.locate_entities_boundary(
            mesh,
            dimension - 1,
            lambda x, axis=axis, at=box[end, axis], near=near: np.abs(x[axis] - at) < near,
        )
    return TaggedMesh(mesh, boundaries, Groups("region"))


def read_mesh(
    path: str | Path, *, facet_file: str | Path | None = None, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> TaggedMesh:
    """Read a Gmsh (.msh) or XDMF file. A mesh with z = 0 throughout comes out flat. Collective."""
    path, scale = Path(path), positive_number("scale", scale)
    if facet_file is not None:
        raise InputError("facet_file cannot be read yet. Keep the facets in the mesh's own file.")
    if not on_rank_0(comm, path.is_file):
        raise InputError(f"There is no mesh file {str(path)!r}. Check the path.")
    readers = {".msh": _from_gmsh, ".xdmf": _from_xdmf, ".xmf": _from_xdmf}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path.name} is neither .msh nor .xdmf. Convert it, with Gmsh or meshio for example.")
    tagged = readers[path.suffix.lower()](path, comm)
    tagged.mesh.geometry.x[:] *= scale
    return tagged


def _distributed(comm: MPI.Comm, cell_type: str, degree: int, cells: np.ndarray, points: Array) -> meshes.Mesh:
    """From cells in DOLFINx's node order. Coordinates that are zero throughout are dropped from the end."""
    extent = np.max(comm.allgather(np.abs(points).max(axis=0, initial=0)), axis=0)
    if not np.isfinite(extent).all():
        raise InputError("The mesh file holds coordinates that are not finite. Generate it again.")
    dimension = max([meshes.cell_dim(meshes.CellType[cell_type]), *(np.flatnonzero(extent > 1e-12 * extent.max()) + 1)])
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced, shape=(int(dimension),)
    )
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)
    flat = np.ascontiguousarray(points[:, :dimension])
    mesh = meshes.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), flat, partitioner)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh


def _from_gmsh(path: Path, comm: MPI.Comm) -> TaggedMesh:
    return _from_rank_0(lambda: read_gmsh(path), comm)


def _from_rank_0(read: Callable[[], MeshData], comm: MPI.Comm) -> TaggedMesh:
    with together(comm):
        whole = read() if comm.rank == 0 else None
    outline = comm.bcast(whole and whole.outline())
    data = whole or outline
    mesh = _distributed(comm, data.cell_type, data.degree, data.cells, data.points)
    dimension = mesh.topology.dim
    groups = {dimension - 1: Groups("boundary"), dimension: Groups("region")}
    for (dim, tag), nodes in data.groups.items():
        local, marks = io.distribute_entity_data(mesh, dim, nodes, np.ones(len(nodes), np.int32))
        mesh.topology.create_connectivity(dim, 0)
        groups[dim].entities[tag] = meshes.meshtags_from_entities(
            mesh, dim, graph.adjacencylist(local), marks
        ).indices.copy()
        if (dim, tag) in data.names:
            groups[dim].names[data.names[dim, tag]] = tag
    return TaggedMesh(mesh, groups[dimension - 1], groups[dimension])


def _from_xdmf(path: Path, comm: MPI.Comm) -> TaggedMesh:
    name, tag_sets, is_compressed = found = on_rank_0(comm, lambda: xdmf.contents(path))
    if is_compressed:
        return _from_rank_0(lambda: xdmf.read_by_meshio(path, found), comm)
    try:
        with io.XDMFFile(comm, path, "r") as file:
            cell_type, degree = file.read_cell_type(name)
            cells, points = file.read_topology_data(name), file.read_geometry_data(name)
            mesh = _distributed(comm, cell_type.name, degree, cells, points)
            dimension = mesh.topology.dim
            groups = {dimension - 1: Groups("boundary"), dimension: Groups("region")}
            for dim in range(1, dimension):
                mesh.topology.create_entities(dim)
            for tags in (file.read_meshtags(mesh, grid, attribute) for grid, attribute in tag_sets):
                if tags.dim in groups and not groups[tags.dim].entities:
                    known = sorted(set().union(*comm.allgather(np.unique(tags.values).tolist())))
                    groups[tags.dim].entities = {tag: tags.find(tag).copy() for tag in known}
    except RuntimeError as error:
        raise InputError(f"{path.name} cannot be read as an XDMF mesh: {error}") from error
    return TaggedMesh(mesh, groups[dimension - 1], groups[dimension])
