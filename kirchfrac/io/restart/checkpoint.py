"""Checkpoints. docs/restart.md describes the format."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kirchfrac.errors import InputError
from kirchfrac.fractional.arrays import Array, part, prefixed
from kirchfrac.io.archive import find_columns, layout, read_rows, reading, write_archive
from kirchfrac.io.restart.fingerprint import differences, fingerprint
from kirchfrac.io.restart.migration import from_format_1
from kirchfrac.stepping.run import Run
from kirchfrac.version import __version__

FORMAT = 2


class Written(NamedTuple):
    """The output up to a checkpoint."""

    series: Array
    frames: list[tuple[float, int]]  # the time of each, and the number of the layout that it was stored with
    is_finished: bool = False


class Checkpoint:
    """The checkpoint file of one run, made before its first step. All is collective."""

    def __init__(self, path: Path, run: Run, probes: Array) -> None:
        self.path, self._run, self._V = path, run, run.plan.problem.V
        self._settings = {
            "scheme": run.plan.scheme_name,
            "degree of the scheme": len(run.plan.scheme.nodes),
            "history": run.plan.options.history,
            "probes": probes.tolist(),
        }
        self._fingerprint = fingerprint(run)

    def write(self, written: Written) -> None:
        state = prefixed("state", self._run.state())
        rows = {name: state.pop(name) for name in list(state) if name.endswith("rows")}
        header = {
            "format": FORMAT,
            "kirchfrac": __version__,
            "settings": self._settings,
            "frames": written.frames,
            "finished": written.is_finished,
            "stats": asdict(self._run.stats),
        }
        shared = {"header": np.array(json.dumps(header)), "series": written.series}
        shared |= prefixed("fingerprint", self._fingerprint) | state
        write_archive(self.path, self._V.mesh.comm, shared, layout(self._V) | rows)

    def restore(self) -> Written:
        with reading(self.path, self._V.mesh.comm) as archive:
            header = json.loads(archive["header"].item())
            if header["format"] not in (1, FORMAT):
                raise InputError(
                    f"{self.path} has format {header['format']}, from kirchfrac {header.get('kirchfrac')}. This "
                    f"release reads formats up to {FORMAT}: upgrade it."
                )
            shared = {name: archive[name] for name in archive.files if "/" not in name}
            without_rtol = {"rtol": np.zeros((1, 2))}  # format 1 knew none
            changed = differences(without_rtol | part("fingerprint", shared), self._fingerprint)
            changed += [name for name, value in header["settings"].items() if self._settings[name] != value]
            if changed:
                raise InputError(
                    f"{self.path} belongs to a different problem; these have changed: {', '.join(changed)}. "
                    "Undo the change to resume, or start again with --overwrite."
                )
            columns = find_columns(archive, self._V)
            names = [name.removeprefix("part0/") for name in archive.files if name.startswith("part0/state.")]
            state = shared | {name: read_rows(archive, name, columns) for name in names}
        state = part("state", state)
        self._run.restore(from_format_1(state, self._run.plan) if header["format"] == 1 else state)
        self._add_stats(header["stats"])
        return Written(shared["series"], [(t, number) for t, number in header["frames"]], header["finished"])

    def _add_stats(self, earlier: dict[str, Any]) -> None:
        stats = self._run.stats
        for phase, seconds in earlier.pop("seconds").items():
            stats.seconds[phase] += seconds
        for name, count in earlier.items():
            setattr(stats, name, getattr(stats, name) + count)
