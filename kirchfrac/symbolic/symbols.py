"""The symbols that stand for time in a user's UFL expressions."""

from collections.abc import Callable

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from kirchfrac.errors import InputError

type Expr = ufl.core.expr.Expr


class Time(fem.Constant):
    """t or s. It refuses to become a float, which would freeze `math.sin(t)` at one value."""

    def __init__(self, mesh: Mesh, name: str) -> None:
        super().__init__(mesh, 0.0)
        self.name = name

    def __float__(self) -> float:
        raise InputError(f"{self.name} is a UFL scalar, not a number")


class TimeFunction(Time):
    """A plain Python function of t, inside a UFL expression."""

    def __init__(self, mesh: Mesh, function: Callable[[float], float]) -> None:
        super().__init__(mesh, "t")
        self.function = function


def time_symbols(mesh: Mesh, names: str) -> list[Expr]:
    """New symbols for "t" or "ts", as variables so that `ufl.diff` takes them."""
    return [ufl.variable(Time(mesh, name)) for name in names]


def set_time(symbols: list[Time], t: float, s: float = 0.0) -> None:
    """Give the symbols their values before DOLFINx evaluates an expression."""
    for symbol in symbols:
        if isinstance(symbol, TimeFunction):
            symbol.value = symbol.function(t)
        else:
            symbol.value = t if symbol.name == "t" else s


def terminals[Kind](expr: Expr, kind: type[Kind]) -> list[Kind]:
    return [node for node in ufl.corealg.traversal.traverse_unique_terminals(expr) if isinstance(node, kind)]
