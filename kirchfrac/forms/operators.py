"""The matrices that every step is made of."""

import numpy as np
import ufl
from petsc4py import PETSc

from kirchfrac.errors import InputError
from kirchfrac.forms.assembly import Assembler
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.parallel import global_sum, together
from kirchfrac.symbolic.symbols import Expr


class Operators:
    """(u, v), (a grad u, grad v) and (grad u, grad v), without boundary conditions. All is collective.

    Attributes:
        is_floating: Whether there are no Dirichlet values, so that only the mass holds the mean of u.
    """

    def __init__(self, assembler: Assembler, diffusion: Expr | None, *, is_floating: bool) -> None:
        self.assembler, self.is_floating = assembler, is_floating
        u, v = assembler.trial, assembler.test
        self.mass = assembler.matrix(assembler.form(u * v * ufl.dx))
        self.gradient = assembler.matrix(assembler.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx))
        self.diffusion = 1 if diffusion is None else diffusion
        self.stiffness = self.gradient
        if diffusion is not None:
            _check_positive_definite(assembler, diffusion)
            form = assembler.form(ufl.dot(diffusion * ufl.grad(u), ufl.grad(v)) * assembler.dx)
            self.stiffness = assembler.matrix(form)
        self._last: dict[int, tuple[Array, Array]] = {}

    def product(self, matrix: PETSc.Mat, u: Array) -> Array:
        """stiffness @ u or gradient @ u. The last is remembered, so neither `u` nor the result may be changed."""
        last = self._last.get(id(matrix))
        if last is None or last[0] is not u:
            last = self._last[id(matrix)] = u, self.assembler.times(matrix, self._varying(u))
        return last[1]

    def products(self, matrix: PETSc.Mat, rows: Array) -> Array:
        """stiffness or gradient times each row."""
        return self.assembler.products(matrix, self._varying(rows))

    def _varying(self, u: Array) -> Array:
        """Both matrices ignore the mean, but not in round-off, which long steps would turn into a drift."""
        if not self.is_floating:
            return u
        return u - global_sum(self.assembler.comm, u.sum(axis=-1, keepdims=True)) / self.mass.getSize()[0]

    def gradient_squared(self, u: Array) -> float:
        return max(self.assembler.dot(u, self.product(self.gradient, u)), 0.0)

    def norm(self, u: Array) -> float:
        """In L2."""
        return max(self.assembler.dot(u, self.assembler.times(self.mass, u)), 0.0) ** 0.5


def _check_positive_definite(assembler: Assembler, diffusion: Expr) -> None:
    values = assembler.tabulate(diffusion, assembler.points)
    with together(assembler.comm):
        if not np.isfinite(values).all():
            raise InputError("diffusion is not finite everywhere in the domain. Check its formula.")
        if diffusion.ufl_shape:
            if np.abs(values - values.swapaxes(-1, -2)).max(initial=0) > 1e-12 * np.abs(values).max(initial=0):
                raise InputError("diffusion must be a symmetric matrix. Make a[i][j] equal to a[j][i].")
            values = np.linalg.eigvalsh(values)
        if (least := values.min(initial=np.inf)) <= 0:
            mend = "Check its sign." if least < 0 else "Where nothing should diffuse, give it a small value."
            raise InputError(f"diffusion must be positive (definite), but reaches {least:g}. {mend}")
