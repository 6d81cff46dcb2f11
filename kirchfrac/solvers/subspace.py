"""A small space of recent corrections, in which the next step can nearly be solved."""

from collections import deque
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from kirchfrac.forms.coupling import Operator
from kirchfrac.forms.operators import Operators
from kirchfrac.forms.rows import products
from kirchfrac.fractional.arrays import Array, Stack
from kirchfrac.runtime.parallel import global_sum

_STEPS_REMEMBERED = 100


class Subspace:
    """A basis that is orthonormal in L2, with operators reduced to it. `add` and `reduced` are collective.

    Attributes:
        capacity: The most vectors. Beyond it, the directions that recent steps used least are dropped.
        eigenvalues: Of the reduced stiffness matrix.
        modes: Its eigenvectors, in which k * mass + m * stiffness is diagonal for any k and m.
    """

    def __init__(self, operators: Operators, capacity: int) -> None:
        self._operators, self._assembler, self.capacity = operators, operators.assembler, capacity
        self._basis = Stack(operators.assembler.size, capacity=capacity)
        self._stiffness = Operator(operators.stiffness, is_symmetric=True)
        # In the basis, perhaps without its latest vectors; and in the modes.
        self._projections: WeakKeyDictionary[Operator, Array] = WeakKeyDictionary()
        self._in_modes: WeakKeyDictionary[Operator, Array] = WeakKeyDictionary()
        self._recent: deque[Array] = deque(maxlen=_STEPS_REMEMBERED)
        self.eigenvalues, self.modes = np.empty(0), np.empty((0, 0))

    @property
    def basis(self) -> Array:
        return self._basis.rows

    def begin_step(self, stages: int) -> None:
        self._recent.append(np.zeros((stages, 0)))

    def amplitudes(self, loads: Array) -> Array:
        """Of each row, the product with each mode. Collective."""
        return global_sum(self._assembler.comm, loads @ self.basis.T) @ self.modes

    def expand(self, amplitudes: Array) -> Array:
        """The vectors with these amplitudes of the modes, which are noted as part of this step."""
        coordinates = amplitudes @ self.modes.T
        vectors, earlier = coordinates @ self.basis, self._recent.pop()
        coordinates[:, : earlier.shape[1]] += earlier
        self._recent.append(coordinates)
        return vectors

    def reduced(self, operator: Operator) -> Array:
        """Its matrix in the modes."""
        if operator not in self._in_modes:
            self._in_modes[operator] = self.modes.T @ self._projected(operator) @ self.modes
        return self._in_modes[operator]

    def add(self, vectors: Array) -> None:
        if len(self._basis) + len(vectors) > self.capacity:
            self._shrink(min(3 * self.capacity // 4, self.capacity - len(vectors)))
        self._basis.extend(self._orthonormal(vectors))
        eigenvalues, self.modes = np.linalg.eigh(self._projected(self._stiffness))
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self._in_modes.clear()

    def _orthonormal(self, vectors: Array) -> Array:
        """A basis of their part outside the space, unless that is nothing but round-off."""
        assembler, count = self._assembler, len(self._basis)
        largest = np.abs(vectors).max(axis=1, initial=0)
        if assembler.comm.size > 1:
            assembler.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        vectors = vectors[largest > 0] / largest[largest > 0, None]  # their squares may underflow
        for _ in range(4 if len(vectors) else 0):
            weighted = products(assembler, self._operators.mass, vectors)
            sums = global_sum(assembler.comm, np.hstack([weighted @ self.basis.T, weighted @ vectors.T]))
            overlaps, scales = sums[:, :count], np.sqrt(np.diagonal(sums, count))
            outside = (sums[:, count:] - overlaps @ overlaps.T) / np.outer(scales, scales)
            shares, directions = np.linalg.eigh(outside)
            vectors = vectors - overlaps @ self.basis
            if not (is_new := shares > 1e-12).any():
                continue
            vectors = (directions[:, is_new] / np.sqrt(shares[is_new]) / scales[:, None]).T @ vectors
            if shares[is_new].min() > 1e-3:
                return vectors
        return vectors[:0]

    def _projected(self, operator: Operator) -> Array:
        assembler, basis = self._assembler, self.basis
        known = self._projections.get(operator, np.empty((0, 0)))
        if (done := len(known)) == len(basis):
            return known
        whole = np.empty((len(basis), len(basis)))
        whole[:done, :done] = known
        columns = global_sum(assembler.comm, products(assembler, operator.matrix, basis[done:]) @ basis.T)
        whole[done:], whole[:, done:] = columns, columns.T
        if not operator.is_symmetric:
            rows = np.array([assembler.call(operator.matrix.multTranspose, vector) for vector in basis[done:]])
            whole[done:] = global_sum(assembler.comm, rows @ basis.T)
        self._projections[operator] = whole
        return whole

    def _shrink(self, count: int) -> None:
        """Keep the directions that the last steps used most."""
        size = len(self._basis)
        steps = np.zeros((sum(map(len, self._recent)), size))
        rows = np.split(steps, np.cumsum([len(step) for step in self._recent])[:-1])
        for row, step in zip(rows, self._recent, strict=True):
            row[:, : step.shape[1]] = step
        scales = np.concatenate([[np.abs(row).max(initial=1e-300)] * len(row) for row in rows])
        # Where the steps leave a choice, the newest vectors stay.
        newest = np.diag(np.geomspace(1e-18, 1e-15, size))
        kept = np.linalg.svd(np.vstack([steps / scales[:, None], newest]), full_matrices=False)[2][:count]
        kept = self._assembler.comm.bcast(kept)
        self._basis.combine(kept)
        for operator, known in list(self._projections.items()):
            self._projections[operator] = kept @ known @ kept.T if len(known) == size else np.empty((0, 0))
        self._recent = deque((row @ kept.T for row in rows), maxlen=_STEPS_REMEMBERED)
