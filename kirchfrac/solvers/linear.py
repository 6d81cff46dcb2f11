"""Solving with a matrix of the size of one stage by KSP, on a preconditioner that is seldom rebuilt."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from kirchfrac.discrete.dirichlet import Constraints
from kirchfrac.discrete.operator import Operator
from kirchfrac.discrete.pencil import Pencil
from kirchfrac.discrete.space import Space
from kirchfrac.errors import InputError, SolveError
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers import preconditioners
from kirchfrac.solvers.options import SolverOptions, reason_name
from kirchfrac.solvers.preconditioners import FACTOR, FIELD_SPLIT, JACOBI, USERS, Preconditioner

logger = logging.getLogger(__name__)

TOLERANCE = 1e-10  # on the residual, relative to the terms of the equation

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_CRAWLING = 25.0  # iterations for a digit; multigrid takes 2 or 3 on well-shaped cells
_WELL_CONDITIONED = 100.0
_MOST_DRIFT = 100.0  # of the weights from those of the preconditioner, in an exact solve
_MOST_DRIFT_IF_APPROXIMATE = 4.0

_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 2000}
_GMRES = _CG | {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 100}
_ROUGH_GMRES = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_max_it": 500, "ksp_gmres_restart": 100}

type Terms = Sequence[tuple[float, Operator]]  # a matrix, as a sum of multiples of operators


class LinearSolver:
    """Solves for corrections that keep the constraints. Everything is collective.

    A preconditioner that fails gives way to the next of the `candidates`, unless the user has chosen the solver.

    Args:
        is_exact: If true, a Krylov method solves with the very matrix that was set, and only its preconditioner
            lags behind. If false, the solve itself is meant as a preconditioner, and the matrix may lag too.

    Attributes:
        tolerance: The relative accuracy to which a step's equations are solved. The option ksp_rtol sets it.
        terms: The matrix that was set last.
        is_definite: Whether every matrix so far has seemed symmetric and positive definite.
    """

    def __init__(
        self,
        space: Space,
        constraints: Constraints,
        options: SolverOptions,
        candidates: Sequence[Preconditioner],
        *,
        is_exact: bool,
    ) -> None:
        self.space, self.constraints, self.options, self.is_exact = space, constraints, options, is_exact
        self._assembler = assembler = space.assembler
        self._candidates = list(candidates)
        if "pc_type" in options:
            self._candidates = [USERS]
        elif options.get("ksp_type") == "preonly":
            self._candidates = [FACTOR]
        elif "ksp_type" in options or "ksp_max_it" in options:
            del self._candidates[1:]
        self._may_use_jacobi = is_exact and "pc_type" not in options and options.get("ksp_type") != "preonly"

        self._free_parts: dict[Operator, PETSc.Mat] = {}
        self._matrix = assembler.keep(constraints.free_matrix(space.mass.matrix))
        self._lagged = assembler.keep(self._matrix.duplicate()) if is_exact else self._matrix
        self._identity = assembler.keep(assembler.scratch.duplicate())  # on the eliminated rows
        self._identity.set(0)
        self._identity.array[constraints.eliminated] = 1
        self.terms: Terms = []
        self._built_terms: Terms = []
        self._scale = self._condition = math.nan
        self.is_definite = True
        self._preconditioner: Preconditioner | None = None
        self._iterations_per_digit, self._wasted_iterations = math.nan, 0.0
        self._settings: dict[str, Any] = {}
        self.ksp = PETSc.KSP()
        assembler.callback(self.release)
        self._configure(self._ksp_defaults(self._candidates[0]))  # so that wrong options show at once
        self.tolerance: float = self.ksp.getTolerances()[0] if is_exact else TOLERANCE

    @contextmanager
    def tightened(self, factor: float) -> Iterator[None]:
        """Within the block, the tolerance is multiplied by the `factor`."""
        usual, self.tolerance = self.tolerance, factor * self.tolerance
        try:
            yield
        finally:
            self.tolerance = usual

    def release(self) -> None:
        """Destroy the preconditioner and the matrices of the operators."""
        self.ksp.destroy()
        while self._free_parts:
            self._free_parts.popitem()[1].destroy()

    def set_matrix(self, terms: Terms, *, condition: float = math.inf, is_urgent: bool = False) -> bool:
        """Take the matrix for the coming solves, and tell whether the preconditioner was rebuilt for it.

        Args:
            condition: An estimate of its condition number after diagonal scaling.
            is_urgent: Whether to rebuild the preconditioner even if the matrix seems to have changed little.
        """
        terms = [(weight, operator) for weight, operator in terms if operator.norm]
        if terms == self.terms and self._preconditioner and not is_urgent:
            return False
        if not (self.is_exact or is_urgent or self._has_drifted_locally(terms) or self._has_softened(terms)):
            return False
        self._sum(terms)
        self._condition = condition
        if self.is_definite and not all(weight > 0 and each.looks_semidefinite for weight, each in terms if weight):
            self.is_definite, is_urgent = False, True  # as with flow, or with a reaction that makes u grow
        wanted = self._choose()
        if wanted is self._preconditioner and self.is_exact and not is_urgent and self.ksp.getType() != "preonly":
            # Rebuilding once the lag has cost as much as a rebuild is never worse than twice the best plan.
            ratios = self._weight_ratios(terms)
            if self._wasted_iterations < wanted.cost and max(ratios) <= _MOST_DRIFT * min(ratios) < math.inf:
                return False
        self._build(wanted)
        return True

    def set_pencil(self, pencil: Pencil, k: float, m: float) -> None:
        """Take the matrix k * capacity + m * stiffness."""
        self.set_matrix([(k, pencil.capacity), (m, pencil.stiffness)], condition=pencil.condition(k, m))

    def _weight_ratios(self, terms: Terms) -> list[float]:
        """Compare the weights with those that the same operators have in the preconditioner."""
        built = {operator: weight for weight, operator in self._built_terms}
        pairs = [(abs(weight), abs(built[operator])) for weight, operator in terms if operator in built]
        return [now / then if then else math.inf for now, then in pairs if now or then] or [1.0]

    def _has_drifted_locally(self, terms: Terms) -> bool:
        """Tell whether a weight, or the size of any row, has moved far from that in the preconditioner."""
        if not self._preconditioner:
            return True
        ratios, most = self._weight_ratios(terms), _MOST_DRIFT_IF_APPROXIMATE
        now = self._row_sizes(terms)
        has_drifted = (now > most * self._built_row_sizes) | (self._built_row_sizes > most * now)
        return max(ratios) > most or min(ratios) < 1 / most or bool(global_sum(self._assembler.comm, has_drifted.any()))

    def _has_softened(self, terms: Terms) -> bool:
        """Tell whether the terms that were assembled anew are much smaller than those in the preconditioner.

        A preconditioner that is too stiff makes errors look small. The diagonal of the sum does not show that for
        a reaction beside a diffusion, or for a term that couples two fields.
        """
        kept = {operator for _, operator in terms} & {operator for _, operator in self._built_terms}
        now, then = (
            sum(abs(weight) * operator.norm for weight, operator in each if operator not in kept)
            for each in (terms, self._built_terms)
        )
        return then > _MOST_DRIFT_IF_APPROXIMATE * now

    def _row_sizes(self, terms: Terms) -> Array:
        return sum((np.abs(weight * operator.diagonal) for weight, operator in terms), np.zeros(self._assembler.size))

    def _sum(self, terms: Terms) -> None:
        """Form the matrix with a norm near 1. Weights reach 1e120, and PETSc judges pivots by their absolute size."""
        scale = sum(abs(weight) * operator.norm for weight, operator in terms)
        if not math.isfinite(scale):
            raise FloatingPointError
        needed = [operator for _, operator in terms]
        for operator in [each for each in self._free_parts if each not in needed]:
            self._free_parts.pop(operator).destroy()
        self._matrix.zeroEntries()
        for weight, operator in terms:
            if operator not in self._free_parts:
                self._free_parts[operator] = self.constraints.free_matrix(operator.matrix)
            self._matrix.axpy(weight / scale, self._free_parts[operator], _SAME_PATTERN)
        self._matrix.setDiagonal(self._identity, PETSc.InsertMode.ADD_VALUES)
        self.terms, self._scale = terms, scale or 1.0

    def _choose(self) -> Preconditioner:
        limit = _WELL_CONDITIONED * (2 if self._preconditioner is JACOBI else 1)
        return JACOBI if self._may_use_jacobi and self._condition < limit else self._candidates[0]

    def _ksp_defaults(self, preconditioner: Preconditioner) -> dict[str, Any]:
        if "ksp_type" in self.options:
            return {"ksp_max_it": 2000} if self.is_exact else _ROUGH_GMRES
        if self.is_exact:
            return _CG if self.is_definite else _GMRES
        is_rough = preconditioner is USERS and self.options.get("pc_type") not in ("lu", "cholesky")
        return _ROUGH_GMRES if is_rough or preconditioner is FIELD_SPLIT else {"ksp_type": "preonly"}

    def _configure(self, settings: dict[str, Any]) -> None:
        """Make a new KSP. An old one would keep the smoothers and the splits of its preconditioner."""
        self.ksp.destroy()
        self.ksp = PETSc.KSP().create(self._assembler.comm)
        self.ksp.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(self._matrix, self._lagged)
        self.ksp.setTolerances(rtol=TOLERANCE)
        with self.options.applied(settings):
            self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(False)  # `fall_back` raises, and says more
        self._settings = settings

    def _build(self, preconditioner: Preconditioner) -> None:
        if self.is_exact:
            self._matrix.copy(self._lagged, _SAME_PATTERN)
        else:
            self._built_row_sizes = self._row_sizes(self.terms)
        is_symmetric = all(operator.is_symmetric for _, operator in self.terms)
        self._lagged.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)  # PETSc would remember an earlier matrix's
        is_definite = self.is_definite and self.is_exact and is_symmetric
        self._lagged.setOption(PETSc.Mat.Option.SPD, is_definite)
        settings = self._ksp_defaults(preconditioner)
        settings = settings | preconditioners.options_for(
            preconditioner, self.space, self._lagged, is_symmetric=is_symmetric, is_definite=is_definite
        )
        has_failed = self.ksp.getPC().getFailedReason()  # holding on to the PC would keep two factors in memory
        # A factor keeps its ordering. A hierarchy keeps its aggregates only in an exact solve, which counts the cost.
        is_reusable = (self.is_exact or preconditioner is FACTOR) and self._preconditioner and not has_failed
        self._preconditioner = None  # in case the set-up fails
        if settings != self._settings or not (is_reusable and preconditioners.can_be_refactored(settings)):
            self._configure(settings)
            preconditioners.describe_fields(self.ksp.getPC(), self.space, self._lagged)
        with self.options.applied(settings):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self._assembler.stats.factorisations += preconditioner is not JACOBI
        self._preconditioner, self._built_terms = preconditioner, self.terms
        self._iterations_per_digit, self._wasted_iterations = math.nan, 0.0
        if (
            is_definite
            and preconditioner is FACTOR
            and self._assembler.comm.allreduce(self.ksp.getPC().getFailedReason())
        ):
            self.is_definite = False  # Cholesky's method has shown it
            self._build(preconditioner)

    def solve(self, residual: Array, reduction: float | None = None) -> Array:
        """Return the correction for a `residual` that is restricted to the free degrees of freedom.

        An exact solve cuts the residual by the factor `reduction`, or else by the tolerance.

        Raises:
            FloatingPointError: If the residual is not finite.
            SolveError: If the last of the preconditioners has failed.
        """
        assembler = self._assembler
        size = math.sqrt(assembler.dot(residual, residual))
        if not math.isfinite(size):
            raise FloatingPointError
        if size == 0:
            return np.zeros(assembler.size)
        right_side = residual / size
        while True:
            if self.is_exact:
                self.ksp.setTolerances(rtol=min(reduction or self.tolerance, 0.5))
            correction = assembler.call(self.ksp.solve, right_side, np.zeros(assembler.size))
            assembler.stats.linear_iterations += self.ksp.its
            failure = self._failure(right_side, correction)
            if not failure:
                break
            self.fall_back(failure)
        assembler.stats.linear_solves += 1
        self._note_iterations()
        correction *= size / self._scale
        correction[self.constraints.fixed] = 0
        return self.constraints.make_periodic(correction)

    def _failure(self, right_side: Array, correction: Array) -> str | None:
        ksp = self.ksp
        reason = reason_name(PETSc.KSP.ConvergedReason, ksp.reason) if ksp.reason < 0 else None
        if not reason and self.is_exact and ksp.getNormType() == PETSc.KSP.NormType.NONE:  # then PETSc has not looked
            left = right_side - self._assembler.times(self._matrix, correction)
            reason = None if self._assembler.dot(left, left) < 1e-8 else "the residual is still large"
        return (
            reason and f"KSP {ksp.getType()} with {ksp.getPC().getType()} stopped after {ksp.its} iterations ({reason})"
        )

    def fall_back(self, failure: str) -> None:
        """Go on with a surer way to solve, after a failure that the clause `failure` describes.

        Raises:
            SolveError: If there is none.
        """
        is_last = len(self._candidates) == 1
        if self.terms != self._built_terms:
            pass  # the preconditioner was built for another matrix
        elif self.is_definite and ("INDEFINITE_MAT" in failure or (is_last and "INDEFINITE" in failure)):
            self.is_definite = False
        elif self._preconditioner is JACOBI:
            self._may_use_jacobi = False
        elif is_last:
            has_factor = self.ksp.getPC().getType() in ("lu", "cholesky", "redundant")
            advice = "Change petsc_options: raise ksp_max_it, or try {'ksp_type': 'preonly', 'pc_type': 'lu'}."
            if has_factor and "PC_FAILED" in failure:
                advice = (
                    "The factorisation has met a zero pivot: the matrix of this step is singular, or needs pivoting."
                )
            raise SolveError(f"The linear solver diverged: {failure}. {advice}")
        else:
            logger.info("%s. The run goes on with a surer preconditioner.", failure)
            del self._candidates[0]
        self._build(self._choose())

    def _note_iterations(self) -> None:
        """Count what the lag of the preconditioner costs, and give up one that crawls even when it is new."""
        iterations = self.ksp.its
        digits = -math.log10(max(self.ksp.getTolerances()[0], 1e-16))
        if math.isnan(self._iterations_per_digit):
            self._iterations_per_digit = iterations / digits
            is_crawling = self._iterations_per_digit > _CRAWLING and self._preconditioner is not JACOBI
            if is_crawling and len(self._candidates) > 1 and preconditioners.can_afford_a_factor(self.space):
                del self._candidates[:-1]
                self._build(self._choose())
                return
        self._wasted_iterations += max(iterations - math.ceil(self._iterations_per_digit * digits), 0)

    def check_regular(self) -> None:
        """Refuse a singular matrix, if it was factorised.

        A factor of a singular matrix neither solves for a random load nor finds a random solution again. A regular
        one does the first whatever the units of the fields are, and the second whatever those of the rows are.
        """
        assembler, pc, matrix = self._assembler, self.ksp.getPC(), self._lagged
        if pc.getType() not in ("lu", "cholesky", "redundant"):
            return
        if not assembler.comm.allreduce(bool(pc.getFailedReason())):
            random = 1 + assembler.random_vector
            left = assembler.times(matrix, assembler.call(pc.apply, random)) - random
            lost = assembler.call(pc.apply, assembler.times(matrix, random)) - random
            if not global_sum(assembler.comm, [not (np.abs(each) < 1e-3).all() for each in (left, lost)]).all():
                return
        raise InputError(
            "The equations do not determine u: their matrix is singular. Give every field an equation and enough "
            "Dirichlet values. Hold a solid against rigid motions, and a pressure at one point if no boundary "
            "is open. A term with an Integral cannot take the place of that."
        )
