"""Solving a step in the space of recent corrections, and calling KSP for what that leaves.

The stages share one real basis. Each round solves the step's equations in it, forms the full residual, and adds the
response of k * mass + m * stiffness to the residual's leading directions. With one stage that matrix is the step's
own, memory aside. With several it only stands in for it, so a rough solve is enough.
"""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kirchfrac.errors import SolveError
from kirchfrac.forms.coupling import Coupling, Operator
from kirchfrac.forms.rows import products, stacked
from kirchfrac.fractional.arrays import Array
from kirchfrac.model.problem import Problem
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.linear import LinearSolver
from kirchfrac.solvers.reduced import ReducedEquation, ReducedMatrix
from kirchfrac.solvers.step_equation import StepEquation, StepSolution
from kirchfrac.solvers.subspace import Subspace

_MOST_ROUNDS = 400
_OVERSOLVE = 0.1  # a correction that beats the tolerance serves the next steps too
_ROUGH = 0.2  # the reduction asked of KSP for a new direction
_SKIP = 0.02  # directions this much below the leading one wait for the next round
_SMALL_SPACE, _LARGE_SPACE = 24, 96
_HARD_STEP = 12  # rounds, after which one stage gets the large space too


class _Matrices(NamedTuple):
    """A step's matrix: lead x mass + (diag(m) - relief) x stiffness - the other couplings."""

    lead: Array
    relief: Array
    others: list[Coupling]


class GalerkinSolver:
    """Solves step equations. The coefficients are found in the subspace, where trying values is free.

    All is collective.
    """

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self._problem, self._linear = problem, linear
        self._operators, self._assembler = operators, assembler = linear.operators, linear.operators.assembler
        self._subspace = Subspace(operators, _SMALL_SPACE)
        self._gradient = Operator(operators.gradient, is_symmetric=True)
        self._inverse_masses = 1 / assembler.diagonal(operators.mass)
        if operators.is_floating:  # then the content of u is kept however rough the solves are
            self._subspace.add(np.ones((1, assembler.size)))

    def solve(self, equation: StepEquation, m: Array, *, frozen: bool, allowed: float = 0.0) -> StepSolution:
        """With the coefficients `m` if they are `frozen`, or else with those near them that agree.

        The residual is cut to the linear solver's tolerance, or until the error in L2 is about `allowed`.
        """
        linear, space = self._linear, self._subspace
        frozen, stages = frozen or self._problem.kirchhoff is None, len(equation.times)
        state = _Iterate(linear, equation, matrices := self._matrices(equation))
        space.begin_step(stages)
        if stages > 1:
            space.capacity = _LARGE_SPACE

        shifts, solved_for = None, math.nan
        sizes: list[float] = []
        for attempt in range(_MOST_ROUNDS):
            m, amplitudes, is_accurate = self._reduced_solve(state, m, frozen, 1e-9 if allowed else 1e-13)
            state.move(space.expand(amplitudes))
            residual, size, terms = state.residual(m)
            sizes.append(size)
            # Round-off can hold the residual above the tolerance; a converged KSP is then the last word.
            settled = abs(m[0] - solved_for) <= m[0] * max(linear.tolerance, 1e-7 if attempt > 15 else 0)
            directions: Array = residual[:0]
            if size > linear.tolerance * terms and not settled and not self._has_stalled(state, sizes, amplitudes):
                wanted, is_exact = _stand_in(matrices, m)
                if is_exact or shifts is None or not 0.5 < wanted[1] / shifts[1] < 2:
                    shifts = wanted
                if is_exact and not allowed:
                    reduction = max(_OVERSOLVE * linear.tolerance * terms / size, 1e-14)
                    directions, solved_for = linear.solve(*shifts, residual[0], reduction)[None], m[0]
                else:
                    needed = _OVERSOLVE * linear.tolerance * terms / size
                    reduction = _ROUGH if stages > 1 or allowed else max(needed, 1e-4)
                    directions = self._responses(residual / size, shifts, reduction, allowed / size, needed)
            if len(directions):
                if attempt > _HARD_STEP:
                    space.capacity = _LARGE_SPACE
                space.add(directions)
            elif is_accurate or attempt > 2:
                return StepSolution(state.change, state.u, m)
        raise SolveError(f"The step's equations did not settle in {_MOST_ROUNDS} rounds. Take shorter steps.")

    def effect(self, equation: StepEquation, m: Array, force: Array) -> Array:
        """Roughly, the change in u that an extra `force` would cause in this step."""
        shifts, _ = _stand_in(self._matrices(equation), m)
        return self._linear.solve(*shifts, self._linear.free_part(force), 1e-2)

    def response(self, k: float, m: float, force: Array) -> float:
        """The L2 norm of the w in the subspace with (k mass + m stiffness) w = force."""
        space = self._subspace
        return math.hypot(*(space.amplitudes(force) / (k + m * space.eigenvalues)))

    def _matrices(self, equation: StepEquation) -> _Matrices:
        lead, relief, others = equation.lead, np.zeros(equation.lead.shape), []
        for coupling in equation.couplings:
            if coupling.operator.matrix is self._operators.mass:
                lead = lead - coupling.weights
            elif coupling.operator.matrix is self._operators.stiffness:
                relief = relief + coupling.weights
            else:
                others.append(coupling)
        return _Matrices(lead, relief, others)

    def _reduced_solve(self, state: "_Iterate", m: Array, frozen: bool, tolerance: float) -> tuple[Array, Array, bool]:
        """The coefficients, the best correction in the subspace, and whether |grad u|^2 kept its digits."""
        operators, space, (lead, relief, others) = self._operators, self._subspace, state.matrices
        reduced = [(weights, space.reduced(operator)) for operator, weights in others]
        matrix = ReducedMatrix(lead, relief, space.eigenvalues, reduced)
        # The residual is projected whole: its two parts nearly cancel.
        pull = state.force - m[:, None] * state.stiffness_u
        if frozen:
            return m, matrix.inverse(m)(space.amplitudes(pull)), True

        is_plain = operators.gradient is operators.stiffness
        gradient_u = state.stiffness_u if is_plain else state.products(operators.gradient)
        loads = np.concatenate([pull, state.stiffness_u] if is_plain else [pull, state.stiffness_u, gradient_u])
        before = [u @ row for u, row in zip(state.u, gradient_u, strict=True)]
        sums = global_sum(self._assembler.comm, np.append(loads @ space.basis.T, before))
        if not np.isfinite(sums).all():
            raise FloatingPointError
        parts = sums[: -len(m)].reshape(len(loads) // len(m), len(m), len(space.modes)) @ space.modes
        gram = np.diag(space.eigenvalues) if is_plain else space.reduced(self._gradient)
        equation = ReducedEquation(matrix, m, parts[0], parts[1], sums[-len(m) :], parts[-1], gram)
        m, amplitudes = equation.agreeing(self._problem, state.equation.times, tolerance)
        return m, amplitudes, bool((equation.gradient_squared(amplitudes) >= 1e-3 * equation.before).all())

    def _responses(
        self, residual: Array, shifts: tuple[float, float], reduction: float, allowed: float, needed: float
    ) -> Array:
        """To the leading directions of a residual of size 1, while they exceed `needed` and move u by `allowed`."""
        gram = global_sum(self._assembler.comm, (residual * self._inverse_masses) @ residual.T)
        squares, mixtures = np.linalg.eigh(gram)
        found = []
        for square, mixture in zip(squares[::-1], mixtures.T[::-1], strict=True):
            if square < max(_SKIP, min(needed, 1)) ** 2 * squares[-1]:
                break
            response = self._linear.solve(*shifts, mixture @ residual, reduction)
            if allowed and self._operators.norm(response / allowed) <= 1:
                break
            found.append(response)
        return np.array(found)

    def _has_stalled(self, state: "_Iterate", sizes: list[float], amplitudes: Array) -> bool:
        """Whether the residual has stopped falling, and the corrections are round-off."""
        if len(sizes) < 5 or sizes[-1] < 0.7 * min(sizes[:-3]):
            return False
        size = max(self._operators.norm(state.u[-1]), self._operators.norm(state.change[-1]))
        return bool(np.abs(amplitudes).max(initial=0) <= (1e-13 if len(sizes) < 30 else 1e-9) * size)


def _stand_in(matrices: _Matrices, m: Array) -> tuple[tuple[float, float], bool]:
    """The k and m of the matrix that KSP solves with, and whether that is the step's own."""
    lead, relief, others = matrices
    if len(m) == 1:
        k, stiff = float(lead[0, 0]), float(m[0] - relief[0, 0])
        is_exact = k > 0 and stiff > 0 and not others
    else:  # the geometric means of the eigenvalues
        k, stiff = np.exp(np.linalg.slogdet(np.array([lead, np.diag(m) - relief]))[1] / len(m)).tolist()
        is_exact = False
    return (abs(k) or 1e-100, abs(stiff) or float(m[0])), is_exact


class _Iterate:
    """The stages of a step as they stand.

    Attributes:
        force: All terms of the residual but -m * stiffness_u.
    """

    def __init__(self, linear: LinearSolver, equation: StepEquation, matrices: _Matrices) -> None:
        self._linear, self._operators, self._assembler = linear, linear.operators, linear.operators.assembler
        self.equation, self.matrices = equation, matrices
        self.change = np.zeros(equation.past.shape)
        self.u = [equation.start] * len(equation.times)
        self.stiffness_u = self.products(self._operators.stiffness)
        self._load = linear.free_part(equation.load.copy())
        self.force = self._load - products(self._assembler, self._operators.mass, equation.past)
        if global_sum(self._assembler.comm, equation.boundary.any()):
            lift = np.zeros(equation.past.shape)
            lift[:, linear.fixed] = equation.boundary
            self.move(lift)

    def products(self, matrix: PETSc.Mat) -> Array:
        return stacked([self._operators.product(matrix, u) for u in self.u])

    def move(self, correction: Array) -> None:
        assembler, (lead, relief, others), before = self._assembler, self.matrices, self.stiffness_u
        self.change += correction
        self.u = [u + row for u, row in zip(self.u, correction, strict=True)]
        self.stiffness_u = self.products(self._operators.stiffness)
        self.force -= products(assembler, self._operators.mass, np.dot(lead, correction))
        if relief.any():
            self.force += np.dot(relief, self.stiffness_u - before)
        for operator, weights in others:
            for stage in np.flatnonzero(weights.any(axis=1)):
                self.force[stage] += assembler.times(operator.matrix, weights[stage] @ correction)

    def residual(self, m: Array) -> tuple[Array, float, float]:
        """Also its size, and that of the terms that it is judged against."""
        diffusion = self._linear.free_part(m[:, None] * self.stiffness_u)
        residual = self._linear.free_part(self.force - diffusion)
        squares = [np.vdot(rows, rows) for rows in (residual, diffusion, self._load)]
        size, *terms = np.sqrt(global_sum(self._assembler.comm, squares)).tolist()
        if not math.isfinite(size + sum(terms)):
            raise FloatingPointError
        return residual, size, sum(terms)
