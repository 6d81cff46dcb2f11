"""No mesh file ends in an abort, a traceback, a false cause or a silent misreading."""

import warnings

import drawing
import launch
import meshio
import numpy as np
import pytest
from cases import WORLD
from dolfinx import fem
from drawing import total

import kirchfrac as kf
from kirchfrac.io import read_mesh
from kirchfrac.runtime.parallel import on_rank_0

folder = drawing.folder
approx = pytest.approx

# The name of a file, and meshio's options for it.
FORMATS = {
    "text.msh": {"file_format": "gmsh22", "binary": False},
    "binary.msh": {"file_format": "gmsh22", "binary": True},
    "hdf5.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
    "a.vtu": {},
    "text.vtk": {"binary": False},
    "binary.vtk": {"file_format": "vtk42"},
    "a.inp": {},
    "a.med": {},
    "a.mesh": {},
    "a.meshb": {},
    "a.exo": {},
    "a.xml": {},
}


def plate(random, *, is_cracked=False):
    """A 3 x 2 plate in any numbering and with unused nodes. Its parts meet at x = 1, and its lines are at x = 0."""
    points = np.array([(x, y, 0) for x in np.linspace(0, 3, 7) for y in (0, 1, 2)], dtype=float)
    cells = np.array([[n, n + 4, n + side] for n in range(17) if n % 3 < 2 for side in (1, 3)])
    is_wide = points[cells, 0].mean(axis=1) > 1
    if is_cracked:
        cells[is_wide] += len(points)
    points = np.vstack([points, points, random.normal(size=(5, 3))])
    numbers, order = random.permutation(len(points)), random.permutation(len(cells))
    cells, is_wide = random.permuted(numbers[cells], axis=1)[order], is_wide[order]
    return points[np.argsort(numbers)], cells, is_wide, numbers[np.array([[0, 1], [2, 1]])]


def save(path, points, cells, is_wide, lines, tags=(1, 2, 3)):
    """Returns the keys of the narrow part, the wide part and the lines, as far as meshio can write them."""
    narrow, wide, side = tags
    whole = meshio.Mesh(points, [("triangle", cells), ("line", lines)])
    if path.suffix == ".inp":
        tags = tuple(f"set {tag}" for tag in tags)
        members = [[np.flatnonzero(~is_wide), []], [np.flatnonzero(is_wide), []], [[], [0, 1]]]
        whole.cell_sets = {name: [np.array(m, int) for m in each] for name, each in zip(tags, members, strict=True)}
    elif path.suffix == ".exo":
        whole = meshio.Mesh(points, [("triangle", cells[~is_wide]), ("triangle", cells[is_wide])])
        whole.point_sets, tags = {"side": np.unique(lines)}, (0, 1, "side")
    elif path.suffix == ".xml":
        whole = meshio.Mesh(points, [("triangle", cells)], cell_data={"parts": [np.where(is_wide, wide, narrow)]})
        tags = (narrow, wide, None)
    else:
        names = {".msh": ["gmsh:physical", "gmsh:geometrical"], ".med": ["cell_tags"]}.get(path.suffix, ["parts"])
        whole.cell_data = {name: [np.where(is_wide, wide, narrow), np.full(2, side)] for name in names}
    on_rank_0(WORLD, lambda: whole.write(path, **FORMATS[path.name]))
    return tags


def sweep(names, quick, long):
    """Each name with a quick sweep and a long one. One of the quick ones also runs on several ranks."""
    short = [pytest.param(name, quick, marks=[pytest.mark.parallel] * (name == "text.xdmf")) for name in names]
    return short + [pytest.param(name, long, marks=pytest.mark.shipped) for name in names]


@pytest.mark.parametrize(("name", "seeds"), sweep(FORMATS, range(2), range(2, 30)), ids=str)
def test_any_numbering_any_tags_and_any_unit(folder, name, seeds):
    for seed in seeds:
        random = np.random.default_rng([seed, *name.encode()])
        points, *rest = plate(random)
        size, tags = 10.0 ** random.choice([-9, 0, 9]), random.integers(-(2**31) + 1, 2**31, 3).tolist()
        narrow, wide, side = save(folder / name, size * points, *rest, tags)
        tagged = read_mesh(folder / name, scale=1 / size)
        assert (tagged.mesh.geometry.dim, tagged.mesh.geometry.index_map().size_global) == (2, 21)
        assert [total(tagged, region=narrow), total(tagged, region=str(wide))] == approx([2, 4])
        assert side is None or total(tagged, boundary=side) == approx(2)

        points, *rest = plate(random, is_cracked=True)
        save(folder / name, size * points, *rest, tags)
        with pytest.warns(kf.KirchfracWarning, match=r"6 doubled nodes, one near \(1, "):
            assert total(read_mesh(folder / name, scale=1 / size)) == approx(6)


def outcome(path):
    """The error, or else the warnings and the mesh."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            tagged = read_mesh(path)
        except kf.InputError as error:
            return str(error), None
    return " ".join(str(each.message) for each in caught if each.category is kf.KirchfracWarning), tagged


def versions(folder, name, spoil):
    """Yields the outcome for each of the spoilt versions of a file."""
    path = folder / name.replace("h5", "xdmf")
    if path.name in FORMATS:
        save(path, *plate(np.random.default_rng(0)))
    else:
        on_rank_0(WORLD, lambda: drawing.two_materials(path, binary="binary" in name, MeshSizeFactor=3))
    for content in spoil(on_rank_0(WORLD, (folder / name).read_bytes)):
        on_rank_0(WORLD, lambda content=content: (folder / name).write_bytes(content))
        yield outcome(path)


SPOILT = [*FORMATS, "hdf5.h5", "text41.msh", "binary41.msh"]
NOT_HDF5 = [name for name in SPOILT if not name.endswith((".med", ".exo", ".h5"))]


@pytest.mark.parametrize(("name", "count"), sweep(SPOILT, 12, 300))
def test_files_cut_short_are_called_so(folder, name, count):
    def cuts(whole):
        return [whole[:length] for length in np.random.default_rng(1).integers(1, len(whole), count)]

    for message, tagged in versions(folder, name, cuts):
        # Where only tags or white space are lost, the mesh is whole.
        assert "cut short" in message or (tagged and total(tagged) == approx(1 if "41" in name else 6)), message


@pytest.mark.parametrize(("name", "count"), sweep(NOT_HDF5, 12, 150))
def test_changed_bytes_give_a_mesh_or_an_error_that_names_the_file(folder, name, count):
    def changes(whole):
        random = np.random.default_rng(2)
        # VTK starts in a process of its own for each spoilt .vtu file, which takes a second.
        for at in random.integers(len(whole), size=count // 4 if name.endswith(".vtu") else count):
            yield whole[:at] + bytes(random.choice(list(b"0123456789-\n "), 1).tolist()) + whole[at + 1 :]

    for message, tagged in versions(folder, name, changes):
        assert tagged.mesh.geometry.index_map().size_global > 0 if tagged else message.startswith(name)


def read_plain(folder, points, cells):
    whole = meshio.Mesh(np.pad(np.array(points, float), [(0, 0), (0, 3 - len(points[0]))]), cells)
    on_rank_0(WORLD, lambda: whole.write(folder / "a.vtu"))
    return read_mesh(folder / "a.vtu")


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, {"triangle": [[0, 1, 5]]}, "a node that the file does not define"),
        (SQUARE, {"triangle": [[0, 1, -1]]}, "a node that the file does not define"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 3, 3]]}, "1 cells that name one node twice"),
        (SQUARE, {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}, "quadrilateral with 4 nodes, triangle with 3"),
        (np.eye(6, 3), {"wedge": [range(6)]}, "type prism with 6 nodes"),
        (SQUARE, {"vertex": [[0], [1]]}, "holds points only"),
        ([(0, 0), (1, np.nan), (1, 1)], {"triangle": [[0, 1, 2]]}, "not finite"),
    ],
)
def test_what_is_no_mesh_is_refused(folder, points, cells, message):
    with pytest.raises(kf.InputError, match=message):
        read_plain(folder, points, cells)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, {"triangle": [[0, 1, 2], [0, 1, 4]]}, r"1 cells that are flat or tangled, one near \(1, 0\)"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "flat or tangled"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 3, 2], [0, 4, 2]]}, "cells that overlap"),
        ([*SQUARE, (0.5, 0.5), (1.5, 1)], {"triangle": [[0, 1, 3], [4, 5, 6]]}, "share no nodes"),
    ],
)
def test_doubtful_meshes_are_read_with_a_warning(folder, points, cells, message):
    with pytest.warns(kf.KirchfracWarning, match=message):
        assert read_plain(folder, points, cells).mesh.topology.dim == 2


@pytest.mark.parallel
def test_odd_but_sound_meshes_pass_in_silence(folder):
    assert total(read_plain(folder, SQUARE, {"quad": [[0, 1, 2, 3]]})) == approx(1)
    assert total(read_plain(folder, SQUARE, {"triangle": [[0, 1, 2], [2, 1, 0]]})) == approx(0.5)
    assert total(read_plain(folder, SQUARE, {"quad": [[0, 1, 2, 3], [1, 4, 2, 2]]})) == approx(1.5)
    assert total(read_plain(folder, [(0,), (1,), (1.001,), (3,)], {"line": [[0, 1], [2, 3]]})) == approx(2.999)
    assert total(read_plain(folder, np.multiply(SQUARE, (1, 1e-9)), {"quad": [[0, 1, 2, 3]]})) / 1e-9 == approx(1)


@pytest.mark.parallel
def test_a_network_branches(folder):
    """Three arms, held at their ends, under a unit source: u = (1 - r^2) / 2 along each."""
    arms = np.array([(1, 0), (0, 1), (-0.6, -0.8)])
    points = [(0, 0), *(r * arm for arm in arms for r in np.linspace(0.125, 1, 8))]
    network = read_plain(folder, points, {"line": [[n if n % 8 else 0, n + 1] for n in range(24)]}).mesh
    problem = kf.Problem(fem.functionspace(network, ("Lagrange", 1)), 1, source=1)
    assert kf.solve(problem, np.array([0, 1e12]), probes=[(0, 0), (-0.3, -0.4)]).probes[-1] == approx([0.5, 0.375])


@pytest.mark.parallel
def test_an_arc_leaves_its_centre_unused(folder):
    def draw():
        with drawing.saved(folder / "a.msh", 2, SaveAll=1, order=2) as model:
            centre, *ends = (model.geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (0, 1)])
            arc, chord = model.geo.addCircleArc(ends[0], centre, ends[1]), model.geo.addLine(*ends[::-1])
            model.geo.addPlaneSurface([model.geo.addCurveLoop([arc, chord])])
            model.geo.synchronize()
            model.addPhysicalGroup(1, [arc], name="arc")

    on_rank_0(WORLD, draw)
    tagged = read_mesh(folder / "a.msh")
    assert [total(tagged), total(tagged, boundary="arc")] == approx([np.pi / 4 - 0.5, np.pi / 2], rel=1e-5)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_saves_only_the_skin_of_a_volume_without_a_group(folder, version):
    def draw():
        with drawing.saved(folder / "a.msh", 3, version=version, size=1) as model:
            model.occ.addBox(0, 0, 0, 1, 1, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(2, drawing.entities(model, 2), name="walls")

    on_rank_0(WORLD, draw)
    with pytest.warns(kf.KirchfracWarning, match="only the skin of a volume"):
        assert total(read_mesh(folder / "a.msh")) == approx(6)


def test_save_all_drops_the_groups_of_format_2(folder):
    on_rank_0(WORLD, lambda: drawing.two_materials(folder / "a.msh", version=2.2, SaveAll=1))
    with pytest.warns(kf.KirchfracWarning, match="Save all elements.*format 4.1"):
        assert read_mesh(folder / "a.msh").regions == {}


@pytest.mark.parametrize(("shape", "message"), [("plate", "doubled nodes"), ("disc", "overlap but share no nodes")])
def test_parts_that_were_not_fragmented(folder, shape, message):
    def draw():
        with drawing.saved(folder / "a.msh", 2) as model:
            model.occ.addRectangle(0, 0, 0, 1, 1)
            model.occ.addRectangle(1, 0, 0, 1, 1) if shape == "plate" else model.occ.addDisk(0.5, 0.5, 0, 0.23, 0.23)
            model.occ.synchronize()

    on_rank_0(WORLD, draw)
    with pytest.warns(kf.KirchfracWarning, match=f"{message}.*fragment"):
        assert total(read_mesh(folder / "a.msh")) > 1.1


def test_one_name_for_two_groups_means_both(folder):
    on_rank_0(WORLD, lambda: drawing.two_materials(folder / "a.msh"))
    on_rank_0(WORLD, lambda: (folder / "b.msh").write_text((folder / "a.msh").read_text().replace("far end", "inlet")))
    assert total(read_mesh(folder / "b.msh"), boundary="inlet") == approx(2)


@pytest.mark.shipped
def test_all_of_meshes_probes_and_plots_on_three_ranks():
    """The default run starts only a few of them under mpiexec."""
    files = ["io/test_mesh_flaws", "io/test_mesh_formats", "io/test_field_plots", "assembly/test_probes"]
    arguments = ["-m", "mpi4py", "-m", "pytest", "-xq", "-p", "no:cacheprovider", "-m", "not sweep and not shipped"]
    arguments += [f"tests/{name}.py" for name in files]
    assert " passed" in launch.python(*arguments, ranks=3, cwd=launch.ROOT, timeout=900).stdout
