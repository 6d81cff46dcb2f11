"""PNG plots, drawn without a display."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import fem
from scipy.spatial import Delaunay

from kirchfrac.forms.location import coordinate_basis
from kirchfrac.forms.probes import Probes, basis_values
from kirchfrac.fractional.arrays import Array
from kirchfrac.io.folder import atomically
from kirchfrac.io.results.series import Series
from kirchfrac.runtime.parallel import on_rank_0

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 200
_PIECES = 10_000  # fewer cells than this are cut up, to show curves and what lies between nodes
_MOST_STRETCH = 20
_HEIGHTS = (1 / 2, 1 / 4, 3 / 4, 1 / 64)  # of slices, of which the first that meets the body is drawn


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and needed on one rank only

    return Figure(figsize=(width, height), dpi=120, layout="compressed")


def _save(figure: "Figure", path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format="png")


def plot_series(path: Path, series: Series, probes: Array) -> None:
    """For one rank only."""
    panels, count = series.panels, len(series.probe_names) // max(len(probes), 1)
    figure, t = _figure(6.4, 2.2 * len(panels) + 2 * bool(len(probes))), series.column("t")
    column = figure.subplots(len(panels) + bool(len(probes)), sharex=True, squeeze=False)[:, 0]
    for axes, (name, label) in zip(column, panels.items(), strict=False):
        axes.plot(t, series.column(name))
        axes.set_ylabel(label)
    for index, name in enumerate(series.probe_names):
        point = ", ".join(f"{c:g}" for c in probes[index // count])
        column[-1].plot(t, series.column(name), label=f"({point})" + f", component {index % count}" * (count > 1))
    if len(probes):
        column[-1].set_ylabel("$u$ at the probes")
    if 0 < len(series.probe_names) <= 10:
        column[-1].legend(fontsize="small")
    column[-1].set_xlabel("$t$")
    _save(figure, path)


def plot_field(path: Path, u: fem.Function, t: float) -> None:
    """A curve, a map, the slice halfway up in z, or the cells of a surface or a network. Collective."""
    mesh = u.function_space.mesh
    comm, nodes = mesh.comm, mesh.geometry.x
    lower = np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    title = f"$u$ at $t$ = {t:g}"
    if mesh.topology.dim == 1 or mesh.topology.dim < mesh.geometry.dim:
        pieces = comm.gather(_pieces(u))
        on_rank_0(comm, lambda: _save(_cell_plot(np.vstack(pieces), (upper - lower)[: mesh.geometry.dim], title), path))
        return
    edges = np.linspace(lower[:2], upper[:2], _PIXELS + 1).T
    x, y = (edges[:, 1:] + edges[:, :-1]) / 2
    for z in lower[2] + (upper[2] - lower[2]) * np.array(_HEIGHTS):
        pixels = Probes(mesh, np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3), lenient=True, snap=False)
        if mesh.geometry.dim == 2 or not pixels.is_outside.all():
            break
    values = np.ma.masked_array(pixels(u), pixels.is_outside).reshape(_PIXELS, _PIXELS)
    title += f", $z$ = {z:.3g}" if mesh.geometry.dim == 3 else ""
    on_rank_0(comm, lambda: _save(_map(edges, values, title), path))


def _map(edges: Array, values: Array, title: str) -> "Figure":
    figure, axes = _plane(np.ptp(edges, axis=1), title)
    figure.colorbar(axes.pcolormesh(*edges, values), label="$u$")
    return figure


def _plane(extent: Array, title: str) -> tuple["Figure", "Axes"]:
    """True to shape, unless that would leave a sliver."""
    width, height = extent
    is_sliver = extent.max() > _MOST_STRETCH * extent.min()
    figure = _figure(6.0, 4.0 if is_sliver else min(1.2 + 3.6 * height / width, 7.0))
    axes = figure.add_subplot(xlabel="$x$", ylabel="$y$", aspect="auto" if is_sliver else "equal")
    axes.set_title(title, pad=14)  # above the factor of an axis, such as 1e-9
    return figure, axes


def _pieces(u: fem.Function) -> Array:
    """This rank's cells cut into segments or triangles, with x, y, z and u at each corner. Collective."""
    V, mesh = u.function_space, u.function_space.mesh
    dimension, numbering = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
    cuts = int(np.clip((_PIECES / numbering.size_global) ** (1 / dimension), 1, 16))
    X = basix.create_lattice(mesh.basix_cell(), cuts, basix.LatticeType.equispaced, True)
    corners = np.add.outer(np.arange(cuts), [0, 1]) if dimension == 1 else Delaunay(X).simplices
    cells = np.arange(numbering.size_local)
    places = coordinate_basis(mesh).tabulate(0, X)[0, :, :, 0] @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    weights = basis_values(V, np.repeat(cells, len(X)), np.tile(X, (len(cells), 1)))
    values = weights.reshape(len(cells), len(X), weights.shape[1]) @ u.x.array[V.dofmap.list[cells], None]
    return np.concatenate([places, values], axis=2)[:, corners].reshape(-1, dimension + 1, 4)


def _cell_plot(pieces: Array, extent: Array, title: str) -> "Figure":
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    places, colours = pieces[:, :, : len(extent)], pieces[:, :, 3].mean(axis=1)
    if len(extent) == 1:
        figure = _figure(6.0, 4.8)
        axes = figure.add_subplot(xlabel="$x$", ylabel="$u$", title=title)
        apart = np.pad(pieces, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 4)
        axes.plot(apart[:, 0], apart[:, 3], solid_capstyle="round")
        return figure
    if len(extent) == 2:
        figure, axes = _plane(extent, title)
        drawn = LineCollection(list(places), array=colours, linewidths=3, capstyle="round")
        axes.add_collection(drawn)
        axes.autoscale()
    else:
        figure = _figure(6.0, 4.8)
        space: Any = figure.add_subplot(projection="3d", xlabel="$x$", ylabel="$y$", zlabel="$z$", title=title)
        if pieces.shape[1] == 2:
            drawn = Line3DCollection(places, array=colours, linewidths=3, capstyle="round")
        else:
            drawn = Poly3DCollection(places, array=colours, linewidths=0, antialiased=False)  # or seams show
        space.add_collection(drawn, autolim=False)
        sides = np.maximum(extent, extent.max() / 4)
        low = places.min(axis=(0, 1)) - (sides - extent) / 2
        space.set(**{f"{axis}lim": ends for axis, ends in zip("xyz", np.column_stack([low, low + sides]), strict=True)})
        space.set_box_aspect(sides / sides.max(), zoom=0.85)
        space.locator_params(nbins=4)
    figure.colorbar(drawn, ax=figure.axes[0], label="$u$")
    return figure
