"""Meshes from files, and runs that write their results and can be resumed."""

from kirchfrac.io.csv_file import read_csv
from kirchfrac.io.mesh.meshes import box_mesh, read_mesh
from kirchfrac.io.mesh.tagged_mesh import TaggedMesh
from kirchfrac.io.recorder import Interrupted
from kirchfrac.io.results.output import Output
from kirchfrac.io.runner import run

__all__ = ["Interrupted", "Output", "TaggedMesh", "box_mesh", "read_csv", "read_mesh", "run"]
