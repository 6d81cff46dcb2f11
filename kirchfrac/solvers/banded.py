"""Solving for all stages of a step at once on an interval, where their equations form a narrow band."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbsv
from scipy.sparse.csgraph import reverse_cuthill_mckee

from kirchfrac.discrete.operator import Coupling, Operator, RankOne
from kirchfrac.history.arrays import Array, Indices
from kirchfrac.solvers.linear import LinearSolver


class BandedSolver:
    """Factorises sums of Kronecker products by LAPACK, with the stages of each degree of freedom side by side."""

    def __init__(self, linear: LinearSolver) -> None:
        starts, columns, _ = linear.space.mass.matrix.getValuesCSR()
        places = sparse.csr_array((np.arange(1, len(columns) + 1), columns, starts))
        free = np.setdiff1d(np.arange(places.shape[0]), linear.constraints.fixed)
        self._dofs = free[reverse_cuthill_mckee(places[free][:, free], symmetric_mode=True)]
        ordered = places[self._dofs][:, self._dofs].tocoo()
        self._rows, self._columns, self._places = ordered.row, ordered.col, ordered.data - 1
        self._width = int(np.abs(self._rows - self._columns).max())
        self._entries: WeakKeyDictionary[Operator, Array] = WeakKeyDictionary()
        self._in_band: dict[int, Indices] = {}
        self._stats = linear.space.assembler.stats

    @staticmethod
    def applies_to(linear: LinearSolver) -> bool:
        """Tell whether the matrices are banded and on one rank, and the user has left the solver to us."""
        assembler, constraints = linear.space.assembler, linear.constraints
        is_banded = assembler.mesh.topology.dim == 1 and not constraints.boundary.periodic_axes
        is_chosen = linear.options.mention("ksp_") or linear.options.mention("pc_")
        return is_banded and assembler.comm.size == 1 and assembler.size > len(constraints.fixed) and not is_chosen

    def solve(self, couplings: Sequence[Coupling], residual: Array) -> Array | None:
        """Return the correction for a `residual`, or None if the couplings are singular or not sparse."""
        if any(isinstance(each.operator, RankOne) for each in couplings):
            return None
        stages = len(residual)
        half = (self._width + 1) * stages - 1
        entries = np.array([self._entries_of(each.operator) for each in couplings])
        weights = np.array([each.weights.ravel() for each in couplings])
        columns = np.zeros((len(self._dofs) * stages, 3 * half + 1))
        columns.ravel()[self._places_in_band(stages, half)] = entries.T @ weights
        *_, solution, failure = dgbsv(half, half, columns.T, residual[:, self._dofs].T.ravel(), overwrite_ab=True)
        self._stats.factorisations += 1
        if failure or not np.isfinite(solution).all():
            return None
        correction = np.zeros(residual.shape)
        correction[:, self._dofs] = solution.reshape(-1, stages).T
        return correction

    def _places_in_band(self, stages: int, half: int) -> Indices:
        """Return where LAPACK stores each entry of each pair of stages, in a band of this `half` width."""
        if stages not in self._in_band:
            rows = (self._rows[:, None] * stages + np.arange(stages))[:, :, None]
            columns = (self._columns[:, None] * stages + np.arange(stages))[:, None, :]
            self._in_band[stages] = (columns * (3 * half + 1) + 2 * half + rows - columns).reshape(len(rows), -1)
        return self._in_band[stages]

    def _entries_of(self, operator: Operator) -> Array:
        if operator not in self._entries:
            self._entries[operator] = operator.matrix.getValuesCSR()[2][self._places]
        return self._entries[operator]
