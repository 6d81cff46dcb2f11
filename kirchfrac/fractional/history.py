"""The past of a fractional derivative: recent steps exactly, older ones as decaying modes."""

from typing import Protocol

import numpy as np

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array, Stack, State
from kirchfrac.fractional.exponentials import Exponentials
from kirchfrac.fractional.kernels import Kernel, StepIntegrals

# Steps are folded into the modes this many at a time, which makes it a matrix-matrix product.
_BLOCK = 24


class Formula(Protocol):
    """How a scheme turns increments u^j - u^(j-1) into a derivative."""

    @property
    def offset(self) -> float:
        """The derivative is taken at t_n - offset * tau_n."""

    def weights(self, kernel: StepIntegrals, gaps: Array, steps: Array) -> Array:
        """The weight of each increment in the integral over `steps[1:-1]`, which ended `gaps` ago.

        The first and last step are there for formulas that look at neighbours. Before t = 0 lies a
        step of length zero.
        """


def is_fast(history: str) -> bool:
    if history not in ("fast", "direct"):
        raise InputError(f"history must be 'fast' or 'direct', not {history!r}.")
    return history == "fast"


class History:
    """The increments so far of a vector of `length` numbers. Unless `fast`, all of them are kept.

    If the steps will follow a known `grid`, the modes' share of a whole block of steps is computed ahead.
    """

    def __init__(self, kernel: Kernel, formula: Formula, length: int, *, fast: bool, grid: Array | None = None) -> None:
        self._kernel, self._formula, self._fast = kernel, formula, fast
        self._modes = Exponentials(np.empty(0), np.empty(0))
        # The modes come first, then one increment that they already cover, then the recent ones.
        self._stack = Stack(length, capacity=128)
        self._stack.append(np.zeros(length))
        self._times = np.zeros(2)  # the ends of those increments' steps; the modes stand at times[1]
        self._fold_at = _BLOCK
        self._grid = np.empty(0) if grid is None else grid
        self._ahead: dict[float, Array] = {}
        self._ahead_store = np.empty((0 if grid is None else _BLOCK, length))

    @property
    def stored_vectors(self) -> int:
        return len(self._stack) + len(self._ahead)

    def split(self, t: float) -> tuple[float, Array]:
        """For a step to `t`, the derivative is `lead * increment + past`. Returns both; changes nothing."""
        times = np.append(self._times, t)
        steps = times[1:] - times[:-1]
        reach = (1 - self._formula.offset) * steps[-1]
        lead = self._kernel.integral(reach) / steps[-1]
        if self._kernel.is_local:
            return lead, self._stack.rows[0]
        gaps = (times[-2] - times[1:-1]) + reach
        recent = self._formula.weights(self._kernel, gaps[1:], steps)
        if t in self._ahead:
            past = recent[:-1] @ self._stack.rows[len(self._modes.rates) :]
            return lead + recent[-1], np.add(past, self._ahead[t], out=past)
        modes = self._modes.weights * np.exp(-self._modes.rates * gaps[0])
        return lead + recent[-1], np.concatenate([modes, recent[:-1]]) @ self._stack.rows

    def append(self, t: float, increment: Array) -> None:
        """Accept the step to `t`."""
        if self._kernel.is_local:
            self._times = np.array([self._times[-1], t])
            return
        self._times = np.append(self._times, t)
        self._stack.append(increment)
        if self._fast and len(self._times) - 3 >= self._fold_at:
            self._fold()

    def _fold(self) -> None:
        """Move all steps but the last into the modes.

        No later step can then see the modes from closer than the last step's length, however short
        it is itself. Modes too fast to matter at that lag are dropped, and come back empty if needed.
        """
        times = self._times
        steps = np.diff(times)
        modes = self._kernel.exponentials(steps[-1])
        old, new = len(self._modes.rates), len(modes.rates)
        if new + 2 > len(self._stack):  # the first steps of a steep grid are cheaper kept as they are
            self._fold_at += _BLOCK
            return
        weights = np.zeros((new + 2, len(self._stack)))
        kept = np.arange(min(old, new))
        weights[kept, kept] = np.exp(-modes.rates[kept] * (times[-2] - times[1]))
        weights[:new, old:] = self._formula.weights(modes, times[-2] - times[2:-1], steps)
        weights[-2:, -2:] = np.eye(2)
        weights[np.abs(weights) < 1e-100] = 0  # subnormal products are slow
        self._stack.combine(weights)
        self._modes, self._times, self._fold_at = modes, times[-3:], _BLOCK
        self._look_ahead()

    def _look_ahead(self) -> None:
        modes, (_, folded, last) = self._modes, self._times
        ends = self._grid[np.searchsorted(self._grid, last) :][: _BLOCK + 1]
        gaps = (ends[:-1] - folded) + (1 - self._formula.offset) * np.diff(ends)
        weights = modes.weights * np.exp(-np.outer(gaps, modes.rates))
        shares = np.matmul(weights, self._stack.rows[:-2], out=self._ahead_store[: len(gaps)])
        self._ahead = dict(zip(ends[1:].tolist(), shares, strict=True))

    def state(self) -> State:
        return {
            "times": self._times,
            "rates": self._modes.rates,
            "weights": self._modes.weights,
            "rows": self._stack.rows,
        }

    def restore(self, state: State) -> None:
        self._times = state["times"]
        self._modes = Exponentials(state["rates"], state["weights"])
        self._stack.assign(state["rows"])
