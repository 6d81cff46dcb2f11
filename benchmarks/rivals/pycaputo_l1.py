"""pycaputo's L1 method on the semi-discrete system. It has no memory term, so that is left out on both sides."""

import functools
from typing import Any

import numpy as np
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import L1
from pycaputo.stepping import evolve
from scipy.linalg import cho_factor, cho_solve

import kirchfrac as kf
from benchmarks.jobs.equations import EQUATIONS, grid, problem
from benchmarks.jobs.meter import Meter
from benchmarks.records import Case, Run
from benchmarks.rivals.matrices import Matrices


def solve(case: Case, N: int) -> tuple[Run, float]:
    """For the equation "no memory", with the exact Jacobian. Also how far its end lies from ours, relatively."""
    times, meter = grid(case, N), Meter(case)
    system = Matrices(case, meter)
    mass, stiffness = system.mass, system.stiffness
    factor = cho_factor(mass.toarray())
    laplacian = cho_solve(factor, stiffness.toarray())
    load = functools.lru_cache(1)(lambda t: cho_solve(factor, system.load(t)))

    def source(t: float, u: Any) -> Any:
        return load(t) - (1 + u @ (stiffness @ u)) * (laplacian @ u)

    def jacobian(t: float, u: np.ndarray) -> np.ndarray:
        return -(1 + u @ (stiffness @ u)) * laplacian - 2 * np.outer(laplacian @ u, stiffness @ u)

    method = L1(
        ds=(CaputoDerivative(EQUATIONS[case.equation].alpha),) * len(system.free),
        control=GivenStepController(tstart=0.0, tfinal=times[-1], nsteps=len(times) - 1, timesteps=np.diff(times)),
        source=source,
        source_jac=jacobian,
        y0=(system.initial,),
    )
    *_, last = (event for event in evolve(method, dtinit=times[1]) if isinstance(event, StepCompleted))
    run = meter.finish({"steps": N}, system.stats.seconds["compile"])
    ours = kf.solve(problem(case), times, scheme="l1").u.x.array[system.free]
    return run, float(np.abs(last.y - ours).max() / np.abs(ours).max())
