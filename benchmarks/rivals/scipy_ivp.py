"""SciPy's stiff integrators on the equation "M = 1", enlarged by a sum of exponentials."""

from pathlib import Path

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import SuperLU, splu

from benchmarks.jobs.equations import EQUATIONS
from benchmarks.jobs.meter import Meter
from benchmarks.records import Case, Run
from benchmarks.rivals.exponentials import Exponentials, fitted
from benchmarks.rivals.matrices import Matrices

_NEUMANN_TERMS = 10


class EnlargedSystem:
    """The rows of its state are the y of `Exponentials`, the memory q = int exp(s - t) u(s) ds, and v = u - u0."""

    def __init__(self, system: Matrices, terms: Exponentials) -> None:
        self._system, self._terms, self._mass = system, terms, splu(system.mass.tocsc())
        self.shape = (2 + len(terms.rates), len(system.free))

    def rate(self, t: float, flat: np.ndarray) -> np.ndarray:
        system, (lead, weights, rates) = self._system, self._terms
        state, out = flat.reshape(self.shape), np.empty(self.shape)
        u, q, lags = system.initial + state[-1], state[-2], state[-1] - state[:-2]
        np.multiply(rates[:, None], lags, out=out[:-2])
        out[-2] = u - q
        out[-1] = (self._mass.solve(system.load(t) - system.stiffness @ (u + q)) - weights @ lags) / lead
        return out.ravel()

    def jacobian(self) -> sparse.csc_array:
        """SciPy takes no mass matrix, and its inverse is dense. For Newton's method a banded one is close enough."""
        (lead, weights, rates), (rows, size) = self._terms, self.shape
        local, diffusing = np.diag(np.concatenate([-rates, [-1, -weights.sum() / lead]])), np.zeros((rows, rows))
        local[:-2, -1], local[-2, -1], local[-1, :-2] = rates, 1, weights / lead
        diffusing[-1, -2:] = -1 / lead
        laplacian = _banded_inverse(self._system.mass) @ self._system.stiffness
        blocks = ((local, sparse.eye_array(size)), (diffusing, laplacian))
        return sparse.csc_array(sum(sparse.kron(sparse.csr_array(a), b, format="csc") for a, b in blocks))


def _banded_inverse(mass: sparse.csr_array) -> sparse.csr_array:
    inverse = jacobi = sparse.diags_array(1 / mass.diagonal())
    for _ in range(_NEUMANN_TERMS):
        inverse = inverse + jacobi - jacobi @ mass @ inverse
    return inverse


def solve(case: Case, tolerance: float, reference: Path | None = None, *, method: str, accuracy: float) -> Run:
    """`accuracy` is that of the sum of exponentials."""
    terms = fitted(EQUATIONS[case.equation].alpha, case.T, accuracy)
    meter = Meter(case, reference)
    system = Matrices(case, meter)
    enlarged = EnlargedSystem(system, terms)
    start, steps = np.zeros(enlarged.shape).ravel(), 0
    options = {"atol": tolerance, "rtol": tolerance, "jac": enlarged.jacobian()}
    solver = getattr(integrate, method)(enlarged.rate, 0.0, start, case.T, **options)

    def factorise(matrix: sparse.csc_array) -> SuperLU:
        """With v last nothing fills in. SciPy's own ordering and pivoting would be several times slower."""
        solver.nlu += 1
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)

    solver.lu = factorise
    while solver.t < case.T * (1 - 1e-14):  # SciPy may stop a rounding error short of T, and fail on the rest
        if failure := solver.step():
            raise ArithmeticError(failure)
        steps += 1
        system.compare(solver.t, system.initial + solver.y[-len(system.free) :])
    counts = {"steps": steps, "factorisations": solver.nlu, "exponentials": len(terms.rates)}
    return meter.finish(counts, system.stats.seconds["compile"])


def sum_alone(case: Case, accuracy: float, reference: Path | None = None, *, tolerance: float) -> Run:
    """With a small `tolerance`, the error is that of the sum of exponentials."""
    return solve(case, tolerance, reference, method="Radau", accuracy=accuracy)
