"""series.csv: a row for each step, and for times within the steps of "radau"."""

import csv
import io
import re
from pathlib import Path

import numpy as np
from dolfinx import fem

from kirchfrac.forms.probes import Probes
from kirchfrac.fractional.arrays import Array, Stack
from kirchfrac.io.folder import atomically
from kirchfrac.runtime.parallel import together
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
        self.names += total_columns(run)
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
                    file.writelines([_header(self.names), *map(_line, self.rows)])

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
            self._run.totals(samples),
        ]
        self._rows.extend(rows := np.column_stack(columns))
        with together(self._assembler.comm):
            if self._assembler.comm.rank == 0:
                with self._path.open("ab") as file:
                    file.writelines(map(_line, rows))


def total_columns(run: Run) -> list[str]:
    """The prefixes also keep a spreadsheet from taking a name for a formula or a number."""
    boundaries, regions = run.total_names
    return [*(f"flux_{name}" for name in boundaries), *(f"content_{name}" for name in regions)]


def result_of(run: Run, rows: Array, rate: fem.Function | None = None) -> Result:
    """With the values that the run's Function holds."""
    times, kirchhoff = (rows[:, COLUMNS.index(name)].copy() for name in ("t", "kirchhoff"))
    first_total = rows.shape[1] - len(total_columns(run))
    probes = rows[:, len(COLUMNS) : first_total - (rate is not None)].copy()
    return Result(run.function, times, run.stats, kirchhoff, probes, {}, rate, *run.named(rows[:, first_total:]))


def without_totals(run: Run, rows: Array) -> Array:
    """The rows of a run that recorded no totals, with NaN for them."""
    return np.pad(rows, [(0, 0), (0, len(total_columns(run)))], constant_values=np.nan)


def _header(names: list[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow([re.sub(r"[\x00-\x1f;]", " ", name) for name in names])
    return text.getvalue().encode()


def _line(row: Array) -> bytes:
    return ",".join([str(int(row[0])), *map(repr, row[1:].tolist())]).encode() + b"\n"
