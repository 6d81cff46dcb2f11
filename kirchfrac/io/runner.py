"""A run that writes its results as it goes, stops on a signal, and can be resumed."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from numpy.typing import ArrayLike

from kirchfrac.errors import InputError, SolveError
from kirchfrac.forms.probes import Probes
from kirchfrac.io.folder import Folder
from kirchfrac.io.recorder import Recorder, file_names
from kirchfrac.io.results.frame_times import chosen_frame_times
from kirchfrac.io.results.output import Output
from kirchfrac.io.results.series import COLUMNS
from kirchfrac.model.problem import Problem
from kirchfrac.runtime.installation import check_launcher
from kirchfrac.runtime.parallel import on_rank_0, together
from kirchfrac.runtime.stats import timed
from kirchfrac.stepping.adaptive import Adaptive
from kirchfrac.stepping.results import Result
from kirchfrac.stepping.run import plan, started


def run(
    problem: Problem,
    times: ArrayLike | Adaptive | None = None,
    output: Output | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, float], object] | None = None,
    settings: Any = None,
    **options: Any,
) -> Result:
    """Solve as `solve` does, writing to `output.folder`. Collective.

    SIGTERM and SIGINT make it finish the step, write a checkpoint and raise `Interrupted`.

    Args:
        resume: Go on from the folder's checkpoint, or from the start if a run never got to one.
        overwrite: Replace the files of an earlier run.
        progress: Called with n and t after each step.
        settings: Anything that JSON can hold, to be kept in summary.json.
        options: Those of `steps`, such as `T`.
    """
    check_launcher()
    if not isinstance(output, Output):
        raise InputError(f"output must be an Output, such as Output('out'), not {output!r}.")
    if resume and overwrite:
        raise InputError("Choose either --resume or --overwrite, not both.")
    planned, comm = plan(problem, times, **options), problem.V.mesh.comm
    frame_times = chosen_frame_times(output, planned)
    probes, folder = Probes(problem.V.mesh, output.probes), Folder(Path(output.folder))
    with ExitStack() as stack:
        signals = stack.enter_context(_noting_signals())
        on_rank_0(comm, lambda: stack.enter_context(folder.locked()))
        on_rank_0(comm, lambda: folder.check(file_names(output), may_replace=resume or overwrite))
        solver = stack.enter_context(started(planned.with_outputs(frame_times)))
        with timed(solver.stats, "output"):
            recorder = Recorder(solver, output, folder, probes, frame_times, settings)
            stack.enter_context(recorder.fields)
            recorder.begin(resume=resume)
        try:
            for level in solver:
                with timed(solver.stats, "output"):
                    recorder.record(level, comm.allreduce(max(signals), MPI.MAX))
                if progress:
                    with together(comm):
                        progress(level.n, level.t)
            with timed(solver.stats, "output"):
                recorder.finish()
        except (InputError, SolveError, OSError) as error:
            with suppress(OSError):
                recorder.summarise("failed", str(error))
            raise
    series = recorder.series
    probed = series.rows[:, len(COLUMNS) :].copy()
    return Result(solver.function, series.column("t"), solver.stats, series.column("kirchhoff"), probed, {})


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Yields a list that the signals to stop are added to."""
    received = [0]
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, lambda number, _: received.append(number))
                stack.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        yield received
