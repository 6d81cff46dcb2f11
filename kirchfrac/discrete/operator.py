"""An assembled matrix, and the ways in which matrices enter the equations of a step."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.linalg.lapack import dgetrf

from kirchfrac.assembly.assembler import Assembler
from kirchfrac.assembly.span import ROUND_OFF
from kirchfrac.history.arrays import Array, Stack, add_product
from kirchfrac.runtime.parallel import global_sum


class Operator:
    """A matrix without boundary conditions, with the entries that it has now. Everything is collective.

    The solvers remember what they learn of an operator, so a matrix with new entries needs a new `Operator`.

    Attributes:
        annihilates_constants: Whether the mean of a vector is taken away before each product. A stiffness matrix
            ignores the mean, but not in round-off, which long steps would turn into a drift.
    """

    def __init__(self, assembler: Assembler, matrix: PETSc.Mat) -> None:
        self._assembler = assembler
        self.matrix = matrix
        self.annihilates_constants = False
        self._last: tuple[Array | None, Array] = None, np.empty(0)
        self._images = Stack(assembler.size, 0)  # of the basis of the assembler's span
        self._sparse_products = 0

    def __call__(self, vector: Array) -> Array:
        if self._assembler.span.limit:
            return self.products(vector[None])[0]
        return self._assembler.call(
            self.matrix.mult, self._without_mean(vector) if self.annihilates_constants else vector
        )

    def cached_product(self, u: Array) -> Array:
        """Multiply as a call does, but remember the last product. Neither `u` nor the result may be changed."""
        if self._last[0] is not u:
            self._last = u, self(u)
        return self._last[1]

    def products(self, rows: Array, accuracy: float = ROUND_OFF, out: Array | None = None) -> Array:
        """Multiply each row by the matrix. The rows may first be changed by the relative `accuracy`, if that pays."""
        out = np.empty(rows.shape) if out is None else out
        if self.annihilates_constants:
            rows = self._without_mean(rows)
        span, images = self._assembler.span, self._images
        # A matrix that is soon replaced should not be applied to the whole basis.
        if span.limit and self._sparse_products >= len(span.basis) - len(images):
            coordinates = span.coordinates(rows, accuracy)
            if coordinates is not None:
                new = span.basis[len(images) :]
                images.extend(self.multiply(new, np.empty(new.shape)))
                return np.matmul(coordinates, images.rows, out=out)
        elif len(images) and not span.limit:
            self._images = Stack(rows.shape[1], 0)
        self._sparse_products += len(rows)
        return self.multiply(rows, out)

    def gram(self, rows: Array) -> Array:
        """Return the products rows[i] @ matrix @ rows[j]."""
        return global_sum(self._assembler.comm, np.dot(self.products(rows), rows.T))

    def multiply(self, rows: Array, out: Array, *, is_transposed: bool = False) -> Array:
        """Write the product of the matrix or its transpose with each row to `out`, without taking any mean away."""
        if self._assembler.is_large and len(rows) > 2 and not is_transposed:
            self._assembler.block_product(self.matrix, rows, out)
            return out
        operation = self.matrix.multTranspose if is_transposed else self.matrix.mult
        for index in range(len(rows)):
            self._assembler.call(operation, rows[index], out[index])
        return out

    def _without_mean(self, u: Array) -> Array:
        return u - global_sum(self._assembler.comm, u.sum(axis=-1, keepdims=True)) / self.matrix.getSize()[0]

    @cached_property
    def diagonal(self) -> Array:
        return self._assembler.diagonal(self.matrix)

    @cached_property
    def norm(self) -> float:
        """The largest sum of absolute values in a row. It is NaN if an entry is not finite."""
        is_finite = math.isfinite(self.matrix.getRowSum(self._assembler.scratch).sum())  # a maximum may skip a NaN
        return self.matrix.norm(PETSc.NormType.INFINITY) if is_finite else math.nan

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether each row equals its column to round-off, however small its entries are."""
        assembler = self._assembler
        probe = assembler.random_vector
        product = assembler.times(self.matrix, probe)
        skew = product - assembler.call(self.matrix.multTranspose, probe)
        is_skew = np.abs(skew) > 1e-13 * (np.abs(self.diagonal) + np.abs(product))
        return not global_sum(assembler.comm, is_skew.any())

    @cached_property
    def looks_semidefinite(self) -> bool:
        """Whether it is symmetric with no negative diagonal entry. That is necessary, and usually enough."""
        return self.is_symmetric and not global_sum(self._assembler.comm, (self.diagonal < 0).any())


class RankOne(Operator):
    """The outer product of a `column` and a `row`. It has no `matrix`, and costs one reduction to apply."""

    is_symmetric = False

    def __init__(self, assembler: Assembler, column: Array, row: Array) -> None:
        super().__init__(assembler, None)
        self.column, self.row = column, row

    def __call__(self, vector: Array) -> Array:
        return self._assembler.dot(self.row, vector) * self.column

    def products(self, rows: Array, accuracy: float = ROUND_OFF, out: Array | None = None) -> Array:
        return self.multiply(rows, np.empty(rows.shape) if out is None else out)

    def multiply(self, rows: Array, out: Array, *, is_transposed: bool = False) -> Array:
        left, right = (self.row, self.column) if is_transposed else (self.column, self.row)
        return np.outer(global_sum(self._assembler.comm, rows @ right), left, out=out)

    @cached_property
    def diagonal(self) -> Array:
        return self.column * self.row

    @cached_property
    def norm(self) -> float:
        sizes = np.array(self._assembler.comm.allgather([np.abs(self.column).max(initial=0), np.abs(self.row).sum()]))
        return float(sizes[:, 0].max() * sizes[:, 1].sum())


class ScaledOperator(NamedTuple):
    """One part of a matrix that depends on time. At the i-th time it is factors[i] * operator."""

    operator: Operator
    factors: Array


def apply_scaled(parts: Iterable[ScaledOperator], rows: Array) -> Array:
    """Multiply the row of each time by the sum of the `parts` at that time. Collective."""
    total = None
    for operator, factors in parts:
        if factors.all():
            products = operator.products(rows)
            if (factors != 1).any():
                products *= factors[:, None]
            total = products if total is None else np.add(total, products, out=total)
        else:
            total = np.zeros(rows.shape) if total is None else total
            for index in np.flatnonzero(factors).tolist():
                total[index] += factors[index] * operator(rows[index])
    return np.zeros(rows.shape) if total is None else total


class Coupling(NamedTuple):
    """One Kronecker product in the Jacobian of a step, whose unknowns are the changes of u at the stages.

    It adds sum_j weights[i, j] * operator @ change[j] to the residual at stage i.

    Attributes:
        preconditioner_weight: The multiple of the operator that stands for it in a matrix of the size of one stage.
        derivative: The index of the time derivative or the hereditary integral on which the operator acts, if any.
    """

    operator: Operator
    weights: Array
    preconditioner_weight: float = 0.0
    derivative: int | None = None


def sparse(couplings: Iterable[Coupling]) -> list[Coupling]:
    """Leave out the couplings of rank one."""
    return [each for each in couplings if not isinstance(each.operator, RankOne)]


def apply_couplings(couplings: Iterable[Coupling], change: Array, out: Array | None = None) -> Array:
    """Add what the couplings make of the changes at the stages to `out`, or to zeros. Collective."""
    out = np.zeros(change.shape) if out is None else out
    for coupling in couplings:
        weights = coupling.weights
        is_coupled = weights.any(axis=1)
        if np.count_nonzero(is_coupled) >= len(change):
            add_product(out, weights, coupling.operator.products(change))
        else:
            for stage in np.flatnonzero(is_coupled).tolist():
                out[stage] += coupling.operator(np.dot(weights[stage], change))
    return out


def mean_eigenvalue(matrix: Array) -> float:
    """Return the geometric mean of the absolute values of the eigenvalues."""
    if len(matrix) == 1:
        return abs(matrix.item())
    pivots = np.diagonal(dgetrf(matrix)[0]).tolist()
    return math.prod(abs(pivot) ** (1 / len(pivots)) for pivot in pivots)
