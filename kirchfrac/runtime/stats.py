"""What a run cost."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

PHASES = ("compile", "setup", "source", "history", "memory", "solve", "output")


@dataclass
class Stats:
    """Counts, which are the same on all ranks, and this rank's times.

    Attributes:
        steps: Accepted steps.
        rejected_steps: Steps that the error estimate turned down.
        newton_iterations: Of SNES, in the first step.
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


@contextmanager
def timed(stats: Stats, phase: str) -> Iterator[None]:
    """Add the block's time to `phase`, less the time of the timed blocks inside it."""
    start = time.perf_counter() - sum(stats.seconds.values())
    try:
        yield
    finally:
        stats.seconds[phase] += time.perf_counter() - sum(stats.seconds.values()) - start
