"""The past of a vector e, as each history operator keeps it: a time derivative, a Volterra or a hereditary integral.

On a new step, e is a polynomial through its stages. So at any times in that step, an operator's value is affine in
the changes of e at the stages.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array, State
from kirchfrac.history.derivative import Derivative, StageFormula
from kirchfrac.history.history import Fractions, History
from kirchfrac.history.kernels import ExponentialKernel
from kirchfrac.history.merging import MergedNodes
from kirchfrac.history.reduced_time import ReducedTime
from kirchfrac.history.volterra import OneNode, ProductRule, Quadrature, WithOtherStages


class Formula(StageFormula, Protocol):
    """A scheme, as far as a past needs to know it."""

    @property
    def basis(self) -> legendre.Lagrange:
        """The Lagrange basis of its stages."""


class NewStep(NamedTuple):
    """Some times in a step that follows the past.

    Attributes:
        scheme: The scheme at whose stages the changes of e are given.
        times: The times, as the data are read at them. That is never quite at a jump.
        last_stage: The latest time at which the step reads the data.
        fractions: Where the times lie in the step. None means the stages of the scheme that the past was made for.
    """

    start: float
    end: float
    scheme: Formula
    times: Array
    last_stage: float
    fractions: Array | None = None


class Affine(NamedTuple):
    """An operator's values at some times, as weights @ changes + past.

    Attributes:
        weights: Shape (n_times, n_stages).
        past: The values if e stays as it is at the start of the step, shape (n_times, length).
        by_entry: If the kernel depends on x, the true weights, with a last axis for the entries of e. `weights` is
            then only typical of them.
    """

    weights: Array
    past: Array
    by_entry: Array | None = None

    def __call__(self, changes: Array) -> Array:
        values = self.weights @ changes if self.by_entry is None else np.einsum("ijk,jk->ik", self.by_entry, changes)
        values += self.past
        return values


class Past(Protocol):
    """The past of one history operator."""

    @property
    def stored_vectors(self) -> int: ...

    def initial_value(self) -> Array:
        """Return the operator's value at t = 0. That of a derivative is not known, and counts as zero."""

    def affine(self, step: NewStep, start: Array) -> Affine:
        """Return its values in a step on which e begins at `start`. This changes nothing."""

    def accept(self, step: NewStep, start: Array, changes: Array) -> None:
        """Add a step, with the changes of e at its stages."""

    def state(self) -> State: ...

    def restore(self, state: State, t: float) -> None: ...


class DerivativePast(Derivative):
    """The `Past` of a time derivative."""

    def initial_value(self) -> Array:
        return np.zeros(self.length)

    def affine(self, step: NewStep, start: Array) -> Affine:
        if step.fractions is None:
            on_slopes, past = self.split(step.end, step.times)
        else:
            at = Fractions.of(step.fractions, len(step.scheme.nodes))
            on_slopes, past = self.split_for(step.scheme, step.end, step.times, at)
        return Affine(np.dot(on_slopes, step.scheme.to_slopes), past)

    def accept(self, step: NewStep, start: Array, changes: Array) -> None:
        self.append(step.end, np.dot(step.scheme.to_slopes, changes))


class RelaxationPast:
    """The `Past` of G(t) e(0) + int_0^t G(t - s) e'(s) ds, where G is a sum of exponentials.

    Args:
        instant: G(0).
        initial: e(0).
        reduced_time: Takes the place of the time in G, if it is given.
    """

    def __init__(
        self,
        kernel: ExponentialKernel,
        instant: float,
        scheme: Formula,
        initial: Array,
        reduced_time: ReducedTime | None,
        *,
        fast: bool,
    ) -> None:
        self._kernel, self._instant, self._initial, self._reduced_time = kernel, instant, initial, reduced_time
        self._history = History(kernel, scheme, len(initial), fast=fast)

    @property
    def stored_vectors(self) -> int:
        return self._history.stored_vectors

    def initial_value(self) -> Array:
        return self._instant * self._initial

    def _restrict(self, step: NewStep, fractions: Array) -> tuple[float, Fractions]:
        length, count = step.end - step.start, len(step.scheme.nodes)
        if self._reduced_time is None:
            return length, Fractions.of(fractions, count)
        return self._reduced_time.restrict(step.start, length, fractions, count)

    def affine(self, step: NewStep, start: Array) -> Affine:
        length, at = self._restrict(step, step.scheme.nodes if step.fractions is None else step.fractions)
        on_slopes, past = self._history.split(length, at=at)
        elapsed = step.start if self._reduced_time is None else self._reduced_time(np.array(step.start))
        past += np.outer(self._kernel.values(elapsed + length * at.values), self._initial)
        return Affine(on_slopes @ step.scheme.to_slopes, past)

    def accept(self, step: NewStep, start: Array, changes: Array) -> None:
        length, whole = self._restrict(step, np.ones(1))
        self._history.append(length, whole.restrictions[0] @ step.scheme.to_slopes @ changes)
        self._history.count_from_now()

    def state(self) -> State:
        return self._history.state()

    def restore(self, state: State, t: float) -> None:
        self._history.restore(state)


# Takes a rule, some times and the last stage of their step. Returns the weights of the rule's rows and of the new
# stages, by time. If the kernel depends on x they are only typical, and a function gives the true ones for the index
# of a time, by entry.
type Weigh = Callable[[Quadrature, Array, float], tuple[Array, Callable[[int], Array] | None]]


class VolterraPast:
    """The `Past` of int_0^t k(t, s) e(s) ds.

    Args:
        weigh: Integrates the kernel.
        merged: Compresses the old past.
        initial: e(0). None says that e may jump at the start of any step.
    """

    def __init__(self, weigh: Weigh, merged: MergedNodes, nodes: Array, length: int, initial: Array | None) -> None:
        self._weigh = weigh
        start = np.zeros(length) if initial is None else initial
        self._rule = ProductRule(merged, nodes, start, is_continuous=initial is not None)

    @property
    def stored_vectors(self) -> int:
        return len(self._rule.rows)

    def initial_value(self) -> Array:
        return np.zeros(self._rule.rows.shape[1])

    def affine(self, step: NewStep, start: Array) -> Affine:
        rule = self._rule if step.fractions is None else WithOtherStages(self._rule, step.scheme.basis)
        return self._integrate(rule, step.times, step.last_stage, start)

    def _integrate(self, rule: Quadrature, times: Array, last_stage: float, start: Array) -> Affine:
        stored = len(rule.rows)
        weights, by_entry = self._weigh(rule, times, last_stage)
        new = weights[:, stored:]
        if by_entry is None:
            return Affine(new, weights[:, :stored] @ rule.rows + np.outer(new.sum(axis=1), start))
        past, new_by_entry = np.empty((len(times), len(start))), np.empty((*new.shape, len(start)))
        for index in range(len(times)):
            own = by_entry(index)
            new_by_entry[index] = own[:, stored:].T
            past[index] = np.einsum("ij,ji->i", own[:, :stored], rule.rows) + own[:, stored:].sum(axis=1) * start
        return Affine(new, past, new_by_entry)

    def accept(self, step: NewStep, start: Array, changes: Array) -> None:
        self._rule.append(step.last_stage, start + changes)

    def state(self) -> State:
        return self._rule.state()

    def restore(self, state: State, t: float) -> None:
        self._rule.restore(state)


class HereditaryPast(VolterraPast):
    """The `Past` of G(t, 0) e(0) + int_0^t G(t, s) e'(s) ds for any formula G, as a Volterra integral of e'."""

    def __init__(self, weigh: Weigh, merged: MergedNodes, nodes: Array, initial: Array) -> None:
        super().__init__(weigh, merged, nodes, len(initial), None)
        self._initial = initial

    def initial_value(self) -> Array:
        return self._of_initial_jump(np.zeros(1))[0]

    @np.errstate(all="ignore")
    def _of_initial_jump(self, times: Array) -> Array:
        """Return G(t, 0) e(0). Where e(0) is zero, G need not be finite."""
        values = self._integrate(OneNode(0.0, self._initial[None]), times, times[-1], 0 * self._initial).past
        return np.where(self._initial == 0, 0.0, values)

    def _to_rates(self, step: NewStep) -> Array:
        """Return the matrix that takes the changes at the stages to e' there.

        It divides by the length of the rule's own piece. On the shortest steps that differs from the step's.
        """
        scheme = step.scheme
        length = max(step.last_stage - self._rule.end, 1e-300)
        return scheme.to_rates @ scheme.to_slopes / length

    def affine(self, step: NewStep, start: Array) -> Affine:
        weights, past, by_entry = super().affine(step, 0 * start)
        to_rates = self._to_rates(step)
        if by_entry is not None:
            by_entry = np.einsum("ijk,jl->ilk", by_entry, to_rates)
        return Affine(weights @ to_rates, past + self._of_initial_jump(step.times), by_entry)

    def accept(self, step: NewStep, start: Array, changes: Array) -> None:
        self._rule.append(step.last_stage, self._to_rates(step) @ changes)
