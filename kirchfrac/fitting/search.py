"""The search for the best parameters.

It goes in rounds. Each round chooses adaptive steps for the parameters that it starts from, and SciPy's least squares
then works on those same steps. The search ends when steps that are chosen anew, at the answer, confirm that answer.
One more solve there measures the errors of the discretisation, which the trials do not.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from kirchfrac.control.adaptive import DEFAULT_RTOL, Adaptive
from kirchfrac.errors import InputError, SolveError, warn
from kirchfrac.fitting.inputs import ParameterBounds, Parameters, checked_measurements, checked_parameters
from kirchfrac.fitting.objective import Build, ModelRun, Objective, typical_sizes
from kirchfrac.fitting.report import Fit, make_report
from kirchfrac.fitting.uncertainty import estimate_uncertainty
from kirchfrac.history.arrays import Array
from kirchfrac.model.conditions import Where
from kirchfrac.stepping.plan import Options

_MOST_ROUNDS = 6
_STOPPING = {"ftol": 1e-6, "xtol": 1e-6, "gtol": 1e-13, "max_nfev": 60}  # SciPy's criteria, for one round
_NEGLIGIBLE = 0.05  # as a fraction of a standard error
_OPTIONS = [each.name for each in fields(Options) if each.name not in ("T", "boundaries", "regions")]


def fit(
    build: Build,
    start: Mapping[str, float],
    *,
    times: ArrayLike,
    data: ArrayLike,
    probes: ArrayLike = (),
    boundaries: Mapping[str, Where] | None = None,
    regions: Mapping[str, Any] | None = None,
    sigma: ArrayLike | None = None,
    bounds: ParameterBounds | None = None,
    stepping: ArrayLike | Adaptive | None = None,
    progress: bool = True,
    outputs: Sequence[str] = (),
    **options: Any,
) -> Fit:
    """Find the parameters with which a problem comes closest to measurements, by least squares. Collective.

    Args:
        build: Takes the parameters as keywords, which are plain floats, and returns a `Problem` or a `FormProblem`.
        start: A first guess for each parameter, by name. It should be of the right order of magnitude.
        times: The times of the measurements. They may come in any order, and repeat.
        data: The measurements, with a row for each time. The columns are the probes, the boundaries, the regions and
            the outputs, in that order; a single column may be a flat array. NaN marks a missing value.
        probes: The points at which u was measured.
        boundaries: The boundaries through which the inflow was measured, as for `solve`.
        regions: The regions whose content was measured, as for `solve`.
        sigma: The standard deviations of the data: one number, one for each column, or one for each value.
            None means that they are equal, and are to be estimated from the residuals.
        bounds: The pair (lower, upper) for any of the parameters, by name. Either end may be None.
        stepping: An `Adaptive`, or a grid of times. None means `Adaptive(T)` with the last of the times as T.
        progress: Whether to print a line for each iteration.
        outputs: The names of the outputs of a form that were measured. Each of their components has a column.
        options: `scheme`, `history`, `petsc_options` and the other options of `steps`. The errors that
            `time_error` and `mesh_error` ask for are measured once, at the answer.

    Returns:
        The best parameters, with their errors. Any reason to doubt them is among its notes, and is also a warning.

    Raises:
        InputError: If an argument is wrong, or the data do not match what the run records.
        SolveError: If the problem cannot be solved at the first guess, or around the parameters that the search has
            reached.

    Example:
        These synthetic data are t^0.5 / Gamma(1.5), which solves D^0.5 u = 1.

        >>> from dolfinx import fem
        >>> import kirchfrac as kf
        >>> V = fem.functionspace(kf.io.box_mesh([32]).mesh, ("Lagrange", 2))
        >>> def build(alpha):
        ...     return kf.Problem(V, alpha, source=1, bcs=[])
        >>> times, data = [0.25, 1, 4], [0.564, 1.128, 2.257]
        >>> found = kf.fit(build, {"alpha": 0.8}, times=times, data=data, probes=[0.5], progress=False)
        >>> print(f"{found.values['alpha']:.2f}")
        0.50
    """
    if not callable(build):
        raise InputError(f"build must be a function of the parameters that returns a problem, not {build!r:.60}.")
    unknown = [name for name in options if name not in _OPTIONS]
    if unknown:
        hint = " Give it as stepping=kf.Adaptive(T, rtol=...)." if unknown[0] in ("T", "tol", "rtol") else ""
        raise InputError(f"fit takes no option {unknown[0]!r}.{hint}")
    if not isinstance(outputs, list | tuple):
        raise InputError(f"outputs must be a list of names, such as ['force'], not {outputs!r:.60}.")
    parameters = checked_parameters(start, bounds)
    measured = checked_measurements(times, data, sigma, len(parameters.names))
    stepping = Adaptive(measured.times.max()) if stepping is None else stepping
    chosen = Options(boundaries=boundaries, regions=regions, **options)
    accuracy = (stepping.rtol if isinstance(stepping, Adaptive) else None) or DEFAULT_RTOL
    with closing(Objective(build, parameters, measured, probes, outputs, stepping, chosen)) as objective:
        found = _Search(objective, accuracy, progress).run()
    for note in found.notes:
        warn(note)
    return found


class _Search:
    """One search. `accuracy` is that of the model, relative to the size of the data. Every method is collective."""

    def __init__(self, objective: Objective, accuracy: float, progress: bool) -> None:
        self._objective = objective
        self._parameters = objective.parameters
        self._accuracy = accuracy
        self._x = _perturb_start(self._parameters)
        self._trial, self._warnings = objective.adapt_steps(self._x)
        self._measures_errors = objective.measures_errors(self._trial.problem)
        comm: MPI.Comm = self._trial.problem.V.mesh.comm
        self._is_shown = progress and comm.rank == 0
        inputs = [np.asarray(each).tobytes() for each in (*self._parameters, *objective.measured) if each is not None]
        if comm.allreduce(comm.bcast(inputs) != inputs):
            raise InputError("start, bounds, times, data and sigma must be the same on every rank.")

    def run(self) -> Fit:
        objective = self._objective
        variance = None if objective.measured.sigma is None else objective.unit**-2
        for _ in range(_MOST_ROUNDS):
            before = self._x
            x, residuals = self._least_squares()
            jacobian = objective.jacobian(x, is_central=True)
            uncertainty = estimate_uncertainty(self._parameters, x, residuals, jacobian, variance)
            tolerance = _NEGLIGIBLE * uncertainty.errors + 10 * self._accuracy * typical_sizes(x)
            is_converged = bool((np.abs(uncertainty.remaining) <= tolerance).all())
            self._x = x
            self._trial, self._warnings = self._solve_with_new_steps(x)
            fresh = objective.residuals(self._trial.model)
            scatter = np.linalg.norm(residuals) / len(residuals) ** 0.5
            is_confirmed = np.linalg.norm(fresh - residuals) <= _NEGLIGIBLE * scatter + 3 * self._accuracy
            if (is_converged and is_confirmed) or (np.abs(x - before) <= tolerance).all():
                break
        else:
            is_converged = False
        if self._measures_errors:
            self._trial, self._warnings = self._solve_with_new_steps(self._x, with_errors=True)
        for message, category in {(str(each.message), each.category): None for each in self._warnings}:
            warnings.warn(message, category, stacklevel=3)
        return make_report(objective, self._x, self._trial, uncertainty, is_converged=is_converged)

    def _solve_with_new_steps(
        self, x: Array, *, with_errors: bool = False
    ) -> tuple[ModelRun, list[warnings.WarningMessage]]:
        try:
            return self._objective.adapt_steps(x, with_errors=with_errors)
        except SolveError as error:
            raise SolveError(
                f"The search has reached {self._parameters.describe(x)}, where the problem cannot be solved to its "
                f"tolerance. Keep it from there with bounds, or start elsewhere. {error}"
            ) from None

    def _least_squares(self) -> tuple[Array, Array]:
        """Run SciPy's least squares on the present steps, and return the parameters and their residuals."""
        objective = self._objective
        parameters = self._parameters
        if not np.isfinite(objective(self._x)).all():
            raise SolveError(f"The problem could not be solved a second time. {objective.last_failure}")

        # SciPy's first move is as long as its start, which would be no move at all from a guess of 0.
        origin = self._x
        start = np.maximum(np.abs(self._x), 1)

        def unshifted(y: Array) -> Array:
            return np.clip(origin + (y - start), parameters.lower, parameters.upper)

        def jacobian(y: Array) -> Array:
            x = unshifted(y)
            if self._is_shown:
                squares = (np.linalg.norm(objective(x)) * objective.unit) ** 2
                line = f"fit: solve {objective.solves}, sum of squares {squares:.6g}, {parameters.describe(x)}"
                print(line, file=sys.stderr, flush=True)
            return objective.jacobian(x)

        bounds = (start + (parameters.lower - origin), start + (parameters.upper - origin))
        found = least_squares(lambda y: objective(unshifted(y)), start, jacobian, bounds, **_STOPPING)
        return unshifted(found.x), found.fun


def _perturb_start(parameters: Parameters) -> Array:
    """Move the first guess slightly off round numbers, which would compile forms that no other trial uses.

    The reason is that UFL drops a factor 1 or a term 0, and merges equal numbers.
    """
    _, _, start, lower, upper = parameters
    nudges = np.minimum(1e-9 * np.sqrt(np.arange(len(start)) + 2), (upper - lower) / 4)
    return np.where(start + nudges < upper, start + nudges, start - nudges)
