"""A solution at all times, kept on disk as one polynomial for each step."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev

DEGREE = 8
_NODES = chebyshev.chebpts2(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))

type Piece = tuple[float, float, Callable[[float], np.ndarray]]  # a step's start and end, and u on it


def store(folder: Path, pieces: Iterable[Piece]) -> None:
    """Exact for pieces up to `DEGREE`. They are written as they come, since they may fill gigabytes."""
    ends = [0.0]
    with (folder / "coefficients").open("wb") as file:
        for start, end, u in pieces:
            (_TO_COEFFICIENTS @ [u(start + (end - start) * (node + 1) / 2) for node in _NODES]).tofile(file)
            ends.append(end)
    np.save(folder / "ends.npy", ends)


class Reference:
    def __init__(self, folder: Path) -> None:
        self.ends = np.load(folder / "ends.npy")
        stored = np.asarray(np.memmap(folder / "coefficients", float, "r"))
        self._coefficients = stored.reshape(len(self.ends) - 1, DEGREE + 1, -1)

    def __call__(self, t: float) -> np.ndarray:
        step = max(int(np.searchsorted(self.ends, t)) - 1, 0)
        start, end = self.ends[step : step + 2]
        angle = np.arccos(2 * (t - start) / (end - start) - 1)
        return np.cos(np.arange(DEGREE + 1) * angle) @ self._coefficients[step]
