"""The part of the residual that is not linear in the unknowns, and so is assembled at each stage."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from ufl import classes

from kirchfrac.assembly.assembler import set_values
from kirchfrac.discrete.history_operators import PreparedOperator
from kirchfrac.discrete.inputs import Inputs
from kirchfrac.discrete.jacobian import Jacobian, Part
from kirchfrac.discrete.load import vectorised
from kirchfrac.discrete.operator import Coupling
from kirchfrac.discrete.poles import pole_crossings
from kirchfrac.discrete.round_off import RoundOff
from kirchfrac.discrete.space import Space
from kirchfrac.discrete.stages import Stages, StepEquations
from kirchfrac.discrete.structure import Monomial, as_form
from kirchfrac.discrete.weak_form import WeakForm
from kirchfrac.errors import SolveError
from kirchfrac.events.nonsmooth import NonsmoothTerms
from kirchfrac.history.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.symbolic.graph import operands_first
from kirchfrac.symbolic.roots import has_roots, with_safe_roots
from kirchfrac.symbolic.symbols import Expr, terminals


class NonlinearTerms:
    """The term N(t, u, H u, q) of a weak form, with its Jacobians from UFL. Everything is collective.

    Args:
        name: What messages call it.
        inputs: Finds what some formulas read.
        is_mesh_fixed: Whether it will be made anew if the mesh moves, so that it may keep the sizes of the cells.

    Attributes:
        reactions: The coefficients that multiply the test function itself in the cells, and hold no symbol but u.
        jacobian_count: The number of sparse matrices in its Jacobian.
        has_stalled: Whether Newton's method has ever stalled on it. Only then is its round-off worth compiling.
        has_poles: Whether a reaction divides by something that holds u.
        has_histories: Whether a history operator stands in it.
        has_diffusion: Whether a gradient of an unknown meets a gradient of the test function in it.
    """

    def __init__(
        self,
        space: Space,
        name: str,
        monomials: Sequence[Monomial],
        form: WeakForm,
        operators: Sequence[PreparedOperator],
        inputs: Callable[[Iterable[Expr]], Inputs],
        *,
        is_mesh_fixed: bool,
    ) -> None:
        self._name, self._space, self._weak_form, self._monomials = name, space, form, monomials
        self.has_stalled = False
        self._assembler = assembler = space.assembler
        self._ufl = as_form(monomials)
        self._loop = vectorised(assembler, monomials, form.u) if assembler.is_large and is_mesh_fixed else None
        self._form = None if self._loop else assembler.form(with_safe_roots(self._ufl, set(form.symbols)))
        self._inputs = inputs(each.coefficient for each in monomials)
        self._jacobian = Jacobian(space, form, operators, self._ufl, self._inputs.functionals)
        self._samples: dict[float, list[Part]] = {}  # by their place among the stages, from 0 to 1
        self.jacobian_count = self._jacobian.count
        self.depends_on_time = bool(self._inputs.times)
        self.has_histories = bool(self._inputs.histories)
        self.has_diffusion = any(
            each.spatial_orders[1] and _has_gradient(each.coefficient, form.symbols) for each in monomials
        )
        formulas = [each.coefficient for each in monomials]
        formulas += [form.histories[index].argument for index in self._inputs.histories]
        self._has_roots = any(has_roots(each, set(form.symbols)) for each in formulas if each is not None)
        others = set(form.symbols[1:])
        reactions = [
            each
            for each in monomials
            if each.measure.integral_type() == "cell"
            and not (each.spatial_orders[1] or others.intersection(terminals(each.coefficient, classes.Terminal)))
        ]
        self.reactions = [each.coefficient for each in reactions]
        self._start = fem.Function(assembler.V)
        crossings = pole_crossings(reactions, form.u, self._start)
        self.has_poles = bool(crossings)
        self._pole_crossings = assembler.form(as_form(crossings)) if crossings else None

    @cached_property
    def nonsmooth(self) -> NonsmoothTerms:
        form, inputs = self._weak_form, self._inputs
        forms = [self._ufl, *(form.functionals[symbol] for symbol in inputs.functionals)]
        integrands = [(each.integrand(), each.integral_type()) for whole in forms for each in whole.integrals()]
        arguments = [form.histories[index].argument for index in inputs.histories]
        integrands += [(each, "cell") for each in arguments if each is not None]
        return NonsmoothTerms(self._assembler, integrands, form.symbols)

    @property
    def jacobian_may_jump(self) -> bool:
        """Whether the last Jacobian changed too fast for two samples, and may kink or jump between its samples."""
        return len(self._samples) > 2 and bool(self.nonsmooth.count or self.nonsmooth.has_unsampled_terms)

    @cached_property
    def _round_off(self) -> RoundOff:
        return RoundOff(self._assembler, self._weak_form, self._monomials)

    def round_off(self, stages: Stages, history_weights: Sequence[Array]) -> Array:
        """Return a residual of the size of the round-off in its formulas, at the last of the stages of a step."""
        self.move_to(stages, -1)
        return self._round_off(history_weights)

    def move_to(self, stages: Stages, index: int = 0) -> None:
        """Give the time and the unknowns in the form the values of one stage."""
        self._inputs.move_to(stages, index)

    def __call__(self, stages: Stages) -> Array:
        """Assemble it at each stage. The values need not be finite."""
        rows = np.empty(stages.u.shape)
        for index in range(len(rows)):
            self.move_to(stages, index)
            rows[index] = self._loop(stages.times[[index]])[0] if self._loop else self._assembler.vector(self._form)
        return rows

    def checked(self, stages: Stages, start: Array) -> Array:
        """Assemble it at each stage of a step from the values `start`.

        Raises:
            SolveError: If it is not finite, or if u has passed a pole.
        """
        if self._pole_crossings:
            set_values(self._start, start)
            for index in range(len(stages.times)):
                self.move_to(stages, index)
                if self._assembler.scalar(self._pole_crossings):
                    raise SolveError(f"u would pass a value at which {self._name} divides by zero.")
        rows = self(stages)
        if global_sum(self._assembler.comm, not np.isfinite(rows).all()):
            raise SolveError(
                f"{self._name} is not finite at the values that u takes. Check its formula there, and keep "
                "its arguments in range with ufl.max_value, which is max in a case file."
            )
        return rows

    def linearise(self, stages: Stages, samples: int) -> None:
        """Assemble the Jacobian at so many of the stages, spread evenly among them."""
        count = len(stages.times)
        chosen = [count // 2] if samples == 1 else np.unique(np.linspace(0, count - 1, samples).round().astype(int))
        if self._has_roots:
            stages = stages._replace(u=self._with_round_off(stages.u))
        self._samples = {}
        for place, stage in enumerate(chosen):
            self.move_to(stages, stage)
            self._samples[stage / max(count - 1, 1)] = self._jacobian.assemble(place)

    def _with_round_off(self, u: Array) -> Array:
        """Add the round-off of its component to each value that is not zero.

        Ahead of a front, u falls far below that. The slope of a root there would swamp all other terms of the matrix.
        """
        raised = u.copy()
        for dofs, size in zip(self._space.components, self._space.largest_by_component(u), strict=True):
            raised[:, dofs] += sys.float_info.epsilon * size
        return np.where(u == 0, u, raised)

    def couplings(self, step: StepEquations) -> list[Coupling]:
        """Interpolate the last linearisation linearly to the stages of a step, which may have more of them.

        The couplings last until the next call of `linearise`.
        """
        count, places = len(step.times), list(self._samples)
        couplings = []
        for unit, parts in zip(np.eye(len(places)), self._samples.values(), strict=True):
            shares = np.interp(np.arange(count) / max(count - 1, 1), places, unit)
            couplings += [self._jacobian.coupling(part, shares, step.history_weights) for part in parts]
        return couplings


def _has_gradient(expr: Expr, unknowns: Sequence[Expr]) -> bool:
    gradients = (node for node, _ in operands_first(expr) if isinstance(node, classes.Grad))
    return any(function in unknowns for node in gradients for function in terminals(node, fem.Function))
