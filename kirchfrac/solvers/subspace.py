"""A small space of recent corrections, in which the next step can nearly be solved."""

from collections import deque

from mpi4py import MPI

import numpy as np

from kirchfrac.forms.operators import Operators
from kirchfrac.fractional.arrays import Array, Stack
from kirchfrac.runtime.parallel import global_sum

_MOST_VECTORS = 24
_VECTORS_KEPT = 18
_STEPS_REMEMBERED = 100


class Subspace:
    """A basis that is orthonormal in L2, with the operators reduced to it. `add` is collective.

    Attributes:
        eigenvalues: Of the reduced stiffness matrix.
        modes: Its eigenvectors, in which k * mass + m * stiffness is diagonal for any k and m.
        gradient: The matrix of (grad u, grad v) in those modes.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._basis = Stack(operators.assembler.size, capacity=_MOST_VECTORS)
        self._reduced = np.empty((2, 0, 0))  # stiffness and gradient
        self._recent: deque[Array] = deque(maxlen=_STEPS_REMEMBERED)
        self.eigenvalues, self.modes, self.gradient = np.empty(0), np.empty((0, 0)), np.empty((0, 0))

    @property
    def basis(self) -> Array:
        return self._basis.rows

    def begin_step(self) -> None:
        self._recent.append(np.zeros(_MOST_VECTORS))

    def expand(self, amplitudes: Array) -> Array:
        """The vector with these amplitudes of the modes, which is noted as part of this step."""
        coordinates = self.modes @ amplitudes
        self._recent[-1][: len(coordinates)] += coordinates
        return coordinates @ self.basis

    def add(self, vector: Array) -> None:
        if len(self._basis) == _MOST_VECTORS:
            self._shrink()
        self._extend(vector)
        self._diagonalise()

    def _extend(self, vector: Array) -> None:
        operators, assembler = self._operators, self._operators.assembler
        largest = assembler.comm.allreduce(np.abs(vector).max(initial=0), MPI.MAX)
        vector = vector / (largest or 1.0)  # its square may underflow
        for _ in range(3):
            weighted = assembler.times(operators.mass, vector)
            sums = global_sum(assembler.comm, np.append(self.basis @ weighted, vector @ weighted))
            overlaps, before = sums[:-1], sums[-1]
            vector = vector - overlaps @ self.basis
            if (after := before - overlaps @ overlaps) > before / 4:
                break
        else:  # nothing but round-off lies outside the space
            return
        vector /= np.sqrt(after)
        self._basis.append(vector)
        columns = [self.basis @ assembler.times(operators.stiffness, vector)] * 2
        if operators.gradient is not operators.stiffness:
            columns[1] = self.basis @ assembler.times(operators.gradient, vector)
        reduced = np.empty((2, len(self._basis), len(self._basis)))
        reduced[:, :-1, :-1] = self._reduced
        reduced[:, -1] = reduced[:, :, -1] = global_sum(assembler.comm, columns)
        self._reduced = reduced

    def _shrink(self) -> None:
        """Keep the directions that the last steps used most."""
        steps = np.array(self._recent)
        sizes = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        kept = np.linalg.svd(steps / sizes)[2][:_VECTORS_KEPT]
        kept = self._operators.assembler.comm.bcast(kept)
        self._basis.combine(kept)
        self._reduced = kept @ self._reduced @ kept.T
        for step in self._recent:
            step[:_VECTORS_KEPT], step[_VECTORS_KEPT:] = kept @ step, 0

    def _diagonalise(self) -> None:
        stiffness, gradient = self._reduced
        eigenvalues, self.modes = np.linalg.eigh(stiffness)
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.gradient = self.modes.T @ gradient @ self.modes
