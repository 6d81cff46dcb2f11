"""The reaction r(u, t) as UFL."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from kirchfrac.errors import InputError
from kirchfrac.symbolic.coercion import as_expression, parameter_names
from kirchfrac.symbolic.separation import lowered
from kirchfrac.symbolic.symbols import Expr, holds, time_symbols

_BENDING = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue, classes.Grad, classes.Power)


class Reaction(NamedTuple):
    """r in terms of the Function `u`. If it is linear, it equals offset + slope * u."""

    u: fem.Function
    formula: Expr
    offset: Expr | None = None
    slope: Expr | None = None


def checked_reaction(reaction: Callable[..., Any] | None, V: fem.FunctionSpace) -> Reaction | None:
    if reaction is None:
        return None
    if not callable(reaction) or isinstance(reaction, classes.Expr):
        raise InputError(f"reaction must be a function such as `lambda u, t: u * (1 - u)`, not {reaction!r}.")
    names, u = parameter_names(reaction), fem.Function(V)
    if names[:1] == ["t"]:
        raise InputError("reaction takes the solution first, and then the time: write `lambda u, t: ...`.")
    (t,) = time_symbols(V.mesh, "t")
    try:
        formula = reaction(u) if len(names) == 1 else reaction(u, t)
    except Exception as error:
        raise InputError(
            f"reaction(u, t) failed: {error}. It is called once, with u and t as UFL. Build it from ufl.exp, "
            "ufl.conditional and the like, not math, numpy or `if`."
        ) from error
    formula = as_expression("reaction", formula, V.mesh)
    found = Reaction(u, formula)
    if any(isinstance(node, _BENDING) and holds(node, u) for node in unique_pre_traversal(lowered(formula))):
        return found
    variable = ufl.variable(u)
    slope = lowered(ufl.diff(ufl.replace(lowered(formula), {u: variable}), variable))
    return found if holds(slope, u) else found._replace(offset=ufl.replace(formula, {u: ufl.zero()}), slope=slope)
