"""Inverse Laplace transforms, good to about 1e-12, as truth that owes nothing to time stepping."""

import numpy as np


def talbot(transform, times, poles=()):
    """For a transform that is analytic off the negative axis, but for simple `poles` and their conjugates.

    The contour is Weideman's. The poles are taken out first, so it need not enclose them.
    """
    poles = np.asarray(poles, dtype=complex)
    circle = np.exp(2j * np.pi * np.arange(32) / 32)
    radii = [np.abs(np.append(np.delete(poles, i) - pole, pole.imag)).min() / 4 for i, pole in enumerate(poles)]
    residues = [np.mean(transform(pole + r * circle) * r * circle) for pole, r in zip(poles, radii, strict=True)]
    angles, t = np.pi * (np.arange(14) + 0.5) / 14, np.maximum(times, 1e-250)[:, None]
    z = 28 * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    dz = 28 * (0.5017 * (1 / np.tan(0.6407 * angles) - 0.6407 * angles / np.sin(0.6407 * angles) ** 2) + 0.2645j)
    with np.errstate(all="ignore"):
        s = z / t
        values = np.nan_to_num(transform(s))
    waves = np.zeros(len(t))
    for pole, residue in zip(poles, residues, strict=True):
        values = values - residue / (s - pole) - residue.conjugate() / (s - pole.conjugate())
        waves += 2 * (residue * np.exp(pole * t[:, 0])).real
    return (np.exp(z) * values / t * dz).imag.sum(axis=1) / 14 + waves


def bromwich(transform, times, T, highest):
    """For a transform of a bounded or slowly growing function that is negligible beyond the frequency `highest`."""
    period = 8 * T
    s = 34 / period + 2j * np.pi * np.arange(int(highest * period / (2 * np.pi)) + 1) / period
    values = transform(s)
    values[..., 0] /= 2
    parts = np.array_split(times, 1 + len(times) * len(s) // 10**6)
    return np.concatenate([(np.exp(np.outer(part, s)) @ values.T).real for part in parts]) * 2 / period


def complex_roots(function, scale):
    """Those above the real axis, by Newton's method from many starts."""
    s = (
        scale * np.geomspace(1e-4, 1e4, 400)[:, None] * np.exp(1j * np.append(np.linspace(1.2, 3.0, 12), [1.58, 1.6]))
    ).ravel()
    with np.errstate(all="ignore"):
        for _ in range(80):
            step = function(s) * 2e-6 * s / (function(s * (1 + 1e-6)) - function(s * (1 - 1e-6)))
            s = s - step
    roots = []
    for root in s[(np.abs(step) < 1e-12 * np.abs(s)) & (s.imag > 0.05 * np.abs(s) + 1e-9 * scale)]:
        roots += [root] * all(abs(root - other) > 1e-6 * abs(root) for other in roots)
    return roots
