"""What a run hands back."""

import bisect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from dolfinx import fem

from kirchfrac.forms.assembly import set_values
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.stats import Stats


@dataclass(eq=False)
class Step:
    """The solution after `n` steps.

    Attributes:
        n: The step number, from 0.
        t: The time.
        kirchhoff: M(|grad u|^2).
        stats: The cost of the run so far.
    """

    n: int
    t: float
    kirchhoff: float
    stats: Stats = field(repr=False)
    _values: Array = field(repr=False)
    _function: fem.Function = field(repr=False)
    _rates: Array | None = field(default=None, repr=False)
    _is_current: bool = field(default=True, repr=False)

    @property
    def u(self) -> fem.Function:
        """The run's one Function, which the next step overwrites: keep `step`, or `step.u.copy()`.

        Asking a step that has passed makes a new Function, which is collective.
        """
        return self._function if self._is_current else set_values(self._function.copy(), self._values)

    @property
    def rate(self) -> fem.Function | None:
        """u_t, if the order is above 1. Each call makes a new Function, which is collective."""
        return rate_function(self._function.function_space, self._rates)


class Snapshots(Mapping[float, fem.Function]):
    """u by time. Each look-up makes a new Function, which is collective."""

    def __init__(self, V: fem.FunctionSpace, values: dict[float, Array]) -> None:
        self._V, self._values = V, values

    def __getitem__(self, t: float) -> fem.Function:
        values = self._values[t]
        return set_values(fem.Function(self._V, name="u"), values)

    def __iter__(self) -> Iterator[float]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. The arrays are the same on all ranks.

    Attributes:
        u: The solution at the last time.
        times: From 0, the ends of the steps. With "radau" also times within them, enough to draw smooth curves.
        stats: Iterations and timings.
        kirchhoff: M(|grad u|^2) at each of the times.
        probes: u by time and probe point; and by component, if it has several.
        snapshots: u at the times asked for.
        rate: u_t at the last time, if the order is above 1.
        fluxes: By the name of a boundary, the inflow through it at each of the times.
        contents: By the name of a region, the integral of capacity * u over it at each of the times.
    """

    u: fem.Function
    times: Array
    stats: Stats
    kirchhoff: Array
    probes: Array
    snapshots: Mapping[float, fem.Function]
    rate: fem.Function | None = None
    fluxes: Mapping[str, Array] = field(default_factory=dict)
    contents: Mapping[str, Array] = field(default_factory=dict)


def rate_function(V: fem.FunctionSpace, values: Array | None) -> fem.Function | None:
    """Collective."""
    return None if values is None else set_values(fem.Function(V, name="rate"), values)


def passed(times: Sequence[float], start: float, end: float) -> Sequence[float]:
    """Those of the sorted `times` after `start`, up to and with `end`."""
    return times[bisect.bisect(times, start) : bisect.bisect(times, end)]
