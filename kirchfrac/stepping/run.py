"""The time loop."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from kirchfrac.errors import InputError
from kirchfrac.forms.assembly import Assembler, set_values
from kirchfrac.forms.probes import Probes
from kirchfrac.fractional.arrays import Array, State, part, prefixed
from kirchfrac.fractional.grids import checked_times, times_within
from kirchfrac.fractional.history import is_fast
from kirchfrac.model.problem import Problem
from kirchfrac.runtime.parallel import together
from kirchfrac.runtime.stats import timed
from kirchfrac.runtime.threads import one_thread_per_rank
from kirchfrac.schemes import default_scheme, scheme_named
from kirchfrac.schemes.scheme import Level
from kirchfrac.solvers.options import DEFAULT_PREFIX, SolverOptions
from kirchfrac.stepping.adaptive import Adaptive, AdaptiveControl
from kirchfrac.stepping.evolution import Evolution
from kirchfrac.stepping.grid import GridControl
from kirchfrac.stepping.results import Result, Snapshots, Step, passed


@dataclass(frozen=True)
class Plan:
    """The checked arguments of a run."""

    problem: Problem
    times: Array | Adaptive
    scheme: str
    history: str
    solver_options: SolverOptions
    compiler_options: dict[str, Any]

    @property
    def T(self) -> float:
        return self.times.T if isinstance(self.times, Adaptive) else float(self.times[-1])

    def landing_on(self, times: tuple[float, ...]) -> "Plan":
        if not isinstance(self.times, Adaptive):
            return self
        return replace(self, times=replace(self.times, output_times=(*self.times.output_times, *times)))


def plan(
    problem: Problem,
    times: ArrayLike | Adaptive,
    scheme: str | None = None,
    history: str = "fast",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = DEFAULT_PREFIX,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> Plan:
    """Collective."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a kirchfrac.Problem, not {type(problem).__name__}.")
    comm = problem.V.mesh.comm
    with together(comm):
        if scheme is None:
            scheme = default_scheme(is_adaptive=isinstance(times, Adaptive))
        scheme_named(scheme, problem.alpha)
        is_fast(history)
        checked = times if isinstance(times, Adaptive) else checked_times(times)
        solver_options = SolverOptions(petsc_options, petsc_options_prefix)
    settings = (
        checked if isinstance(checked, Adaptive) else checked.tobytes(),
        problem.alpha,
        scheme,
        history,
    )
    if comm.allreduce(comm.bcast(settings) != settings):
        raise InputError("times, alpha, scheme and history must be the same on every rank.")
    compiler_options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
    return Plan(problem, checked, scheme, history, solver_options, compiler_options)


class Run:
    """A run in progress. All is collective."""

    def __init__(self, plan: Plan, assembler: Assembler) -> None:
        problem, times = plan.problem, plan.times
        self.plan, self.stats = plan, assembler.stats
        self.function = fem.Function(problem.V, name="u")
        scheme, fast = scheme_named(plan.scheme, problem.alpha), is_fast(plan.history)
        extent = times.T if isinstance(times, Adaptive) else times
        self.evolution = Evolution(problem, scheme, assembler, plan.solver_options, extent, fast=fast)
        self._control = (
            AdaptiveControl(times, self.evolution)
            if isinstance(times, Adaptive)
            else GridControl(times, self.evolution)
        )

    def __iter__(self) -> Iterator[Level]:
        """The current level, then each new one up to T. `function` holds it meanwhile."""
        evolution, T = self.evolution, self.plan.T
        while True:
            with timed(self.stats, "output"):
                set_values(self.function, evolution.level.u)
            yield evolution.level
            if evolution.level.t >= T:
                return
            evolution.accept(self._control.next_step())

    def state(self) -> State:
        return self.evolution.state() | prefixed("control", self._control.state())

    def restore(self, state: State) -> None:
        self.evolution.restore(state)
        self._control.restore(part("control", state))


@contextmanager
def started(plan: Plan) -> Iterator[Run]:
    """A run whose PETSc objects are destroyed when the block ends. Collective."""
    problem = plan.problem
    with (
        one_thread_per_rank(),
        Assembler(problem.V, problem.quadrature_degree, **plan.compiler_options) as assembler,
    ):
        with timed(assembler.stats, "setup"):
            run = Run(plan, assembler)
        yield run


def steps(
    problem: Problem,
    times: ArrayLike | Adaptive,
    *,
    scheme: str | None = None,
    history: str = "fast",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = DEFAULT_PREFIX,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> Generator[Step]:
    """Each step in turn, from n = 0. The options are those of `solve`. Collective.

    Functions and Constants in the source and the boundary values may be changed between steps.
    """
    options = (petsc_options, petsc_options_prefix, form_compiler_options, jit_options)
    return _steps(plan(problem, times, scheme, history, *options))


def _steps(plan: Plan) -> Generator[Step]:
    with started(plan) as run:
        for level in run:
            step = Step(level.n, level.t, level.kirchhoff, run.stats, level.u, run.function)
            yield step
            step._is_current = level.t >= plan.T


def solve(
    problem: Problem,
    times: ArrayLike | Adaptive,
    *,
    scheme: str | None = None,
    history: str = "fast",
    snapshots: ArrayLike = (),
    probes: ArrayLike = (),
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = DEFAULT_PREFIX,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> Result:
    """Solve a problem up to the last time. Collective.

    Args:
        problem: The equation.
        times: An increasing array from 0, or `Adaptive`.
        scheme: "l1", "l1-linearized" or "alikhanov". None means "l1" on a grid, and "alikhanov"
            with `Adaptive`.
        history: "fast" compresses the past; "direct" keeps and sums every step.
        snapshots: Times at which to keep u. Adaptive steps land on them; between the times of a
            grid, u is interpolated linearly.
        probes: Points at which to record u at every step, the same on all ranks.
        petsc_options: For KSP, its PC, and SNES.
        petsc_options_prefix: Under which these also take options from PETSC_OPTIONS.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """
    options = (petsc_options, petsc_options_prefix, form_compiler_options, jit_options)
    planned = plan(problem, times, scheme, history, *options)
    wanted, probe = times_within("snapshots", snapshots, planned.T), Probes(problem.V.mesh, probes)
    kept: dict[float, Array] = {}
    series, probed, before = [], [], None
    with started(planned.landing_on(wanted)) as run:
        for level in run:
            with timed(run.stats, "output"):
                series.append((level.t, level.kirchhoff))
                probed.append(probe(run.function))
                kept.update(passed(wanted, before, level))
            before = level
    taken, kirchhoff = np.array(series).T.copy()
    return Result(run.function, taken, run.stats, kirchhoff, np.array(probed), Snapshots(problem.V, kept))
