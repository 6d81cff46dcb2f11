"""The terms of the residual that are linear in u or in one of its time derivatives or hereditary integrals."""

from collections.abc import Sequence

import numpy as np

from kirchfrac.discrete.operator import Coupling, Operator, ScaledOperator, apply_scaled, mean_eigenvalue
from kirchfrac.discrete.pencil import Pencil
from kirchfrac.discrete.space import Space
from kirchfrac.discrete.stages import Stages, StageSystem, StepEquations
from kirchfrac.discrete.structure import Monomial, Structure
from kirchfrac.discrete.varying_matrix import VaryingMatrix
from kirchfrac.errors import InputError
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum

_DEEPEST_DIP = 1e-10  # of the capacity; a deeper one would magnify round-off


class _Matrix:
    """A matrix of the equation, as its steady part and the parts that depend on t."""

    def __init__(
        self, steady: tuple[float, Operator] | None, varying: list[VaryingMatrix], monomials: list[Monomial]
    ) -> None:
        self.steady, self.varying, self.monomials = steady, varying, monomials
        self._steady_parts: dict[int, list[ScaledOperator]] = {}  # by the number of times

    def at(self, times: Array, *, with_steady: bool = True) -> list[ScaledOperator]:
        parts = [part for matrix in self.varying for part in matrix.at(times)] if self.varying else []
        if not (self.steady and with_steady):
            return parts
        count = len(times)
        if count not in self._steady_parts:
            self._steady_parts[count] = [ScaledOperator(self.steady[1], np.full(count, self.steady[0]))]
        return parts + self._steady_parts[count]


class LinearTerms:
    """The sum of A_k(t) H_k u and m K(t) u. Everything is collective.

    K, the diffusion, holds the parts in which both u and the test function stand under a gradient. The steady
    parts that act on the same unknown are added up to one matrix.

    Attributes:
        is_steady: Whether no matrix depends on t.
        diffusion_monomials: The parts of K.
        lower_order_monomials: The other parts that act on u, such as flow and reactions.
    """

    def __init__(self, space: Space, structures: Sequence[Structure]) -> None:
        self._space = space
        diffusion: list[VaryingMatrix] = []
        by_operand: dict[int | None, list[VaryingMatrix]] = {}
        for term, _, linear, _ in structures:
            for derivative, monomials in linear.items():
                second_order = [each for each in monomials if derivative is None and each.is_diffusion]
                others = [each for each in monomials if derivative is not None or not each.is_diffusion]
                if second_order:
                    diffusion.append(VaryingMatrix(space, term.name, second_order, term.sign))
                if others:
                    by_operand.setdefault(derivative, []).append(VaryingMatrix(space, term.name, others, term.sign))
        of_derivatives = {index: group for index, group in by_operand.items() if index is not None}
        self._has_known_signs = all(each.sign for group in (diffusion, *of_derivatives.values()) for each in group)
        self._diffusion = self._gather(diffusion, is_scaled=True)
        self._lower_order = self._gather(by_operand.get(None, []), is_scaled=False)
        self._of_derivatives = {index: self._gather(each, is_scaled=True) for index, each in of_derivatives.items()}
        matrices = [self._diffusion, self._lower_order, *self._of_derivatives.values()]
        self._varying = [each for matrix in matrices for each in matrix.varying]
        self.is_steady = not self._varying
        self.diffusion_monomials = self._diffusion.monomials
        self.lower_order_monomials = self._lower_order.monomials

    def _gather(self, matrices: list[VaryingMatrix], *, is_scaled: bool) -> _Matrix:
        """Add up the steady matrices. A lone one keeps its factor apart, unless it `is_scaled` to serve in a pencil."""
        steady = [each.steady for each in matrices if each.steady]
        if len(steady) > 1 or (steady and is_scaled):
            steady = [(1.0, self._space.combine(steady))]
        varying = [each for each in matrices if not each.steady]
        return _Matrix(steady[0] if steady else None, varying, [part for each in matrices for part in each.monomials])

    def __call__(self, stages: Stages, kirchhoff: Array, *, with_steady: bool = True) -> Array:
        """Evaluate the terms at each of the stages, with the Kirchhoff coefficient there."""
        times = stages.times
        total = apply_scaled(self._diffusion.at(times, with_steady=with_steady), stages.u)
        total *= kirchhoff[:, None]
        operands = [(matrix, stages.histories[index]) for index, matrix in self._of_derivatives.items()]
        for matrix, rows in [(self._lower_order, stages.u), *operands]:
            parts = matrix.at(times, with_steady=with_steady)
            if parts:
                total += apply_scaled(parts, rows)
        return total

    def diffusion(self, times: Array) -> list[ScaledOperator]:
        """Return the parts of K. They last until the next call with other times, as those of `couplings` do."""
        return self._diffusion.at(times)

    def couplings(self, step: StepEquations) -> list[Coupling]:
        """Return the Jacobian of a step's linear terms and memory, without the diffusion."""
        couplings = list(step.memory)
        for index, matrix in self._of_derivatives.items():
            weights = step.histories[index].weights
            gamma = mean_eigenvalue(weights)
            if matrix.steady:
                couplings.append(Coupling(matrix.steady[1], weights, gamma, index))
            for operator, factors in matrix.at(step.times, with_steady=False):
                couplings.append(Coupling(operator, factors[:, None] * weights, gamma * float(factors.mean()), index))
        for operator, factors in self._lower_order.at(step.times):
            couplings.append(Coupling(operator, np.diag(factors), float(factors.mean())))
        return couplings

    def stage_system(self, step: StepEquations) -> StageSystem:
        """Return the equations of a step without their nonlinear terms."""
        times, load = step.times, step.load
        for matrix in self._varying:
            matrix.check_sign(times)
        for operator, factors in self._lower_order.at(times):
            load = load - np.outer(factors, operator(step.start))
        histories = [
            apply_scaled(matrix.at(times), step.histories[index].past)
            if matrix.varying or not matrix.steady
            else matrix.steady[1].products(step.histories[index].past)
            for index, matrix in self._of_derivatives.items()
        ]
        history = sum(histories[1:], start=histories[0]) if histories else np.zeros(load.shape)
        return StageSystem(step, self.couplings(step), history, self.diffusion(times), load, step.predictor)

    def capacity_dips(self, times: Array, count: int) -> Array:
        """Compare the capacity at each of the `times` after the first `count` with its largest value at those.

        Returns:
            The least ratio over the degrees of freedom, up to 1. A force does so much more where the capacity dips.
        """
        ratios = np.ones(len(times) - count)
        for matrix in (each for whole in self._of_derivatives.values() for each in whole.varying):
            known, others = np.split(matrix.diagonals(times)[0], [count])
            largest = known.max(axis=0)
            ratios = np.minimum(ratios, (others[:, largest > 0] / largest[largest > 0]).min(axis=1, initial=1))
        return np.maximum(np.min(self._space.assembler.comm.allgather(ratios), axis=0), _DEEPEST_DIP)

    def find_pencil(self, times: Sequence[float]) -> Pencil | None:
        """Return the pencil, if diffusion and time derivatives are symmetric, semidefinite and within each field.

        A diffusion that depends on t is averaged over the `times`.
        """
        space, derivatives = self._space, list(self._of_derivatives.values())
        monomials = [each for matrix in (self._diffusion, *derivatives) for each in matrix.monomials]
        if not derivatives or any(space.field_of(each.trial) != space.field_of(each.test) for each in monomials):
            return None
        try:
            stiffness = self._mean(self._diffusion, times)
            capacities = [self._mean(each, [0.0]) for each in derivatives]
        except InputError:  # the data may be singular at t = 0
            return None
        if not (self._has_known_signs or all(each.looks_semidefinite for each in (stiffness, *capacities))):
            return None
        if global_sum(space.assembler.comm, np.any(sum(each.diagonal for each in capacities) <= 0)):
            return None
        is_like_mass = all(
            each.is_within_a_component and not any(each.spatial_orders) for each in derivatives[0].monomials
        )
        capacity = capacities[0] if is_like_mass and len(capacities) == 1 else None
        return Pencil(space, capacity, stiffness, is_steady=not self._diffusion.varying)

    def _mean(self, matrix: _Matrix, times: Sequence[float]) -> Operator:
        steady = [matrix.steady] if matrix.steady else []
        return self._space.combine(steady + [(1.0, each.mean(times)) for each in matrix.varying])
