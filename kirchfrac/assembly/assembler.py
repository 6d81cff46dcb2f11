"""Compiling and assembling forms on one space, and owning the PETSc objects that result."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from kirchfrac.assembly.form_cache import compiled, with_cache_folder
from kirchfrac.assembly.kept_matrices import KeptMatrices
from kirchfrac.assembly.span import Span
from kirchfrac.assembly.subspaces import collapsed
from kirchfrac.history.arrays import Array
from kirchfrac.model.coordinates import radial_weight
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.runtime.stats import Stats, timed
from kirchfrac.symbolic.compilable import check_compilable, with_floats, with_numbers_lifted, with_products
from kirchfrac.symbolic.size import room_to_recurse, shallow
from kirchfrac.symbolic.symbols import Expr

_FEWEST_ENTRIES_IF_LARGE = 200_000  # in the matrices of all the cells of a rank


class Assembler(ExitStack):
    """Compiles and assembles forms on the space `V`.

    Every method is collective. Leaving it as a context destroys the PETSc objects that it keeps.

    Attributes:
        size: The number of degrees of freedom that this rank owns, which is the length of every vector.
        size_with_ghosts: The same with those that other ranks own, but its cells hold.
        cells: The number of cells that this rank owns.
        is_scalar_lagrange: Whether the space is scalar, continuous and of the Lagrange family.
        weight: The weight of radial coordinates, which `form` puts into every integral.
        dx: The measure for the data, with the quadrature rule of `degree`, `points` and `weights`.
        midpoint: That of the reference cell, as a row.
        scratch: A PETSc vector that anyone may overwrite.
        is_large: Whether the matrices are so large that reading them costs more than a call of PETSc does.
        span: The vectors of which the solution is known to be made.
        kept: The matrices that this run shares with others, if there are any.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        quadrature_degree: int | None = None,
        *,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        radial_power: int = 0,
    ) -> None:
        super().__init__()
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.size: int = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self.cells: int = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        self.trial, self.test = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.is_scalar_lagrange = is_scalar_lagrange(V)
        self.radial_power, self.weight = radial_power, radial_weight(V.mesh, radial_power)
        self.degree = int(quadrature_degree or 2 * V.ufl_element().degree + 2 + radial_power)
        self.dx = ufl.dx(domain=self.mesh, degree=self.degree)
        self.points, self.weights = basix.make_quadrature(self.mesh.basix_cell(), self.degree)
        self.midpoint = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self.stats = Stats()
        cell_entries = V.element.space_dimension**2 * self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        self.is_large: bool = cell_entries > _FEWEST_ENTRIES_IF_LARGE * self.comm.size
        self.span = Span(self.comm, self.size)
        self.kept: KeptMatrices | None = None
        self.jit_options = jit_options
        self._form_compiler_options = form_compiler_options or {}
        # PETSc objects that Python dropped wait for this, and hold on to the mesh's communicator until then.
        self.callback(PETSc.garbage_cleanup, self.comm)
        self._ghosted = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self.size_with_ghosts = len(self._ghosted.array)
        sizes = (self.size, V.dofmap.index_map.size_global * V.dofmap.index_map_bs)
        self._x, self.scratch = (self.keep(PETSc.Vec().createMPI(sizes, comm=self.comm)) for _ in range(2))

    @cached_property
    def random_vector(self) -> Array:
        """Seeded numbers between 0 and 1, with which to probe a matrix."""
        return np.random.default_rng(self.comm.rank).random(self.size)

    def keep[Object: Any](self, petsc_object: Object) -> Object:
        self.callback(petsc_object.destroy)
        return petsc_object

    def _compile(self, compiler: Any, formulas: list[Expr], *arguments: Any, **options: Any) -> Any:
        with timed(self.stats, "compile"), room_to_recurse():
            options["form_compiler_options"] = dict(self._form_compiler_options)
            options["jit_options"] = with_cache_folder(self.jit_options, formulas)
            return compiled(self.comm, lambda: compiler(*arguments, **options))

    def _compilable(self, expr: Expr) -> Expr:
        check_compilable(expr)
        with room_to_recurse():
            return shallow(with_numbers_lifted(with_products(with_floats(expr)), self.mesh))

    def form(self, form: ufl.Form) -> fem.Form:
        form = map_integrands(lambda each: self._compilable(each * self.weight), form)
        return self._compile(fem.form, [each.integrand() for each in form.integrals()], form)

    def expression(self, expr: Expr, points: Array) -> fem.Expression:
        expr = self._compilable(expr)
        with room_to_recurse():
            has_mesh = ufl.domain.extract_domains(expand_derivatives(expr))
        if not has_mesh:  # DOLFINx evaluates nothing without one, and a product with zero would lose it again
            expr = expr + fem.Constant(self.mesh, np.zeros(expr.ufl_shape))
        return self._compile(fem.Expression, [expr], expr, points, comm=self.comm)

    def tabulate(self, expr: Expr, points: Array) -> Array:
        """Evaluate an expression, by owned cell and reference point."""
        return self.evaluate(self.expression(expr, points))

    def evaluate(self, compiled: fem.Expression) -> Array:
        """Do as `tabulate` does for an expression that has been compiled. Not collective."""
        return compiled.eval(self.mesh, self.own_cells)

    @property
    def own_cells(self) -> NDArray[np.int32]:
        return np.arange(self.cells, dtype=np.int32)

    def at_quadrature_points(self, vector: Expr) -> Array:
        """Evaluate a vector with a row for each point of the data's rule, in each owned cell."""
        return self.tabulate(vector, self.points).reshape(-1, len(vector))

    def interpolate(self, expr: Expr) -> Array:
        """Return the values at the degrees of freedom, ghosts included."""
        function = fem.Function(self.V)
        function.interpolate(self.expression(expr, self.V.element.interpolation_points))
        function.x.scatter_forward()
        return function.x.array.copy()

    def gradient(self, expr: Expr) -> Expr:
        """Take the gradient, also of an expression that has lost its mesh."""
        return ufl.grad(expr) if ufl.domain.extract_domains(expr) else ufl.zero(self.mesh.geometry.dim)

    def squared_norm(self, expr: Expr) -> fem.Form:
        """Compile the integral of |expr|^2, with a finer rule than the data's."""
        integrand = expand_derivatives(ufl.inner(expr, expr))
        if isinstance(integrand, ufl.classes.Zero):  # UFL would drop the integral, and the mesh with it
            integrand = fem.Constant(self.mesh, 0.0)
        return self.form(integrand * self.dx(degree=self.degree + 2))

    def scalar(self, form: fem.Form) -> float:
        return float(global_sum(self.comm, fem.assemble_scalar(form)))

    def vector(self, form: fem.Form) -> Array:
        rows = np.zeros((1, self.size_with_ghosts))
        fem.assemble_vector(rows[0], form)
        return self.finish_vectors(rows)[0]

    def finish_vectors(self, rows: Array) -> Array:
        """Send the ghost entries of each row, to which this rank's cells have added, to their owners."""
        self.stats.vector_assemblies += len(rows)
        for row in rows if self.comm.size > 1 else ():
            self._ghosted.array[:] = row
            self._ghosted.scatter_reverse(la.InsertMode.add)
            row[:] = self._ghosted.array
        return rows[:, : self.size]

    def matrix(self, form: fem.Form, into: PETSc.Mat | None = None) -> PETSc.Mat:
        self.stats.matrix_assemblies += 1
        if into is None:
            matrix = self.keep(fem_petsc.assemble_matrix(form))
        else:
            into.zeroEntries()
            matrix = fem_petsc.assemble_matrix(into, form)
        matrix.assemble()
        return matrix

    def call(self, operation: Any, x: Array, out: Array | None = None) -> Array:
        """Run a PETSc `operation(x, y)` and return y, without copying either."""
        y = np.empty(self.size) if out is None else out
        self._x.placeArray(x)
        self.scratch.placeArray(y)
        try:
            operation(self._x, self.scratch)
        finally:
            self._x.resetArray()
            self.scratch.resetArray()
        return y

    def block_product(self, matrix: PETSc.Mat, rows: Array, out: Array) -> None:
        """Write the product of the matrix with each row to `out`. The matrix is read once for several rows."""
        sizes = self.scratch.getSizes(), (PETSc.DECIDE, len(rows))
        block, product = (
            PETSc.Mat().createDense(sizes, array=each.reshape(-1), comm=self.comm)
            for each in (np.require(rows, requirements=["C", "W"]), out)
        )
        try:
            block.assemble()
            product.assemble()
            matrix.matMult(block, product)
        finally:
            product.destroy()
            block.destroy()

    def times(self, matrix: PETSc.Mat, x: Array) -> Array:
        return self.call(matrix.mult, x)

    def diagonal(self, matrix: PETSc.Mat) -> Array:
        return matrix.getDiagonal(self.scratch).array.copy()

    def dot(self, x: Array, y: Array) -> float:
        return float(global_sum(self.comm, x @ y))


def is_scalar_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or element.reference_value_shape:
        return False
    return element.element_family == basix.ElementFamily.P and not element.discontinuous


def dof_points(V: fem.FunctionSpace) -> Array:
    """Return where the degrees of freedom lie, with a row for each entry of a Function. Collective.

    Bernstein's polynomials get the points of the plain ones, and other elements without points get zeros.
    """
    numbering, block, element = V.dofmap.index_map, V.dofmap.index_map_bs, V.ufl_element()
    points = np.zeros((numbering.size_local + numbering.num_ghosts, 3))
    if element.is_mixed:
        for space, dofs in (collapsed(V.sub(index)) for index in range(V.num_sub_spaces)):
            points[dofs] = dof_points(space)
    elif V.element.interpolation_ident:
        points = V.tabulate_dof_coordinates()
    elif element.element_family == basix.ElementFamily.P and not element.discontinuous:
        plain = fem.functionspace(V.mesh, ("Lagrange", element.degree))
        points[V.dofmap.list] = plain.tabulate_dof_coordinates()[plain.dofmap.list]
    return np.repeat(points, block, axis=0) if block > 1 else points


def set_values(function: fem.Function, values: Array) -> fem.Function:
    """Set the owned values and update the ghosts. Collective."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function
