"""The time and the error of one run, taken in the same way for every side."""

import gc
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from benchmarks.jobs.equations import space
from benchmarks.jobs.reference import Reference
from benchmarks.records import Case, Run


def mass_matrix(case: Case) -> sparse.csr_array:
    V = space(case.cells, case.dimension)
    form = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    return sparse.csr_array(fem.assemble_matrix(form).to_scipy(), copy=True)


class Meter:
    """Its clock starts once the mesh is made. Given a reference, it also keeps the largest L2 error; in serial only."""

    def __init__(self, case: Case, reference: Path | None = None) -> None:
        self._comm = space(case.cells, case.dimension).mesh.comm
        self._reference = Reference(reference) if reference else None
        self._mass = mass_matrix(case) if reference else None
        self._errors: list[float] = []
        self._T, self._progress = case.T, [(0.0, 0.0)]
        gc.collect()
        self._comm.barrier()
        self._start = time.perf_counter()

    @property
    def wants_values(self) -> bool:
        return self._reference is not None

    @contextmanager
    def paused(self) -> Iterator[None]:
        elapsed = time.perf_counter() - self._start
        yield
        self._start = time.perf_counter() - elapsed

    def reached(self, t: float) -> None:
        self._progress.append((t, time.perf_counter() - self._start))

    def compare(self, t: float, u: np.ndarray) -> None:
        if self._reference:
            with self.paused():
                difference = u - self._reference(t)
                self._errors.append(np.sqrt(difference @ (self._mass @ difference)))

    def finish(self, counts: dict[str, int], compiling: float) -> Run:
        self.reached(self._T)
        times, elapsed = np.transpose(self._progress)
        seconds = float(elapsed[-1] - compiling)
        late = float(elapsed[-1] - np.interp(self._T / 2, times, elapsed))
        error = float(np.max(self._errors)) if self._reference else None
        megabytes = self._comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
        return Run(seconds, error, counts, compiling, megabytes, late / seconds)
