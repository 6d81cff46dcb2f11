"""Timing the hand-written baseline, whose whole run may take ten minutes, by a sample of its steps."""

import time

import numpy as np

import kirchfrac as kf
from benchmarks.jobs.equations import EQUATIONS, grid, problem, space
from benchmarks.jobs.meter import Meter
from benchmarks.jobs.stepping import finish
from benchmarks.records import Case, Run
from benchmarks.rivals.by_hand import SOLVERS, Baseline


def sampled_steps(N: int, samples: int) -> np.ndarray:
    """The middles of equal parts of the steps 2 to N."""
    count = min(samples, N - 1)
    return 2 + ((np.arange(count) + 0.5) * (N - 1) / count).astype(int)


def _by_hand(case: Case, solver: str, ours: np.ndarray, samples: int) -> Run:
    """Each sampled step starts from our history, so it does the work that it would do in a whole run."""
    N, meter = len(ours) - 1, Meter(case)
    baseline = Baseline(space(case.cells, case.dimension), EQUATIONS[case.equation], grid(case, N), solver)
    baseline.step(1)
    start = meter.finish({}, baseline.compiling)
    steps = sampled_steps(N, samples)
    if len(steps) < N - 1:
        baseline.U[2:] = ours[2:]
    clock = time.perf_counter()
    for n in steps:
        baseline.step(n)
    rest = (time.perf_counter() - clock) * (N - 1) / len(steps)
    difference = max(np.abs(baseline.U[n] - ours[n]).max() / np.abs(ours[n]).max() for n in (0, 1, *steps))
    return Run(start.seconds + rest, float(difference), {"sampled": len(steps)}, start.compiling)


def both_sides(case: Case, N: int, samples: int) -> tuple[Run, dict[str, Run]]:
    """Ours, and the baseline by solver. Its `error` is the largest relative difference from ours."""
    history = np.empty((N + 1, space(case.cells, case.dimension).dofmap.index_map.size_local))
    meter = Meter(case)
    for step in kf.steps(problem(case), grid(case, N), scheme="l1-linearized"):
        with meter.paused():
            history[step.n] = step.u.x.array
    ours = finish(meter, step.stats)
    return ours, {solver: _by_hand(case, solver, history, samples) for solver in SOLVERS}


def set_up(case: Case) -> Run:
    V, equation = space(case.cells, case.dimension), EQUATIONS[case.equation]
    return Meter(case).finish({}, Baseline(V, equation, grid(case, 2), next(iter(SOLVERS))).compiling)
