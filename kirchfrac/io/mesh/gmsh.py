"""Gmsh files, read by meshio.

The physical groups are read here: meshio keeps only one group for each entity and one for each name,
and refuses files in which some entities have none.
"""

import codecs
import io
import re
import struct
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from kirchfrac.errors import InputError
from kirchfrac.io.mesh.mesh_data import Key, MeshData, from_meshio


def read_gmsh(path: Path) -> MeshData:
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d)", content[:4096])
    if not header or header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        found = f"has format {header[1].decode(errors='replace')}" if header else "is not a Gmsh mesh"
        raise InputError(f"{path.name} {found}. Save it from Gmsh in format 4.1 or 2.2.")
    if b"$PartitionedEntities" in content:
        raise InputError(f"{path.name} is partitioned. Save it whole: DOLFINx does the partitioning.")
    try:
        names, content = _cut_section(content, b"PhysicalNames")
        entities, content = _cut_section(content, b"Entities")
        if not re.search(rb"\n\$EndElements", content):
            raise EOFError("it ends too early")
        physical = _physical_tags(entities, is_binary=header[2] == b"1") if entities else None
        read = _read_by_meshio(content)
        labels = read.cell_data.get("gmsh:physical" if physical is None else "gmsh:geometrical")
        data = from_meshio(path.name, read, labels, physical)
        groups = {key: nodes for key, nodes in data.groups.items() if key[1]}  # tag 0 means no group
        return data._replace(groups=groups, names=_names(names))
    except InputError:
        raise
    except Exception as error:  # a damaged file can trip the parsers in any way
        raise InputError(f"{path.name} is damaged and cannot be read ({error!r}). Save it again.") from error


def _cut_section(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    found = re.search(rb"\$%s\r?\n(.*?)\$End%s\r?\n" % (name, name), content, re.DOTALL)
    return (found[1], content[: found.start()] + content[found.end() :]) if found else (b"", content)


def _read_by_meshio(content: bytes) -> Any:
    import meshio  # slow to import

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        (copy := Path(folder) / "mesh.msh").write_bytes(content)
        return meshio.gmsh.read(copy)


def _names(section: bytes) -> dict[Key, str]:
    lines = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(dimension), int(tag)): name for dimension, tag, name in lines}


def _physical_tags(section: bytes, *, is_binary: bool) -> dict[Key, list[int]]:
    """The groups of each geometrical entity, from the $Entities section of format 4.1."""
    take = _binary_reader(section) if is_binary else _text_reader(section)
    tags = {}
    for dimension, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (entity,) = take("i", 1)
            take("d", 6 if dimension else 3)
            tags[dimension, entity] = [abs(tag) for tag in take("i", *take("Q", 1))]
            if dimension:
                take("i", *take("Q", 1))
    return tags


def _binary_reader(section: bytes) -> Callable[..., Any]:
    stream = io.BytesIO(section)
    return lambda code, count: struct.unpack(f"{count}{code}", stream.read(count * struct.calcsize(code)))


def _text_reader(section: bytes) -> Callable[..., Any]:
    words = iter(section.split())
    return lambda code, count: [(float if code == "d" else int)(next(words)) for _ in range(count)]
