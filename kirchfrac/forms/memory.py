"""The memory operator: sums of B(t, s_i, U_i, v) for the price of a few matrix products."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl

from kirchfrac.errors import InputError
from kirchfrac.forms.assembly import Assembler
from kirchfrac.forms.mixed_kernel import MixedKernel
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.grids import thinned
from kirchfrac.fractional.volterra import report_exact_sum
from kirchfrac.symbolic.separation import is_one, separated, switches_in_time
from kirchfrac.symbolic.symbols import Expr
from kirchfrac.symbolic.tape import Evaluator


class MemoryOperator:
    """B, for the times in `future`. Creating and applying it are collective.

    Each distinct factor c(t, s) of the coefficients gets one matrix. What is left, such as
    exp(-x (t - s)), is a `MixedKernel`, which is approximated only if `fast`.

    Attributes:
        compresses: Whether `kernels` show all that B does, so that the past may be merged.
    """

    def __init__(self, assembler: Assembler, coefficients: dict[str, Expr], future: Array, *, fast: bool) -> None:
        self._assembler = assembler
        products: dict[Expr, Expr] = {}
        others: dict[Expr, Expr] = {}
        for coefficient, integrand in _components(coefficients, assembler.trial, assembler.test):
            for time, space, mixed in separated(coefficient):
                group = products if is_one(mixed) else others
                group[time * mixed] = group.get(time * mixed, 0) + space * integrand
        self.is_zero = not (products or others)
        self._factors = Evaluator(list(products))
        self._matrices = [assembler.matrix(assembler.form(part * assembler.dx)) for part in products.values()]
        self._mixed = [MixedKernel(assembler, kernel, part) for kernel, part in others.items()]
        if not self.is_zero:
            self._check_finite(thinned(future, 64), " or ".join(f"memory.{name}" for name in coefficients))
        self.compresses = fast and self._prepare_compression([*products, *others], future)

    def _prepare_compression(self, kernels: list[Expr], future: Array) -> bool:
        if any(map(switches_in_time, kernels)):  # samples cannot show what a switch does between them
            report_exact_sum("it switches, jumps or kinks in t or s")
            return False
        if not all(kernel.separate(future) for kernel in self._mixed):
            report_exact_sum("its shape in x changes too much with t and s")
            return False
        return True

    def _check_finite(self, times: Array, names: str) -> None:
        if not (finite := np.isfinite(self.kernels(times, times)).all(axis=0)).all():
            raise InputError(
                f"{names} is singular or undefined at s = t = {times[~finite][0]:g}. The quadrature rule "
                "needs a kernel that is finite there: shift it, as in (t - s + 1e-3) ** -0.5."
            )

    def kernels(self, t: Array | float, s: Array) -> Array:
        """Scalar kernels, along a new first axis, that together show how B varies. Not collective."""
        values = self._factor_values(t, s)
        return np.concatenate([values, *(kernel.samples(t, s) for kernel in self._mixed)])

    def _factor_values(self, t: Array | float, s: Array) -> Array:
        values = np.empty((len(self._matrices), *np.broadcast(t, s).shape))
        for index, value in enumerate(self._factors(t, s)):
            values[index] = value
        return values

    def apply(self, t: float, nodes: Array, weights: Array, vectors: Array) -> Array:
        """The sum of weights[i] * B(t, nodes[i], vectors[i], v)."""
        sums = (self._factor_values(t, nodes) * weights) @ vectors
        parts = [
            *map(self._assembler.times, self._matrices, sums),
            *(kernel.apply(t, nodes, weights, vectors) for kernel in self._mixed),
        ]
        return sum(parts[1:], start=parts[0])


def memory_integrand(coefficients: dict[str, Expr], u: Expr, v: Expr) -> Expr:
    """B(t, s, u, v), before it is integrated over the domain."""
    return sum(coefficient * integrand for coefficient, integrand in _components(coefficients, u, v))


def _components(coefficients: dict[str, Expr], u: Expr, v: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Each scalar coefficient with the product of u and v that it multiplies."""
    grad_u, grad_v = ufl.grad(u), ufl.grad(v)
    if (b2 := coefficients.get("b2")) is not None:
        if b2.ufl_shape:
            for i, j in itertools.product(range(len(grad_v)), repeat=2):
                yield b2[i, j], grad_u[j] * grad_v[i]
        else:
            yield b2, ufl.dot(grad_u, grad_v)
    if (b1 := coefficients.get("b1")) is not None:
        for i in range(len(grad_v)):
            yield (b1[i] if b1.ufl_shape else b1), -u * grad_v[i]
    if (b0 := coefficients.get("b0")) is not None:
        yield b0, u * v
