"""Steps from a given grid."""

from kirchfrac.fractional.arrays import Array, State
from kirchfrac.stepping.evolution import Attempt, Evolution
from kirchfrac.stepping.missed_pulses import warn_of_missed_pulse


class GridControl:
    """All is collective."""

    def __init__(self, times: Array, evolution: Evolution) -> None:
        self._times, self._evolution = times.tolist(), evolution
        warn_of_missed_pulse(evolution.system, times, evolution.scheme.nodes)

    def next_step(self) -> Attempt:
        return self._evolution.attempt(self._times[self._evolution.level.n + 1])

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """The grid and the step number say it all."""
