"""A whole mesh as arrays, on the one rank that has read it."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array

_CELLS = {
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}

type Key = tuple[int, int]  # a dimension and a tag


class MeshData(NamedTuple):
    """Cells and the entities of groups are rows of nodes, in DOLFINx's order."""

    cell_type: str
    degree: int
    points: Array
    cells: np.ndarray
    groups: dict[Key, np.ndarray]
    names: dict[Key, str]

    def outline(self) -> "MeshData":
        """Without the rows, for the ranks that did not read the file."""
        groups = {key: nodes[:0] for key, nodes in self.groups.items()}
        return self._replace(points=self.points[:0], cells=self.cells[:0], groups=groups)


def from_meshio(name: str, read: Any, labels: list[np.ndarray] | None, tags: dict[Key, list[int]] | None) -> MeshData:
    """`labels` has a number for each element: its tag, or else its key in `tags`."""
    dimension = max((block.dim for block in read.cells), default=0)
    kinds = sorted({block.type for block in read.cells if block.dim == dimension})
    if len(kinds) != 1 or kinds[0] not in _CELLS:
        raise InputError(
            f"{name} has cells of type {kinds}. Mesh it with one of {', '.join(_CELLS)}, and with a physical "
            "group for the domain if there are any groups."
        )
    cells = []
    groups: defaultdict[Key, list[np.ndarray]] = defaultdict(list)
    for index, block in enumerate(read.cells):
        if block.dim >= dimension - 1:
            nodes = block.data.astype(np.int64)
            if nodes.min() < 0:
                raise IndexError("an element uses a node that is not there")
            if block.dim:
                nodes = nodes[:, cell_perm_vtk(CellType[_CELLS[block.type][0]], nodes.shape[1])]
            cells += [nodes] if block.dim == dimension else []
            marks = labels[index].ravel() if labels else np.empty(0)
            for label in np.unique(marks).tolist():
                for tag in [label] if tags is None else tags[block.dim, label]:
                    groups[block.dim, tag].append(nodes[marks == label])
    unique_groups = {key: _without_repeats(blocks) for key, blocks in sorted(groups.items())}
    return MeshData(*_CELLS[kinds[0]], read.points, _without_repeats(cells), unique_groups, {})


def _without_repeats(blocks: list[np.ndarray]) -> np.ndarray:
    """Format 2.2 lists an element once for each group that it is in."""
    rows = np.vstack(blocks)
    return np.ascontiguousarray(rows[np.sort(np.unique(np.sort(rows, axis=1), axis=0, return_index=True)[1])])
