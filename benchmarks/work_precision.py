"""Error in time against wall time for all schemes. It prints JSON, and draws a plot if given a path."""

import json
import statistics
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.interpolate import CubicSpline

import kirchfrac as kf
from benchmarks import problem
from kirchfrac.verification import SemiDiscreteSystem

CELLS, ALPHAS, TARGET = 32, (0.5, 0.8), 1e-6
METHODS = ("l1-linearized", "l1", "alikhanov", "alikhanov, adaptive")
BRIEF, REPEATS = 15.0, 4  # runs of fewer seconds than that are repeated

type Point = tuple[float, float, int]  # seconds, error, steps


class Run(NamedTuple):
    scheme: str
    times: np.ndarray | kf.Adaptive
    error: float
    steps: int
    timings: list[float]


def error_meter(equation: kf.Problem) -> Callable[[kf.Step], float]:
    """Against a run on the same mesh with 8192 second-order steps, whose own error is near 1e-8."""
    N, grading = 8192, 2 / equation.alpha
    run = kf.steps(equation, kf.graded_times(problem.T, N, grading), scheme="alikhanov")
    reference = CubicSpline(np.arange(N + 1) / N, [step.u.x.array.copy() for step in run])
    mass = sparse.csr_array(SemiDiscreteSystem(equation).mass().getValuesCSR()[::-1])

    def error(step: kf.Step) -> float:
        difference = step.u.x.array - reference((step.t / problem.T) ** (1 / grading))
        return float(np.sqrt(difference @ (mass @ difference)))

    return error


def seconds(stats: kf.Stats) -> float:
    return sum(stats.seconds.values()) - stats.seconds["compile"]


def ladder(equation: kf.Problem, method: str, meter: Callable[[kf.Step], float]) -> Iterator[Run]:
    """Ever finer runs, until one is below the target."""
    scheme, _, is_adaptive = method.partition(",")
    order = 2 if scheme == "alikhanov" else 2 - equation.alpha
    N, tol = 64, 1e-3
    while True:
        grid = kf.graded_times(problem.T, N, alpha=equation.alpha, scheme=scheme)
        times, error = kf.Adaptive(problem.T, tol) if is_adaptive else grid, 0.0
        for step in kf.steps(equation, times, scheme=scheme):
            error = max(error, meter(step))
        yield Run(scheme, times, error, step.n, [seconds(step.stats)])
        if error < TARGET:
            return
        needed = 1.15 * (error / TARGET) ** (1 / order)
        N, tol = round(N * (needed if needed < 8 else 4)), tol / 4


def curves_for(alpha: float) -> dict[str, list[Point]]:
    """A shared machine's speed drifts, so the methods take turns, and each run counts with its median time."""
    equation = problem.problem(problem.space(CELLS, 2), alpha=alpha)
    meter = error_meter(equation)
    ladders = {method: list(ladder(equation, method, meter)) for method in METHODS}
    brief = [run for runs in ladders.values() for run in runs if run.timings[0] < BRIEF]
    for _ in range(REPEATS):
        for run in sorted(brief, key=lambda run: run.error):
            run.timings.append(seconds(kf.solve(equation, run.times, scheme=run.scheme).stats))
    return {
        method: [(statistics.median(run.timings), run.error, run.steps) for run in runs]
        for method, runs in ladders.items()
    }


def at_target(points: list[Point]) -> tuple[float, int]:
    """Seconds and steps, interpolated on log scales."""
    seconds, errors, steps = np.log(points[::-1]).T
    time, number = (np.exp(np.interp(np.log(TARGET), errors, values)) for values in (seconds, steps))
    return float(time), round(number)


def draw(curves: dict[float, dict[str, list[Point]]], path: str) -> None:
    figure = Figure(figsize=(9, 3.8), dpi=100, layout="constrained")
    for axes, (alpha, methods) in zip(figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True):
        for (method, points), marker in zip(methods.items(), "osD^", strict=True):
            axes.loglog(*np.transpose(points)[:2], marker=marker, label=method)
        axes.axhline(TARGET, color="grey", linestyle=":")
        axes.set(title=rf"$\alpha$ = {alpha}", xlabel="wall time (s)")
    figure.axes[0].set_ylabel(r"error in time, $L^\infty(L^2)$")
    figure.axes[-1].legend()
    figure.savefig(path)


def main() -> None:
    curves = {alpha: curves_for(alpha) for alpha in ALPHAS}
    for path in sys.argv[1:]:
        draw(curves, path)
    print(
        json.dumps({a: {method: at_target(points) for method, points in found.items()} for a, found in curves.items()})
    )


if __name__ == "__main__":
    main()
