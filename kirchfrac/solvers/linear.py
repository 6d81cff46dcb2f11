"""Solving with k * mass + m * stiffness by PETSc's KSP, on a preconditioner that is seldom rebuilt."""

import logging
import math
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from kirchfrac.errors import SolveError
from kirchfrac.forms.boundary import Indices
from kirchfrac.forms.operators import Operators
from kirchfrac.fractional.arrays import Array
from kirchfrac.solvers.options import SolverOptions, reason_name

logger = logging.getLogger(__name__)

TOLERANCE = 1e-10  # on the residual, relative to the terms of the equation

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_LARGEST_TO_FACTOR = {1: math.inf, 2: 20_000, 3: 2_000}  # unknowns, by dimension
_WELL_CONDITIONED = 100.0
_MOST_DRIFT = 100.0


class Preconditioner(NamedTuple):
    options: dict[str, Any]
    cost: float  # of building it, in iterations


JACOBI = Preconditioner({"pc_type": "jacobi"}, 0)
CHOLESKY = Preconditioner({"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}, 30)
MULTIGRID = Preconditioner(
    {
        "pc_type": "gamg",
        "pc_use_amat": False,  # the hierarchy stays with the matrix that it was built from
        "pc_gamg_threshold": 0.01,  # the mass matrix adds weak links that would spoil the aggregates
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    15,
)
# Between ranks SOR is Jacobi's method undamped, which on thin cells may leave the preconditioner indefinite.
DAMPED_MULTIGRID = Preconditioner(
    MULTIGRID.options | {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2}, 15
)
DIRECT = Preconditioner({"pc_type": "lu"}, 30)
USERS = Preconditioner({"pc_use_amat": False}, 15)


class LinearSolver:
    """Solves for corrections that vanish at the `fixed` degrees of freedom. All is collective.

    Attributes:
        tolerance: `TOLERANCE`, unless the option ksp_rtol is set.
        largest_eigenvalue: Of stiffness against mass, roughly.
    """

    def __init__(self, operators: Operators, fixed: Indices, options: SolverOptions) -> None:
        self.operators, self.fixed, self.options = operators, fixed, options
        self._assembler = assembler = operators.assembler
        masses = assembler.diagonal(operators.mass)
        ratios = assembler.diagonal(operators.stiffness) / masses
        self._largest_mass = assembler.comm.allreduce(masses.max(initial=0), MPI.MAX)
        self.largest_eigenvalue = assembler.comm.allreduce(ratios.max(initial=0), MPI.MAX)
        self._mass, self._stiffness = (
            self._constrained(operators.mass),
            self._constrained(operators.stiffness),
        )
        self._matrix, self._lagged = (assembler.keep(self._mass.duplicate()) for _ in range(2))
        self._shift = self._lagged_shift = math.nan
        self._preconditioner: Preconditioner | None = None
        self._iterations_per_digit = math.nan
        self._wasted_iterations = 0.0
        small = self._matrix.getSize()[0] <= _LARGEST_TO_FACTOR[assembler.mesh.topology.dim]
        # For all but short steps. One that fails is dropped, unless the user has had a say in the solver.
        self._candidates = [CHOLESKY] if small and assembler.comm.size == 1 else [MULTIGRID, DAMPED_MULTIGRID]
        self._candidates += [DIRECT]
        if any(key in options for key in ("pc_type", "ksp_type", "ksp_max_it")):
            del self._candidates[1:]

        self.ksp = assembler.keep(PETSc.KSP().create(assembler.comm))
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(self._matrix, self._lagged)
        self.ksp.setTolerances(rtol=TOLERANCE, max_it=2000)
        self._defaults = {} if "ksp_type" in options else {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
        with options.applied(self._defaults):
            self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(False)  # `_fall_back` raises, and says more
        self.tolerance: float = self.ksp.getTolerances()[0]
        self._is_direct = self.ksp.getType() == "preonly"

    def _constrained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy whose fixed rows and columns keep only the diagonal."""
        assembler = self._assembler
        copy = assembler.keep(matrix.copy())
        copy.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        copy.zeroRowsColumns((self.fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
        copy.setDiagonal(assembler.keep(matrix.getDiagonal()))
        return copy

    def free_part(self, vector: Array) -> Array:
        """Zero the fixed entries of a vector, or of each row, in place."""
        (vector[0] if vector.shape[:-1] == (1,) else vector.T)[self.fixed] = 0
        return vector

    def solve(self, k: float, m: float, residual: Array, reduction: float | None = None) -> Array:
        """The correction that cuts `residual`, which is zero at the fixed entries, by `reduction`."""
        assembler = self._assembler
        size = math.sqrt(assembler.dot(residual, residual))
        if not math.isfinite(size):
            raise FloatingPointError
        if size == 0:
            return np.zeros(assembler.size)
        reduction = min(reduction or self.tolerance, 0.5)
        # k reaches 1e60 and cells may be microns, while PETSc judges pivots by their absolute size.
        total = (k + m * self.largest_eigenvalue) * self._largest_mass
        self.ksp.setTolerances(rtol=reduction)
        right_side = residual / size
        while True:
            self._set_matrix(k / total, m / total)
            correction = assembler.call(self.ksp.solve, right_side, np.zeros(assembler.size))
            if not (failure := self._failure(right_side, correction)):
                break
            self._fall_back(failure)
        self._count(digits=-math.log10(max(reduction, 1e-16)))
        correction *= size / total
        return self.free_part(correction)

    def _set_matrix(self, k: float, m: float) -> None:
        shift = float(max(k, 1e-100) / max(m, 1e-100))
        if shift != self._shift:
            self._stiffness.copy(self._matrix, _SAME_PATTERN)
            self._matrix.scale(m)
            self._matrix.axpy(k, self._mass, _SAME_PATTERN)
            self._shift = shift
        wanted = self._choose(condition=self.largest_eigenvalue / shift)
        drift = max(shift / self._lagged_shift, self._lagged_shift / shift)
        # Rebuilding once the lag has cost as much as a rebuild is never worse than twice the best plan.
        stale = self._is_direct or drift > _MOST_DRIFT or self._wasted_iterations >= wanted.cost
        if wanted is not self._preconditioner or (stale and drift > 1):
            self._build(wanted)

    def _choose(self, condition: float) -> Preconditioner:
        if "pc_type" in self.options:
            return USERS
        if self._is_direct:
            return DIRECT
        limit = _WELL_CONDITIONED * (2 if self._preconditioner is JACOBI else 1)
        return JACOBI if condition < limit else self._candidates[0]

    def _build(self, preconditioner: Preconditioner) -> None:
        self._matrix.copy(self._lagged, _SAME_PATTERN)
        self._lagged.setOption(PETSc.Mat.Option.SPD, True)
        with self.options.applied(self._defaults | preconditioner.options):
            if preconditioner is not self._preconditioner:
                if self._preconditioner:
                    self.ksp.getPC().setType("none")  # a hierarchy would keep its old smoothers
                self.ksp.getPC().setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self._assembler.stats.factorisations += preconditioner is not JACOBI
        self._preconditioner, self._lagged_shift = preconditioner, self._shift
        self._iterations_per_digit, self._wasted_iterations = math.nan, 0.0

    def _failure(self, right_side: Array, correction: Array) -> str | None:
        ksp, assembler = self.ksp, self._assembler
        reason = reason_name(PETSc.KSP.ConvergedReason, ksp.reason) if ksp.reason < 0 else None
        if not reason and ksp.getNormType() == PETSc.KSP.NormType.NONE:  # then PETSc has not looked
            left = right_side - assembler.times(self._matrix, correction)
            reason = None if assembler.dot(left, left) < 1e-8 else "the residual is still large"
        return (
            reason and f"KSP {ksp.getType()} with {ksp.getPC().getType()} stopped after {ksp.its} iterations ({reason})"
        )

    def _fall_back(self, failure: str) -> None:
        if self._preconditioner is not self._candidates[0] or len(self._candidates) == 1:
            raise SolveError(
                f"The linear solver diverged: {failure}. Change petsc_options: raise ksp_max_it, or try "
                "{'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
        logger.info("%s. The run goes on with a surer preconditioner.", failure)
        self._assembler.stats.linear_iterations += self.ksp.its
        del self._candidates[0]

    def _count(self, digits: float) -> None:
        iterations, stats = self.ksp.getIterationNumber(), self._assembler.stats
        stats.linear_solves += 1
        stats.linear_iterations += iterations
        if math.isnan(self._iterations_per_digit):
            self._iterations_per_digit = iterations / digits
        self._wasted_iterations += max(iterations - math.ceil(self._iterations_per_digit * digits), 0)
