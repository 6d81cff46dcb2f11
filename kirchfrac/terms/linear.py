"""Terms -A(t) u: flow, Robin walls, and reactions that are linear."""

import numpy as np
import ufl

from kirchfrac.forms.coupling import Coupling
from kirchfrac.forms.operators import Operators
from kirchfrac.forms.varying_matrix import VaryingMatrix, applied
from kirchfrac.fractional.arrays import Array
from kirchfrac.symbolic.symbols import Expr
from kirchfrac.terms.term import Stages


class LinearTerm:
    """A `Term`. With `is_definite`, its coefficient must not be negative."""

    is_linear = True

    def __init__(self, operators: Operators, matrix: VaryingMatrix, *, is_definite: bool = False) -> None:
        self._assembler, self._matrix, self._is_definite = operators.assembler, matrix, is_definite

    def force(self, stages: Stages) -> Array:
        return -applied(self._assembler, self._matrix.at(stages.times), stages.u)

    def couplings(self, stages: Stages, effort: int) -> list[Coupling]:
        if self._is_definite:
            self._matrix.check_sign(stages.times, may_vanish=True)
        return [
            Coupling(operator, -np.diag(factors), float(factors.mean()), self._is_definite)
            for operator, factors in self._matrix.at(stages.times)
        ]


def flow(operators: Operators, velocity: Expr) -> LinearTerm:
    """-(w . grad u, v)."""
    assembler = operators.assembler
    components = [(velocity[i], assembler.trial.dx(i) * assembler.test) for i in range(len(velocity))]
    return LinearTerm(
        operators, VaryingMatrix(assembler, "velocity", components, assembler.dx, operators.mass, is_symmetric=False)
    )


def wall(operators: Operators, name: str, coefficient: Expr, measure: ufl.Measure) -> LinearTerm:
    """-(coefficient u, v) over facets."""
    assembler = operators.assembler
    components = [(coefficient, assembler.trial * assembler.test)]
    return LinearTerm(operators, VaryingMatrix(assembler, name, components, measure, operators.mass), is_definite=True)


def linear_reaction(operators: Operators, slope: Expr) -> LinearTerm:
    """(slope u, v)."""
    assembler = operators.assembler
    components = [(-slope, assembler.trial * assembler.test)]
    return LinearTerm(operators, VaryingMatrix(assembler, "reaction", components, assembler.dx, operators.mass))
