"""Matrices applied to several vectors, which are the rows of an array. All is collective."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from kirchfrac.forms.assembly import Assembler
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.parallel import global_sum


def products(assembler: Assembler, matrix: PETSc.Mat, rows: Array | Sequence[Array]) -> Array:
    return stacked([assembler.times(matrix, row) for row in rows])


def gram(assembler: Assembler, matrix: PETSc.Mat, rows: Array) -> Array:
    """rows[i] @ matrix @ rows[j]."""
    return global_sum(assembler.comm, products(assembler, matrix, rows) @ rows.T)


def stacked(vectors: Sequence[Array]) -> Array:
    """A single vector is not copied."""
    return vectors[0][None] if len(vectors) == 1 else np.array(vectors)
