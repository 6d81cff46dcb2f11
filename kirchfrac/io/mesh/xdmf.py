"""Looking into an XDMF file before DOLFINx reads it."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from kirchfrac.errors import InputError
from kirchfrac.io.mesh.mesh_data import MeshData, from_meshio


class Contents(NamedTuple):
    mesh: str  # the first grid
    tag_sets: list[tuple[str, str]]  # each grid and attribute that may hold tags
    is_compressed: bool  # meshio's default, which not every build of DOLFINx can read


def contents(path: Path) -> Contents:
    import h5py  # slow to import

    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"{path.name} is not an XDMF file: {error}.") from None
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError(f"{path.name} holds no mesh. Write one with DOLFINx's XDMFFile or with meshio.")
    is_compressed = False
    for item in (item for grid in grids for item in grid.iterfind(".//DataItem[@Format='HDF']")):
        name, _, dataset = (item.text or "").strip().partition(":")
        if not (path.parent / name).is_file():
            raise InputError(f"{path.name} keeps its data in {name}, which is missing. Copy that beside it.")
        try:
            with h5py.File(path.parent / name) as file:
                is_compressed |= file[dataset].compression is not None
        except (OSError, KeyError) as error:
            raise InputError(f"{name}, the data of {path.name}, is damaged ({error}). Write it again.") from None
    tag_sets = [
        (grid.get("Name", ""), attribute.get("Name", ""))
        for grid in grids
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.get("Name") != "gmsh:geometrical" and attribute.find("DataItem[@DataType='Float']") is None
    ]
    return Contents(grids[0].get("Name", ""), tag_sets, is_compressed)


def read_by_meshio(path: Path, found: Contents) -> MeshData:
    import meshio  # slow to import

    try:
        read = meshio.xdmf.read(path)
    except meshio.ReadError as error:
        raise InputError(f"{path.name} cannot be read as an XDMF mesh ({error!r}). Write it uncompressed.") from None
    return from_meshio(path.name, read, read.cell_data[found.tag_sets[0][1]] if found.tag_sets else None, None)
