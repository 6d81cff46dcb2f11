"""The linear memory term, int_0^t B(t, s, u(s), v) ds, as a few matrices times scalar kernels."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from kirchfrac.assembly.assembler import set_values
from kirchfrac.assembly.points import CellPoints
from kirchfrac.discrete.memory_kernels import MemoryKernels
from kirchfrac.discrete.mixed_kernel import MixedKernel
from kirchfrac.discrete.operator import Coupling, Operator
from kirchfrac.discrete.space import Space
from kirchfrac.discrete.structure import Monomial, as_form
from kirchfrac.discrete.time_span import TimeSpan
from kirchfrac.discrete.varying_matrix import Reassembled
from kirchfrac.discrete.weak_form import MemoryTerm
from kirchfrac.history.arrays import Array
from kirchfrac.history.volterra import OneNode, Quadrature
from kirchfrac.symbolic.separation import is_one, separated
from kirchfrac.symbolic.symbols import Expr


class MemoryIntegral(NamedTuple):
    """The memory term at some times of a step.

    Attributes:
        load: Its value at each time if u stays as it is at the start of the step.
        couplings: How the changes of u at the stages enter the residual, in which the memory has a minus sign.
    """

    load: Array
    couplings: list[Coupling]


class MemoryOperator:
    """The form B, which is the sum of some `terms` that messages call `name`. Everything is collective.

    Each distinct factor c(t, s) of the coefficients gets one matrix. What is left, such as exp(-x (t - s)), is a
    `MixedKernel`.

    Attributes:
        is_zero: Whether all coefficients vanish. It then has no other attribute.
        prepared: The scalar kernels.
        kernels: Those that together show how B varies.
    """

    def __init__(self, space: Space, name: str, terms: Sequence[MemoryTerm], span: TimeSpan) -> None:
        assembler = space.assembler
        self._space = space
        uniform: dict[Expr, list[MemoryTerm]] = {}
        mixed: dict[Expr, list[MemoryTerm]] = {}
        for term in terms:
            for time, in_space, rest in separated(term.coefficient):
                group = uniform if is_one(rest) else mixed
                group.setdefault(time * rest, []).append(term._replace(coefficient=in_space))
        self.is_zero = not (uniform or mixed)
        if self.is_zero:
            return
        self.prepared = MemoryKernels(assembler, name, list(uniform), list(mixed), span, assembler.at_quadrature_points)
        self.kernels = self.prepared.kernels
        self._matrices = [self._operator(parts) for parts in uniform.values()]
        self._mixed = [
            _MixedMatrices(space, kernel, sum(each.integrand for each in parts))
            for kernel, parts in zip(self.prepared.mixed, mixed.values(), strict=True)
        ]

    def _operator(self, parts: list[MemoryTerm]) -> Operator:
        def monomials(otherwise: ufl.Measure) -> list[Monomial]:
            return [
                Monomial(coefficient, test, otherwise if measure is None else measure, trial)
                for coefficient, trial, test, measure in parts
            ]

        space = self._space
        return space.known_operator(monomials(ufl.dx)) or space.assemble(as_form(monomials(space.assembler.dx)))

    def integral(self, rule: Quadrature, times: Array, last_stage: float, start: Array) -> MemoryIntegral:
        """Integrate up to each of the `times` in a step from the values `start`, over the past that `rule` holds."""
        weights, of_mixed = self.prepared.split(rule.weights(self.kernels, times, last_stage))
        operators, shares, parts = list(self._matrices), [weights], []
        for matrices, own in zip(self._mixed, of_mixed, strict=True):
            if matrices.kernel.is_separated_for(own):
                operators += matrices.operators
                shares.append(own[: len(matrices.operators)])
            else:
                parts.append(matrices.pointwise(rule, times, last_stage, start))
        weights, stored = np.concatenate(shares) if self._mixed else weights, len(rule.rows)
        past, new = weights[..., :stored], weights[..., stored:]
        sums = np.dot(past.reshape(len(past) * len(times), stored), rule.rows).reshape(
            len(past), len(times), len(start)
        )
        couplings = [Coupling(each, -own) for each, own in zip(operators, new, strict=True) if np.count_nonzero(own)]
        if couplings:
            for row, share in zip(itertools.chain(*sums), new.sum(axis=2).ravel().tolist(), strict=True):
                row += share * start
        loads = [operator.products(rows) for operator, rows in zip(operators, sums, strict=True)]
        load = sum(loads[1:], start=loads[0]) if loads else np.zeros((len(times), len(start)))
        for part in parts:
            load += part.load
            couplings += part.couplings
        return MemoryIntegral(load, couplings)

    def at(self, t: float, s: float, vector: Array) -> Array:
        """Return the load B(t, s, vector, v)."""
        return self.integral(OneNode(s, vector[None]), np.array([t]), t, 0 * vector).load[0]


class _MixedMatrices:
    """The form kernel(x, t, s) * integrand * dx.

    Attributes:
        operators: The matrix of each cardinal function, if the kernel has been separated.
    """

    def __init__(self, space: Space, kernel: MixedKernel, integrand: Expr) -> None:
        self.kernel = kernel
        self._assembler = assembler = space.assembler
        element = basix.ufl.quadrature_element(assembler.mesh.basix_cell(), degree=assembler.degree)
        self._weight = CellPoints(assembler, element, assembler.own_cells)
        self._form = self._weight.symbol * integrand * assembler.dx
        self._matrices = Reassembled(assembler, self._form, space.mass.matrix)
        self.operators: list[Operator] = []
        for index, values in enumerate(kernel.take_cardinals()):
            self._weight.assign(values)
            self.operators.append(self._matrices(index))

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        u = fem.Function(self._assembler.V)
        return u, self._assembler.form(ufl.action(self._form, u))

    def pointwise(self, rule: Quadrature, times: Array, last_stage: float, start: Array) -> MemoryIntegral:
        """Integrate with one assembly for each time and stored vector. The matrices last until the next call."""
        u, action = self._action
        load = np.zeros((len(times), self._assembler.size))
        couplings: list[Coupling] = []
        for index, t in enumerate(times.tolist()):
            weights, which = self.kernel.pointwise_weights(rule, t, last_stage)
            past, new = np.split(weights.T, [len(rule.rows)])
            for values, vector in zip([*past, new.sum(axis=0)], [*rule.rows, start], strict=True):
                self._weight.assign(values[which])
                set_values(u, vector)
                load[index] += self._assembler.vector(action)
            for stage, values in enumerate(new):
                self._weight.assign(values[which])
                unit = np.zeros((len(times), len(new)))
                unit[index, stage] = -1
                couplings.append(Coupling(self._matrices(len(self.operators) + len(couplings)), unit))
        return MemoryIntegral(load, couplings)
