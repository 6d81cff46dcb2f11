"""The error of a step that takes each table as its least-squares polynomial.

What is left out, the remainder, has almost no integral, and so does far less to u than a lasting force of its size.
Its mean over each window is judged as a force that lasts for that window. Only its mean over the step goes on for
longer.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from kirchfrac.control.propagation import Propagation
from kirchfrac.control.resolvent import Resolvent
from kirchfrac.control.trend import Trend
from kirchfrac.discrete.equation import Semidiscrete
from kirchfrac.discrete.stages import Stages
from kirchfrac.events.data_samples import DataSamples
from kirchfrac.events.data_tables import projected_tables
from kirchfrac.history import legendre
from kirchfrac.history.arrays import Array
from kirchfrac.solvers.stepper import Attempt
from kirchfrac.symbolic.symbols import Lookup

type Polynomials = dict[Lookup, Callable[[Array], Array]]

_FEWEST_EDGES = np.linspace(0, 1, 33)[1:-1]  # as fractions of the step
_AT_ONCE = 2**13  # pieces, which bounds the memory
_MOST_OCTAVES = 24
_MARGIN, _STAGE_MARGIN = 3.0, 1.5  # set so that the errors on noisy tables stay below the tolerance
_INSIDE = 1e-13  # of the step's end: its ends may lie on jumps


class ProjectedTables:
    """Projects the tables on each adaptive step, for a scheme with this many `stages`."""

    def __init__(self, equation: Semidiscrete, stages: int) -> None:
        self._equation, self._tables, self._count = equation, equation.data_samples.tables, max(stages, 2)
        self._has_kinks = bool(len(self._tables.kinks.every))
        self._lands = self._has_kinks and stages > 1  # steps that can at most double would be held to single rows
        self._polynomials: Polynomials = {}

    def landing(self, start: float, end: float) -> float:
        return self._tables.landing(start, end) if self._lands else end

    def on_step(self, start: float, end: float) -> AbstractContextManager[None]:
        """Within the block, the tables are their polynomials on this step."""
        if not self._has_kinks:
            return nullcontext()
        self._polynomials = self._tables.polynomials(start, end, self._count)
        return projected_tables(self._polynomials)

    def error(self, attempt: Attempt, duration: float, propagation: Propagation, trend: Trend) -> Array | float:
        """Estimate the error that the projection causes in each differential field. Collective.

        Call it within the block of `on_step`.
        """
        if not self._polynomials:
            return 0.0
        equation = self._equation
        errors = np.zeros(len(equation.space.fields))
        for t, resolvent in _remainders(equation, self._polynomials, attempt, duration):
            force = self._remainder_of(partial(self._force, attempt, trend), t)
            error = propagation.within_step(attempt, force, resolvent)
            if equation.constraints.depends_on_time:
                error += propagation.of_boundary_values(self._remainder_of(equation.constraints.values, t))
            errors = np.maximum(errors, error)
        return errors[list(equation.form.differential_fields)]

    def _remainder_of(self, data: Callable[[float], Array], t: float) -> Array:
        """Return what the projection leaves out of some `data` at the time t."""
        smooth = data(t)
        with projected_tables(dict.fromkeys(self._polynomials)):
            # At the very same time, the matrices would be taken from a cache.
            return data(math.nextafter(t, 0)) - smooth

    def _force(self, attempt: Attempt, trend: Trend, t: float) -> Array:
        """Return the force of all terms that depend on t."""
        equation, level = self._equation, attempt.level
        force = equation.load(t)
        if equation.has_varying_coefficients:
            stage = Stages.at(t, level.at(t), trend.histories_at(attempt, t))
            force -= equation.varying_terms(stage, np.array([level.kirchhoff]))[0]
        return force


class _RemainderResolvent(Resolvent):
    """The estimate for a defect whose largest means over windows of the `widths` are the `shares` of its peak.

    The first window is the step.
    """

    def __init__(
        self, equation: Semidiscrete, t: float, duration: float, widths: Array, shares: Array, stages: int
    ) -> None:
        super().__init__(equation.order, t, duration, equation.span.T)
        self._margin = _MARGIN if self.is_wave or stages == 1 else _STAGE_MARGIN
        self._widths, self._shares = widths[:, None], shares[:, None]
        self._brief = Resolvent(equation.order, t, self._widths, equation.span.T)

    def __call__(self, stiffness: Array) -> Array:
        lasting = self._shares * super().__call__(stiffness)
        gains = self._shares * self._brief(stiffness)
        if self.is_wave:  # a remainder may swing in time with a mode
            phases = self.frequency(stiffness) * self._widths
            gains = np.maximum(gains, np.where((phases > 1.5) & (phases < 4), lasting, 0.0))
        return self._margin * np.maximum(lasting[0], gains.max(axis=0))


def _remainders(
    equation: Semidiscrete, polynomials: Polynomials, attempt: Attempt, duration: float
) -> Iterator[tuple[float, _RemainderResolvent]]:
    """Yield, for each term with a table, when its remainder peaks and how that acts. All ranks get the same."""
    data_samples, start, end = equation.data_samples, attempt.last.t, attempt.level.t
    edges = np.concatenate([data_samples.tables.edges(start, end), start + (end - start) * _FEWEST_EDGES])
    edges.sort()
    gaps = edges[1:] - edges[:-1]
    edges, gaps = np.append(edges[:-1][gaps > 0], end), np.append(gaps[gaps > 0], 0.0)
    # The rule must not see a mean where there is none, and long pieces may hold the whole polynomial.
    nodes, weights = legendre.gauss(4 if len(edges) < 1000 else 2)
    inside = min(_INSIDE * end, (end - start) / 4)
    times = edges[:, None] + gaps[:, None] * np.append(0.0, nodes)  # by piece: its start, and then its Gauss nodes
    times[:, 0] = np.minimum(np.maximum(edges, start + inside), end - inside)

    octaves = min(int(math.log2((end - start) / gaps[:-1].min())) + 1, _MOST_OCTAVES)
    widths = (end - start) / 2.0 ** np.arange(octaves + 1)
    for values in _left_out(data_samples, polynomials, times):
        sizes = np.abs(values[:, 0])
        if sizes.any():
            running = np.append(0.0, np.cumsum(gaps * (values[:, 1:] @ weights))[:-1])
            means = np.append(abs(running[-1]) / widths[0], _largest_means(edges, running, widths[1:-1]))
            shares = np.append(means / sizes.max(), 1.0)
            resolvent = _RemainderResolvent(equation, end, duration, widths, shares, len(attempt.times))
            yield float(times[sizes.argmax(), 0]), resolvent


def _left_out(data_samples: DataSamples, polynomials: Polynomials, times: Array) -> Array:
    """Return the remainder of each term at the `times`, at the point where it peaks among their first column."""

    def at_all_points(times: Array) -> Array:
        smooth = data_samples(times.ravel())
        with projected_tables(dict.fromkeys(polynomials)):
            return (data_samples(times.ravel()) - smooth).reshape(*smooth.shape[:2], *times.shape)

    chunks = [times[first : first + _AT_ONCE] for first in range(0, len(times), _AT_ONCE)]
    terms, points = np.arange(data_samples.count), np.zeros(data_samples.count, dtype=int)
    if data_samples.point_count > 1:
        peaks = [np.abs(at_all_points(chunk[:, 0])).max(axis=2) for chunk in chunks]
        points = np.max(peaks, axis=0).argmax(axis=1)
    return np.concatenate([at_all_points(chunk)[terms, points] for chunk in chunks], axis=1)


def _largest_means(edges: Array, running: Array, widths: Array) -> Array:
    """Find the largest mean over a window of each of the `widths`, from the `running` integral at the `edges`."""
    largest, ends = np.zeros(len(widths)), widths[:, None]
    for chunk in (slice(first, first + _AT_ONCE) for first in range(0, len(edges), _AT_ONCE)):
        integrals = np.interp(edges[chunk] + ends, edges, running) - running[chunk]
        largest = np.maximum(largest, np.abs(integrals).max(axis=1))
    return largest / widths
