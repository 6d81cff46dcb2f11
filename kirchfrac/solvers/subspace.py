"""A small space of recent corrections, in which the next step can nearly be solved.

Passes over the basis are what costs, so it is not kept orthonormal. Its products in L2 are stored instead, and a new
vector is made orthogonal to the others only if those would lose digits.

Each basis vector lies in one field. So the solution in the subspace does not depend on the units of the fields.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from scipy.linalg.lapack import dsygvd

from kirchfrac.discrete.operator import Operator
from kirchfrac.discrete.pencil import Pencil
from kirchfrac.errors import SolveError
from kirchfrac.history.arrays import Array, Stack, inner_products
from kirchfrac.runtime.parallel import global_sum

_STAGES_REMEMBERED = 100
_MOST_ROWS = 32  # of products held at once
_MOST_CANCELLING = 100.0  # the size of the terms that may add up to a vector of size 1
_MOST_MAGNIFICATION = 1e6  # of the round-off in the stored products, before they are formed anew


class SubspaceFailed(SolveError):
    """The equations of a step cannot be solved in the subspace."""


class Subspace:
    """A basis, with operators reduced to it. Everything but `begin_step` and `expand` is collective.

    Args:
        fixed: The degrees of freedom with Dirichlet values.

    Attributes:
        capacity: The most vectors for each field. Beyond it, the directions that recent steps used least are dropped.
        eigenvalues: Those of the pencil in the subspace.
        modes: The coordinates of the eigenvectors, as columns. They are orthonormal in L2 weighted by the capacity,
            and in them k * capacity + m * stiffness is diagonal for any k and m.
        fields: The field of each basis vector, which is also that of the mode with the same index.
    """

    def __init__(self, pencil: Pencil, capacity: int, fixed: np.ndarray) -> None:
        self._pencil, self._assembler, self.capacity = pencil, pencil.space.assembler, capacity
        self._field_count = len(pencil.space.fields)
        self._basis = Stack(self._assembler.size)
        self._mass, self._stiffness = np.empty((0, 0)), np.empty((0, 0))
        self._magnification = 1.0  # bounds the growth of round-off in the stored products since they were formed
        # Other operators in the basis, perhaps without its latest vectors; and in the modes.
        self._projections: WeakKeyDictionary[Operator, Array] = WeakKeyDictionary()
        self._in_modes: WeakKeyDictionary[Operator, Array] = WeakKeyDictionary()
        self._recent: deque[Array] = deque(maxlen=_STAGES_REMEMBERED)  # the coordinates of each step's stages
        self.eigenvalues, self.modes, self.fields = np.empty(0), np.empty((0, 0)), np.empty(0, dtype=int)
        self._unconstrained = [  # the components without Dirichlet values, until their fields get basis vectors
            (field, dofs)
            for field, dofs in zip(pencil.space.field_of_component, pencil.space.components, strict=True)
            if not global_sum(self._assembler.comm, np.isin(fixed, dofs).any())
        ]

    @property
    def basis(self) -> Array:
        return self._basis.rows

    def begin_step(self, stages: int) -> None:
        self._recent.append(np.zeros((stages, 0)))

    def amplitudes(self, *loads: Array) -> Array:
        """Return the product of each row of the `loads` with each mode."""
        products = np.dot(loads[0], self.basis.T) if len(loads) == 1 else inner_products(loads, [self.basis])
        return np.dot(global_sum(self._assembler.comm, products), self.modes)

    def expand(self, amplitudes: Array, out: Array | None = None) -> Array:
        """Return the vectors with these amplitudes of the modes, and note them as part of this step."""
        coordinates = np.dot(amplitudes, self.modes.T)
        vectors, earlier = np.dot(coordinates, self.basis, out=out), self._recent[-1]
        if earlier.size:
            coordinates[:, : earlier.shape[1]] += earlier
        self._recent[-1] = coordinates
        return vectors

    def reduced(self, operators: Sequence[Operator]) -> list[Array]:
        """Return the matrices of the operators in the modes."""
        new = [operator for operator in operators if operator not in self._in_modes]
        if new:
            self._project(new)
            self._in_modes.update({each: self.modes.T @ self._projections[each] @ self.modes for each in new})
        return [self._in_modes[operator] for operator in operators]

    def add(self, vectors: Array, loads: Sequence[Array]) -> Array:
        """Take in what is new in the `vectors`. The same pass gives the `amplitudes` of all rows of the `loads`."""
        if len(self._basis) > self._field_count * (self.capacity - len(vectors)):
            self._shrink(min(3 * self.capacity // 4, self.capacity - len(vectors)))
        if self._field_count == 1:
            return self._add_to_field(0, vectors, loads)
        for field in range(self._field_count):
            self._add_to_field(field, vectors * (self._pencil.space.field_of_dof == field), [vectors[:0]])
        return self.amplitudes(*loads)

    def _add_to_field(self, field: int, vectors: Array, loads: Sequence[Array]) -> Array:
        assembler, pencil = self._assembler, self._pencil
        largest = np.abs(vectors).max(axis=1, initial=0)
        if assembler.comm.size > 1:
            assembler.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        vectors = vectors[largest > 0] / largest[largest > 0, None]  # their squares may underflow
        if len(vectors) and self._unconstrained:
            self._add_constants(field)
        old = len(self._basis)
        for _ in range(4):
            new = len(vectors)
            if not new:
                break
            images = [each.multiply(vectors, np.empty(vectors.shape)) for each in (pencil.capacity, pencil.stiffness)]
            sums = global_sum(assembler.comm, inner_products([*images, *loads], [self.basis, vectors]))

            overlaps, sizes = sums[:new, :old] @ self.modes, np.sqrt(np.diagonal(sums[:new], old))
            outside = (sums[:new, old:] - overlaps @ overlaps.T) / np.outer(sizes, sizes)
            shares, mixtures = np.linalg.eigh(outside)
            mixtures = mixtures.T / sizes / np.sqrt(np.maximum(shares, 1e-14))[:, None]  # orthonormal outside
            inside = overlaps @ self.modes.T
            if max(np.abs(mixtures * sizes).max(), np.abs(mixtures @ inside).max(initial=0)) <= _MOST_CANCELLING:
                sums[: 2 * new] /= np.tile(sizes, 2)[:, None]
                sums[:, old:] /= sizes
                self._basis.extend(vectors / sizes[:, None])
                assembler.span.include(vectors)
                self.fields = np.concatenate([self.fields, [field] * new])
                self._mass = _with_columns(self._mass, sums[:new])
                self._stiffness = _with_columns(self._stiffness, sums[new : 2 * new])
                self._diagonalise()
                return sums[2 * new :] @ self.modes
            vectors = mixtures @ (vectors - inside @ self.basis)
            if shares.max() > 1e-8:  # else all lie nearly in the space, and what is outside shows in the next pass
                vectors = vectors[shares > 1e-12]
        return self.amplitudes(*loads)  # nothing but round-off lies outside

    def _add_constants(self, field: int) -> None:
        """With these in the basis, the content of each component is kept however rough the solves are."""
        own = [dofs for each, dofs in self._unconstrained if each == field]
        self._unconstrained = [(each, dofs) for each, dofs in self._unconstrained if each != field]
        constants = np.zeros((len(own), self._assembler.size))
        for row, dofs in zip(constants, own, strict=True):
            row[dofs] = 1
        self._add_to_field(field, constants, [constants[:0]])

    def _diagonalise(self) -> None:
        if self._field_count == 1:
            self.eigenvalues, self.modes = _eigenpairs(self._stiffness, self._mass)
        else:
            self.eigenvalues, self.modes = np.empty(len(self.fields)), np.zeros(self._mass.shape)
            for own in (np.flatnonzero(self.fields == field) for field in np.unique(self.fields)):
                block = np.ix_(own, own)
                self.eigenvalues[own], self.modes[block] = _eigenpairs(self._stiffness[block], self._mass[block])
        self._in_modes.clear()

    def _project(self, operators: Sequence[Operator]) -> None:
        """Bring their projections up to date. Those that lack only the latest vectors share a pass over the basis."""
        assembler, basis = self._assembler, self.basis
        known = {operator: self._projections.setdefault(operator, np.empty((0, 0))) for operator in operators}
        for done in sorted({len(matrix) for matrix in known.values()} - {len(basis)}):
            behind, latest = [each for each in known if len(known[each]) == done], basis[done:]
            for group in itertools.batched(behind, max(_MOST_ROWS // len(latest), 1)):
                products = np.empty((len(group), *latest.shape))
                for operator, rows in zip(group, products, strict=True):
                    operator.multiply(latest, rows)
                columns = global_sum(
                    assembler.comm, products.reshape(len(group) * len(latest), assembler.size) @ basis.T
                )
                for operator, new in zip(group, np.split(columns, len(group)), strict=True):
                    self._projections[operator] = whole = _with_columns(known[operator], new)
                    if done and not operator.is_symmetric:
                        rows = operator.multiply(latest, np.empty(latest.shape), is_transposed=True)
                        whole[done:] = global_sum(assembler.comm, rows @ basis.T)

    def _shrink(self, count: int) -> None:
        """Keep, in each field, the `count` directions that the last steps used most."""
        size, stages = len(self._basis), len(self._recent[-1])
        recent = [step for step in self._recent if len(step) == stages][-max(_STAGES_REMEMBERED // stages, 20) :]
        steps = np.zeros((len(recent), stages, size))
        for row, step in zip(steps, recent, strict=True):
            row[:, : step.shape[1]] = step
        steps = steps @ (self._mass @ self.modes)
        by_field = []
        for own in (self.fields == field for field in range(self._field_count)):
            leading = _leading_directions(steps[..., own])[:count] if own.any() else np.empty((0, 0))
            by_field.append(np.zeros((len(leading), size)))
            by_field[-1][:, own] = leading
        mixtures = self._assembler.comm.bcast(np.vstack(by_field))
        kept = mixtures @ self.modes.T
        self._change_basis(kept)
        self.fields = np.repeat(np.arange(self._field_count), list(map(len, by_field)))
        self._recent = deque(steps @ mixtures.T, maxlen=_STAGES_REMEMBERED)
        self._diagonalise()

    def _change_basis(self, kept: Array) -> None:
        """Replace the basis by the combinations in the rows of `kept`, and bring the stored products up to date.

        Transforming the products is cheap, but each time it magnifies their round-off. So now and then they are
        formed anew from the vectors.
        """
        self._magnification *= max(float(np.linalg.norm(kept, 2)) ** 2, 1.0) if kept.size else 1.0
        if self._magnification <= _MOST_MAGNIFICATION:
            in_use = [operator for operator, known in self._projections.items() if len(known)]
            self._project(in_use)
            self._projections.update({operator: kept @ self._projections[operator] @ kept.T for operator in in_use})
            self._mass, self._stiffness = kept @ self._mass @ kept.T, kept @ self._stiffness @ kept.T
            self._basis.combine(kept)
            return
        self._basis.combine(kept)
        self._projections.clear()
        operators = self._pencil.capacity, self._pencil.stiffness
        self._project(operators)
        self._mass, self._stiffness = (self._projections[each] for each in operators)
        self._projections.clear()
        self._magnification = 1.0


def _eigenpairs(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    eigenvalues, modes, failure = dsygvd(stiffness, mass)
    if failure:
        raise (
            SubspaceFailed("The capacity is not positive definite.") if np.isfinite(mass).all() else FloatingPointError
        )
    return np.maximum(eigenvalues, 0), modes


def _leading_directions(steps: Array) -> Array:
    """Sort the directions by their use in the steps, which hold amplitudes by stage and mode."""
    size = steps.shape[2]
    scaled = steps / np.abs(steps).max(axis=(1, 2), keepdims=True, initial=1e-300)
    # Where the steps leave a choice, the smoothest modes stay.
    tied = np.vstack([scaled.reshape(-1, size), np.diag(1e-15 / np.arange(1, size + 1))])
    return np.linalg.svd(tied, full_matrices=False)[2]


def _with_columns(known: Array, columns: Array) -> Array:
    """Extend a symmetric matrix by more columns, which are given as rows."""
    done, size = len(known), columns.shape[1]
    whole = np.empty((size, size))
    whole[:done, :done] = known
    whole[done:] = columns
    whole[:, done:] = columns.T
    return whole
