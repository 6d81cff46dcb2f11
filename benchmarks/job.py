"""One measurement, in a process of its own so that its peak memory is its own. It prints a line of JSON."""

import json
import resource
import sys
import time
import timeit
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import numpy as np

import kirchfrac as kf
from benchmarks import baseline, problem, rival
from kirchfrac.stepping.run import plan, started


def solve(cells: int, N: int, dimension: int = 2, kernel: str = "-exp(s - t)", save: str = "", **options: Any) -> dict:
    V, times = problem.space(cells, dimension), kf.graded_times(problem.T, N, problem.GRADING)
    V.mesh.comm.barrier()
    start = time.perf_counter()
    result = kf.solve(problem.problem(V, kernel), times, **options)
    seconds, compiling = time.perf_counter() - start, result.stats.seconds["compile"]
    if save:
        np.save(save, result.u.x.array)
    return {"seconds": seconds - compiling, "compile": compiling, "stats": asdict(result.stats)}


def by_hand(cells: int, N: int, solver: str, dimension: int = 2, save: str = "", sample: int = 0) -> dict:
    """Given a `sample`, it takes only that many steps, of the run's mean length."""
    V, times = problem.space(cells, dimension), kf.graded_times(problem.T, N, problem.GRADING)
    times = np.arange(sample + 1) * problem.T / N if sample else times
    start = time.perf_counter()
    u, compiling = baseline.solve(V, times, solver)
    seconds = time.perf_counter() - start
    if save:
        np.save(save, u)
    return {"seconds": seconds - compiling, "compile": compiling}


def with_pycaputo(cells: int, N: int) -> dict:
    equation = problem.problem(problem.space(cells, 2), kernel=None)
    times = kf.graded_times(problem.T, N, problem.GRADING)
    ours = kf.solve(equation, times)
    free, theirs, seconds = rival.solve(equation, times)
    difference = np.abs(theirs - ours.u.x.array[free]).max() / np.abs(theirs).max()
    own_seconds = sum(ours.stats.seconds.values()) - ours.stats.seconds["compile"]
    return {"seconds": seconds, "ours": own_seconds, "difference": difference}


def floor(cells: int, N: int) -> dict:
    """The parts that no step can do without, in seconds, halfway through a run."""

    def best(task: Callable[[], object]) -> float:
        return min(timeit.repeat(task, number=5, repeat=5)) / 5

    times = kf.graded_times(problem.T, N, problem.GRADING)
    with started(plan(problem.problem(problem.space(cells, 2)), times)) as run:
        level = next(level for level in run if level.n == N // 2)
        history = np.vstack([rows for name, rows in run.state().items() if name in ("caputo.rows", "memory.rows")])
        evolution = run.evolution
        return {
            "source": best(lambda: evolution.load(level.t)),
            "history": best(lambda: np.ones(len(history)) @ history),
            "preconditioner": best(lambda: evolution.assembler.call(evolution.linear.ksp.getPC().apply, level.u)),
        }


def main() -> None:
    task = {function.__name__: function for function in (solve, by_hand, with_pycaputo, floor)}[sys.argv[1]]
    found = task(**json.loads(sys.argv[2]))
    found["megabytes"] = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
