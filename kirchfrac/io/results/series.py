"""series.csv: a row for each step, and for times within the steps of "radau"."""

from pathlib import Path

import numpy as np
from dolfinx import fem

from kirchfrac.forms.probes import Probes
from kirchfrac.fractional.arrays import Array, Stack
from kirchfrac.io.folder import atomically
from kirchfrac.runtime.parallel import together
from kirchfrac.runtime.stats import Stats
from kirchfrac.stepping.results import Result
from kirchfrac.stepping.run import Run

COLUMNS = ("n", "t", "l2", "h1", "kirchhoff", "integral")


class Series:
    """Every rank keeps the rows, and rank 0 writes them. All is collective."""

    def __init__(self, path: Path, run: Run, probes: Probes) -> None:
        self._path, self._run, self._probes = path, run, probes
        self._assembler = assembler = run.system.assembler
        self._volumes = assembler.times(run.system.operators.mass, np.ones(assembler.size))
        self.names = [*COLUMNS, *(f"probe_{index}" for index in range(len(probes.points)))]
        self._has_rate = run.system.order.leading > 1
        self.names += ["rate_l2"] * self._has_rate
        self._rows = Stack(len(self.names))

    @property
    def rows(self) -> Array:
        return self._rows.rows

    def column(self, name: str) -> Array:
        return self.rows[:, self.names.index(name)].copy()

    def begin(self, earlier: Array) -> None:
        """Write the file anew, with the rows of an earlier part of the run."""
        self._rows.assign(earlier.reshape(-1, len(self.names)))
        with together(self._assembler.comm):
            if self._assembler.comm.rank == 0:
                with atomically(self._path) as file:
                    file.writelines([",".join(self.names).encode() + b"\n", *map(_line, self.rows)])

    def add(self) -> None:
        """The rows of the run's last step."""
        samples = self._run.samples()
        columns = [
            np.full(len(samples.times), samples.level.n),
            samples.times,
            np.sqrt(samples.squared(self._run.system.operators.mass)),
            np.sqrt(samples.gradient_squared()),
            samples.kirchhoff(),
            samples.dot(self._volumes),
            samples.probed(self._probes),
            *([np.sqrt(samples.rate_squared())] if self._has_rate else []),
        ]
        self._rows.extend(rows := np.column_stack(columns))
        with together(self._assembler.comm):
            if self._assembler.comm.rank == 0:
                with self._path.open("ab") as file:
                    file.writelines(map(_line, rows))


def result_of(u: fem.Function, rows: Array, stats: Stats, rate: fem.Function | None = None) -> Result:
    times, kirchhoff = (rows[:, COLUMNS.index(name)].copy() for name in ("t", "kirchhoff"))
    return Result(u, times, stats, kirchhoff, rows[:, len(COLUMNS) : None if rate is None else -1].copy(), {}, rate)


def _line(row: Array) -> bytes:
    return ",".join([str(int(row[0])), *map(repr, row[1:].tolist())]).encode() + b"\n"
