"""A memory coefficient in which x does not factor out, and how to make it do so numerically."""

from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.linalg import lu_factor, lu_solve

from kirchfrac.forms.assembly import Assembler, set_values
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.grids import thinned
from kirchfrac.fractional.skeleton import skeleton
from kirchfrac.fractional.volterra import TOLERANCE
from kirchfrac.symbolic.separation import Dependence
from kirchfrac.symbolic.symbols import Expr, Time, set_time, terminals
from kirchfrac.symbolic.tape import Evaluator

_POOL = 400
_MOST_MATRICES = 64
_WITNESSES = 4
_ROUNDS = 6


class MixedKernel:
    """The form kernel(x, t, s) * integrand * dx. All but `samples` is collective.

    A point x is known here by its features: the values of the kernel's parts that depend on x alone.
    As created, the form is assembled for each node s. After `separate`, it is

        kernel(x, t, s) = sum_k cardinal_k(x) kernel(x_k, t, s)

    with one matrix for each k. That is checked at a few other points x whenever it is used.
    """

    def __init__(self, assembler: Assembler, kernel: Expr, integrand: Expr) -> None:
        self._assembler, self._kernel, self._integrand = assembler, kernel, integrand
        depends = Dependence()
        self._evaluate = Evaluator([kernel], is_field=lambda node: depends(node) == {"x"} and _is_number(node))
        self._points = self._pool(self._features())
        self._matrices: list[PETSc.Mat] = []
        self._at_witnesses = np.empty((0, 0))

    def samples(self, t: Array | float, s: Array) -> Array:
        """The kernel at the chosen points x, along a new first axis."""
        return self._values(self._points, t, s)

    def apply(self, t: float, nodes: Array, weights: Array, vectors: Array) -> Array:
        total = np.zeros(self._assembler.size)
        if self._matrices:
            values, witnesses = np.split(self.samples(t, nodes), [len(self._matrices)])
            if np.abs(self._at_witnesses @ values - witnesses).max() <= TOLERANCE * np.abs(values).max():
                sums = (values * weights) @ vectors
                return sum(map(self._assembler.times, self._matrices, sums), start=total)
        u, form, symbols = self._action
        for s, weight, vector in zip(nodes, weights, vectors, strict=True):
            set_time(symbols, t, s)
            set_values(u, vector)
            total += weight * self._assembler.vector(form)
        return total

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form, list[Time]]:
        assembler = self._assembler
        u = fem.Function(assembler.V)
        form = assembler.form(ufl.action(self._kernel * self._integrand * assembler.dx, u))
        return u, form, terminals(self._kernel, Time)

    def separate(self, future: Array) -> bool:
        """Choose the x_k from a pool, try them at every quadrature point, and pool the worst.

        Returns whether all points passed in the end.
        """
        features, comm = self._features(), self._assembler.comm
        t, s = _time_pairs(future)
        pool = self._points
        for _ in range(_ROUNDS):
            values = self._values(pool, t, s)
            if not np.isfinite(values).all() or not values.any():
                break
            scales = np.maximum(np.abs(values).max(axis=0), 1e-300)
            values /= scales
            rows, pairs, interpolation, converged = comm.bcast(skeleton(values, 1e-12, _MOST_MATRICES))
            if not converged:
                break
            cardinals = np.array([self._values(features, t[j], s[j]) / scales[j] for j in pairs])
            factors = lu_factor(values[np.ix_(rows, pairs)].T)
            worst, error = self._worst_points(features, cardinals, interpolation, t, s, scales)
            if error <= TOLERANCE / 10:
                self._points = pool[:, rows + _spread_beside(rows, pool.shape[1])]
                witnesses = self._values(self._points[:, len(rows) :], t[pairs], s[pairs]) / scales[pairs]
                self._at_witnesses = lu_solve(factors, witnesses.T).T
                self._assemble(lu_solve(factors, cardinals, check_finite=False))
                return True
            pool = np.hstack([pool, worst])
        return False

    def _worst_points(
        self, features: Array, snapshots: Array, interpolation: Array, t: Array, s: Array, scales: Array
    ) -> tuple[Array, float]:
        """Where the snapshots fail most to give the kernel at other times, and by how much."""
        worst, largest = [np.empty((len(features), 0))], 0.0
        for j in np.random.default_rng(0).integers(len(t), size=16 if features.size else 0):
            errors = np.abs(self._values(features, t[j], s[j]) / scales[j] - interpolation[:, j] @ snapshots)
            worst.append(features[:, [errors.argmax()]])
            largest = max(largest, np.nan_to_num(errors.max(), nan=np.inf))
        comm = self._assembler.comm
        return np.hstack(comm.allgather(np.hstack(worst))), max(comm.allgather(largest))

    def _assemble(self, cardinals: Array) -> None:
        assembler = self._assembler
        element = basix.ufl.quadrature_element(assembler.mesh.basix_cell(), degree=assembler.degree)
        cardinal = fem.Function(fem.functionspace(assembler.mesh, element))
        places = cardinal.function_space.dofmap.list[: assembler.cells].ravel()
        form = assembler.form(cardinal * self._integrand * assembler.dx)
        for values in cardinals:
            cardinal.x.array[places] = values
            self._matrices.append(assembler.matrix(form))

    def _features(self) -> Array:
        """One row for each feature, one column for each of this rank's quadrature points."""
        fields = self._evaluate.fields
        values = self._assembler.tabulate(ufl.as_vector(fields), self._assembler.points)
        return np.ascontiguousarray(values.reshape(-1, len(fields)).T)

    def _pool(self, features: Array) -> Array:
        """Points from all ranks: some at random, and those where a feature is extreme."""
        comm, count = self._assembler.comm, features.shape[1]
        if count:
            random = np.random.default_rng(0).integers(count, size=_POOL // comm.size + 1)
            features = features[:, [*features.argmin(axis=1), *features.argmax(axis=1), *random]]
        return np.unique(np.hstack(comm.allgather(features)), axis=1)

    def _values(self, features: Array, t: Array | float, s: Array | float) -> Array:
        shape = np.broadcast(t, s).shape
        (values,) = self._evaluate(t, s, features.reshape(*features.shape, *[1] * len(shape)))
        return values


def _is_number(node: Expr) -> bool:
    return not isinstance(node, ufl.classes.Condition)


def _spread_beside(taken: list[int], count: int) -> list[int]:
    free = [index for index in range(count) if index not in taken] or taken
    return [free[(2 * i + 1) * len(free) // (2 * _WITNESSES)] for i in range(_WITNESSES)]


def _time_pairs(future: Array) -> tuple[Array, Array]:
    """Pairs with s <= t: many s for a few t, and a few s for many t."""
    many = np.concatenate([np.linspace(0, 1, 33), np.geomspace(1e-6, 0.03, 12), 1 - np.geomspace(1e-3, 0.03, 4)])
    grids = [np.meshgrid(thinned(future, 24), many), np.meshgrid(thinned(future, 512), [0.0, 0.5, 1.0])]
    t, lag_fraction = (np.concatenate([grid[axis].ravel() for grid in grids]) for axis in range(2))
    return t, np.clip(t * (1 - lag_fraction), future[0], t)
