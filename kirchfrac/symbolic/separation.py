"""Separation of variables: writing a scalar expression as a sum of (time factor) * (space factor) * (the rest).

An expression is first *scalarised*, which means rewritten with scalar operations only. Most of this package works on
scalarised expressions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import IndexExpander
from ufl.corealg.traversal import unique_pre_traversal

from kirchfrac.symbolic.graph import operands_first
from kirchfrac.symbolic.size import room_to_recurse
from kirchfrac.symbolic.symbols import Expr, Lookup, Time

ONE = ufl.as_ufl(1.0)

_MOST_TERMS = 256  # each may cost a compiled form
_MOST_PRODUCTS_PER_NODE = 32
_ARITHMETIC = (classes.Sum, classes.Product, classes.Division, classes.Power, classes.MathFunction)
_SWITCHES = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue, classes.Atan2)


class Factors(NamedTuple):
    """One term of a separated expression: time * space * mixed.

    Attributes:
        time: The factor without x. Numbers and Constants belong here, since they cost no assembly.
        space: The factor in x alone.
        mixed: The factor in which x and the time cannot be separated.
    """

    time: Expr = ONE
    space: Expr = ONE
    mixed: Expr = ONE


def scalarised(expr: Expr) -> Expr:
    """Rewrite a scalar expression without tensor algebra, index sums or variables, and with floats for its integers.

    Derivatives are applied, so only gradients of Functions and of test and trial functions remain. It may be the
    integrand of a weak form on any element: restrictions such as ('+') and conjugates stay where they are.
    """
    if all(_is_plain(node) for node, _ in operands_first(expr)):  # UFL takes long to find that nothing needs doing
        return expr
    with room_to_recurse():
        return _ComponentExpander().visit(expand_derivatives(expr))


def _is_plain(node: Expr) -> bool:
    if isinstance(node, classes.FloatValue | classes.Constant | classes.FormArgument):
        return not node.ufl_shape
    return isinstance(node, _ARITHMETIC)


class _ComponentExpander(IndexExpander):
    """UFL's `expand_indices`, but it visits a shared part once for each component, not for each path to it."""

    def __init__(self) -> None:
        super().__init__()
        self._known: dict[Any, Expr] = {}

    def visit(self, node: Expr) -> Expr:
        if node._ufl_is_terminal_:
            return super().visit(node)
        indices = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (node, self.component(), *(self._index2value[classes.Index(count)] for count in indices))
        if key not in self._known:
            self._known[key] = super().visit(node)
        return self._known[key]

    def variable(self, node: Expr) -> Expr:
        return self.visit(node.ufl_operands[0])

    def int_value(self, node: Expr) -> Expr:
        return classes.FloatValue(node.value())


class Dependence:
    """Tells which of "x", "t", "s" and "lag" an expression depends on, and caches its answers.

    Geometry, Functions and test and trial functions count as "x". The `unknowns` count as both "x" and "u".
    """

    def __init__(self, unknowns: Sequence[Expr] = ()) -> None:
        self._known: dict[Expr, frozenset[str]] = dict.fromkeys(unknowns, frozenset("xu"))

    def __call__(self, expr: Expr) -> frozenset[str]:
        if expr not in self._known:
            for node, operands in operands_first(expr, known=self._known):
                names = [name for operand in operands for name in self._known[operand]]
                if isinstance(node, Lookup):
                    names = list(self(node.argument))
                elif isinstance(node, Time):
                    names = [node.name]
                elif isinstance(node, classes.GeometricQuantity | classes.FormArgument):
                    names = ["x"]
                self._known[node] = frozenset(names)
        return self._known[expr]


def switches_in_time(expr: Expr) -> set[frozenset[str]]:
    """Find the parts that may jump or kink as the time changes, and return what each of them depends on."""
    depends = Dependence()
    return {
        depends(node) for node in unique_pre_traversal(expr) if isinstance(node, _SWITCHES) and depends(node) - {"x"}
    }


def may_jump_in_space(expr: Expr) -> bool:
    """Whether an expression holds a condition on x, or a Function whose space is not H1."""
    depends = Dependence()
    return any(
        (isinstance(node, classes.Condition) and "x" in depends(node))
        or (isinstance(node, classes.Coefficient) and node.ufl_element().sobolev_space.name != "H1")
        for node in unique_pre_traversal(expr)
    )


def separated(expr: Expr) -> list[Factors]:
    """Split a scalar expression into terms that add up to it. Zero has no terms.

    Multiplying out shared parts can double the terms at each level. An expression that would give too many stays whole.
    """
    expr = scalarised(expr)
    depends = Dependence()
    size = sum(1 for _ in operands_first(expr))
    products_left = _MOST_PRODUCTS_PER_NODE * size
    terms: dict[Expr, list[Factors]] = {}
    for node, operands in operands_first(expr, lambda node: _separable_operands(node, depends)):
        if operands:
            terms[node] = _combine(node, *(terms[operand] for operand in operands))
        else:
            terms[node] = _unseparated(node, depends)
        if not isinstance(node, classes.Sum):
            products_left -= len(terms[node])
        if products_left < 0 or len(terms[node]) > min(size, _MOST_TERMS):
            return _unseparated(expr, depends)
    return terms[expr]


def _separable_operands(node: Expr, depends: Dependence) -> Sequence[Expr]:
    """Return the two operands from whose terms those of the node follow, or none if the node must stay whole."""
    if "x" not in depends(node):
        return ()
    holds_time = depends(node) != {"x"}
    if isinstance(node, classes.Product | classes.Division) or (isinstance(node, classes.Sum) and holds_time):
        return node.ufl_operands
    if isinstance(node, classes.Conditional) and holds_time and "x" not in depends(node.ufl_operands[0]):
        return node.ufl_operands[1:]
    return ()


def _unseparated(node: Expr, depends: Dependence) -> list[Factors]:
    if isinstance(node, classes.Zero):
        return []
    if "x" not in depends(node):
        return [Factors(time=node)]
    return [Factors(space=node) if depends(node) == {"x"} else Factors(mixed=node)]


def _combine(node: Expr, left: list[Factors], right: list[Factors]) -> list[Factors]:
    """Form the terms of a sum, product, quotient or conditional from those of its two operands."""
    if isinstance(node, classes.Sum):
        return left + right
    if isinstance(node, classes.Conditional):
        return _separate_branches(node, left, right)
    if isinstance(node, classes.Division):
        right = [_map_factors(_as_one_term(right, node.ufl_operands[1]), lambda factor: 1.0 / factor)]
    if len(left) > 1 and len(right) > 1:  # multiplying out (x - t) (x - t) would cancel
        return [Factors(mixed=node)]
    return [Factors(*(a * b for a, b in zip(x, y, strict=True))) for x in left for y in right]


def _as_one_term(terms: list[Factors], whole: Expr) -> Factors:
    return terms[0] if len(terms) == 1 else Factors(mixed=whole)


def _map_factors(term: Factors, change: Callable[[Expr], Expr]) -> Factors:
    return Factors(*(factor if is_one(factor) else change(factor) for factor in term))


def _separate_branches(expr: Expr, on: list[Factors], off: list[Factors]) -> list[Factors]:
    """Move a condition on the time alone into the time factors, where it still guards against NaN."""
    condition = expr.ufl_operands[0]
    if not all(is_one(term.mixed) for term in on + off):
        return [Factors(mixed=expr)]
    if_true = [term._replace(time=ufl.conditional(condition, term.time, 0)) for term in on]
    if_false = [term._replace(time=ufl.conditional(condition, 0, term.time)) for term in off]
    return if_true + if_false


def is_one(factor: Expr) -> bool:
    return isinstance(factor, classes.ScalarValue) and factor.value() == 1
