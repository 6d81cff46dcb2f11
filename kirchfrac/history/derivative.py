"""A time derivative of any order: one history of u' for the orders up to 1, and one of u'' for those above.

Above 1, D^alpha u = D^(alpha - 1) v with the rate v = u'. On a step, v is the polynomial that starts from the last
rate and equals u' at the stages. So its slopes follow from those of u, and it is no unknown of its own. The slopes are
the Legendre coefficients that `history.history` defines.
"""

from typing import Protocol

import numpy as np

from kirchfrac.history.arrays import Array, State, part, prefixed
from kirchfrac.history.history import DerivativeFormula, Fractions, History
from kirchfrac.history.orders.order import Order

OF_U, OF_RATE = "caputo", "caputo_of_rate"  # the prefixes of the histories in a state


class StageFormula(DerivativeFormula, Protocol):
    """A scheme that can also recover the polynomial on a step from its values at the stages."""

    @property
    def to_slopes(self) -> Array:
        """The matrix that takes a polynomial's changes at the stages to its slopes."""

    @property
    def to_rates(self) -> Array:
        """The matrix that takes its slopes to its derivative at the stages, times the step."""


class Derivative:
    """The derivative of a vector u, of any `order`, for times up to `T`.

    `rate` is the initial value of u'. Up to order 1, only its length matters. The other arguments are as for `History`.

    Attributes:
        length: The length of u.
        rate: u' at the last accepted time if the order is above 1, and otherwise None.
    """

    def __init__(
        self, order: Order, T: float, scheme: StageFormula, rate: Array, *, fast: bool, grid: Array | None = None
    ) -> None:
        kernels = dict(zip((OF_U, OF_RATE), order.kernels(T), strict=True))
        self._histories = {
            name: History(kernel, scheme, len(rate), fast=fast, grid=grid) for name, kernel in kernels.items() if kernel
        }
        self.length = len(rate)
        self._scheme = scheme
        self.rate = rate.copy() if OF_RATE in self._histories else None
        self._t = 0.0

    @property
    def stored_vectors(self) -> int:
        return sum(history.stored_vectors for history in self._histories.values())

    def split(self, t: float, stages: Array) -> tuple[Array, Array]:
        """Split the derivative in a step to `t` into `weights @ slopes + past`, as `History.split` does."""
        return self._split(self._scheme, t, stages, None)

    def split_for(self, scheme: StageFormula, t: float, times: Array, at: Fractions) -> tuple[Array, Array]:
        """Do as `split` does if the new step is one of another `scheme`, at any `times` and their fractions `at`."""
        return self._split(scheme, t, times, at)

    def _split(self, scheme: StageFormula, t: float, times: Array, at: Fractions | None) -> tuple[Array, Array]:
        if self.rate is None:
            return self._histories[OF_U].split(t, times, at)
        on_rate_slopes, past = self._histories[OF_RATE].split(t, times, at)
        on_rates = on_rate_slopes @ scheme.to_slopes
        weights = on_rates @ scheme.to_rates / (t - self._t)
        past = past - np.outer(on_rates.sum(axis=1), self.rate)
        if OF_U not in self._histories:
            return weights, past
        lower_weights, lower_past = self._histories[OF_U].split(t, times, at)
        return weights + lower_weights, np.add(past, lower_past, out=past)

    def append(self, t: float, slopes: Array) -> None:
        """Accept the step to `t`, on which u has these slopes, shape (n_stages, length)."""
        if OF_U in self._histories:
            self._histories[OF_U].append(t, slopes)
        if self.rate is not None:
            rates = self._scheme.to_rates / (t - self._t) @ slopes
            self._histories[OF_RATE].append(t, self._scheme.to_slopes @ (rates - self.rate))
            self.rate = rates[-1].copy()
        self._t = t

    def state(self) -> State:
        state = {} if self.rate is None else {"rate.rows": self.rate[None]}
        for name, history in self._histories.items():
            state |= prefixed(name, history.state())
        return state

    def restore(self, state: State, t: float) -> None:
        for name, history in self._histories.items():
            history.restore(part(name, state))
        if self.rate is not None:
            self.rate = state["rate.rows"][0].copy()
        self._t = t
