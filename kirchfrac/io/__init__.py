"""Meshes from files, and runs that write their results and can be resumed."""

from kirchfrac.io.meshes import box_mesh, read_mesh
from kirchfrac.io.output import Output
from kirchfrac.io.recorder import Interrupted
from kirchfrac.io.runner import run
from kirchfrac.io.tagged_mesh import TaggedMesh

__all__ = ["Interrupted", "Output", "TaggedMesh", "box_mesh", "read_mesh", "run"]
