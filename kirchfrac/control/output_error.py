"""What the local error of a step means for the named outputs."""

import numpy as np

from kirchfrac.assembly.assembler import dof_points
from kirchfrac.control.adaptive import TIGHTEST_RTOL
from kirchfrac.control.defect import LocalError
from kirchfrac.discrete.outputs import Outputs
from kirchfrac.discrete.stages import Stages
from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_bounds
from kirchfrac.solvers.stepper import Attempt, Stepper

_ROUND_OFF = 1e-15


class OutputError:
    """Compares the outputs of a `stepper` with those of its corrected solution. Everything is collective."""

    def __init__(self, stepper: Stepper, outputs: Outputs) -> None:
        self._stepper, self._equation, self._outputs = stepper, stepper.equation, outputs
        assembler = self._equation.assembler
        points = dof_points(assembler.V)[: assembler.size]
        lower, upper = global_bounds(assembler.comm, points)
        self._pattern = np.cos((points - lower) @ [0.7, 0.5, 0.3] / ((upper - lower).max() or 1))  # with no symmetry

    def errors(self, attempt: Attempt, local: LocalError, higher: legendre.Lagrange) -> Array:
        """Return the largest error of each output, at the times of the defect. `higher` is the basis of the error."""
        defect, outputs = local.defect, self._outputs
        assert attempt.outputs is not None
        to_all_times = higher(defect.sampling.fractions)
        stages = defect.equations.stages(defect.change + to_all_times @ local.values, with_outputs=True)
        residual = defect.residual + to_all_times @ local.response() if outputs.needs_residual else None
        corrected = outputs.of_stages(stages, residual)
        basis = self._stepper.scheme.basis(defect.sampling.fractions)
        return outputs.largest([new - basis @ old for new, old in zip(corrected, attempt.outputs, strict=True)])

    def noise(self, attempt: Attempt, round_off: Array) -> Array:
        """Return how far the solvers' own errors move each output that is no force, at the end of an attempt.

        Args:
            round_off: A residual of the size of the round-off in the equation.
        """
        equation, outputs, linear = self._equation, self._outputs, self._stepper.solver.stages.linear
        assert attempt.outputs is not None
        # Round-off is rough, and a derivative magnifies it on a short step.
        change = attempt.solution.change.copy()
        change[-1] += linear.solve(equation.constraints.free_part(round_off.copy()), 0.1)
        change[-1] += _ROUND_OFF * attempt.level.u * (equation.assembler.random_vector - 0.5)
        times, u, histories, _ = attempt.equations.stages(change, with_outputs=True)
        # What the solvers leave is smooth, and relative to each whole field.
        terms = equation.form.histories
        moved = [self._moved(rows[-1], term.argument is None) for rows, term in zip(histories, terms, strict=True)]
        end = Stages.at(times[-1], self._moved(u[-1], True), moved)
        found = outputs.of_stages(end, np.zeros(end.u.shape))
        return outputs.largest([new - old[-1:] for new, old in zip(found, attempt.outputs, strict=True)])

    def _moved(self, values: Array, is_on_the_space: bool) -> Array:
        space = self._equation.space
        if is_on_the_space:
            return values + TIGHTEST_RTOL * space.peaks(values)[space.field_of_dof] * self._pattern
        return values + TIGHTEST_RTOL * np.abs(values)
