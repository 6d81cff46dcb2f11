"""Sources that sit at a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from kirchfrac.errors import InputError
from kirchfrac.symbolic.coercion import as_expression
from kirchfrac.symbolic.separation import Dependence
from kirchfrac.symbolic.symbols import Expr, time_symbols


@dataclass(frozen=True, eq=False)
class PointSource:
    """A well: all of `strength` enters at one point. In radial coordinates that is a ring or a shell.

    Attributes:
        point: Its coordinates, the same on all ranks. In 1D it may be a number.
        strength: A number, a Constant, or a function of t that returns one.
    """

    point: ArrayLike
    strength: Any = 1.0


def split_sources(source: Any, mesh: Mesh) -> tuple[Expr, tuple[PointSource, ...]]:
    """The sum of those that are spread out, and those at points, all as UFL."""
    is_list, t = isinstance(source, list | tuple), time_symbols(mesh, "t")
    spread, points = [], []
    for index, entry in enumerate(source if is_list else [0 if source is None else source]):
        name = f"source[{index}]" if is_list else "source"
        if not isinstance(entry, PointSource):
            spread.append(as_expression(name, entry, mesh, of=t))
            continue
        strength = as_expression(f"{name}.strength", entry.strength, mesh, of=t)
        if "x" in Dependence()(strength):
            raise InputError(f"{name}.strength must depend on t alone, not on x.")
        points.append(PointSource(_checked_point(name, entry.point, mesh.geometry.dim), strength))
    return sum(spread[1:], start=spread[0]) if spread else ufl.zero(), tuple(points)


def _checked_point(name: str, point: Any, dimension: int) -> ArrayLike:
    try:
        coordinates = np.atleast_1d(np.array(point, dtype=np.float64))
        if coordinates.shape in ((dimension,), (3,)) and np.isfinite(coordinates).all():
            return np.pad(coordinates, (0, 3 - len(coordinates)))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}.point must be {dimension} finite coordinates, not {point!r}.")
