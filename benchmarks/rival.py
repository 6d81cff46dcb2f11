"""pycaputo's L1 method on the semi-discrete system. It has no memory term, so that is left out on both sides."""

import functools
import time

import numpy as np
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import L1
from pycaputo.stepping import evolve
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

import kirchfrac as kf
from kirchfrac.verification import SemiDiscreteSystem


def solve(problem: kf.Problem, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The free degrees of freedom, their values at the end, and the seconds. It gets the exact Jacobian."""
    system = SemiDiscreteSystem(problem)
    free = system.free
    mass, stiffness = (
        sparse.csr_array(matrix.getValuesCSR()[::-1])[free][:, free] for matrix in (system.mass(), system.stiffness())
    )
    initial = next(kf.steps(problem, times)).u.x.array[free]

    start = time.perf_counter()
    factor = cho_factor(mass.toarray())
    laplacian = cho_solve(factor, stiffness.toarray())
    load = functools.lru_cache(1)(lambda t: cho_solve(factor, system.load(t)[free]))

    def source(t: float, u: np.ndarray) -> np.ndarray:
        return load(t) - (1 + u @ (stiffness @ u)) * (laplacian @ u)

    def jacobian(t: float, u: np.ndarray) -> np.ndarray:
        return -(1 + u @ (stiffness @ u)) * laplacian - 2 * np.outer(laplacian @ u, stiffness @ u)

    method = L1(
        ds=(CaputoDerivative(problem.alpha),) * len(free),
        control=GivenStepController(tstart=0.0, tfinal=times[-1], nsteps=len(times) - 1, timesteps=np.diff(times)),
        source=source,
        source_jac=jacobian,
        y0=(initial,),
    )
    *_, last = (event for event in evolve(method, dtinit=times[1]) if isinstance(event, StepCompleted))
    return free, last.y, time.perf_counter() - start
