"""The memory term of a known solution s^p g(x), as a UFL expression in x and t."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from scipy.integrate import quad
from scipy.special import roots_jacobi

from kirchfrac.errors import InputError
from kirchfrac.forms.assembly import Assembler
from kirchfrac.forms.kernel_samples import KernelFormulas
from kirchfrac.forms.mixed_kernel import MixedKernel
from kirchfrac.fractional.arrays import Array
from kirchfrac.symbolic.separation import is_one, separated, switches_in_time
from kirchfrac.symbolic.symbols import Expr, Time, TimeFunction, terminals
from kirchfrac.symbolic.tape import Evaluator

_ACCURACY = 1e-12


def memory_integral(assembler: Assembler, coefficients: dict[str, Expr], power: float, g: Expr, T: float) -> Expr:
    """int_0^t b(x, t, s) s^power g ds, for t up to T. Collective."""
    products: dict[Expr, Expr] = {}
    total = ufl.zero()
    for name, coefficient in coefficients.items():
        for index in np.ndindex(coefficient.ufl_shape):
            mask = np.zeros(coefficient.ufl_shape)
            mask[index] = 1
            unit = ufl.as_tensor(mask.tolist()) if index else 1
            for time, space, mixed in separated(coefficient[index]):
                if is_one(mixed):
                    products[time] = products.get(time, 0) + _operator(name, space * unit, g, assembler)
                else:
                    kernel = _integrated_by_rule(assembler, time * mixed, power, T)
                    total += _operator(name, kernel * space * unit, g, assembler)
    for time, space in products.items():
        total += TimeFunction(assembler.mesh, _integral(time, power)) * space
    return total


def _operator(name: str, coefficient: Expr, g: Expr, assembler: Assembler) -> Expr:
    if name == "b2":
        return -divergence(coefficient * assembler.gradient(g))
    if name == "b1":
        flux = coefficient * g
        return divergence(flux if flux.ufl_shape else ufl.as_vector([flux]))
    return coefficient * g


def divergence(flux: Expr) -> Expr:
    """Also for an expression that has lost its mesh."""
    return ufl.div(flux) if ufl.domain.extract_domains(flux) else ufl.zero()


@functools.cache
def _rule(count: int, power: float) -> tuple[Array, Array]:
    """Gauss's for the weight s^power on (0, 1)."""
    nodes, weights = roots_jacobi(count, 0, power)
    return (nodes + 1) / 2, weights / 2 ** (power + 1)


def _integral(kernel: Expr, power: float) -> Callable[[float], float]:
    evaluate, is_smooth = Evaluator([kernel]), not switches_in_time(kernel)
    (few, few_weights), (many, many_weights) = _rule(12, power), _rule(20, power)
    nodes = np.concatenate([few, many])
    weights = np.array([np.pad(few_weights, (0, len(many))), np.pad(many_weights, (len(few), 0))])

    def integral(t: float) -> float:
        rough, fine = weights @ (values := evaluate(t, t * nodes)[0] + 0 * nodes)
        if not is_smooth or abs(rough - fine) > _ACCURACY * abs(fine):
            noise = 1e-14 * np.abs(values).max()
            fine = quad(lambda s: s**power * evaluate(t, t * s)[0], 0, 1, epsabs=noise, epsrel=1e-12, limit=500)[0]
        return fine * t ** (power + 1)

    return integral


def _integrated_by_rule(assembler: Assembler, kernel: Expr, power: float, T: float) -> Expr:
    formulas = KernelFormulas([kernel], Time(assembler.mesh, "lag"), T)
    samples = MixedKernel(assembler, formulas, assembler.trial * assembler.test, is_symmetric=True).samples
    for count in (8, 12, 20, 32, 48):
        (nodes, weights), (more_nodes, more_weights) = _rule(count, power), _rule(2 * count, power)
        rough, fine = samples(T, T * nodes) @ weights, samples(T, T * more_nodes) @ more_weights
        if not switches_in_time(kernel) and np.abs(rough - fine).max() <= _ACCURACY * np.abs(fine).max():
            break
    else:
        raise InputError(f"memory is too rough in s to derive a source up to T = {T:g}. Smooth it, or lower T.")

    def scale(t: float) -> float:
        if t > T * (1 + 1e-12):
            raise InputError(f"The source was derived for times up to T = {T:g}. Give Manufactured a larger T.")
        return t ** (power + 1)

    t = Time(assembler.mesh, "t")
    past = [symbol for symbol in terminals(kernel, Time) if symbol.name == "s"]
    values = (ufl.replace(kernel, dict.fromkeys(past, node * t)) for node in nodes.tolist())
    return TimeFunction(assembler.mesh, scale) * sum(
        w * value for w, value in zip(weights.tolist(), values, strict=True)
    )
