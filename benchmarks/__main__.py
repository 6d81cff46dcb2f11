"""Measure everything, one process at a time, and print a Markdown table. Run nothing else meanwhile."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

# Named again here so that this process need not load MPI, which would confuse the ones that it starts.
SOLVERS = ("MUMPS Cholesky", "CG with GAMG")
KERNELS = ("-exp(s - t)", "-1/(1 + t - s)", "-exp(-x(t - s))")
PLOT = Path(__file__).parent.parent / "docs" / "work-precision.png"

type Rows = Iterator[tuple[str, str, str]]  # the measure, what was found, and the target

scratch = tempfile.TemporaryDirectory()


def python(*arguments: str, ranks: int = 1, timeout: float | None = None, **environment: str) -> Any:
    """Each rank gets one thread, on both sides of every comparison."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | environment
    command = [*launcher, sys.executable, "-m", *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout)
    return json.loads(done.stdout.splitlines()[-1])


@functools.cache
def job(name: str, *, ranks: int = 1, timeout: float | None = None, **arguments: Any) -> dict[str, Any]:
    found = python("benchmarks.job", name, json.dumps(arguments), ranks=ranks, timeout=timeout)
    print(f"{name} {arguments}, {ranks} rank(s): {found}", file=sys.stderr, flush=True)
    return found


def compared(slow: dict[str, Any], fast: dict[str, Any], key: str = "seconds") -> str:
    unit = {"seconds": "s", "megabytes": "MB"}[key]
    slower, faster = (f"{run[key]:.0f}" if run[key] >= 100 else f"{run[key]:.3g}" for run in (slow, fast))
    return f"**{slow[key] / fast[key]:.2f}x** ({slower} {unit} / {faster} {unit})"


def versus_baseline(cells: int, dimension: int, N: int, target: str) -> Rows:
    size, name = {"cells": cells, "dimension": dimension}, f"{cells}^{dimension}, N = {N}"
    sample = 0 if cells < 16 else 30
    solver = min(SOLVERS, key=lambda solver: job("by_hand", **size, N=N, solver=solver, sample=sample)["seconds"])
    paths = [f"{scratch.name}/{side}.npy" for side in ("hand", "ours")]
    by_hand = job("by_hand", **size, N=N, solver=solver, save=paths[0])
    ours = job("solve", **size, N=N, scheme="l1-linearized", save=paths[1])
    theirs, own = map(np.load, paths)
    difference = np.abs(theirs - own).max() / np.abs(theirs).max()
    yield (
        f"{name}: baseline ({solver}) / `l1-linearized`",
        f"{compared(by_hand, ours)}, equal to {difference:.0e}",
        target,
    )
    yield f"{name}: `l1` / `l1-linearized`", compared(job("solve", **size, N=N), ours), "at most 1.5x"


def baseline() -> Rows:
    yield from versus_baseline(256, 2, 2000, "at least 10x")
    yield from versus_baseline(32, 3, 500, "at least 5x")
    yield from versus_baseline(9, 2, 5000, "at least 1x")


def steps() -> Rows:
    for kernel, target in zip(KERNELS, ("12x, 1.2x", "15x, 1.5x", "15x, 1.5x"), strict=True):
        short, long = (job("solve", cells=128, N=N, kernel=kernel) for N in (2000, 20000))
        found = f"{compared(long, short)}, {compared(long, short, 'megabytes')}"
        yield f"128^2, b2 = {kernel}: N = 20000 / 2000", found, f"at most {target}"


def unknowns() -> Rows:
    for cells, N in (((161, 512), 500), ((316, 1000), 1000)):
        small, large = (job("solve", cells=n, dimension=2, N=N) for n in cells)
        found = f"{compared(large, small)}, {compared(large, small, 'megabytes')}"
        yield f"N = {N}: {cells[1]}^2 / {cells[0]}^2", found, "at most 14x, 11x"
    yield "1000^2, N = 1000: peak memory", f"**{large['megabytes'] / 1000:.2f} GB**", "under 4 GB"


def ranks() -> Rows:
    for cells, dimension in ((512, 2), (48, 3)):
        size = {"cells": cells, "dimension": dimension, "N": 500}
        found = compared(job("solve", **size), job("solve", **size, ranks=2))
        yield f"{cells}^{dimension}, N = 500: 1 rank / 2 ranks", found, "at least 1.6x"


def pycaputo() -> Rows:
    finished = {}
    for cells in range(12, 64, 4):
        try:
            found = job("with_pycaputo", cells=cells, N=500, timeout=70)
        except subprocess.TimeoutExpired:
            break
        if found["seconds"] > 60:
            break
        finished[cells] = found
    cells, found = finished.popitem()
    ratio = compared(found, {"seconds": found["ours"]})
    yield (
        f"{cells}^2, N = 500, no memory: pycaputo / `l1`",
        f"{ratio}, equal to {found['difference']:.0e}",
        "at least 20x",
    )


def floor() -> Rows:
    parts, whole = job("floor", cells=256, N=2000), job("solve", cells=256, dimension=2, N=2000)
    parts = {name: 1000 * parts[name] for name in ("source", "history", "preconditioner")}
    step = {name: seconds / 2 for name, seconds in whole["stats"]["seconds"].items() if name != "compile"}
    for name, split in (("its floor", parts), ("a step of `l1`", step)):
        shares = ", ".join(f"{part} {value:.1f}" for part, value in split.items())
        yield f"256^2, N = 2000: {name}", f"**{sum(split.values()):.1f} ms** ({shares})", ""


def compiling() -> Rows:
    for name, extra in (("by_hand", {"solver": SOLVERS[0]}), ("solve", {})):
        with tempfile.TemporaryDirectory() as cache:
            found = python("benchmarks.job", name, json.dumps({"cells": 4, "N": 2} | extra), XDG_CACHE_HOME=cache)
        yield f"Compiling, once: {'baseline' if extra else 'kirchfrac'}", f"**{found['compile']:.1f} s**", ""


def schemes() -> Rows:
    for alpha, methods in python("benchmarks.work_precision", str(PLOT)).items():
        paper, paper_steps = methods.pop("l1-linearized")
        for method, (seconds, count) in methods.items():
            found = f"{compared({'seconds': paper}, {'seconds': seconds})}, N = {paper_steps} / {count}"
            target = "at least 5x" if method != "l1" else ""
            yield f"Error 1e-6, alpha = {alpha}: `l1-linearized` / `{method}`", found, target


def main() -> None:
    groups = {
        group.__name__: group for group in (compiling, schemes, pycaputo, baseline, floor, steps, ranks, unknowns)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups), help="some groups, not all")
    chosen = parser.parse_args().only
    print("| Measure | Found | Target |\n|---|---|---|")
    for name in chosen:
        for row in groups[name]():
            print(f"| {' | '.join(row)} |", flush=True)


main()
