"""Array types, and the growing stack of vectors that histories are kept in."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgemm

type Array = NDArray[np.float64]
type Indices = NDArray[np.intp]

# What a checkpoint holds. A key that ends in "rows" has one column for each degree of freedom of
# this rank; any other entry is the same on all ranks.
type State = dict[str, Array]

_COLUMNS_IN_CACHE = 2048


def prefixed(prefix: str, state: State) -> State:
    """Put `prefix` and a dot before each key, so that the states of several objects fit in one."""
    return {f"{prefix}.{key}": value for key, value in state.items()}


def part(prefix: str, state: State) -> State:
    """Extract the state that `prefixed` stored under `prefix`."""
    return {key.removeprefix(f"{prefix}."): value for key, value in state.items() if key.startswith(f"{prefix}.")}


def stacked(vectors: Sequence[Array]) -> Array:
    """Make a matrix with the vectors as its rows. A single vector is not copied."""
    return vectors[0][None] if len(vectors) == 1 else np.array(vectors)


def add_product(out: Array, weights: Array, rows: Array, factor: float = 1.0) -> None:
    """Add factor * weights @ rows to `out` in one pass. `out` must be contiguous."""
    assert out.flags.c_contiguous
    if out.size:
        dgemm(factor, rows.T, weights.T, 1.0, out.T, overwrite_c=True)


def inner_products(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Multiply each row of the `left` arrays with each row of the `right` ones, in one pass and with no large copy."""
    sums = np.zeros((sum(map(len, left)), sum(map(len, right))))
    for start in range(0, left[0].shape[1], _COLUMNS_IN_CACHE):
        columns = slice(start, start + _COLUMNS_IN_CACHE)
        rows = np.concatenate([each[:, columns] for each in left])
        sums += np.concatenate([rows @ each[:, columns].T for each in right], axis=1)
    return sums


class Stack:
    """Vectors of one length, stored as the rows of a matrix so that BLAS can combine them."""

    def __init__(self, length: int, capacity: int = 128) -> None:
        self._store = np.empty((capacity, length))  # pages that are never written cost nothing
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        """The vectors, as a view that is valid until the stack changes."""
        return self._store[: self._count]

    def extend(self, rows: Array) -> None:
        count = self._count + len(rows)
        self._reserve(count)
        self._store[self._count : count] = rows
        self._count = count

    def assign(self, rows: Array) -> None:
        """Replace all the rows by a copy of these."""
        self._reserve(len(rows))
        self._store[: len(rows)] = rows
        self._count = len(rows)

    def combine(self, weights: Array) -> None:
        """Replace the rows by `weights @ rows`, in place and without a second copy of them."""
        self._reserve(len(weights))
        for start in range(0, self._store.shape[1], _COLUMNS_IN_CACHE):
            columns = self._store[:, start : start + _COLUMNS_IN_CACHE]
            columns[: len(weights)] = weights @ columns[: self._count]
        self._count = len(weights)

    def _reserve(self, count: int) -> None:
        if count > len(self._store):
            larger = np.empty((2 * count, self._store.shape[1]))
            larger[: self._count] = self.rows
            self._store = larger
