"""Matrices that one run leaves to the next, as the trials of a fit do."""

import hashlib
from collections.abc import Callable, Hashable

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from kirchfrac.runtime.parallel import global_sum


class KeptMatrices:
    """Copies of the matrices that runs on the space `V` have assembled. Everything is collective.

    All the runs must have the same options for the form compiler.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._comm = V, V.mesh.comm
        self._points = V.mesh.geometry.x.copy()
        self._matrices: dict[Hashable, tuple[bytes, PETSc.Mat]] = {}  # each with the digest of its data
        self._used: set[Hashable] = set()

    def hold_for(self, V: fem.FunctionSpace) -> bool:
        """Tell whether `V` is their space, and its mesh has not moved."""
        is_same = V is self._V and np.array_equal(V.mesh.geometry.x, self._points)
        return not global_sum(V.mesh.comm, not is_same)

    def matrix(self, form: ufl.Form, variant: Hashable, assemble: Callable[[], PETSc.Mat]) -> PETSc.Mat:
        """Return a new matrix of the `form`, which the caller must destroy.

        Args:
            variant: Whatever else the matrix depends on, such as its sparsity pattern.
            assemble: Makes the matrix if it is not known.
        """
        if any(each.subdomain_data() is not None for each in form.integrals()):  # a signature does not show the tags
            return assemble()
        key, digest = (form.signature(), form.coefficients(), variant), _digest_of_data(form)
        self._used.add(key)
        is_known = key in self._matrices and self._matrices[key][0] == digest
        if not global_sum(self._comm, not is_known):
            return self._matrices[key][1].duplicate(copy=True)
        if key in self._matrices:
            self._matrices.pop(key)[1].destroy()
        matrix = assemble()
        self._matrices[key] = digest, matrix.duplicate(copy=True)
        return matrix

    def drop_unused(self) -> None:
        """Destroy those that have not been asked for since the last call. They hold a parameter that has changed."""
        for key in [each for each in self._matrices if each not in self._used]:
            self._matrices.pop(key)[1].destroy()
        self._used = set()

    def close(self) -> None:
        """Destroy them all."""
        self._used = set()
        self.drop_unused()


def _digest_of_data(form: ufl.Form) -> bytes:
    digest = hashlib.blake2b()
    for values in [each.x.array for each in form.coefficients()] + [each.value for each in form.constants()]:
        digest.update(values.tobytes())
    return digest.digest()
