"""L2 projections of a function with very many kinks onto polynomials, on any interval, in logarithmic time.

On an interval, the function's projection onto the polynomials of degree below `count` has the same integrals against
those polynomials as the function has. The projections on the pieces between kinks are joined in pairs, level by level,
into a segment tree. An interval is then made of at most two tree nodes from each level, and part of a piece at each
end.
"""

from collections.abc import Callable

import numpy as np

from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array

_AT_ONCE = 2048  # rows, so that the recurrence stays in the cache
_FEW_POINTS = 200  # up to which the recurrence would spend its time on calling NumPy


def moments(points: Array, masses: Array, count: int) -> Array:
    """Sum masses * P_k(points) over the last axis, for k < count along a new last axis."""
    if points.size <= _FEW_POINTS:
        return (masses[..., None, :] @ legendre.values(points, count))[..., 0, :]
    x = 2 * points - 1
    below = 0 * masses
    current = masses.copy()
    sums = np.empty((*masses.shape[:-1], count))
    ones = np.ones(masses.shape[-1])
    for k in range(count):
        sums[..., k] = current @ ones
        below *= -k / (k + 1)
        below += (2 * k + 1) / (k + 1) * x * current
        below, current = current, below
    return sums


class Projections:
    """The projections, with `count` coefficients, of a function that is linear between the `edges`."""

    def __init__(self, function: Callable[[Array], Array], edges: Array, count: int) -> None:
        self._function = function
        self._edges = edges
        self._count = count
        self._nodes, self._weights = legendre.gauss(count)
        self._to_values = legendre.analysis(count) / self._weights
        # A tree node holds its ends and its masses: its projection at its Gauss nodes, times their weights.
        lower, upper = edges[:-1], edges[1:]
        levels = [(lower, upper, self._masses(lower, upper))]
        while len(lower) > 1:
            pairs = len(lower) // 2
            starts, ends, masses = (part[: 2 * pairs] for part in levels[-1])
            lower, upper = lower[: 2 * pairs : 2], upper[1 : 2 * pairs : 2]
            sums = self._moments(starts, ends, masses, np.repeat(lower, 2), np.repeat(upper - lower, 2))
            levels.append((lower, upper, (sums[::2] + sums[1::2]) @ self._to_values * self._weights))
        self._level_starts = np.cumsum([0, *(len(level[0]) for level in levels[:-1])])
        self._tree = [np.concatenate(parts) for parts in zip(*levels, strict=True)]

    def _masses(self, lower: Array, upper: Array) -> Array:
        widths = (upper - lower)[:, None]
        return self._function(lower[:, None] + widths * self._nodes) * widths * self._weights

    def _moments(self, lower: Array, upper: Array, masses: Array, starts: Array, widths: Array) -> Array:
        """Compute the Legendre moments of each tree node on an interval that holds it, given by its start and width."""
        points = ((lower - starts)[:, None] + (upper - lower)[:, None] * self._nodes) / widths[:, None]
        chunks = [slice(first, first + _AT_ONCE) for first in range(0, len(points), _AT_ONCE)]
        return np.concatenate([moments(points[chunk], masses[chunk], self._count) for chunk in chunks])

    def __call__(self, starts: Array, widths: Array) -> Array:
        """Evaluate the projection on each interval at that interval's Gauss nodes, shape (n_intervals, count)."""
        edges = self._edges
        values = self._function(starts[:, None] + widths[:, None] * self._nodes)
        left = np.searchsorted(edges, starts)
        right = np.searchsorted(edges, starts + widths, side="right") - 1
        kinked = np.flatnonzero((left <= right) & (widths > 1e-12 * starts))
        if not len(kinked):
            return values
        starts, widths, left, right = starts[kinked], widths[kinked], left[kinked], right[kinked]

        # Cover each interval by two partial pieces and by tree nodes. The owner of each is the index of its interval.
        lower = np.append(starts, edges[right])
        upper = np.append(edges[left], starts + widths)
        owners = [np.tile(np.arange(len(kinked)), 2)]
        nodes = []
        for first in self._level_starts:
            from_left = (left < right) & (left % 2 == 1)
            from_right = (left < right) & (right % 2 == 1)
            owners += [np.flatnonzero(from_left), np.flatnonzero(from_right)]
            nodes += [first + left[from_left], first + right[from_right] - 1]
            left, right = (left + 1) // 2, right // 2
        owner = np.concatenate(owners)
        node = np.concatenate(nodes)
        ends = lower, upper, self._masses(lower, upper)
        lower, upper, masses = (np.concatenate([end, part[node]]) for end, part in zip(ends, self._tree, strict=True))

        sums = np.zeros((len(kinked), self._count))
        np.add.at(sums, owner, self._moments(lower, upper, masses, starts[owner], widths[owner]))
        values[kinked] = sums @ self._to_values / np.bincount(owner, upper - lower)[:, None]
        return values
