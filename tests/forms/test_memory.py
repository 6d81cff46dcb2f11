"""Compressed memory kernels against the exact sum."""

import logging

import numpy as np
import pytest
import ufl
from cases import distance, space, stirred

import kirchfrac as kf
from kirchfrac.fractional.volterra import VolterraSum

SMOOTH = {
    "rational": lambda x, t, s: -1 / (1 + t - s),
    "oscillating": lambda x, t, s: ufl.cos(30 * (t - s) * (1 + s)),
    "nearly singular": lambda x, t, s: -0.1 / ufl.sqrt(t - s + 1e-3),
    "undefined for s > t": lambda x, t, s: -ufl.sqrt(t - s),
    "delay": lambda x, t, s: -ufl.exp(-(((t - s - 0.5) / 0.02) ** 2)),
    "mixed": lambda x, t, s: -ufl.exp(-x[0] * (t - s)),
    "mixed by region": lambda x, t, s: -ufl.exp(ufl.conditional(ufl.lt(x[0], 0.2), 9, x[1]) * (s - t)),
    "travelling": lambda x, t, s: -ufl.exp(-10 * (x[0] - t + s) ** 2),
}
ROUGH = {
    "jump in s": lambda x, t, s: ufl.conditional(ufl.lt(s, 0.4), -1, -ufl.exp(s - t)),
    "moving window": lambda x, t, s: ufl.conditional(ufl.lt(t - s, 0.3), -1, 0),
    "moving front": lambda x, t, s: ufl.conditional(ufl.lt(x[0], s), -1, 0),
    "narrow and travelling": lambda x, t, s: -ufl.exp(-200 * ((x[0] - t) ** 2 + (x[1] - s) ** 2)),
    "kink": lambda x, t, s: -abs(t - s - 0.2),
}


def both_ways(kernel, N):
    V, x = space(5, 5)
    problem = stirred(V, x, memory=kf.Memory(b2=lambda t, s: kernel(x, t, s)))
    return [kf.solve(problem, kf.graded_times(1.0, N, 1.5), history=history) for history in ("fast", "direct")]


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_kernels_compress_without_loss(name, caplog):
    fast, direct = both_ways(SMOOTH[name], 120)
    assert distance(fast.u, direct.u) < 1e-9
    assert "exact sum" not in caplog.text


@pytest.mark.parametrize("name", ROUGH)
def test_rough_kernels_fall_back_with_a_message(name, caplog):
    with caplog.at_level(logging.WARNING):
        fast, direct = both_ways(ROUGH[name], 60)
    assert distance(fast.u, direct.u) < 1e-9
    assert caplog.text.count("Falling back to the exact sum") == 1


@pytest.mark.parallel
def test_a_kernel_mixed_in_x_needs_no_assembly_in_the_steps():
    fast, direct = both_ways(SMOOTH["mixed"], 30)
    assert distance(fast.u, direct.u) < 1e-9
    assert fast.stats.vector_assemblies <= 30 + 2 < 30 * 29 / 2 < direct.stats.vector_assemblies
    assert fast.stats.matrix_assemblies <= 12


def summed(kernel, times, future):
    """The largest error of the merged rule for u = cos(5 s), and the vectors that it ends with."""

    def kernels(t, s):
        assert np.all(s <= t)
        return kernel(t, s)[None]

    merged, exact, error = VolterraSum(1, kernels, future), VolterraSum(1, None, future), 0.0
    for n, t in enumerate(times):
        if n:
            a, b = ((kernel(t, nodes) * weights) @ rows for nodes, weights, rows in (merged.rule(t), exact.rule(t)))
            error = max(error, abs(a - b)[0])
        for rule in (merged, exact):
            rule.append(t, np.cos([5 * t]))
    return error, merged.stored_vectors


def test_storage_is_bounded_over_a_long_run():
    times = np.linspace(0, 20, 8001)[1:]
    error, stored = summed(lambda t, s: 1 / (1 + t - s), times, times)
    assert error < 1e-10 and stored < 50


def test_a_kernel_of_full_rank_ends_in_the_exact_sum(caplog):
    times = np.linspace(0, 1, 701)[1:]
    error, stored = summed(lambda t, s: np.cos(3000 * t * s), times, times)
    assert error < 1e-10 and stored > 500
    assert "exact sum" in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_a_pulse_on_any_one_step_of_a_long_grid_is_compressed_exactly(seed):
    rng, times = np.random.default_rng(seed), kf.graded_times(1.0, 2000, 2)[1:]
    at, height, wiggle = rng.choice(times[100:]), 10 ** rng.uniform(-6, 1), rng.choice([0, 20])

    def kernel(t, s):
        return np.exp(s - t) + height * np.exp(-(((t - at) / 1e-5) ** 2)) * np.cos(wiggle * s)

    error, stored = summed(kernel, times, times)
    assert error < 1e-10 and stored < 50


def test_a_feature_at_a_time_that_was_not_foreseen_is_caught():
    times = np.linspace(0, 1, 201)[1:]
    with pytest.raises(kf.SolveError, match="history='direct'"):
        summed(lambda t, s: 1 + np.exp(-(((t - 0.9) / 1e-7) ** 2)) * np.sin(20 * s), times, np.array([1.0]))
