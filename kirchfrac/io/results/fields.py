"""Fields for ParaView.

Neither format survives a kill, and VTX cannot be appended to. So until a run has finished, each
frame is also kept in a plain archive, from which a resumed run writes the files anew.
"""

import errno
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from dolfinx import fem, io

from kirchfrac.forms.assembly import set_values
from kirchfrac.fractional.arrays import Array
from kirchfrac.io.archive import Columns, find_columns, layout, read_rows, reading, write_archive
from kirchfrac.io.folder import FRAMES
from kirchfrac.runtime.parallel import on_rank_0


class Fields(ExitStack):
    """All is collective. Leaving it as a context closes the files.

    Attributes:
        frames: The time of each frame so far, and the number of the layout that it is stored with.
    """

    def __init__(self, folder: Path, V: fem.FunctionSpace, formats: Sequence[str]) -> None:
        super().__init__()
        self.frames: list[tuple[float, int]] = []
        self._folder, self._formats, self._comm = folder, formats, V.mesh.comm
        self._u = fem.Function(V, name="u")
        self._layout: int | None = None
        self._xdmf = self._vtx = None
        self._is_open = False

    def add(self, t: float, values: Array) -> None:
        if not self._formats:
            return
        store = self._folder / FRAMES
        if self._layout is None:
            self._layout = len(self.frames)
            on_rank_0(self._comm, lambda: store.mkdir(exist_ok=True))
            write_archive(store / f"layout{self._layout}.npz", self._comm, {}, layout(self._u.function_space))
        write_archive(store / f"frame{len(self.frames)}.npz", self._comm, {}, {"u": values[None]})
        self._write(t, values)
        self.frames.append((t, self._layout))

    def replay(self, frames: list[tuple[float, int]], *, only_check: bool = False) -> None:
        """Write the stored frames of an earlier part of the run."""
        store = self._folder / FRAMES
        columns: dict[int, Columns] = {}
        for index, (t, number) in enumerate(frames):
            if number not in columns:
                with reading(store / f"layout{number}.npz", self._comm) as archive:
                    columns[number] = find_columns(archive, self._u.function_space)
            with reading(store / f"frame{index}.npz", self._comm) as archive:
                (values,) = read_rows(archive, "u", columns[number])
            if self._formats and not only_check:
                self._write(t, values)
        self.frames = list(frames)

    def _write(self, t: float, values: Array) -> None:
        self._check_room()
        if not self._is_open:
            self._open()
        set_values(self._u, values)
        if self._xdmf:
            self._at_nodes.interpolate(self._u)
            self._xdmf.write_function(self._at_nodes, t)
        if self._vtx:
            self._vtx.write(t)

    def _open(self) -> None:
        mesh, self._is_open = self._u.function_space.mesh, True
        if "xdmf" in self._formats:  # it holds values at the mesh's own nodes only
            self._at_nodes = fem.Function(
                fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree)), name="u"
            )
            self._xdmf = xdmf = self.enter_context(io.XDMFFile(self._comm, self._folder / "u.xdmf", "w"))
            xdmf.write_mesh(mesh)
        if "vtx" in self._formats:
            policy = io.VTXMeshPolicy.reuse
            self._vtx = self.enter_context(
                io.VTXWriter(self._comm, self._folder / "u.bp", [self._u], mesh_policy=policy)
            )

    def _check_room(self) -> None:
        """On a full disk HDF5 and ADIOS2 fail on some ranks only, or not at all."""
        V = self._u.function_space
        numbers = 4 * V.dofmap.index_map.size_global
        if not self._is_open:
            cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
            numbers += 3 * numbers + 4 * cells * V.dofmap.list.shape[1]
        if on_rank_0(self._comm, lambda: shutil.disk_usage(self._folder).free) < 8 * numbers + 2**17:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._folder))
