"""What solve and steps hand back, the options that they take, and the work that they do."""

import dataclasses
import gc
import os

from mpi4py import MPI

import basix.ufl
import numpy as np
import psutil
import pytest
import ufl
from cases import WORLD, affine, bump, distance, largest, owned, space, stirred
from dolfinx import fem, mesh
from petsc4py import PETSc

import kirchfrac as kf

TIMES = kf.graded_times(1.0, 12, 2)


@pytest.mark.parallel
def test_steps_and_solve_agree_and_repeat():
    problem = stirred(*space(6, 6))
    result, again = kf.solve(problem, TIMES), kf.solve(problem, list(TIMES))
    run = list(kf.steps(problem, TIMES))
    assert [(step.n, step.t) for step in run] == list(enumerate(result.times)) == list(enumerate(TIMES))
    assert [step.kirchhoff for step in run] == pytest.approx(result.kirchhoff, rel=1e-13)
    assert max(distance(again.u, result.u), distance(run[-1].u, result.u)) < 1e-13
    assert distance(run[5].u, kf.solve(problem, TIMES[:6]).u) < 1e-9
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.alpha = 0.3


def test_two_runs_of_one_problem_may_interleave():
    problem = stirred(*space(6, 6))
    *_, (first, second) = zip(kf.steps(problem, TIMES), kf.steps(problem, TIMES / 2), strict=True)
    assert distance(first.u, kf.solve(problem, TIMES).u) == distance(second.u, kf.solve(problem, TIMES / 2).u) == 0


@pytest.mark.parallel
def test_snapshots_and_probes():
    V, x = space(4, 4)
    problem = kf.Problem(V, 1, source=x[0], bcs=[kf.Dirichlet(lambda t: t * x[0])])  # u = t x
    result = kf.solve(problem, TIMES, snapshots=[1, 0.3, 0], probes=[(0.3, 0.6), (1, 1)])
    np.testing.assert_allclose(result.probes, np.outer(TIMES, [0.3, 1]), atol=1e-10)
    assert kf.evaluate(result.u, [(0.2, 0.5), (2, 0)]).tolist() == [pytest.approx(0.2), None]
    assert list(result.snapshots) == [0, 0.3, 1]
    assert largest(result.snapshots[0.3].x.array - 0.3 * V.tabulate_dof_coordinates()[:, 0]) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "preonly"},
        {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-12},
        {"snes_linesearch_type": "basic", "ksp_error_if_not_converged": True},
    ],
)
def test_solvers_of_the_users_choice_agree(options):
    problem = stirred(*space(8, 8))
    assert distance(kf.solve(problem, TIMES[:6], petsc_options=options).u, kf.solve(problem, TIMES[:6]).u) < 1e-8
    assert not [key for key in PETSc.Options().getAll() if key.startswith("kirchfrac_")]


def test_options_reach_ksp_and_snes_from_the_dict_and_the_database(capfd):
    database = PETSc.Options()
    database["mine_snes_view"] = None
    try:
        options = {"ksp_type": "bcgs", "ksp_view": None, "snes_max_it": 17}
        kf.solve(stirred(*space(4, 4)), np.array([0, 1]), petsc_options=options, petsc_options_prefix="mine_")
    finally:
        del database["mine_snes_view"]
    printed = capfd.readouterr().out
    assert "type: bcgs" in printed and "maximum iterations=17" in printed


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ((40, 40), "cholesky"),
        ((150, 150), "cholesky" if PETSc.Sys.hasExternalPackage("cholmod") else "gamg"),
        ((14, 14, 14), "gamg"),
    ],
)
def test_the_preconditioner_suits_size_and_dimension(cells, expected, capfd):
    V, _ = space(*cells)
    kf.solve(kf.Problem(V, 0.5, source=1), np.array([0, 1]), petsc_options={"ksp_view": None})
    assert capfd.readouterr().out.split("PC Object")[1].split("type: ")[1].split()[0] == expected


@pytest.mark.slow
def test_work_and_storage_do_not_grow_with_the_steps():
    problem = stirred(*space(24, 24))
    short, long = (kf.solve(problem, kf.graded_times(1.0, N, 3)).stats for N in (400, 4000))
    for stats in (short, long):
        assert stats.matrix_assemblies == 2  # mass and stiffness, which serves the memory too
        assert stats.vector_assemblies == stats.steps + 2  # the source, and u0 twice
        assert stats.factorisations <= 8
    assert long.stored_vectors <= 1.3 * short.stored_vectors < 160
    assert long.linear_solves < 3 * short.linear_solves and long.linear_iterations < 5 * short.linear_iterations
    assert {"source", "history", "memory", "solve", "output"} <= {k for k, value in long.seconds.items() if value > 0}


def test_correcting_the_coefficient_takes_few_more_solves():
    problem, times = stirred(*space(24, 24)), kf.graded_times(1.0, 400, 3)
    corrected, linearized = (kf.solve(problem, times, scheme=scheme).stats for scheme in ("l1", "l1-linearized"))
    assert corrected.linear_iterations < 1.15 * linearized.linear_iterations


def test_a_separable_source_is_assembled_once():
    V, x = space(6, 6)
    problem = kf.Problem(V, 0.5, source=lambda t: ufl.sin(t) * x[0] + t * bump(x) / (1 + t))
    assert kf.solve(problem, TIMES).stats.vector_assemblies == 2


def test_a_sweep_compiles_once(tmp_path):
    V, x = space(4)

    def compiled(alpha, size):
        problem = kf.Problem(V, alpha, source=lambda t: size * t**alpha * x[0] + ufl.exp(size * t * x[0]))
        kf.solve(problem, TIMES, jit_options={"cache_dir": tmp_path})
        return len(list(tmp_path.rglob("*.so")))

    assert compiled(0.5, 2.0) == compiled(0.7, 3.5) > 0
    # FFCx lists a form's folder at each load, so they are spread over several.
    assert not list(tmp_path.glob("libffcx*"))
    assert len({each.parent for each in tmp_path.rglob("libffcx*.so")}) > 1


@pytest.mark.slow
def test_plain_numbers_in_any_coefficient_compile_once_and_keep_their_values(tmp_path):
    V, (x,) = space(4)

    def solved(k, number, **options):
        problem = kf.Problem(
            V,
            0.5,
            initial=number(k) * x * (1 - x),
            capacity=number(2 * k),
            diffusion=1 + x ** number(k),
            velocity=number(k / 9),
            reaction=lambda u, t: -number(k) * u**3,
            memory=kf.Memory(b2=lambda t, s: -number(k) * (1 + x) * ufl.exp(s - t)),
        )
        return kf.solve(problem, TIMES, probes=[0.5], **options).probes

    libraries = []
    for k in (0.7, 1.3):
        found = solved(k, float, jit_options={"cache_dir": tmp_path})
        np.testing.assert_allclose(found, solved(k, lambda value: fem.Constant(V.mesh, value)), rtol=1e-9)
        libraries.append(len(list(tmp_path.rglob("*.so"))))
    assert libraries[0] == libraries[1] > 0


def test_a_mesh_of_the_users_own_may_be_a_curved_surface():
    ring = 2 * np.pi * np.arange(200) / 200
    cells = np.column_stack([np.arange(200), np.roll(np.arange(200), -1)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    circle = mesh.create_mesh(MPI.COMM_SELF, cells, element, np.column_stack([np.cos(ring), np.sin(ring)]))
    x = ufl.SpatialCoordinate(circle)
    problem = kf.Problem(
        fem.functionspace(circle, ("Lagrange", 1)), 1, source=lambda t: ufl.exp(1e-20 * t * x[1]) * x[0]
    )
    assert largest(owned(kf.solve(problem, np.array([0, 1])).u)) == pytest.approx(0.5, rel=1e-3)


def solve_often(count):
    """How much memory the second part of `count` solves leaves behind, in MB."""
    V, _ = space(6)
    process = psutil.Process()
    for index in range(count):
        if index == count // 5:
            gc.collect()
            before = process.memory_info().rss
        problem = kf.Problem(V, 0.5, kirchhoff=affine, source=1)
        if index % 3:
            kf.solve(problem, [0, 0.5, 1])
        else:
            next(kf.steps(problem, np.array([0, 1])))  # a run that is abandoned
    gc.collect()
    return (process.memory_info().rss - before) / 1e6


@pytest.mark.sweep
def test_3000_solves_leak_nothing():
    """MPI has 2048 communicators to give out."""
    assert solve_often(3000) < 5


@pytest.mark.parallel
def test_a_lock_left_by_a_kill_during_compiling_is_released(tmp_path, caplog):
    V, _ = space(4)
    cache, problem = WORLD.bcast(tmp_path), kf.Problem(V, 1, source=1, bcs=[])
    options = {"jit_options": {"cache_dir": cache, "timeout": 1}}
    kf.solve(problem, np.array([0, 1]), **options)
    if WORLD.rank == 0:
        ready = next(cache.rglob("*.c.cached"))
        ready.unlink()
        os.utime(ready.with_suffix(""), (0, 0))
    assert kf.solve(problem, np.array([0, 1]), **options).u.x.array == pytest.approx(1)
    assert caplog.text.count("left unfinished") == (WORLD.rank == 0)
