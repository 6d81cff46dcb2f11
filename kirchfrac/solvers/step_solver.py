"""Solving the equations of a step, with the stage solver that suits their structure."""

import logging

import numpy as np

from kirchfrac.discrete.equation import Semidiscrete
from kirchfrac.discrete.operator import sparse
from kirchfrac.discrete.pasts import Pasts
from kirchfrac.discrete.stages import StageSystem, StepEquations, StepSolution
from kirchfrac.errors import InputError
from kirchfrac.history.arrays import Array
from kirchfrac.history.pasts import NewStep
from kirchfrac.schemes.l1 import L1
from kirchfrac.solvers.accuracy import Accuracy
from kirchfrac.solvers.bordered import NewtonDiverged, solve_bordered
from kirchfrac.solvers.galerkin import GalerkinSolver
from kirchfrac.solvers.gmres import GmresSolver
from kirchfrac.solvers.linear import LinearSolver
from kirchfrac.solvers.newton import REDUCTION, StageSolver, solve_by_newton
from kirchfrac.solvers.options import SolverOptions
from kirchfrac.solvers.preconditioners import choose_candidates
from kirchfrac.solvers.subspace import SubspaceFailed

logger = logging.getLogger(__name__)

_MOST_FIELDS_IN_A_SUBSPACE = 3


class StepSolver:
    """Solves the steps of one equation. Everything is collective.

    An equation with a pencil is solved in a recycled subspace, unless it is a nonlinear system or has many fields.
    Any other, and one for which the subspace fails, is solved by GMRES.

    Args:
        prefers_iterative: Whether to take multigrid where a factor would be the surer choice.
    """

    def __init__(self, equation: Semidiscrete, options: SolverOptions, *, prefers_iterative: bool = False) -> None:
        self.equation, self._options, self._prefers_iterative = equation, options, prefers_iterative
        self.stages = self._choose_stage_solver()

    def _choose_stage_solver(self, *, may_use_subspace: bool = True) -> StageSolver:
        equation, space = self.equation, self.equation.space
        has_flow = any(any(each.spatial_orders) for each in equation.linear.lower_order_monomials)
        candidates = choose_candidates(
            space,
            is_heat_like=equation.has_capacity,
            is_symmetric=not has_flow,
            prefers_iterative=self._prefers_iterative,
        )
        # The reduced equations are dense. Each field adds to their size, and the Jacobians of a nonlinear system
        # couple all their modes.
        is_nonlinear_system = equation.nonlinear and equation.form.u.ufl_shape
        is_affordable = len(space.fields) <= _MOST_FIELDS_IN_A_SUBSPACE and not is_nonlinear_system
        pencil = equation.pencil if may_use_subspace and is_affordable else None
        # A Krylov method would weigh the residuals of several fields by their units.
        is_exact = pencil is not None and len(space.fields) == 1
        linear = LinearSolver(space, equation.constraints, self._options, candidates, is_exact=is_exact)
        if pencil:
            return GalerkinSolver(pencil, linear, equation.kirchhoff_function, equation.form.least_diffusion)
        derivatives = [index for index, each in enumerate(equation.own_operators) if each.is_of_changes]
        return GmresSolver(linear, REDUCTION["nonlinear" if equation.nonlinear else "linear"], derivatives)

    def follow_changes(self) -> None:
        """Take in what the user has changed since the last step."""
        if self.equation.follow_changes():
            self.stages.linear.release()
            self.stages = self._choose_stage_solver()

    @np.errstate(all="ignore")
    def check_regular(self) -> None:
        """Refuse equations that do not determine u on a step of moderate length.

        Raises:
            InputError: If their matrix is singular.
        """
        equation, t = self.equation, self.equation.span.T / 7
        if equation.has_capacity or equation.memory:  # a memory may be all that holds u
            return
        u, zero = equation.disturbed_initial_value(), np.zeros((1, equation.assembler.size))
        scheme = L1(equation.order.leading)
        pasts = Pasts(equation, scheme, None, with_outputs=False)
        histories = pasts.affine(NewStep(0.0, t, scheme, np.array([t]), t), u)
        step = StepEquations(np.array([t]), u, histories, zero, [], zero, None, pasts.arguments)
        try:
            couplings = equation.linear.couplings(step)
            terms = [(factors.item(), operator) for operator, factors in equation.linear.diffusion(step.times)]
        except InputError:  # the step that meets it will tell
            return
        if equation.nonlinear:
            equation.nonlinear.linearise(step.stages(zero), 1)
            jacobian = equation.nonlinear.couplings(step)
            if len(sparse(jacobian)) < equation.nonlinear.jacobian_count:  # one is not finite there
                return
            couplings += sparse(jacobian)
        self.stages.linear.set_matrix(terms + [(each.preconditioner_weight, each.operator) for each in couplings])
        self.stages.linear.check_regular()

    def solve(
        self, step: StepEquations, accuracy: Accuracy, m: float, *, is_frozen: bool, is_first: bool
    ) -> StepSolution:
        """Solve the equations of a step.

        Args:
            m: The Kirchhoff coefficient: the one to use if it `is_frozen`, and otherwise a guess.
            is_first: Whether the step starts at t = 0.
        """
        equation, stages = self.equation, self.stages
        system = equation.linear.stage_system(step)
        if is_first and len(step.times) == 1 and isinstance(stages, GalerkinSolver) and self._is_of_the_paper:
            try:
                return solve_bordered(stages.pencil, stages.linear, equation.kirchhoff_function, system, m)
            except NewtonDiverged:  # bracketing, as in later steps, is surer
                if self._options.mention("snes"):
                    raise
        try:
            return self._iterate(system, accuracy, np.full(len(step.times), m), is_frozen)
        except SubspaceFailed as failure:
            if equation.kirchhoff_function:
                raise
            logger.info("%s The run goes on with GMRES.", failure)
        stages.linear.release()
        self.stages = self._choose_stage_solver(may_use_subspace=False)
        return self.solve(step, accuracy, m, is_frozen=is_frozen, is_first=is_first)

    @property
    def _is_of_the_paper(self) -> bool:
        """Whether there is nothing but a steady capacity, a steady diffusion, memory and loads."""
        equation = self.equation
        if equation.nonlinear or equation.linear.lower_order_monomials or equation.constraints.boundary.periodic_axes:
            return False
        return equation.has_capacity and equation.linear.is_steady and equation.form.least_diffusion > 0

    def _iterate(self, system: StageSystem, accuracy: Accuracy, m: Array, is_frozen: bool) -> StepSolution:
        equation, stages = self.equation, self.stages
        # Options for SNES should take effect, and the paper's equation has used them in its first step.
        is_snes_wanted = not self._is_of_the_paper and self._options.mention("snes_")
        if stages.is_exact and not (equation.nonlinear or is_snes_wanted):
            return stages.solve(system, accuracy, m, is_frozen=is_frozen)._replace(jacobian=system.couplings)
        return solve_by_newton(equation, stages, system, accuracy, m, is_frozen=is_frozen)
