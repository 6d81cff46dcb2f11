"""The residuals of a fit, which are the model less the measurements, as a smooth function of the parameters.

Adaptive steps change abruptly with the parameters, which would spoil finite differences. So the steps that one run
chose are used again for the trials that follow it.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from kirchfrac.assembly.kept_matrices import KeptMatrices
from kirchfrac.assembly.probes import Probes
from kirchfrac.control.adaptive import Adaptive
from kirchfrac.control.replay import Schedule
from kirchfrac.errors import InputError, SolveError
from kirchfrac.fitting.inputs import Measurements, Parameters
from kirchfrac.history.arrays import Array
from kirchfrac.measurement.verdict import Excess
from kirchfrac.model.form_problem import FormProblem
from kirchfrac.model.problem import Problem
from kirchfrac.stepping.plan import Options
from kirchfrac.stepping.results import Result, columns_of
from kirchfrac.stepping.run import started

logger = logging.getLogger(__name__)

type Build = Callable[..., Problem | FormProblem]

_FAILURES = (SolveError, ValueError, ArithmeticError)  # InputError is a ValueError, and so is math.sqrt(-1)
# The relative widths of finite differences.
_FORWARD = 1e-4
_CENTRAL = 1e-3
_LEAST_SIZE = 1e-2  # a parameter below this fraction of its scale gets the widths of one of that size


class ModelRun(NamedTuple):
    """A run with one set of parameters.

    Attributes:
        model: What it gives for the data, in their shape.
        schedule: Its steps, if they are adaptive.
        excess: Its error in time against its tolerance, if it has both.
    """

    problem: Problem | FormProblem
    result: Result
    model: Array
    schedule: Schedule | None
    excess: Excess | None


class _Shared(NamedTuple):
    """The parts of the discretisation that pass from trial to trial."""

    probes: Probes
    matrices: KeptMatrices


class Objective:
    """The residuals and their Jacobian, as functions of the scaled parameters x. Every method is collective.

    Attributes:
        solves: The number of runs so far.
        failures: The number of trials that failed.
        last_failure: A sentence that says where the last of those failed, and why.
        unit: The norm of the weighted data, by which the residuals are divided.
    """

    def __init__(
        self,
        build: Build,
        parameters: Parameters,
        measured: Measurements,
        probes: ArrayLike,
        outputs: Sequence[str],
        stepping: ArrayLike | Adaptive,
        options: Options,
    ) -> None:
        self._build = build
        self._probes = probes
        self.outputs = outputs
        self._stepping = stepping
        self._options = options
        self.parameters = parameters
        self.measured = measured
        self.solves = 0
        self.failures = 0
        self.last_failure = ""
        self.unit = float(np.linalg.norm(measured.weighted(measured.data))) or 1.0
        self._schedule: Schedule | None = None
        self._cache: dict[bytes, Array] = {}
        self._shared: _Shared | None = None

    def close(self) -> None:
        """Destroy the matrices that the trials share."""
        if self._shared:
            self._shared.matrices.close()
        self._shared = None

    def _shared_on(self, V: fem.FunctionSpace) -> _Shared:
        """Return what the last trial has left, unless `build` has made a new space or moved the mesh."""
        if not (self._shared and self._shared.matrices.hold_for(V)):
            self.close()
            self._shared = _Shared(Probes(V.mesh, self._probes), KeptMatrices(V))
        self._shared.matrices.drop_unused()
        return self._shared

    def measures_errors(self, problem: Problem | FormProblem) -> bool:
        """Return whether the options ask for an error to be measured. It raises InputError if one cannot be."""
        with warnings.catch_warnings():  # each solve gives them again
            warnings.simplefilter("ignore")
            return self._options.plan(problem, self._stepping).measures_time_error or self._options.mesh_error

    def adapt_steps(self, x: Array, *, with_errors: bool = False) -> tuple[ModelRun, list[warnings.WarningMessage]]:
        """Solve with steps that are chosen for `x`, and keep them for later calls. Returns the run and its warnings.

        Only `with_errors` does the run measure the errors that the options ask for.
        """
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trial = self._solve(x, None, with_errors=with_errors)
        self._schedule = trial.schedule
        self._cache = {}
        return trial, caught

    def residuals(self, model: Array) -> Array:
        return self.measured.weighted(model - self.measured.data) / self.unit

    def __call__(self, x: Array) -> Array:
        """Compute the residuals. They are NaN if the problem cannot be solved, so that SciPy tries a shorter move."""
        key = x.tobytes()
        if key not in self._cache:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # those that matter come again at the answer
                    model = self._solve(x, self._schedule).model
            except _FAILURES as error:
                self.failures += 1
                self.last_failure = f"At {self.parameters.describe(x)}: {error}"
                logger.info("A trial failed. %s", self.last_failure)
                model = np.full(self.measured.data.shape, np.nan)
            self._cache[key] = self.residuals(model)
        return self._cache[key].copy()

    def jacobian(self, x: Array, *, is_central: bool = False) -> Array:
        """Approximate the Jacobian by finite differences, shape (n_residuals, n_parameters).

        They are of second order if `is_central`, as far as the trials for that succeed. At a bound, or where a trial
        fails, they go to the other side.
        """
        lower, upper = self.parameters.lower, self.parameters.upper
        widths = np.minimum((_CENTRAL if is_central else _FORWARD) * typical_sizes(x), (upper - lower) / 5)
        columns = []
        for index, shift in enumerate(np.diag(widths)):

            def change(multiple: int, shift: Array = shift) -> Array | None:
                moved = x + multiple * shift
                if not ((lower <= moved) & (moved <= upper)).all():
                    return None
                difference = self(moved) - self(x)
                return difference if np.isfinite(difference).all() else None

            columns.append(self._difference(change, index, is_central) / widths[index])
        return np.column_stack(columns)

    def _difference(self, change: Callable[[int], Array | None], index: int, is_central: bool) -> Array:
        """Form the best difference formula for which `change` has values. Its argument counts widths from x."""
        for side in (1, -1):
            near = change(side)
            if near is None:
                continue
            if is_central:
                opposite = change(-side)
                if opposite is not None:
                    return side * (near - opposite) / 2
                far = change(2 * side)
                if far is not None:
                    return side * (2 * near - far / 2)
            return side * near
        raise SolveError(
            f"The problem cannot be solved once {self.parameters.names[index]} moves a little either way. "
            f"{self.last_failure}"
        )

    def _solve(self, x: Array, schedule: Schedule | None, *, with_errors: bool = False) -> ModelRun:
        self.solves += 1
        problem = self._build(**self.parameters.named(x))
        times = tuple(np.unique(self.measured.times).tolist())
        if not isinstance(problem, Problem | FormProblem):
            raise InputError(f"build must return a Problem or a FormProblem, not {type(problem).__name__}.")
        options = self._options if with_errors else replace(self._options, time_error=False, mesh_error=False)
        plan = options.plan(problem, self._stepping)
        if times[-1] > plan.T:
            raise InputError(f"The measurements go on to t = {times[-1]:g}, but the steps end at T = {plan.T:g}.")
        plan = replace(plan.with_outputs(times), output_times=times, schedule=schedule)
        with started(plan, *self._shared_on(problem.V)) as run:
            result = run.finished()
        unseen = [name for name in self._options.boundaries or () if name not in result.fluxes]
        if unseen:
            raise InputError(f"The boundary {unseen[0]!r} lies inside the mesh and has no Dirichlet value, so no flux.")
        model = self._model_at_data_times(result)
        # All ranks must take the same path through the search, to the last bit.
        return ModelRun(problem, result, problem.V.mesh.comm.bcast(model), run.schedule(), run.excess())

    def _model_at_data_times(self, result: Result) -> Array:
        unknown = [name for name in self.outputs if name not in result.outputs]
        if unknown:
            raise InputError(
                f"outputs names {unknown[0]!r}, but the problem's integrals and forces are {list(result.outputs)}. "
                "To fit a field, give the problem an Integral of it."
            )
        curves = columns_of(result, self.outputs)
        times, data, _ = self.measured
        if len(curves) != data.shape[1]:
            raise InputError(
                f"data has {data.shape[1]} column(s), but the run records {len(curves)}: one for each probe and "
                "component, then one for each of the boundaries and regions, and one for each component of the "
                "outputs that fit is given."
            )
        model = np.column_stack([np.interp(times, result.times, curve.values) for curve in curves])
        if not np.isfinite(model[self.measured.is_known]).all():
            raise SolveError(
                "The model is not finite at a time of the data, as a flux may be at t = 0. Leave that out."
            )
        return model


def typical_sizes(x: Array) -> Array:
    """Return the sizes that changes of the scaled parameters are relative to, which are never zero."""
    return np.maximum(np.abs(x), _LEAST_SIZE)
