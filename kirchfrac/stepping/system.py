"""A problem discretised in space: all that the steps need, whatever the scheme."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem

from kirchfrac.errors import InputError, SolveError
from kirchfrac.forms.assembly import Assembler
from kirchfrac.forms.boundary import Boundary, exterior_facets
from kirchfrac.forms.load import Load
from kirchfrac.forms.memory import MemoryOperator
from kirchfrac.forms.operators import Operators
from kirchfrac.forms.resolution import warn_if_unresolved
from kirchfrac.forms.signals import Signals
from kirchfrac.fractional.arrays import Array
from kirchfrac.fractional.orders.powers import as_order
from kirchfrac.model.conditions import Dirichlet, Flux
from kirchfrac.model.problem import Problem, coefficient, expressions
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.solvers.galerkin import GalerkinSolver
from kirchfrac.solvers.initial import initial_rates, initial_values
from kirchfrac.solvers.linear import LinearSolver
from kirchfrac.solvers.options import SolverOptions
from kirchfrac.stepping.persistence import Persistence
from kirchfrac.symbolic.symbols import Expr, Time, terminals

_SURVEYED = np.sort(np.arange(1, 6) * (math.sqrt(5) - 1) / 2 % 1)  # fractions of T, in step with no period


class System:
    """For steps on the grid `times`, or any steps up to that time. All is collective.

    Sizes are root mean squares over the domain.

    Attributes:
        grid: The times, if they are known.
        is_fast: Whether the past may be compressed.
    """

    def __init__(
        self, problem: Problem, assembler: Assembler, options: SolverOptions, times: Array | float, *, fast: bool
    ) -> None:
        self._data = data = expressions(problem)
        self.grid = times if isinstance(times, np.ndarray) else None
        future = (np.linspace(0, times, 2049) if self.grid is None else self.grid)[1:]
        self.problem, self.assembler, self.T, self.is_fast = problem, assembler, float(future[-1]), fast
        self.order = as_order(problem.alpha)
        self.boundary = Boundary(assembler, data.bcs)
        self.operators = Operators(assembler, data.diffusion, is_floating=self.boundary.is_floating)
        self.linear = LinearSolver(self.operators, self.boundary.fixed, options)
        self.galerkin = GalerkinSolver(problem, self.linear)
        self.load = Load(assembler, [(data.source, assembler.dx), *self.boundary.fluxes])
        warn_if_unresolved(assembler, data.source, self.T * _SURVEYED)
        memory = MemoryOperator(self.operators, data.memory, future, fast=fast)
        self.memory = None if memory.is_zero else memory
        self.initial = initial_values(data.initial, self.linear, self.boundary, self.T * _SURVEYED)
        is_wave = self.order.leading > 1
        self.initial_rate = initial_rates(data.initial_rate, self.linear) if is_wave else np.zeros(assembler.size)
        self.root_volume = self.operators.norm(np.ones(assembler.size))
        fixed = {"diffusion": data.diffusion} | {f"memory.{name}": value for name, value in data.memory.items()}
        self._fixed_data = [(name, now, now.copy()) for name, expr in fixed.items() for now in _arrays(expr)]

    @cached_property
    def signals(self) -> Signals:
        assembler, values = self.assembler, [bc.value for bc in self._data.bcs if isinstance(bc, Dirichlet | Flux)]
        walls = np.empty(0, dtype=np.int32)
        if any(terminals(value, Time) for value in values):
            facets = exterior_facets(assembler.mesh)
            walls = fem.locate_dofs_topological(assembler.V, assembler.mesh.topology.dim - 1, facets)
        return Signals(assembler, [self._data.source, *values], walls[walls < assembler.size], self.T)

    def kirchhoff(self, u: Array, t: float) -> float:
        if self.problem.kirchhoff is None:
            return 1.0
        if not math.isfinite(s := self.operators.gradient_squared(u)):
            raise SolveError(f"|grad u|^2 overflows at t = {t:g}. Scale the data down.")
        return coefficient(self.problem, s, t)

    def size(self, u: Array) -> float:
        return self.operators.norm(u) / self.root_volume

    def persistence(self, t: float, lasts: float) -> Persistence:
        return Persistence(self.order, t, lasts, self.T)

    def response(self, force: Array, persistence: Persistence, m: float) -> float:
        """The size of the change in u that a lasting `force` causes, at the coefficient `m`."""
        return self.galerkin.response(force, lambda each: 1 / persistence.resistance(m * each)) / self.root_volume

    def drift(self, rate: Array, persistence: Persistence, m: float) -> float:
        """The same, for an error in the rate of a wave."""
        return (
            self.galerkin.response(self.weighed(rate), lambda each: persistence.duration(m * each)) / self.root_volume
        )

    def weighed(self, values: Array) -> Array:
        """As a force."""
        return self.assembler.times(self.operators.mass, values)

    def check_unchanged(self) -> None:
        """The matrices were assembled once, and the past was compressed for one kernel."""
        if self._fixed_data:
            changes = [not np.array_equal(now, then, equal_nan=True) for _, now, then in self._fixed_data]
            for (name, *_), is_changed in zip(self._fixed_data, global_sum(self.assembler.comm, changes), strict=True):
                if is_changed:
                    raise InputError(
                        f"A Constant or Function in {name} was changed during the run, which cannot follow that. "
                        "Only those in the source and the boundary data may change between steps."
                    )


def _arrays(expr: Expr | None) -> list[Array]:
    if expr is None:
        return []
    constants = [constant.value for constant in terminals(expr, fem.Constant) if not isinstance(constant, Time)]
    return constants + [function.x.array for function in terminals(expr, fem.Function)]
