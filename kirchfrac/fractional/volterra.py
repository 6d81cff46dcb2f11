"""The past of the memory term: a quadrature rule in s whose old nodes are merged as it grows."""

import logging
from collections.abc import Callable

import numpy as np

from kirchfrac.errors import SolveError
from kirchfrac.fractional.arrays import Array, Stack, State
from kirchfrac.fractional.grids import thinned
from kirchfrac.fractional.skeleton import skeleton

logger = logging.getLogger(__name__)

TOLERANCE = 1e-9  # on each of the kernel's values, relative to its largest so far

_MERGE_TOLERANCE = 1e-13  # errors add up over the merges of a run
_BLOCK = 24
_MOST_NODES = 160
_MOST_FUTURE_TIMES = 256
_MOST_WITNESSES = 16
_SCANNED_NODES, _SCANNED_AT_ONCE = 16, 1024

# kernels(t, s): the values of several scalar kernels, along a new first axis. t and s broadcast.
type Kernels = Callable[[Array | float, Array], Array]


class VolterraSum:
    """Nodes s_i, weights w_i and vectors U_i with int_0^t b(t, s) u(s) ds = sum_i w_i b(t, s_i) U_i.

    The rule is the paper's: a right rectangle on the first step, trapezoids up to the last accepted
    time, and a left rectangle from there to t.

    With `kernels`, nodes are merged whenever the kernels' values at some of them follow from those at
    the others for all `future` times. A few merged nodes stay on as witnesses, and every step checks
    the kernels there against what the merged rule makes of them. No value with s > t is asked for.
    """

    def __init__(self, length: int, kernels: Kernels | None, future: Array) -> None:
        self._kernels, self._future = kernels, future
        self._telling_times = _telling_times(kernels, future) if kernels else np.empty(0)
        self._stack = Stack(length, capacity=2 * _BLOCK)
        self._nodes, self._weights = np.empty(0), np.empty(0)
        self._merged = 0  # the first nodes stand for many
        self._witnesses = np.empty(0)
        self._witness_weights = np.empty((0, 0))  # witnesses in terms of the merged nodes
        self._scales = np.zeros(1)

    @property
    def stored_vectors(self) -> int:
        return len(self._stack)

    def rule(self, t: float) -> tuple[Array, Array, Array]:
        """Nodes, weights and vectors for the integral up to `t`, after at least one step."""
        if self._kernels and len(self._witnesses):
            self._check(t, self._kernels(t, np.concatenate([self._witnesses, self._nodes])))
        weights = self._weights.copy()
        weights[-1] += t - self._nodes[-1]
        return self._nodes, weights, self._stack.rows

    def append(self, t: float, u: Array) -> None:
        """Accept u(t)."""
        weight = t
        if len(self._nodes):
            weight = (t - self._nodes[-1]) / 2
            self._weights[-1] += weight
        self._nodes, self._weights = np.append(self._nodes, t), np.append(self._weights, weight)
        self._stack.append(u)
        due = len(self._nodes) > self._merged + max(_BLOCK, self._merged)
        if self._kernels and due and t < self._future[-1]:
            self._merge(self._kernels)

    def _check(self, t: float, values: Array) -> None:
        count = len(self._witnesses)
        scales = np.maximum(self._scales, np.abs(values).max(axis=1))
        errors = values[:, count : count + self._merged] @ self._witness_weights - values[:, :count]
        if (np.abs(errors).max(axis=1) > TOLERANCE * scales).any():
            raise SolveError(
                f"At t = {t:g} the memory kernel has a feature so brief that its compression missed it. "
                "Use history='direct'."
            )

    def _merge(self, kernels: Kernels) -> None:
        """Merge all nodes but the last, whose weight is still growing."""
        nodes, count = self._nodes[:-1], len(self._witnesses)
        values = kernels(self._times_ahead()[:, None], np.concatenate([self._witnesses, self._nodes]))
        if not np.isfinite(values).all():
            return self._stop_merging("it is not finite at some later time")
        # Judging each time by the largest value up to then suits growing and decaying kernels alike.
        scales = np.maximum(np.maximum.accumulate(np.abs(values).max(axis=2), axis=1), self._scales[:, None])
        scales = np.maximum(scales, 1e-300)
        values = values[:, :, :-1] / scales[:, :, None]
        noise = 1 + (np.log(scales[:, -1:]) - np.log(scales)) / 16  # exp(-x) is only good to x round-offs

        # Fit at every other time. The times in between, and the witnesses, test the fit.
        fitted = (values[:, ::2, count:] / noise[:, ::2, None]).reshape(-1, len(nodes))
        _, kept, interpolation, converged = skeleton(fitted, _MERGE_TOLERANCE, _MOST_NODES)
        witness_weights = interpolation[:, : self._merged] @ self._witness_weights
        values = values.reshape(-1, values.shape[2])
        error = np.abs(values[:, count:][:, kept] @ np.hstack([witness_weights, interpolation]) - values).max()
        if not converged or error > TOLERANCE / 10:
            return self._stop_merging(f"{len(kept)} nodes do not reach the tolerance of {TOLERANCE:g}")

        weights = np.zeros((len(kept) + 1, len(self._nodes)))
        weights[:-1, :-1], weights[-1, -1] = interpolation * self._weights[:-1], 1
        self._stack.combine(weights)
        self._nodes = np.append(nodes[kept], self._nodes[-1])
        self._weights = np.append(np.ones(len(kept)), self._weights[-1])
        self._merged, self._scales = len(kept), scales[:, 0]
        self._witness_weights = witness_weights
        if merged_away := sorted(set(range(len(nodes))) - set(kept)):
            newest = merged_away[-1]
            self._add_witness(nodes[newest], interpolation[:, newest])
        return None

    def _times_ahead(self) -> Array:
        """The coming times, more just ahead where kernels of t - s change fastest, and those halfway."""
        now, end = self._nodes[-1], self._future[-1]
        near = np.minimum(now + np.geomspace((now - self._nodes[-2]) / 16, end - now, 48), end)
        coming = thinned(self._future[np.searchsorted(self._future, now) :], _MOST_FUTURE_TIMES)
        telling = self._telling_times[self._telling_times >= now]
        times = np.sort(np.concatenate([near, coming, telling, np.linspace(now, end, 64)]))
        return np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)

    def _add_witness(self, node: float, weights: Array) -> None:
        self._witnesses = np.append(self._witnesses, node)
        self._witness_weights = np.column_stack([self._witness_weights, weights])
        if len(self._witnesses) > _MOST_WITNESSES:
            crowded = 1 + (self._witnesses[2:] - self._witnesses[:-2]).argmin()
            self._witnesses = np.delete(self._witnesses, crowded)
            self._witness_weights = np.delete(self._witness_weights, crowded, axis=1)

    def _stop_merging(self, reason: str) -> None:
        report_exact_sum(reason)
        self._future = self._nodes[-1:]  # no merge is due again, but the witnesses are still checked

    def state(self) -> State:
        return {
            "nodes": self._nodes,
            "weights": self._weights,
            "witnesses": self._witnesses,
            "witness_weights": self._witness_weights,
            "scales": self._scales.max(keepdims=True),
            "rows": self._stack.rows,
        }

    def restore(self, state: State) -> None:
        self._nodes, self._weights = state["nodes"], state["weights"].copy()
        self._witnesses, self._witness_weights = state["witnesses"], state["witness_weights"]
        self._merged, self._scales = len(self._witness_weights), state["scales"]
        self._stack.assign(state["rows"])


def _telling_times(kernels: Kernels, future: Array) -> Array:
    """A few times whose shapes in s span those at all the others, so that a merge cannot miss a brief pulse."""
    found = [np.empty(0)]
    start = _BLOCK if len(future) > _MOST_FUTURE_TIMES else len(future)  # on a short grid, merges sample every time
    while start < len(future):
        nodes, times = np.linspace(future[0], future[start], _SCANNED_NODES), np.empty(0)
        for first in range(start, min(2 * start, len(future)), _SCANNED_AT_ONCE):
            times = np.append(times, future[first : min(first + _SCANNED_AT_ONCE, 2 * start)])
            shapes = np.nan_to_num(kernels(times[:, None], nodes), posinf=0, neginf=0).reshape(-1, len(nodes))
            shapes /= np.maximum(np.abs(shapes).max(axis=1, keepdims=True), 1e-300)
            times = times[np.unique(skeleton(shapes, TOLERANCE / 100, len(nodes)).rows).astype(int) % len(times)]
        found.append(times)
        start *= 2
    return np.unique(np.concatenate(found))


def report_exact_sum(reason: str) -> None:
    logger.warning(
        "The memory kernel will not compress: %s. Falling back to the exact sum, whose cost and "
        "storage grow with every step.",
        reason,
    )
