"""Solving a step in the space of recent corrections, and calling KSP for what that leaves."""

import math

import numpy as np

from kirchfrac.errors import SolveError
from kirchfrac.fractional.arrays import Array
from kirchfrac.model.problem import Problem
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.coefficient import agreeing_coefficient
from kirchfrac.solvers.linear import LinearSolver
from kirchfrac.solvers.step_equation import StepEquation, StepSolution
from kirchfrac.solvers.subspace import Subspace

_MOST_ROUNDS = 60
_OVERSOLVE = 0.1  # a correction that beats the tolerance serves the next steps too


class GalerkinSolver:
    """Solves step equations. The coefficient is found in the subspace, where trying a value is free."""

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self._problem, self._linear = problem, linear
        self._operators, self._assembler = linear.operators, linear.operators.assembler
        self._subspace = Subspace(linear.operators)

    def solve(self, equation: StepEquation, m: float, *, frozen: bool) -> StepSolution:
        """With the coefficient `m` if it is `frozen`, or else with the one near it that agrees. Collective."""
        linear, operators, assembler = self._linear, self._operators, self._assembler
        frozen = frozen or self._problem.kirchhoff is None
        change, u, rate = np.zeros(assembler.size), equation.start, equation.past
        if global_sum(assembler.comm, equation.boundary.any()):
            change[linear.fixed] = equation.boundary
            u, rate = u + change, rate + equation.k * change
        load = linear.free_part(equation.load)
        force = load - assembler.times(operators.mass, rate)  # all but the diffusion term
        self._subspace.begin_step()

        solved_for = math.nan
        for attempt in range(_MOST_ROUNDS):
            m, amplitudes, is_accurate = self._reduced_solve(equation, u, force, m, frozen)
            correction = self._subspace.expand(amplitudes)
            change += correction
            u = u + correction
            correction *= equation.k
            force -= assembler.times(operators.mass, correction)
            diffusion = linear.free_part(m * operators.product(operators.stiffness, u))
            residual = linear.free_part(force - diffusion)
            size, *terms = np.sqrt(global_sum(assembler.comm, [v @ v for v in (residual, diffusion, load)]))
            if not math.isfinite(size + sum(terms)):
                raise FloatingPointError
            allowed = linear.tolerance * sum(terms)
            # Round-off can hold the residual above the tolerance; a converged KSP is then the last word.
            settled = abs(m - solved_for) <= m * max(linear.tolerance, 1e-7 if attempt > 15 else 0)
            if size > allowed and not settled:
                reduction = max(_OVERSOLVE * allowed / size, 1e-14)
                self._subspace.add(linear.solve(equation.k, m, residual, reduction))
                solved_for = m
            elif is_accurate or attempt > 2:
                return StepSolution(change, u, m)
        raise SolveError(f"The Kirchhoff coefficient did not settle in {_MOST_ROUNDS} rounds. Take shorter steps.")

    def response(self, k: float, m: float, force: Array) -> float:
        """The L2 norm of the w in the subspace with (k mass + m stiffness) w = force. Collective."""
        space = self._subspace
        pull = global_sum(self._assembler.comm, space.basis @ force) @ space.modes
        return math.hypot(*(pull / (k + m * space.eigenvalues)))

    def _reduced_solve(
        self, equation: StepEquation, u: Array, force: Array, m: float, frozen: bool
    ) -> tuple[float, Array, bool]:
        """The coefficient, the best correction in the subspace, and whether |grad u|^2 kept its digits."""
        operators, space, k = self._operators, self._subspace, equation.k
        stiffness_u = operators.product(operators.stiffness, u)
        if frozen:
            pull = global_sum(self._assembler.comm, space.basis @ (force - m * stiffness_u)) @ space.modes
            return m, pull / (k + m * space.eigenvalues), True

        gradient_u = operators.product(operators.gradient, u)
        # The residual is projected whole: its two parts nearly cancel.
        local = [space.basis @ (force - m * stiffness_u), space.basis @ stiffness_u]
        local.append(local[1] if gradient_u is stiffness_u else space.basis @ gradient_u)
        sums = global_sum(self._assembler.comm, np.concatenate([*local, [u @ gradient_u]]))
        if not np.isfinite(sums).all():
            raise FloatingPointError
        pull, stiffness, gradient = sums[:-1].reshape(3, -1) @ space.modes
        before, gradient = sums[-1], 2 * gradient

        def amplitudes(trial: float) -> Array:
            return (pull - (trial - m) * stiffness) / (k + trial * space.eigenvalues)

        def gradient_squared(trial: float) -> float:
            y = amplitudes(trial)
            return max(float(before + y @ (gradient + space.gradient @ y)), 0.0)

        found = agreeing_coefficient(self._problem, equation.t, gradient_squared, m, tolerance=1e-13)
        return found, amplitudes(found), gradient_squared(found) >= 1e-3 * before
