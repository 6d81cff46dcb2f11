"""Telling that a residual would hardly move u, without solving for its response.

For a symmetric matrix A, a residual r and white noise z, the mean of (z . A^-1 r)^2 is the squared size of the
response A^-1 r, however smooth or rough r is. And z . A^-1 r = (A^-1 z) . r. So once the responses to a few such z are
known, each estimate costs only their products with r. This is small-sample statistical estimation.
"""

import math

import numpy as np

from kirchfrac.discrete.operator import Operator
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.linear import LinearSolver, Terms

# An estimate from four samples is ten times too small once in 5,000 cases, and a hundred times once in 50 million.
_SAMPLES, _MARGIN = 4, 10.0
_REDUCTION = 1e-2  # of the noise by the solve for its response
_COST = 3 * _SAMPLES  # of those solves, counted in rough ones


class ResponseBound:
    """Bounds the responses of a `linear` solver that has one field and a definite matrix. Everything is collective."""

    def __init__(self, linear: LinearSolver) -> None:
        self._linear, self._space = linear, linear.space
        self._responses = np.empty((0, linear.space.assembler.size))
        self._weights: dict[Operator, float] = {}  # of the matrix to which they belong
        self._operators: set[Operator] = set()  # of the matrix of the latest needless solves
        self._needless_solves = 0

    def __call__(self, terms: Terms, residual: Array) -> float:
        """Bound the size of the responses to the rows of a `residual`. It is infinite if nothing is known.

        The matrix is the sum of the `terms`. Where their weights have fallen since the noise was solved for, the
        bound is that much larger.
        """
        weights = _by_operator(terms) if self._weights else {}
        if not weights or weights.keys() != self._weights.keys() or min(weights.values()) <= 0:
            return math.inf
        softening = max(self._weights[operator] / weight for operator, weight in weights.items())
        products = global_sum(self._space.assembler.comm, residual @ self._responses.T)
        return _MARGIN * softening * math.hypot(*products.ravel().tolist()) / math.sqrt(_SAMPLES)

    def note_solve(self, share: float) -> None:
        """Note that the solver's last response was this `share` of what may be left.

        The noise is solved for once the solves that a bound would have spared have cost as much as that does.
        """
        linear = self._linear
        if share * _MARGIN > 1 or not (linear.is_exact and linear.is_definite):
            return
        weights = _by_operator(linear.terms)
        if weights.keys() != self._operators:
            self._operators, self._needless_solves = set(weights), 0
        self._needless_solves += 1
        if self._needless_solves >= _COST:
            assembler = self._space.assembler
            noise = np.random.default_rng(assembler.comm.rank).standard_normal((_SAMPLES, assembler.size))
            loads = linear.constraints.free_part(noise * np.sqrt(self._space.lumped_weights))
            self._responses = np.array([linear.solve(load, _REDUCTION) for load in loads])
            self._weights, self._needless_solves = weights, 0


def _by_operator(terms: Terms) -> dict[Operator, float]:
    weights: dict[Operator, float] = {}
    for weight, operator in terms:
        if weight and operator.norm:
            weights[operator] = weights.get(operator, 0.0) + weight
    return weights
