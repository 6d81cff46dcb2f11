"""Writing a `Problem` as a weak form."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from kirchfrac.assembly.assembler import Assembler
from kirchfrac.assembly.delta import deltas
from kirchfrac.assembly.facets import facet_measure
from kirchfrac.assembly.probes import Probes
from kirchfrac.discrete.boundary import Boundary
from kirchfrac.discrete.dirichlet import Constraints
from kirchfrac.discrete.equation import Semidiscrete
from kirchfrac.discrete.samples import Observable, Samples
from kirchfrac.discrete.time_span import TimeSpan
from kirchfrac.discrete.totals import Contents, Inflows, NaturalCondition
from kirchfrac.discrete.transport import Advection, immobile_content
from kirchfrac.discrete.weak_form import HistoryTerm, Term, WeakForm
from kirchfrac.errors import InputError
from kirchfrac.history.arrays import Array
from kirchfrac.history.orders.powers import as_order
from kirchfrac.lowering.discretisation import Discretisation
from kirchfrac.lowering.initial import initial_rates, initial_values, within_bounds
from kirchfrac.lowering.memory_terms import terms_of_memory
from kirchfrac.lowering.projection import Projector
from kirchfrac.model.conditions import Dirichlet, DirichletValue, Flux, Robin, Where
from kirchfrac.model.kirchhoff import Kirchhoff
from kirchfrac.model.problem import Problem, expressions
from kirchfrac.runtime.parallel import together
from kirchfrac.solvers.options import SolverOptions
from kirchfrac.solvers.step_solver import StepSolver
from kirchfrac.symbolic.separation import Dependence, scalarised
from kirchfrac.symbolic.symbols import Expr, Time, set_time, terminals
from kirchfrac.symbolic.tape import Evaluator


def lower_problem(
    problem: Problem,
    assembler: Assembler,
    span: TimeSpan,
    options: SolverOptions,
    boundaries: Mapping[str, Where] | None = None,
    regions: Mapping[str, Any] | None = None,
) -> Discretisation:
    """Discretise a problem in space, and project its initial values. Collective."""
    data = expressions(problem)
    constraints, natural = boundary_conditions(problem, assembler)
    equation = Semidiscrete(assembler, weak_form(problem, assembler, natural, span), constraints, span)
    solver = StepSolver(equation, options)
    equation.projected_initial = initial_values(data.initial, Projector(solver, data, "initial"))
    equation.initial = within_bounds(equation.projected_initial, data.initial, equation)
    trailing: dict[str, Observable] = {}
    if equation.order.leading > 1:
        equation.initial_rate = initial_rates(data.initial_rate, Projector(solver, data, "initial_rate"))
        trailing["rate_l2"] = Samples.rate_norm
    leading: dict[str, Observable] = {
        "h1": lambda samples: np.sqrt(samples.gradient_squared()),
        "kirchhoff": Samples.kirchhoff,
        "integral": Samples.integral,
    }
    inflows = Inflows(assembler, constraints, natural, boundaries) if boundaries else None
    contents = Contents(assembler, data.capacity_or_one, regions) if regions else None
    advection = immobile = None
    if inflows and data.velocity is not None:
        advection = Advection(equation, data.velocity, inflows.facets)
    if contents:
        exchange = data.memory["b0"] if list(data.memory) == ["b0"] else None
        immobile = immobile_content(equation, contents.loads, contents.measures, exchange)
    return Discretisation(solver, leading, trailing, inflows, contents, advection=advection, immobile=immobile)


def boundary_conditions(problem: Problem, assembler: Assembler) -> tuple[Constraints, list[NaturalCondition]]:
    """Sort the conditions into the constraints on u and the inflows, and find their facets. Collective."""
    named = {f"bcs[{index}]": bc for index, bc in enumerate(expressions(problem).bcs)}
    essential = [
        DirichletValue(name, problem.V, bc.value, bc.where) if isinstance(bc, Dirichlet) else bc
        for name, bc in named.items()
    ]
    constraints = Constraints(assembler, essential)
    natural = [_natural(name, bc, constraints.boundary) for name, bc in named.items() if isinstance(bc, Flux | Robin)]
    return constraints, natural


def _natural(name: str, bc: Flux | Robin, boundary: Boundary) -> NaturalCondition:
    facets = boundary.facets(name, bc.where, is_natural=True)
    if isinstance(bc, Robin):
        return NaturalCondition(name, facets, bc.coefficient * bc.ambient, bc.coefficient)
    return NaturalCondition(name, facets, bc.value, None)


def weak_form(problem: Problem, assembler: Assembler, natural: Sequence[NaturalCondition], span: TimeSpan) -> WeakForm:
    """Write the terms of the equation in UFL, and check the signs of the capacity and the diffusion. Collective."""
    data, v, dx = expressions(problem), assembler.test, assembler.dx
    u = data.reaction.u if data.reaction else fem.Function(problem.V)
    derivative = HistoryTerm(as_order(problem.alpha), fem.Function(problem.V), key="")
    times, least_diffusion = [*span.samples, 0.0, span.T], 1.0
    if data.capacity is not None:
        _least_value(assembler, "capacity", data.capacity, times)
    if data.diffusion is not None:
        may_vanish = bool(data.memory or data.reaction or terminals(data.diffusion, Time))
        least_diffusion = _least_value(assembler, "diffusion", data.diffusion, times, may_vanish=may_vanish)

    # Without a coefficient, UFL's own choice of quadrature serves.
    storage = data.capacity_or_one * derivative.symbol * v, ufl.dx if data.capacity is None else dx
    diffusion = ufl.dot(data.diffusion_or_one * ufl.grad(u), ufl.grad(v)), ufl.dx if data.diffusion is None else dx
    terms = [
        Term("capacity", [storage], "positive"),
        Term("diffusion", [diffusion], "nonnegative"),
        Term("source", [(-data.source * v, dx)]),
    ]
    fixed_data = {"capacity": data.capacity, "diffusion": data.diffusion, "velocity": data.velocity}
    fixed_data |= {f"memory.{name}": value for name, value in data.memory.items()}
    for name, facets, given, coefficient in natural:
        ds = facet_measure(assembler, facets)
        terms.append(Term(name, [(-given * v, ds)]))
        if coefficient is not None:
            terms.append(Term(f"{name}.coefficient", [(coefficient * u * v, ds)], "nonnegative"))
            fixed_data[f"{name}.coefficient"] = coefficient
    if data.velocity is not None:
        terms.append(Term("velocity", [(ufl.dot(data.velocity, ufl.grad(u)) * v, dx)]))
    if data.wells:
        points = Probes(assembler.mesh, np.array([well.point for well in data.wells]), name="PointSource").points
        for well in data.wells:
            _least_value(assembler, "pumping", well.pumping, times, may_vanish=True)
        pairs = zip(data.wells, deltas(assembler, points), strict=True)
        terms.append(Term("pumping", [(well.pumping * delta * u * v, cells) for well, (delta, cells) in pairs]))
    if data.reaction:
        terms.append(Term("reaction", [(-data.reaction.formula * v, dx)]))
    return WeakForm(
        u,
        [derivative],
        terms,
        differential_fields=[0],
        load_name="source (or a Flux in bcs)",
        points=data.points,
        kirchhoff=None if problem.kirchhoff is None else Kirchhoff(problem.kirchhoff),
        memory=terms_of_memory(data.memory, assembler.trial, v, dx),
        memory_name=" or ".join(f"memory.{name}" for name in data.memory),
        least_diffusion=least_diffusion,
        fixed_data={name: value for name, value in fixed_data.items() if value is not None},
    )


def _least_value(
    assembler: Assembler, name: str, coefficient: Expr, times: Sequence[float], *, may_vanish: bool = False
) -> float:
    """Return the least value of a scalar, or the least eigenvalue of a symmetric matrix, which must be positive."""
    if not (coefficient.ufl_shape or Dependence()(coefficient)):  # a number needs no compiling
        (number,) = Evaluator([scalarised(coefficient)])(0.0)
        if 0 < number < np.inf:
            return float(number)
    symbols, least = terminals(coefficient, Time), np.inf
    expression = assembler.expression(coefficient, assembler.points)
    for t in times if symbols else times[:1]:
        set_time(symbols, t)
        values = assembler.evaluate(expression)
        when = f" at t = {t:g}" if symbols else ""
        with together(assembler.comm):
            if not np.isfinite(values).all():
                raise InputError(f"{name} is not finite everywhere in the domain{when}. Check its formula.")
            least = (_eigenvalues(name, values) if coefficient.ufl_shape else values).min(initial=least)
            if least < 0 or not (least or may_vanish):
                is_zero_diffusion = name == "diffusion" and not least
                mend = (
                    "Where nothing should diffuse, give it a small value."
                    if is_zero_diffusion
                    else "Check its formula."
                )
                raise InputError(f"{name} must be positive (definite), but reaches {least:g}{when}. {mend}")
    return float(assembler.comm.allreduce(least, MPI.MIN))


def _eigenvalues(name: str, matrices: Array) -> Array:
    sizes = np.abs(matrices).max(axis=(-1, -2), keepdims=True)
    if (np.abs(matrices - matrices.swapaxes(-1, -2)) > 1e-12 * sizes.max(initial=0)).any():
        raise InputError(f"{name} must be a symmetric matrix. Make a[i][j] equal to a[j][i].")
    values = np.linalg.eigvalsh(matrices)
    return np.where((values < 0) & (values > -1e-14 * sizes[..., 0]), 0.0, values)
