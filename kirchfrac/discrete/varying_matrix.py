"""The matrix of a bilinear form whose coefficients may depend on t, assembled no more often than it changes."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import ufl
from petsc4py import PETSc

from kirchfrac.assembly.assembler import Assembler
from kirchfrac.discrete.operator import Operator, ScaledOperator
from kirchfrac.discrete.space import Space
from kirchfrac.discrete.structure import Monomial, as_form, separate_time
from kirchfrac.errors import InputError
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.symbolic.separation import ONE
from kirchfrac.symbolic.symbols import Expr, Time, set_time, terminals
from kirchfrac.symbolic.tape import Evaluator


class Reassembled:
    """A bilinear form with a few matrices, into which it is assembled again and again. Everything is collective.

    Args:
        like: A matrix whose sparsity pattern they take. None lets the form choose it.
    """

    def __init__(self, assembler: Assembler, form: ufl.Form, like: PETSc.Mat | None = None) -> None:
        self._assembler, self._like = assembler, like
        self._form = assembler.form(form)
        self._matrices: dict[int, PETSc.Mat] = {}

    def __call__(self, index: int) -> Operator:
        """Assemble with the present values of the form's Constants and Functions, overwriting the matrix `index`."""
        if index not in self._matrices and self._like is not None:
            self._matrices[index] = self._assembler.keep(self._like.duplicate())
        self._matrices[index] = self._assembler.matrix(self._form, into=self._matrices.get(index))
        return Operator(self._assembler, self._matrices[index])


class VaryingMatrix:
    """The matrix of a sum of monomials. Everything is collective.

    A part a(t) g(x) is assembled once. The parts in which x and t do not separate are assembled for each time.

    Args:
        name: What messages call its coefficient.
        sign: What its diagonal is checked to be.

    Attributes:
        steady: The whole matrix as a factor and an operator, if it does not depend on t.
    """

    def __init__(
        self,
        space: Space,
        name: str,
        monomials: Sequence[Monomial],
        sign: Literal["positive", "nonnegative"] | None = None,
    ) -> None:
        self._space, self._name, self.sign = space, name, sign
        self.monomials = monomials
        by_factor, mixed = separate_time(monomials)
        by_factor = _merge_steady(by_factor)
        self._operators = [self._assemble(group) for group in by_factor.values()]
        self._factors = Evaluator(list(by_factor))
        self._mixed = Reassembled(space.assembler, as_form(mixed), space.mass.matrix) if mixed else None
        self._symbols = [symbol for each in mixed for symbol in terminals(each.coefficient, Time)]
        self._latest: tuple[list[float], list[ScaledOperator]] = [], []
        self.steady: tuple[float, Operator] | None = None
        if len(by_factor) == 1 and not (mixed or terminals(next(iter(by_factor)), Time)):
            self.check_sign(np.zeros(1))
            ((operator, factors),) = self.at(np.zeros(1))
            self.steady = factors.item(), operator

    def _assemble(self, monomials: list[Monomial]) -> Operator:
        space = self._space
        operator = space.known_operator(monomials) or space.assemble(as_form(monomials))
        self._check_finite(operator, "everywhere in the domain")
        return operator

    def _check_finite(self, operator: Operator, where: str) -> None:
        if not math.isfinite(operator.norm):
            raise InputError(f"{self._name} is not finite {where}. Check its formula.")

    def at(self, times: Array) -> list[ScaledOperator]:
        """Return the parts that add up to the matrix at the `times`. They last until a call with other times."""
        if times.tolist() == self._latest[0]:
            return self._latest[1]
        factors = self._factors.by_time(times).T
        if not np.isfinite(factors).all():
            t = times[~np.isfinite(factors).all(axis=0)][0]
            raise InputError(f"{self._name} is not finite at t = {t:g}. Check its formula there.")
        parts = list(map(ScaledOperator, self._operators, factors))
        if self._mixed:
            self._latest = [], []
            for index, t in enumerate(times.tolist()):
                set_time(self._symbols, t)
                parts.append(ScaledOperator(self._mixed(index), np.eye(len(times))[index]))
                self._check_finite(parts[-1].operator, f"at t = {t:g}")
        self._latest = times.tolist(), parts
        return parts

    def mean(self, times: Sequence[float]) -> Operator:
        """Return the mean of the matrix over the `times`."""
        if self.steady:
            return self._space.combine([self.steady])
        matrix = self._space.new_matrix()
        for t in times:
            for operator, factors in self.at(np.array([t])):
                matrix.axpy(factors.item() / len(times), operator.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Operator(self._space.assembler, matrix)

    def diagonals(self, times: Array) -> tuple[Array, Array]:
        """Return the diagonal at each time as a row, and the summed absolute values of its parts."""
        parts = [np.outer(factors, operator.diagonal) for operator, factors in self.at(times)]
        zero = np.zeros((len(times), self._space.assembler.size))
        return sum(parts, start=zero), sum(map(np.abs, parts), start=zero)

    def check_sign(self, times: Array) -> None:
        """Refuse a coefficient of the wrong sign, as far as the diagonal at the `times` shows it."""
        if not self.sign:
            return
        diagonals, sizes = self.diagonals(times)
        is_wrong = diagonals <= 0 if self.sign == "positive" else diagonals < -1e-12 * sizes
        faults = global_sum(self._space.assembler.comm, is_wrong.any(axis=1))
        if faults.any():
            must = "must be positive" if self.sign == "positive" else "must not be negative"
            raise InputError(f"{self._name} {must}, which fails at t = {times[faults > 0][0]:g}. Check its formula.")


def _merge_steady(by_factor: dict[Expr, list[Monomial]]) -> dict[Expr, list[Monomial]]:
    """Put the factors that are free of t back into the coefficients, so that their parts make one matrix."""
    steady = [factor for factor in by_factor if not terminals(factor, Time)]
    if len(steady) < 2:
        return by_factor
    merged = [each._replace(coefficient=factor * each.coefficient) for factor in steady for each in by_factor[factor]]
    return {ONE: merged} | {factor: group for factor, group in by_factor.items() if terminals(factor, Time)}
