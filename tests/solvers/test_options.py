"""petsc_options take effect, or the user is told."""

import numpy as np
import pytest
from cases import distance, space, stirred

import kirchfrac as kf

PROBLEM, TIMES = stirred(*space(8, 8)), kf.graded_times(1, 5, 2)


@pytest.mark.parallel
@pytest.mark.parametrize("key", ["ksp_typ", "pc_tpye", "kirchfrac_ksp_type", "snes_max_its"])
def test_a_misspelt_option_warns_once(key):
    with pytest.warns(kf.KirchfracWarning, match=f"never read '{key}' in") as caught:
        kf.solve(PROBLEM, TIMES, petsc_options={key: "cg", "ksp_type": "cg", "pc_type": "jacobi", "snes_max_it": 20})
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_misspelt_option_of_ksp_warns_before_the_first_step():
    with pytest.warns(kf.KirchfracWarning, match="ksp_rtoll"):
        next(kf.steps(PROBLEM, TIMES, petsc_options={"ksp_rtoll": 1e-5}))


def test_snes_view_prints(capfd):
    kf.solve(PROBLEM, TIMES, petsc_options={"snes_view": None})
    assert "SNES Object" in capfd.readouterr().out


def test_a_nonzero_guess_starts_from_numbers():
    for _ in range(50):
        np.full(81, np.nan)  # freed memory, which np.empty would hand out again
    found = kf.solve(PROBLEM, TIMES, petsc_options={"ksp_initial_guess_nonzero": True})
    assert distance(found.u, kf.solve(PROBLEM, TIMES).u) < 1e-9
