"""The right side of the equation, assembled no more often than it changes."""

import logging
import subprocess
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from kirchfrac.assembly.assembler import Assembler
from kirchfrac.assembly.probes import Probes
from kirchfrac.assembly.vectorised import NotVectorisable, VectorisedLoad
from kirchfrac.discrete.data_watch import DataWatch, arrays_in
from kirchfrac.discrete.structure import Monomial, as_form, group_by_measure, separate_time
from kirchfrac.history.arrays import Array, add_product
from kirchfrac.model.sources import PointSource
from kirchfrac.symbolic.roots import with_safe_roots
from kirchfrac.symbolic.separation import scalarised
from kirchfrac.symbolic.symbols import Expr, Time, set_time, terminals
from kirchfrac.symbolic.tape import Evaluator

logger = logging.getLogger(__name__)


class Load:
    """The vector of a sum of monomials in the test function, and of sources at `points`. Everything is collective.

    A part a(t) g(x) costs one assembly of g, and another whenever a Function or Constant in g has been changed.
    The other parts are assembled at each call.

    Attributes:
        depends_on_time: Whether any part holds t.
    """

    def __init__(self, assembler: Assembler, monomials: Sequence[Monomial], points: Sequence[PointSource] = ()) -> None:
        self._assembler = assembler
        formulas = [*(each.coefficient for each in monomials), *(each.strength for each in points)]
        self.depends_on_time = any(terminals(formula, Time) for formula in formulas)
        self._unseparated: list[Callable[[Array], Array]] = []
        factors: list[Expr] = []
        groups: list[list[Monomial]] = []
        for same_measure in group_by_measure(monomials):
            by_factor, mixed = separate_time(same_measure)
            factors += by_factor
            groups += by_factor.values()
            if mixed:
                self._unseparated.append(_assemble_each_time(assembler, mixed))
        self._factors = Evaluator(factors)
        self._forms = [assembler.form(as_form(group)) for group in groups]
        if points:
            wells = Probes(assembler.mesh, np.array([each.point for each in points]), name="PointSource")
            strengths = Evaluator([scalarised(each.strength) for each in points])
            self._unseparated.append(
                lambda times: np.array([wells.load(each, assembler.V) for each in strengths.by_time(times)])
            )
        data = arrays_in(each.coefficient for group in groups for each in group)
        self._watch = DataWatch(assembler.comm, [("the load", data)])
        self._assemble_space_factors()

    def _assemble_space_factors(self) -> None:
        vectors = [self._assembler.vector(form) for form in self._forms]
        self._vectors = np.array(vectors).reshape(len(vectors), self._assembler.size)

    def __call__(self, t: float) -> Array:
        return self.by_time(np.array([t]))[0]

    def by_time(self, times: Array) -> Array:
        """Return the vector at each of the `times` as a row."""
        if self._watch.changes():
            self._assemble_space_factors()
        if not self._unseparated:
            return np.dot(self._factors.by_time(times), self._vectors)
        rows = np.ascontiguousarray(self._unseparated[0](times))
        for part in self._unseparated[1:]:
            rows += part(times)
        if len(self._vectors):
            add_product(rows, self._factors.by_time(times), self._vectors)
        return rows


def scalar_load(
    assembler: Assembler, integrals: Sequence[tuple[Expr, ufl.Measure]], points: Sequence[PointSource] = ()
) -> Load:
    """Return the load of the sum of (f, v) on a scalar space, for pairs of f and its measure. Collective."""
    return Load(assembler, [Monomial(f, assembler.test, measure) for f, measure in integrals], points)


def vectorised(
    assembler: Assembler, monomials: Sequence[Monomial], u: fem.Function | None = None
) -> VectorisedLoad | None:
    """Compile monomials in x, t and `u` as the vectorised loop, or return None if that does not apply. Collective."""
    rule = monomials[0].measure.metadata()
    if not (assembler.is_scalar_lagrange and list(rule) == ["quadrature_degree"]):
        return None
    for each in monomials:
        if not (each.is_over_all_cells and each.test == assembler.test and each.measure.metadata() == rule):
            return None
    formula = with_safe_roots(sum(each.coefficient for each in monomials), {u}) * assembler.weight
    try:
        return VectorisedLoad(assembler, formula, rule["quadrature_degree"], u)
    except (NotVectorisable, subprocess.CalledProcessError, OSError) as reason:
        logger.info("The %s is assembled cell by cell: %r", "source" if u is None else "reaction", reason)
        return None


def _assemble_each_time(assembler: Assembler, monomials: list[Monomial]) -> Callable[[Array], Array]:
    """Compile monomials that share a measure, into a function that gives their vector at each of some times."""
    loop = vectorised(assembler, monomials)
    if loop:
        return loop
    form = assembler.form(as_form(monomials))
    symbols = [symbol for each in monomials for symbol in terminals(each.coefficient, Time)]

    def assemble(times: Array) -> Array:
        rows = np.empty((len(times), assembler.size))
        for row, t in zip(rows, times.tolist(), strict=True):
            set_time(symbols, t)
            row[:] = assembler.vector(form)
        return rows

    return assemble
