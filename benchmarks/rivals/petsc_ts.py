"""PETSc's adaptive TS on the plain heat equation."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc
from scipy import sparse

from benchmarks.jobs.meter import Meter
from benchmarks.records import Case, Run
from benchmarks.rivals.matrices import Matrices

PRECONDITIONERS: dict[str, dict[str, Any]] = {
    "Cholesky": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": {
        "pc_type": "gamg",
        "pc_use_amat": False,
        "pc_gamg_threshold": 0.01,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}
_FIRST_STEP = 3e-3  # of T; shorter ones cost more factorisations, and longer ones are rejected
_MOST_STEPS = 1000  # a loose KSP can make a method crawl
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class HeatEquation:
    """mass u' + stiffness u = load(t), with a preconditioner that is kept until the shift has moved by `drift`."""

    def __init__(self, system: Matrices, drift: float, stack: ExitStack) -> None:
        self._load, self._drift, self.factorisations = system.load, drift, 0
        self._mass, self._stiffness = _as_petsc(system.mass), _as_petsc(system.stiffness)
        self.jacobian, self.lagged = self._mass.duplicate(), self._mass.duplicate()
        self.lagged.setOption(PETSc.Mat.Option.SPD, True)
        self._shift = self._lagged_shift = math.nan
        for matrix in (self._mass, self._stiffness, self.jacobian, self.lagged):
            stack.callback(matrix.destroy)

    def residual(self, ts: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        self._mass.mult(rate, out)
        self._stiffness.multAdd(u, out, out)
        out.array[:] -= self._load(t)

    def linearise(self, ts: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        if not math.isclose(shift, self._shift):
            self._stiffness.copy(self.jacobian, _SAME_PATTERN)
            self.jacobian.axpy(shift, self._mass, _SAME_PATTERN)
            self._shift = shift
            if not 1 / self._drift < shift / self._lagged_shift < self._drift:
                self.jacobian.copy(self.lagged, _SAME_PATTERN)
                self._lagged_shift = shift
                self.factorisations += 1


def _as_petsc(matrix: sparse.csr_array) -> PETSc.Mat:
    matrix = matrix.sorted_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def _method_options(method: str) -> dict[str, Any]:
    family, variant = method.split()
    return {"ts_type": family, "ts_bdf_order" if family == "bdf" else f"ts_{family}_type": variant}


def solve(
    case: Case,
    tolerance: float,
    reference: Path | None = None,
    *,
    method: str,
    preconditioner: str,
    ksp_rtol: float,
    drift: float,
    hold: float = 1.0,
) -> Run:
    """`method` is a type and its variant, as "bdf 5". A step that would grow by less than `hold` keeps its length,
    and with it an exact factorisation.
    """
    meter = Meter(case, reference)
    system = Matrices(case, meter)

    def after_step(ts: PETSc.TS) -> None:
        if ts.time <= case.T:
            system.compare(ts.time, ts.vec_sol.array_r)
        last = ts.time - ts.getPrevTime()
        if 1 / min(hold, 1.1) < ts.time_step / last < hold:  # the controller's own margin covers a tenth
            ts.time_step = last

    options = _method_options(method) | PRECONDITIONERS[preconditioner]
    options |= {"ts_adapt_type": "basic", "snes_type": "ksponly", "ts_max_step_rejections": 50}
    options |= {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": ksp_rtol}
    with ExitStack() as stack:
        heat, ts = HeatEquation(system, drift, stack), PETSc.TS().create(PETSc.COMM_SELF)
        u, residual = heat.jacobian.createVecs()
        for owned in (ts, u, residual):
            stack.callback(owned.destroy)
        ts.setOptionsPrefix("heat_")
        database = PETSc.Options("heat_")
        for key, value in options.items():
            database[key] = value
            stack.callback(database.delValue, key)
        u.array[:] = system.initial
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(heat.residual, residual)
        ts.setIJacobian(heat.linearise, heat.jacobian, heat.lagged)
        ts.setTolerances(rtol=0.0, atol=tolerance)
        ts.setTimeStep(_FIRST_STEP * case.T)
        ts.setMaxTime(case.T)
        ts.setMaxSteps(_MOST_STEPS)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)  # landing on T would cost a factorisation
        ts.setPostStep(after_step)
        ts.setFromOptions()
        ts.solve(u)
        if ts.time < case.T:
            raise ArithmeticError(f"TS stopped at t = {ts.time:g}, after {ts.step_number} steps.")
        counts = {
            "steps": ts.step_number,
            "rejected": ts.getStepRejections(),
            "loads": system.stats.vector_assemblies,
            "KSP iterations": ts.getKSPIterations(),
            "factorisations": heat.factorisations,
        }
    return meter.finish(counts, system.stats.seconds["compile"])
