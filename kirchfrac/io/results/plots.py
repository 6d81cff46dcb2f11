"""PNG plots, drawn without a display."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from kirchfrac.forms.probes import evaluate
from kirchfrac.fractional.arrays import Array
from kirchfrac.io.folder import atomically
from kirchfrac.io.results.series import Series
from kirchfrac.runtime.parallel import together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 200
_MOST_POINTS = 20_000


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and needed on one rank only

    return Figure(figsize=(width, height), dpi=120, layout="compressed")


def _save(figure: "Figure", path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format="png")


def plot_series(path: Path, series: Series, probes: Array) -> None:
    """For one rank only."""
    panels = {"l2": r"$\|u\|_{L^2}$", "kirchhoff": r"$M(\|\nabla u\|^2)$"}
    figure, t = _figure(6.4, 4.4 + 2 * bool(len(probes))), series.column("t")
    column = figure.subplots(2 + bool(len(probes)), sharex=True)
    for axes, (name, label) in zip(column, panels.items(), strict=False):
        axes.plot(t, series.column(name))
        axes.set_ylabel(label)
    for index, point in enumerate(probes):
        column[-1].plot(t, series.column(f"probe_{index}"), label=f"({', '.join(f'{c:g}' for c in point)})")
    if len(probes):
        column[-1].set_ylabel("$u$ at the probes")
    if 0 < len(probes) <= 10:
        column[-1].legend(fontsize="small")
    column[-1].set_xlabel("$t$")
    _save(figure, path)


def plot_field(path: Path, u: fem.Function, t: float) -> None:
    """A curve, a map, or the slice halfway up in z. Only samples reach rank 0. Collective."""
    mesh = u.function_space.mesh
    comm, dimension, nodes = mesh.comm, mesh.geometry.dim, mesh.geometry.x
    lower = np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    if is_embedded := mesh.topology.dim < dimension:  # no raster hits a curve or a surface
        stride = 1 + u.function_space.dofmap.index_map.size_global // _MOST_POINTS
        samples = comm.gather(np.column_stack([u.function_space.tabulate_dof_coordinates(), u.x.array])[::stride])
    else:
        x = np.linspace(lower[0], upper[0], _PIXELS if dimension > 1 else 1000)
        y = np.linspace(lower[1], upper[1], _PIXELS if dimension > 1 else 1)
        z = (lower[2] + upper[2]) / 2
        values = evaluate(u, np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3)).reshape(len(y), len(x))
    with together(comm):
        if comm.rank > 0:
            return
        width, height, _ = upper - lower
        figure = _figure(6.0, 4.8 if is_embedded or dimension == 1 else min(1.2 + 3.6 * height / width, 7.0))
        axes = figure.add_subplot(projection="3d" if is_embedded else None)
        axes.set(xlabel="$x$", ylabel="$y$" if dimension > 1 else "$u$", title=f"$u$ at $t$ = {t:g}")
        if is_embedded:
            x, y, heights, colours = np.vstack(samples).T
            figure.colorbar(axes.scatter(x, y, zs=heights, c=colours), label="$u$")
        elif dimension == 1:
            axes.plot(x, values[0])
        else:
            figure.colorbar(axes.pcolormesh(x, y, values), label="$u$")
            axes.set(aspect="equal", title=axes.get_title() + (f", $z$ = {z:.3g}" if dimension == 3 else ""))
        _save(figure, path)
