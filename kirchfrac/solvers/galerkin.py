"""Solving a step in the space of recent corrections, and calling KSP for what that leaves.

The stages share one real basis. Each round solves the step's equations in it, forms the full residual, and adds the
response of k * capacity + m * stiffness to the residual's leading directions. With one stage that matrix is the step's
own, memory aside. With several it is only a preconditioner, so a rough solve is enough. Further terms join it with
their preconditioner weights.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from kirchfrac.discrete.operator import (
    Coupling,
    Operator,
    mean_eigenvalue,
    sparse,
)
from kirchfrac.discrete.pencil import Pencil
from kirchfrac.discrete.stages import StageSystem, StepSolution
from kirchfrac.errors import SolveError
from kirchfrac.history.arrays import Array, stacked
from kirchfrac.model.kirchhoff import Kirchhoff
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.accuracy import Accuracy
from kirchfrac.solvers.banded import BandedSolver
from kirchfrac.solvers.iterate import Iterate, StageMatrix, stage_matrix
from kirchfrac.solvers.linear import LinearSolver, Terms
from kirchfrac.solvers.reduced import ReducedEquation, ReducedMatrix
from kirchfrac.solvers.response_bound import ResponseBound
from kirchfrac.solvers.subspace import Subspace, SubspaceFailed

_MOST_ROUNDS = 400
_OVERSOLVE = 0.1  # a correction that beats the tolerance serves the next steps too
_ROUGH = 0.15  # the reduction asked of KSP for a new direction
_SKIP = 0.05  # directions this much below the leading one wait for the next round
_MOST_RELAXED = 1e3  # the factor on an allowance that a residual which has stopped falling cannot reach
_SMALL_SPACE, _LARGE_SPACE = 24, 56
_HARD_STEP, _HARD_SPACE = 12, 120  # after so many rounds in one step, the space grows


class GalerkinSolver:
    """Solves a `StageSystem` that has a pencil. Everything is collective.

    The Kirchhoff coefficients are found in the subspace, where trying values is free.

    Args:
        least_diffusion: A lower bound of the diffusion coefficient, or zero.
    """

    is_exact = True

    def __init__(
        self, pencil: Pencil, linear: LinearSolver, kirchhoff: Kirchhoff | None, least_diffusion: float
    ) -> None:
        self.pencil, self.linear = pencil, linear
        self._kirchhoff, self._least_diffusion = kirchhoff, least_diffusion
        self._space, self._assembler = pencil.space, pencil.space.assembler
        self._subspace = Subspace(pencil, _SMALL_SPACE, linear.constraints.fixed)
        self._root_masses = np.sqrt(self._space.lumped_weights)
        self._banded: BandedSolver | None = None
        self._response_bound = ResponseBound(linear)
        self._spare: Array | None = None  # a response that the last solve could do without

    def solve(self, system: StageSystem, accuracy: Accuracy, m: Array, *, is_frozen: bool) -> StepSolution:
        """Cut the residual to the linear solver's tolerance, or until the error is about what `accuracy` allows."""
        linear, subspace, stages = self.linear, self._subspace, len(m)
        matrix = stage_matrix(self.pencil, system)
        state = Iterate(self.pencil, linear, system, matrix, self._summed(matrix.others), m)
        subspace.begin_step(stages)
        if stages > 1:
            subspace.capacity = max(subspace.capacity, _LARGE_SPACE)

        self._extend_span(system)
        if self._banded and (is_frozen or self._kirchhoff is None) and self._solve_banded(state, system, m):
            return StepSolution(state.change, state.u, m)
        residual, directions, self._spare = state.unconstrained_residual(m), self._spare, None
        solved_for = preconditioned_for = math.nan
        history: list[float] = []
        most_allowed = _MOST_RELAXED * accuracy.allowed
        for attempt in range(_MOST_ROUNDS):
            if attempt == _HARD_STEP:
                subspace.capacity = _HARD_SPACE
            if is_frozen or self._kirchhoff is None:
                reduced_residual, reduced = self._project(state, [residual], directions)
                amplitudes, s, is_accurate = reduced.inverse(m)(reduced_residual), np.empty(0), True
            else:
                equation = self._reduced_equation(state, residual, directions, m)
                tolerance = 1e-13 if accuracy.is_tight else 1e-10
                m, amplitudes, s, is_accurate = equation.solve(self._kirchhoff, system.step.times, tolerance)
            state.move(subspace.expand(amplitudes, out=residual))  # the old residual is not needed again
            residual, relative_sizes = state.residual(m)
            history.append(max(relative_sizes))
            directions = None
            if attempt > _HARD_STEP and not accuracy.is_tight and _is_stagnant(history):
                # On a badly conditioned mesh, round-off alone may exceed a small allowance.
                accuracy = Accuracy(np.minimum(2 * accuracy.allowed, most_allowed), accuracy.reduction)
            # Round-off can hold the residual above the tolerance; a converged KSP is then the last word.
            is_settled = abs(m[0] - solved_for) <= m[0] * max(linear.tolerance, 1e-7 if attempt > 15 else 0)
            is_small = history[-1] <= max(linear.tolerance, accuracy.reduction)
            is_done = is_small or is_settled or self._has_stalled(state, history, amplitudes)
            if not is_done:
                k, weight, others, is_own_matrix = self._preconditioner(matrix, m)
                accuracy.follow(self._space, system, state.change)
                is_done = self._response_bound(self._terms(k, weight, others), residual) < accuracy.harmless.min()
            if not is_done:
                if is_own_matrix or not 0.5 < weight / preconditioned_for < 2:
                    self._set_matrix(k, weight, others)
                    preconditioned_for = weight
                needed = max(_OVERSOLVE * linear.tolerance / history[-1], 1e-14)
                if is_own_matrix and accuracy.is_tight:
                    directions, solved_for = linear.solve(residual[0], needed)[None], m[0]
                else:
                    reduction = max(needed, 1e-4) if stages == 1 and accuracy.is_tight else _ROUGH
                    directions = self._new_directions(state, residual, relative_sizes, reduction, accuracy)
            if directions is None and (is_accurate or attempt > 2):
                return StepSolution(state.change, state.u, m, s)
        failure = SubspaceFailed if accuracy.is_tight else SolveError  # an adaptive step is rather shortened
        raise failure(f"The step's equations did not settle in {_MOST_ROUNDS} rounds. Take shorter steps.")

    def do_without_modes(self) -> None:
        """Note that no estimate of an error will ask for `modal_norms`, so that a step need not fill the subspace."""
        if BandedSolver.applies_to(self.linear):
            self._banded = BandedSolver(self.linear)

    def _solve_banded(self, state: Iterate, system: StageSystem, m: Array) -> bool:
        """Move the `state` by direct solves, and tell whether that has met the tolerance."""
        assert self._banded is not None
        couplings = system.couplings + [Coupling(each, np.diag(m * factors)) for each, factors in system.diffusion]
        residual = state.unconstrained_residual(m)
        for _ in range(2):
            correction = self._banded.solve(couplings, residual)
            if correction is None:
                break
            state.move(correction)
            residual, relative_sizes = state.residual(m)
            if max(relative_sizes) <= self.linear.tolerance:
                return True
        return False

    def _extend_span(self, system: StageSystem) -> None:
        """Beside the subspace, the solution is made of its start and of its Dirichlet values."""
        span = self._assembler.span
        if not span.limit:
            return
        has_start, has_boundary = global_sum(
            self._assembler.comm, [system.step.start.any(), system.step.boundary.any()]
        )
        if has_start:
            span.include(system.step.start[None])
        if has_boundary:
            lifted = np.zeros(system.load.shape)
            lifted[:, self.linear.constraints.fixed] = system.step.boundary
            span.include(lifted)

    def response(self, system: StageSystem, m: Array, force: Array) -> Array:
        """Return roughly the change in u that an extra `force` would cause in the step."""
        pencil, subspace, free_part = self.pencil, self._subspace, self.linear.constraints.free_part
        k, weight, others, _ = self._preconditioner(stage_matrix(pencil, system), m)
        reduction = 1e-2 if len(m) > 1 else 1e-7  # with one stage, the steps are to be the same on any ranks
        force = free_part(force)
        if len(m) > 1 and not others:  # a force like those of the steps so far has its response in the subspace
            found = subspace.amplitudes(force) / (k + weight * subspace.eigenvalues) @ subspace.modes.T @ subspace.basis
            left = free_part(force - k * pencil.capacity(found) - weight * pencil.stiffness(found))
            if self._assembler.dot(left, left) < reduction**2 * self._assembler.dot(force, force):
                return found
        self._set_matrix(k, weight, others)
        return self.linear.solve(force, reduction)

    def modal_norms(self, force: Array, gain: Callable[[Array], Array]) -> Array:
        """Scale each mode of a `force` by the `gain` of its eigenvalue, and return the norm of each field.

        The norm is that of L2, weighted by the capacity.
        """
        subspace = self._subspace
        amplitudes = subspace.amplitudes(force) * gain(subspace.eigenvalues)
        return np.array([math.hypot(*amplitudes[subspace.fields == index]) for index in range(len(self._space.fields))])

    def _summed(self, couplings: list[Coupling]) -> list[Coupling]:
        """Add up the many couplings of a single stage, as one matrix is cheaper to apply."""
        if len(couplings) < 3 or couplings[0].weights.size > 1 or len(sparse(couplings)) < len(couplings):
            return couplings
        total = self._space.combine([(each.weights.item(), each.operator) for each in couplings], into=self._sum)
        return [Coupling(total, np.ones((1, 1)))]

    @cached_property
    def _sum(self) -> PETSc.Mat:
        return self._space.new_matrix()

    def _project(self, state: Iterate, loads: list[Array], directions: Array | None) -> tuple[Array, ReducedMatrix]:
        """Add the `directions` to the subspace, and return the loads and the step's matrix in its modes."""
        subspace, (on_capacity, on_stiffness, others, diffusion) = self._subspace, state.matrix
        amplitudes = subspace.amplitudes(*loads) if directions is None else subspace.add(directions, loads)
        matrices = subspace.reduced([each.operator for each in others])
        couplings = [(each.weights, matrix) for each, matrix in zip(others, matrices, strict=True)]
        parts = None
        if diffusion is not None:
            matrices = subspace.reduced([each.operator for each in diffusion])
            parts = [(each.factors, matrix) for each, matrix in zip(diffusion, matrices, strict=True)]
        return amplitudes, ReducedMatrix(on_capacity, on_stiffness, subspace.eigenvalues, couplings, parts)

    def _reduced_equation(self, state: Iterate, residual: Array, directions: Array | None, m: Array) -> ReducedEquation:
        """Return the equations for a correction and the Kirchhoff coefficients, with the new `directions`."""
        gradient, count = self._space.gradient, len(m)
        is_plain = gradient is self.pencil.stiffness
        gradient_u = state.diffusion_u if is_plain else state.products(gradient)
        # The residual is projected whole: its two parts nearly cancel.
        loads = [residual, state.diffusion_u] if is_plain else [residual, state.diffusion_u, gradient_u]
        parts, matrix = self._project(state, loads, directions)
        before = state.energies(gradient_u)
        if not math.isfinite(parts.sum() + before.sum()):
            raise FloatingPointError
        gram = np.diag(matrix.eigenvalues) if is_plain else self._subspace.reduced([gradient])[0]
        return ReducedEquation(matrix, m, parts[:count], parts[count : 2 * count], before, parts[-count:], gram)

    def _new_directions(
        self, state: Iterate, residual: Array, relative_sizes: list[float], reduction: float, accuracy: Accuracy
    ) -> Array | None:
        """Return the responses to the leading directions of the worst field's residual that still matter."""
        space, linear = self._space, self.linear
        # With these weights, the size of a residual is roughly that of its response in L2.
        weights = 1 / self._root_masses if state.row_weights is None else state.row_weights * self._root_masses
        for field in np.argsort(relative_sizes)[::-1].tolist():
            if relative_sizes[field] <= linear.tolerance:
                break
            rows = state.weighted(residual, weights)[:, space.field_dofs[field]]
            squares, mixtures = np.linalg.eigh(global_sum(self._assembler.comm, rows @ rows.T))
            least = max(_SKIP, min(_OVERSOLVE * linear.tolerance / relative_sizes[field], 1))
            found: list[Array] = []
            for direction in mixtures.T[squares >= least**2 * squares[-1]][::-1] @ residual:
                response = linear.solve(direction, reduction)
                share = accuracy.share(space, response, may_grow=not linear.is_definite)
                if share <= 1:
                    self._spare = response[None]
                    if not found:
                        self._response_bound.note_solve(share)
                    break
                found.append(response)
            if found:
                return stacked(found)
        return None

    def _has_stalled(self, state: Iterate, sizes: list[float], amplitudes: Array) -> bool:
        """Tell whether the residual has stopped falling, and the corrections are round-off."""
        if not _is_stagnant(sizes):
            return False
        capacity = self.pencil.capacity
        norms = np.sqrt(np.abs(sum(self._space.field_products(each[-1], capacity) for each in (state.u, state.change))))
        # In the end, a field that is zero but for round-off is judged against the others.
        noise = 1e-13 * norms[self._subspace.fields] if len(sizes) < 30 else 1e-9 * norms.max()
        return bool((np.abs(amplitudes) <= noise).all())

    def _preconditioner(self, matrix: StageMatrix, m: Array) -> tuple[float, float, list[tuple[float, Operator]], bool]:
        """Return the k, m and further terms of the matrix for KSP, and whether that is the step's own matrix."""
        on_capacity, on_stiffness, others, diffusion = matrix
        if len(m) == 1:
            k, weight = float(on_capacity[0, 0]), float(m[0] + on_stiffness[0, 0])
        else:
            k, weight = mean_eigenvalue(on_capacity), mean_eigenvalue(np.diag(m) + on_stiffness)
        # The subspace soon holds the responses to a matrix of rank one, so that is left out.
        terms = [
            (each.preconditioner_weight or self._memory_weight(each, weight), each.operator) for each in sparse(others)
        ]
        is_complete = len(terms) == len(others) and all(each for each, _ in terms)
        is_own_matrix = len(m) == 1 and k >= 0 and weight > 0 and is_complete and self.linear.is_exact
        k, weight = abs(k), abs(weight) or float(m[0])
        if diffusion is not None:
            terms += [(weight * float(factors.mean()), operator) for operator, factors in diffusion]
        return k, weight, terms, is_own_matrix

    def _terms(self, k: float, m: float, others: Terms) -> Terms:
        # A diffusion that depends on t is among the others.
        return [(k, self.pencil.capacity), (m if self.pencil.is_steady else 0.0, self.pencil.stiffness), *others]

    def _set_matrix(self, k: float, m: float, others: Terms) -> None:
        condition = self.pencil.condition(k, m if self.pencil.is_steady else 0.0, others)
        self.linear.set_matrix(self._terms(k, m, others), condition=condition)

    def _memory_weight(self, coupling: Coupling, m: float) -> float:
        """A memory joins the preconditioner only where the other terms may be too weak to stand for it."""
        space, sign = self._space, np.sign(np.trace(coupling.weights))
        if self._least_diffusion and not (sign > 0 and coupling.operator in space.plain_operators):
            return 0.0
        size = mean_eigenvalue(coupling.weights) or abs(np.trace(coupling.weights)) / len(coupling.weights)
        if self._least_diffusion and coupling.operator is space.gradient and size < m * self._least_diffusion:
            return 0.0
        return float(sign * size)


def _is_stagnant(sizes: list[float]) -> bool:
    """Tell whether the residual, which had these sizes in the rounds so far, has stopped falling."""
    return len(sizes) >= 5 and sizes[-1] >= 0.7 * min(sizes[:-3])
