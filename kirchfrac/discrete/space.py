"""The finite element space with its fields, its mass matrix and its norms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from kirchfrac.assembly.assembler import Assembler
from kirchfrac.assembly.fields import fields_of
from kirchfrac.discrete.operator import Operator
from kirchfrac.discrete.structure import Monomial
from kirchfrac.history.arrays import Array, Indices
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.symbolic.linearity import indices_of
from kirchfrac.symbolic.separation import is_one
from kirchfrac.symbolic.symbols import Expr

_ACCURACY_OF_SIZES = 1e-3


class Space:
    """Makes matrices that share one sparsity pattern, and measures vectors. Everything is collective.

    The size of a field is its root mean square over the domain.

    Args:
        is_floating: Whether there are no Dirichlet values, so that diffusion does not hold the mean of u.
        couples_cells: Whether the matrices need room for integrals over interior facets.
        names: Those of the fields, if the user has given any.

    Attributes:
        field_dofs: For each field, its places in a vector.
        field_of_dof: For each place in a vector, the index of its field.
        mass: The matrix of (u, v).
        plain_operators: The mass matrix, and `gradient` once it has been assembled.
    """

    def __init__(
        self,
        assembler: Assembler,
        *,
        is_floating: bool,
        couples_cells: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self.assembler = assembler
        self.is_floating = is_floating
        self.fields = fields_of(assembler.V, names)
        self.field_dofs: list[Indices | slice] = [slice(None)]
        if len(self.fields) > 1:
            self.field_dofs = [each.dofs for each in self.fields]
        self.field_of_dof = np.empty(assembler.size, dtype=np.intp)
        for index, dofs in enumerate(self.field_dofs):
            self.field_of_dof[dofs] = index
        self._value_sizes = [math.prod(each.function.ufl_shape) for each in self.fields]

        u, v = assembler.trial, assembler.test
        form = ufl.inner(u, v) * ufl.dx
        if couples_cells:
            form += fem.Constant(assembler.mesh, 0.0) * ufl.inner(u("+"), v("-")) * ufl.dS
        self._couples_cells = couples_cells
        self.mass = self._operator(form, lambda: assembler.matrix(assembler.form(form)))
        self.plain_operators = [self.mass]
        # With as many vectors as a row has entries, the stored products take less room than their matrices.
        # A span is accurate only in the norm, which would mix the units of several fields.
        if len(self.fields) == 1 and assembler.is_large:
            entries = self.mass.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
            assembler.span.limit = int(entries / self.mass.matrix.getSize()[0])

    @cached_property
    def gradient(self) -> Operator:
        """The matrix of (grad u, grad v)."""
        assembler = self.assembler
        operator = self.assemble(ufl.inner(ufl.grad(assembler.trial), ufl.grad(assembler.test)) * ufl.dx)
        operator.annihilates_constants = self.is_floating and assembler.is_scalar_lagrange
        self.plain_operators.append(operator)
        return operator

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix of zeros, which the assembler will destroy."""
        return self.assembler.keep(self.mass.matrix.duplicate())

    def assemble(self, form: ufl.Form) -> Operator:
        return self._operator(form, lambda: self.assembler.matrix(self.assembler.form(form), into=self.new_matrix()))

    def _operator(self, form: ufl.Form, assemble: Callable[[], PETSc.Mat]) -> Operator:
        """Take the matrix of a form from an earlier run, if one has left it, and otherwise `assemble` it."""
        assembler = self.assembler
        if assembler.kept is None:
            return Operator(assembler, assemble())
        variant = self._couples_cells, assembler.radial_power
        return Operator(assembler, assembler.keep(assembler.kept.matrix(form, variant, assemble)))

    def combine(self, terms: Sequence[tuple[float, Operator]], into: PETSc.Mat | None = None) -> Operator:
        """Add up multiples of operators."""
        if len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1]
        matrix = self.new_matrix() if into is None else into
        matrix.zeroEntries()
        for weight, operator in terms:
            matrix.axpy(weight, operator.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Operator(self.assembler, matrix)

    def known_operator(self, monomials: Sequence[Monomial]) -> Operator | None:
        """Return `mass` or `gradient`, if the monomials add up to one of them with the same quadrature error."""
        assembler = self.assembler
        if not assembler.is_scalar_lagrange:
            return None
        if not all(is_one(each.coefficient) and each.is_over_all_cells for each in monomials):
            return None
        directions = sorted((indices_of(each.trial)[1], indices_of(each.test)[1]) for each in monomials)
        if directions == [((), ())]:
            return self.mass if self._is_exact(monomials, 0) else None
        if directions == [((axis,), (axis,)) for axis in range(assembler.mesh.geometry.dim)]:
            return self.gradient if self._is_exact(monomials, 2) else None
        return None

    def _is_exact(self, monomials: Sequence[Monomial], derivatives: int) -> bool:
        """Tell whether their quadrature is UFL's own choice, or is exact as that is."""
        assembler = self.assembler
        needed = 2 * assembler.V.ufl_element().degree - derivatives + assembler.radial_power
        is_affine = assembler.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        rules = [each.measure.metadata() for each in monomials]
        return all(
            not rule or (is_affine and len(rule) == 1 and rule.get("quadrature_degree", -1) >= needed) for rule in rules
        )

    @cached_property
    def components(self) -> list[Indices]:
        """The places in a vector of each component of each field."""
        blocks = [(each.dofs, each.function.function_space.dofmap.index_map_bs) for each in self.fields]
        return [dofs[first::block] for dofs, block in blocks for first in range(block)]

    @cached_property
    def field_of_component(self) -> Indices:
        blocks = [each.function.function_space.dofmap.index_map_bs for each in self.fields]
        return np.repeat(np.arange(len(blocks)), blocks)

    def field_of(self, variable: Expr) -> int:
        """Return the index of the field of a component of the test or trial function."""
        if len(self.fields) == 1 or not indices_of(variable)[0]:
            return 0
        return int(np.searchsorted(np.cumsum(self._value_sizes), indices_of(variable)[0][0], side="right"))

    @cached_property
    def volume(self) -> float:
        assembler = self.assembler
        if assembler.is_scalar_lagrange:  # this spares a compilation
            return float(self.field_products(np.ones(assembler.size), self.mass)[0])
        return assembler.scalar(assembler.form(1 * ufl.dx(domain=assembler.mesh)))

    @cached_property
    def basis_integrals(self) -> Array:
        """The integral of each basis function of a scalar space."""
        return self.mass(np.ones(self.assembler.size))

    def field_products(self, u: Array, operator: Operator) -> Array:
        """Return the share of each field in u @ operator @ u."""
        product = operator(u)
        return global_sum(self.assembler.comm, [u[dofs] @ product[dofs] for dofs in self.field_dofs])

    def sizes(self, u: Array) -> Array:
        """Return the size of each field."""
        return np.sqrt(np.maximum(self.field_products(u, self.mass), 0.0) / self.volume)

    def sizes_of_rows(self, rows: Array) -> Array:
        """Return the sizes by row and field."""
        products = self.mass.products(rows, _ACCURACY_OF_SIZES)
        squares = [np.einsum("ij,ij->i", rows[:, dofs], products[:, dofs]) for dofs in self.field_dofs]
        return np.sqrt(np.maximum(global_sum(self.assembler.comm, squares), 0.0) / self.volume).T

    def norm(self, u: Array) -> float:
        """Return the norm of all of u in L2."""
        return math.sqrt(max(self.field_products(u, self.mass).sum(), 0.0))

    def gradient_squared(self, u: Array) -> float:
        """Return the integral of |grad u|^2."""
        return max(self.assembler.dot(u, self.gradient.cached_product(u)), 0.0)

    def peaks(self, u: Array) -> Array:
        """Return the largest absolute entry of each field."""
        peaks = np.array([np.abs(u[dofs]).max(initial=0) for dofs in self.field_dofs])
        self.assembler.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return peaks

    @cached_property
    def lumped_weights(self) -> Array:
        """The weight of each squared entry in a rough mean square of its field."""
        masses = self.mass.diagonal
        totals = global_sum(self.assembler.comm, [masses[dofs].sum() for dofs in self.field_dofs])
        return masses * (np.array(self._value_sizes) / totals)[self.field_of_dof]

    def largest_by_component(self, rows: Array) -> Array:
        """Return the largest size of each component among the rows, by the lumped mass."""
        weights = self.lumped_weights
        places: Sequence[Indices | slice] = self.components if len(self.components) > 1 else [slice(None)]
        squares = [np.einsum("ij,ij,j->i", rows[:, dofs], rows[:, dofs], weights[dofs]) for dofs in places]
        return np.sqrt(global_sum(self.assembler.comm, squares).max(axis=1))

    def rough_sizes(self, rows: Array) -> Array:
        """Return the size of each field by the lumped mass, as a root mean square over the rows too."""
        squares = np.einsum("ij,ij,j->j", rows, rows, self.lumped_weights)
        return np.sqrt(global_sum(self.assembler.comm, [squares[dofs].sum() for dofs in self.field_dofs]) / len(rows))
