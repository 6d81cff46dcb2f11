"""What a run cost."""

import time
from dataclasses import dataclass, field

PHASES = ("compile", "setup", "source", "history", "memory", "solve", "output")


@dataclass
class Stats:
    """Counts, which are the same on all ranks, and this rank's times.

    Attributes:
        steps: Accepted steps.
        rejected_steps: Steps that the error estimate turned down.
        newton_iterations: Of SNES: in the first step, and in each one with a nonlinear reaction.
        linear_solves: Calls of KSP. A step whose guess already meets the tolerance needs none.
        linear_iterations: Of KSP, in all.
        factorisations: Times that a factor or a multigrid hierarchy was built.
        matrix_assemblies: Matrices assembled.
        vector_assemblies: Vectors assembled.
        stored_vectors: The most solution-sized vectors that the histories held at once.
        seconds: Wall time by phase: compile, setup, source, history, memory, solve and output.
    """

    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    linear_solves: int = 0
    linear_iterations: int = 0
    factorisations: int = 0
    matrix_assemblies: int = 0
    vector_assemblies: int = 0
    stored_vectors: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(PHASES, 0.0))


class timed:
    """A block whose time is added to `phase`, less the time of the timed blocks inside it."""

    __slots__ = ("_phase", "_seconds", "_start")

    def __init__(self, stats: Stats, phase: str) -> None:
        self._seconds, self._phase = stats.seconds, phase

    def __enter__(self) -> None:
        self._start = time.perf_counter() - sum(self._seconds.values())

    def __exit__(self, *_: object) -> None:
        self._seconds[self._phase] += time.perf_counter() - sum(self._seconds.values()) - self._start
