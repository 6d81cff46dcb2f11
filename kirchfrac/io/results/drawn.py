"""A solution on any space, as Functions that viewers and plots can show."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from kirchfrac.forms.parts import parts_of
from kirchfrac.fractional.arrays import Array


class Drawn:
    """A Function for each field of each of the `names`, such as u and its rate. All is collective.

    Attributes:
        functions: Named u; or u0, u1 and so on for a mixed space.
    """

    def __init__(self, V: fem.FunctionSpace, names: Sequence[str]) -> None:
        self._parts = [parts_of(V) for _ in names]
        self.functions = [part.function for parts in self._parts for part in parts]
        for name, parts in zip(names, self._parts, strict=True):
            for part in parts:
                part.function.name = name + part.function.name.removeprefix("u")

    def show(self, rows: Array) -> None:
        """A row for each name."""
        for parts, row in zip(self._parts, rows, strict=True):
            for part in parts:
                part.holding(row)


def like(function: fem.Function, family: str, degree: int, mesh: Mesh | None = None) -> fem.Function:
    """A new Function with its name and shape, to interpolate it into. Collective."""
    space = fem.functionspace(
        mesh or function.function_space.mesh, (family, degree, *[function.ufl_shape] * bool(function.ufl_shape))
    )
    return fem.Function(space, name=function.name)


def to_plot(u: fem.Function) -> fem.Function:
    """Its first field if that is a scalar, or else the size of that. Collective."""
    if not u.ufl_shape:
        return u
    field = parts_of(u.function_space)[0].holding(u.x.array)
    if not field.ufl_shape:
        return field
    (whole := like(field, "DG", 1)).interpolate(field)
    size = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 1)))
    size.x.array[:] = np.linalg.norm(whole.x.array.reshape(-1, whole.function_space.dofmap.index_map_bs), axis=1)
    return size
