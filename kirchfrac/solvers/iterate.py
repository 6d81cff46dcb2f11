"""The matrix of a step in terms of its pencil, and an approximate solution with its residual."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kirchfrac.discrete.operator import Coupling, Operator, ScaledOperator, apply_couplings, apply_scaled
from kirchfrac.discrete.pencil import Pencil
from kirchfrac.discrete.stages import StageSystem
from kirchfrac.history.arrays import Array, add_product, stacked
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.linear import LinearSolver


class StageMatrix(NamedTuple):
    """A step's matrix: on_capacity x capacity + (diag(m) + on_stiffness) x stiffness + the other couplings.

    Attributes:
        on_stiffness: The implicit weights of a memory whose matrix is the stiffness.
        diffusion: If the diffusion depends on t, its parts, which m multiplies in place of the stiffness.
    """

    on_capacity: Array
    on_stiffness: Array
    others: list[Coupling]
    diffusion: list[ScaledOperator] | None


def stage_matrix(pencil: Pencil, system: StageSystem) -> StageMatrix:
    """Sort the couplings of a system into those of the pencil's two matrices and the others."""
    count = len(system.step.times)
    on_capacity = on_stiffness = np.zeros((count, count))
    others = []
    for coupling in system.couplings:
        if coupling.operator is pencil.capacity:
            on_capacity = on_capacity + coupling.weights
        elif coupling.operator is pencil.stiffness:
            on_stiffness = on_stiffness + coupling.weights
        else:
            others.append(coupling)
    return StageMatrix(on_capacity, on_stiffness, others, None if pencil.is_steady else system.diffusion)


class Iterate:
    """The stages of a step as they stand.

    It works in a few arrays of its own. On a large mesh, new ones would cost as much as the arithmetic on them.

    Attributes:
        diffusion_u: The diffusion term at each stage, without its Kirchhoff coefficient.
        row_weights: The weight of each entry in the size of a residual. None weighs all alike.
    """

    def __init__(
        self,
        pencil: Pencil,
        linear: LinearSolver,
        system: StageSystem,
        matrix: StageMatrix,
        others: list[Coupling],
        m: Array,
    ) -> None:
        self._pencil, self._free_part = pencil, linear.constraints.free_part
        self._comm, self._field_dofs = pencil.space.assembler.comm, pencil.space.field_dofs
        self._start, self.matrix = system.step.start, matrix
        self._couplings = [each._replace(weights=-each.weights) for each in others]
        self._has_stiff_memory = bool(np.count_nonzero(matrix.on_stiffness))
        self._has_capacity = bool(np.count_nonzero(matrix.on_capacity))
        self.row_weights = self._row_weights(m)
        self.change = np.zeros(system.load.shape)
        self._residual, self._scratch = np.empty(system.load.shape), np.empty(system.load.shape)
        self._u: Array | None = None  # at a single stage; its products are remembered for the next step
        has_start, has_boundary = global_sum(self._comm, [self._start.any(), system.step.boundary.any()])
        self._has_start = bool(has_start)
        self.diffusion_u = self._diffuse_start() if has_start else np.zeros(system.load.shape)
        self._force = self._free_part(system.load.copy())  # the right side, less all terms but the diffusion
        self._load_squares = self._squares(self._force)
        self._force -= system.history
        if system.guess is not None or has_boundary:
            self.move(system.lifted_guess(linear.constraints.fixed))
        if not pencil.has_capacity:  # a solid that relaxes has neither load nor diffusion, only reactions
            self._load_squares = np.maximum(self._load_squares, self._squares(self._force)).tolist()

    def _row_weights(self, m: Array) -> Array | None:
        """Scale by the diagonal, since rows with a penalty or a far larger coefficient would hide the others."""
        pencil, (on_capacity, on_stiffness, others, _) = self._pencil, self.matrix
        if pencil.is_homogeneous and not others:
            return None
        terms = [(on_capacity, pencil.capacity), (m[-1] + np.abs(on_stiffness), pencil.stiffness)]
        terms += [(each.weights, each.operator) for each in others]
        sizes = [(np.abs(weights).max(), operator) for weights, operator in terms]
        largest = sum(size * operator.norm for size, operator in sizes)
        floor = np.full(len(self._start), 1e-30)
        return 1 / sum((size / largest * np.abs(operator.diagonal) for size, operator in sizes), floor)

    def _diffuse_start(self) -> Array:
        if self.matrix.diffusion is None:
            return stacked([self._pencil.stiffness.cached_product(self._start)] * len(self.change))
        return apply_scaled(self.matrix.diffusion, stacked([self._start] * len(self.change)))

    @property
    def u(self) -> Sequence[Array]:
        if len(self.change) > 1:
            return list(self._start + self.change if self._has_start else self.change)
        return [self._start if self._u is None else self._u]

    def products(self, operator: Operator) -> Array:
        """Multiply u at each stage."""
        if len(self.change) > 1:
            return operator.products(self._start + self.change)
        return operator.cached_product(self.u[0])[None]

    def energies(self, products: Array) -> Array:
        """Return the product of u at each stage with its row of `products`."""
        if len(self.change) > 1:
            return global_sum(self._comm, products @ self._start + np.einsum("ij,ij->i", products, self.change))
        return global_sum(self._comm, products @ self.u[0])

    def move(self, correction: Array) -> None:
        on_capacity, on_stiffness, _, diffusion = self.matrix
        scratch = self._scratch
        self.change += correction
        if len(correction) > 1:
            stiffness = self._pencil.stiffness
            added = apply_scaled(diffusion, correction) if diffusion else stiffness.products(correction, out=scratch)
            self.diffusion_u += added
        else:
            before, self._u = self.diffusion_u, self.u[0] + correction[0]
            self.diffusion_u = (
                apply_scaled(diffusion, self._u[None]) if diffusion else self.products(self._pencil.stiffness)
            )
            added = self.diffusion_u - before if self._has_stiff_memory else before
        if self._has_stiff_memory:
            add_product(self._force, on_stiffness, added, -1.0)
        if self._has_capacity:
            add_product(self._force, on_capacity, self._pencil.capacity.products(correction, out=scratch), -1.0)
        if self._couplings:
            apply_couplings(self._couplings, correction, out=self._force)

    def unconstrained_residual(self, m: Array) -> Array:
        """Do as `residual` does, but keep the entries at the Dirichlet values, which no basis vector sees."""
        residual = np.multiply(self.diffusion_u, -m[:, None], out=self._residual)
        residual += self._force
        return residual

    def residual(self, m: Array) -> tuple[Array, list[float]]:
        """Return the right side less the left, and its size in each field against that of the terms.

        The next call overwrites that residual.
        """
        residual = self._free_part(np.multiply(self.diffusion_u, -m[:, None], out=self._residual))
        of_diffusion = self._squares(residual)
        residual += self._force
        squares = [self._squares(self._free_part(residual)), of_diffusion, self._load_squares]
        sizes, diffusions, loads = np.sqrt(global_sum(self._comm, squares)).tolist()
        if not math.isfinite(sum(sizes + diffusions + loads)):
            raise FloatingPointError
        return residual, [size / (a + b or 1e-150) for size, a, b in zip(sizes, diffusions, loads, strict=True)]

    def weighted(self, rows: Array, weights: Array) -> Array:
        """Multiply each row by the `weights`, entry by entry. Any other call overwrites the result."""
        return np.multiply(rows, weights, out=self._scratch)

    def _squares(self, rows: Array) -> list[float]:
        if self.row_weights is None and len(self._field_dofs) == 1:
            return [float(np.vdot(rows, rows))]
        rows = rows if self.row_weights is None else self.weighted(rows, self.row_weights)
        return [float(np.vdot(rows[:, dofs], rows[:, dofs])) for dofs in self._field_dofs]
