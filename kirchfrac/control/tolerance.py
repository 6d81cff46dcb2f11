"""What the tolerance of an adaptive run is for each thing that the run reports, as far as the sizes are known."""

import math

import numpy as np

from kirchfrac.control.adaptive import Adaptive, absolute_tolerance
from kirchfrac.control.derived import Derived, DerivedQuantities
from kirchfrac.discrete.totals import Contents
from kirchfrac.history.arrays import Array
from kirchfrac.solvers.stepper import Stepper

# Step n may leave this share of the tolerance, divided by n. A thousand steps then leave about a third of it.
_SOLVER_SHARE = 0.05


class Tolerance:
    """The tolerance of the run of a `stepper`, which records these `contents`. Creating it is collective.

    Attributes:
        tol: The absolute tolerance of each differential field.
        largest: The largest size of each differential field so far, or that which trial runs have foreseen.
        reached: The largest size of each so far.
        derived: The algebraic fields, the fluxes and the contents.
        holds_derived: Whether those are held to the tolerance too.
    """

    def __init__(self, settings: Adaptive, stepper: Stepper, contents: Contents | None = None) -> None:
        self.settings, self._stepper = settings, stepper
        self._equation = equation = stepper.equation
        self._differential = list(equation.form.differential_fields)
        self.tol = absolute_tolerance(settings, np.zeros(len(equation.space.fields)))[self._differential]
        self.largest = self.reached = equation.sizes(stepper.level.u)
        self.derived = DerivedQuantities(stepper, contents)
        self.holds_derived = len(stepper.scheme.nodes) > 1 and self.derived.count > 0

    @property
    def of_differential_fields(self) -> Array:
        return self.tol + (self.settings.rtol or 0.0) * self.largest

    @property
    def of_all_fields(self) -> Array:
        """That of an algebraic field is the one that it had on the last step, or zero."""
        if not self._equation.has_algebraic_fields:
            return self.of_differential_fields
        return self._by_field(self.of_differential_fields, self._of_derived(self.derived.latest), otherwise=0.0)

    @property
    def largest_of_all_fields(self) -> Array:
        """The largest size of each field so far. One that is not held to the tolerance counts as infinite."""
        return self._by_field(self.largest, self.derived.largest, otherwise=np.inf)

    @property
    def noise_of_all_fields(self) -> Array:
        """The error of each field that no step as long as the last one can avoid."""
        return self._by_field(0 * self.tol, self.derived.latest.least_tolerance, otherwise=0.0)

    def _by_field(self, of_differential: Array, of_derived: Array, otherwise: float) -> Array:
        values, algebraic = np.full(len(self._equation.space.fields), otherwise), self.derived.fields
        values[self._differential] = of_differential
        if self.holds_derived:
            values[algebraic] = of_derived[: len(algebraic)]
        return values

    def _of_derived(self, derived: Derived) -> Array:
        """An absolute tolerance is in the units of u, so a total gets the relative accuracy that it means for u."""
        absolute = self.of_differential_fields
        relative = self.settings.rtol or float((absolute / np.maximum(self.largest, absolute + 1e-300)).min())
        return self.derived.tolerance(self.settings, relative, derived)

    def ratio(self, errors: Array | float) -> float:
        """Return the worst ratio of error to tolerance among the differential fields."""
        pairs = zip((errors + np.zeros(len(self.tol))).tolist(), self.of_differential_fields.tolist(), strict=True)
        return max(each / tolerance if tolerance else math.inf if each else 0.0 for each, tolerance in pairs)

    def ratio_of_derived(self, derived: Derived | None) -> float:
        """Return the worst ratio of error to tolerance among the derived quantities, or zero if they are not held."""
        if not (derived and self.holds_derived):
            return 0.0
        errors = np.where(np.isfinite(derived.errors), derived.errors, 1e100)
        errors[errors < derived.noise] = 0  # a shorter step would not lessen them
        return float((errors / np.maximum(self._of_derived(derived), 1e-200)).max())

    def unresolved(self, derived: Derived) -> Array:
        """Return the error of each derived quantity that misses its tolerance and has not two digits right, or zero."""
        is_near = derived.errors < np.maximum(derived.sizes, self.derived.mean_sizes) / 100
        return np.where(is_near | (derived.errors <= self._of_derived(derived)), 0.0, derived.errors)

    def beyond_reach(self) -> float:
        """Return the relative error of a derived quantity that has missed its tolerance on the last step.

        It is zero if there is none. A quantity that is itself mere noise does not count.
        """
        if not self.holds_derived:
            return 0.0
        derived, errors = self.derived, self.derived.latest.errors
        tolerance = self._of_derived(Derived(errors, derived.largest, np.zeros(derived.count)))
        is_missed = (errors > 3 * tolerance) & (errors < derived.mean_sizes / 100)
        return float((errors[is_missed] / derived.largest[is_missed]).max(initial=0))

    def accept(self, sizes: Array, derived: Derived | None) -> None:
        """Note the sizes of the differential fields and the derived quantities on an accepted step."""
        self.largest, self.reached = np.maximum(self.largest, sizes), np.maximum(self.reached, sizes)
        if derived:
            self.derived.accept(derived)

    def duration(self, step: float) -> float:
        """Return for how long the errors of the coming step add up: as if all steps so far had been like it."""
        last = self._stepper.level
        return min(last.t + step, (last.n + 1) * step)

    def solver_allowance(self, step: float) -> Array | None:
        """Return the error that the solvers may leave in each field, or None for their own tolerance. Collective."""
        level, alpha = self._stepper.level, self._equation.order.leading
        if len(self._stepper.scheme.nodes) == 1:
            return None
        if self.derived.has_totals:  # a flux is a residual, and feels whatever a solve leaves
            return None
        share = _SOLVER_SHARE * self.of_all_fields
        if level.n:  # less in a small tail, which then keeps its shape
            share = np.minimum(np.maximum(1e-3 * self._equation.space.sizes(level.u), 1e-4 * share), share)
        # In a wave, an error in u leaves one of error / step in the rate, which does not fade.
        of_the_rate = (step / self.settings.T / 10) ** max(alpha - 1, 0)
        return share * of_the_rate * (step / self.duration(step)) ** min(alpha, 1)
