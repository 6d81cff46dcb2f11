"""Writing a run's files, in an order that a kill at any moment cannot spoil."""

import logging
import signal
import time
from typing import Any

import numpy as np

from kirchfrac.io.folder import CHECKPOINT, FINAL, FRAMES, PLOTS, REPLACEMENT, SERIES, SUMMARY, Folder
from kirchfrac.io.restart.checkpoint import Checkpoints, Stored, Written, add_stats
from kirchfrac.io.results.fields import Fields
from kirchfrac.io.results.frame_times import SAME_TIME
from kirchfrac.io.results.output import FIELD_FILES, Output, field_names, result_names
from kirchfrac.io.results.plots import plot_field, plot_series
from kirchfrac.io.results.series import Series, result_of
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


def file_names(output: Output) -> set[str]:
    return result_names(output) | {CHECKPOINT, FINAL, FRAMES, REPLACEMENT}


class Recorder:
    """All is collective."""

    def __init__(
        self,
        solver: Run,
        output: Output,
        folder: Folder,
        checkpoints: Checkpoints,
        frame_times: tuple[float, ...],
        settings: Any,
    ) -> None:
        V = solver.plan.problem.V
        self._solver, self._output, self._folder, self._settings = solver, output, folder, settings
        self._comm = V.mesh.comm
        self._frame_times = frame_times if frame_times or output.every else (0.0, solver.plan.T)
        self._checkpoints, self._has_all_frames = checkpoints, True
        self.series = Series(folder.path / SERIES, solver)
        self.fields = Fields(folder.path, V, output.fields, ["u", "rate"][: 1 + (solver.system.order.leading > 1)])
        self._last: Level | None = None
        self._saved_at = time.monotonic()

    def begin(self, stored: Stored | None) -> None:
        """From t = 0, or from what the folder's checkpoint holds."""
        folder, comm = self._folder, self._comm
        written, stale = Written(np.empty(0), []), on_rank_0(comm, folder.ours)
        if stored:
            self._solver.restore(stored.state)
            add_stats(self._solver, stored.stats)
            self._last, written = self._solver.evolution.level, stored.written
            stale = self._outdated(stored)
            logger.info("Resuming after step %d, at t = %g.", self._last.n, self._last.t)
            on_rank_0(comm, lambda: folder.claim({SUMMARY}))
            self.summarise("running")  # it must not say "finished" while files are missing
        on_rank_0(comm, lambda: folder.remove(stale))
        on_rank_0(comm, lambda: folder.claim(file_names(self._output)))
        self.series.begin(written.series)
        self._has_all_frames = written.frames is not None
        self.fields.replay(written.frames or [])
        self.summarise("running")

    def _outdated(self, stored: Stored) -> set[str]:
        if stored.is_shorter or not stored.written.is_finished:
            return {FINAL, REPLACEMENT, *PLOTS, *field_names(FIELD_FILES)}
        return field_names(self._output.fields if stored.written.frames else ())

    def record(self, level: Level, stop_signal: int) -> None:
        output, is_last = self._output, level.t >= self._solver.plan.T
        if level is not self._last:  # a resumed run starts with a level that is written already
            self.series.add()
            frames = {t: self._solver.fields(t) for t in passed(self._frame_times, self._written_up_to(), level.t)}
            if output.every and (level.n % output.every == 0 or is_last):
                frames[level.t] = self._solver.fields(level.t)
            for t, values in frames.items():
                self.fields.add(t, values)
            self._last = level
        if (stop_signal or self._is_checkpoint_due(level.n)) and not is_last:
            self._checkpoints.write(self._folder.path / CHECKPOINT, Written(self.series.rows, self.fields.frames))
            self._saved_at = time.monotonic()
            if stop_signal:
                message = f"Stopped by {signal.Signals(stop_signal).name} after step {level.n}, at t = {level.t:g}."
                self.summarise("interrupted", message)
                raise Interrupted(f"{message} A checkpoint is written: go on with --resume.", stop_signal)

    def _written_up_to(self) -> float:
        """An extended run may ask again for the frame at the old T, but for round-off."""
        latest_frame = self.fields.frames[-1][0] * (1 + SAME_TIME) if self.fields.frames else -1.0
        return max(self._last.t, latest_frame) if self._last else -1.0

    def _is_checkpoint_due(self, n: int) -> bool:
        every, minutes = self._output.checkpoint_every, self._output.checkpoint_minutes
        is_late = 0 < 60 * minutes < time.monotonic() - self._saved_at
        return bool(n and ((every and n % every == 0) or self._comm.bcast(is_late)))  # the ranks' clocks differ

    def finish(self) -> None:
        folder, comm, solver = self._folder, self._comm, self._solver
        self.fields.close()
        if self._output.plots:
            result = result_of(solver, self.series.rows)
            on_rank_0(comm, lambda: plot_series(folder.path / PLOTS[0], result))
            plot_field(folder.path / PLOTS[1], solver.function, solver.plan.T)
        on_rank_0(comm, folder.sync_results)
        written = Written(self.series.rows, self.fields.frames if self._has_all_frames else None, is_finished=True)
        if keeps_past := bool(self._output.checkpoint_every or self._output.checkpoint_minutes):
            self._checkpoints.write(folder.path / CHECKPOINT, written)
        self._checkpoints.write(folder.path / FINAL, written._replace(frames=None), with_past=False)
        self.summarise("finished")
        on_rank_0(comm, lambda: folder.remove(set() if keeps_past else {CHECKPOINT, FRAMES}))
        on_rank_0(comm, lambda: folder.claim(set()))  # gives up the names that were never used

    def summarise(self, status: str, message: str = "") -> None:
        write_summary(self._folder.path / SUMMARY, self._solver, status, self._settings, message)
