"""Writing a run's files, in an order that a kill at any moment cannot spoil."""

import logging
import signal
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from kirchfrac.errors import InputError
from kirchfrac.forms.probes import Probes
from kirchfrac.io.folder import CHECKPOINT, FRAMES, PLOTS, SERIES, SUMMARY, Folder
from kirchfrac.io.restart.checkpoint import Checkpoint, Written
from kirchfrac.io.results.fields import Fields
from kirchfrac.io.results.output import FIELD_FILES, Output
from kirchfrac.io.results.plots import plot_field, plot_series
from kirchfrac.io.results.series import Series
from kirchfrac.io.results.summary import write_summary
from kirchfrac.runtime.parallel import on_rank_0
from kirchfrac.schemes.scheme import Level
from kirchfrac.stepping.results import passed
from kirchfrac.stepping.run import Run

logger = logging.getLogger(__name__)


class Interrupted(Exception):
    """A signal stopped the run, after a checkpoint was written.

    Attributes:
        signal: Its number.
    """

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def _field_names(formats: Iterable[str]) -> set[str]:
    return {name for kind in formats for name in FIELD_FILES[kind]}


def file_names(output: Output) -> set[str]:
    return {
        SERIES,
        SUMMARY,
        CHECKPOINT,
        FRAMES,
        *_field_names(output.fields),
        *(PLOTS if output.plots else ()),
    }


class Recorder:
    """All is collective."""

    def __init__(
        self,
        solver: Run,
        output: Output,
        folder: Folder,
        probes: Probes,
        frame_times: tuple[float, ...],
        settings: Any,
    ) -> None:
        V = solver.plan.problem.V
        self._solver, self._output, self._folder, self._settings = solver, output, folder, settings
        self._comm, self._probe_points = V.mesh.comm, probes.points[:, : V.mesh.geometry.dim]
        self._frame_times = frame_times if frame_times or output.every else (0.0, solver.plan.T)
        self._checkpoint = Checkpoint(folder.path / CHECKPOINT, solver, self._probe_points)
        self.series = Series(folder.path / SERIES, solver, probes)
        self.fields = Fields(folder.path, V, output.fields)
        self._last: Level | None = None
        self._saved_at = time.monotonic()

    def begin(self, *, resume: bool) -> None:
        """Nothing in the folder changes until all that is needed from it has been read."""
        folder, comm = self._folder, self._comm
        earlier = on_rank_0(comm, folder.ours)
        written, stale = Written(np.empty(0), []), earlier
        if resume and CHECKPOINT in earlier:
            written = self._checkpoint.restore()
            self._last = self._solver.evolution.level
            stale = set() if written.is_finished else _field_names(FIELD_FILES)
            logger.info("Resuming after step %d, at t = %g.", self._last.n, self._last.t)
        elif resume and on_rank_0(comm, folder.is_finished):
            raise InputError(f"The run in {folder.path} has finished and left no checkpoint. Use --overwrite.")
        elif resume:
            logger.warning("There is no checkpoint in %s: starting from t = 0.", folder.path)
        frames = [] if written.is_finished else written.frames
        self.fields.replay(frames, only_check=True)
        on_rank_0(comm, lambda: folder.remove(stale))
        on_rank_0(comm, lambda: folder.claim(file_names(self._output)))
        self.series.begin(written.series)
        self.fields.replay(frames)
        self.summarise("running")

    def record(self, level: Level, stop_signal: int) -> None:
        output, is_last = self._output, level.t >= self._solver.plan.T
        if level is not self._last:  # a resumed run starts with a level that is written already
            self.series.add()
            frames = {t: level.at(t) for t in passed(self._frame_times, self._last.t if self._last else -1.0, level.t)}
            if output.every and (level.n % output.every == 0 or is_last):
                frames[level.t] = level.u
            for t, values in frames.items():
                self.fields.add(t, values)
            self._last = level
        if (stop_signal or self._is_checkpoint_due(level.n)) and not is_last:
            self._checkpoint.write(Written(self.series.rows, self.fields.frames))
            self._saved_at = time.monotonic()
            if stop_signal:
                message = f"Stopped by {signal.Signals(stop_signal).name} after step {level.n}, at t = {level.t:g}."
                self.summarise("interrupted", message)
                raise Interrupted(f"{message} A checkpoint is written: go on with --resume.", stop_signal)

    def _is_checkpoint_due(self, n: int) -> bool:
        every, minutes = self._output.checkpoint_every, self._output.checkpoint_minutes
        is_late = 0 < 60 * minutes < time.monotonic() - self._saved_at
        return bool(n and ((every and n % every == 0) or self._comm.bcast(is_late)))  # the ranks' clocks differ

    def finish(self) -> None:
        folder, comm, solver = self._folder, self._comm, self._solver
        self.fields.close()
        if self._output.plots:
            on_rank_0(comm, lambda: plot_series(folder.path / PLOTS[0], self.series, self._probe_points))
            plot_field(folder.path / PLOTS[1], solver.function, solver.plan.T)
        on_rank_0(comm, folder.sync_results)
        if self._output.checkpoint_every or CHECKPOINT in on_rank_0(comm, folder.ours):
            self._checkpoint.write(Written(self.series.rows, [], is_finished=True))
        on_rank_0(comm, lambda: folder.remove({FRAMES}))
        self.summarise("finished")
        on_rank_0(comm, lambda: folder.claim(set()))  # gives up the names that were never used

    def summarise(self, status: str, message: str = "") -> None:
        write_summary(self._folder.path / SUMMARY, self._solver, status, self._settings, message)
