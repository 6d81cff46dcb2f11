"""Steps from a given grid."""

from kirchfrac.fractional.arrays import Array, State
from kirchfrac.stepping.evolution import Attempt, Evolution


class GridControl:
    def __init__(self, times: Array, evolution: Evolution) -> None:
        self._times, self._evolution = times.tolist(), evolution

    def next_step(self) -> Attempt:
        """Collective."""
        return self._evolution.attempt(self._times[self._evolution.level.n + 1])

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """The grid and the step number say it all."""
