"""Places chosen by a formula, equal steps, Greek names, and a mesh file's scale."""

import logging

import drawing
import meshio
import numpy as np
import pytest
import ufl
from cases import WORLD
from dolfinx import fem
from drawing import folder  # noqa: F401

import kirchfrac as kf
from kirchfrac.case.schema import validated
from kirchfrac.cli import load_case
from kirchfrac.runtime.parallel import on_rank_0

pytestmark = pytest.mark.parallel

SQUARE = """
mesh.cells = [10, 4]
equation.alpha = 1
time = { T = 1, steps = 2 }
"""


@pytest.fixture
def load(folder):  # noqa: F811
    def load(text, *overrides):
        on_rank_0(WORLD, lambda: (folder / "case.toml").write_text(text, encoding="utf-8"))
        return load_case(folder / "case.toml", overrides)

    load.folder = folder
    return load


def length(case):
    """Of the first boundary, whose flux is 1."""
    u = kf.solve(case.problem, case.times).u
    return WORLD.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))) / case.times[-1]


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('where = "x < 1e-9 * L"', 1),
        ('where = "x == 0.7 * L + 0.3 * L"', 1),
        ('where = "y == L and 0.3 * L <= x <= 0.7 * L"', 0.4),
        ('where = "not (x != 0 and y != 0)"', 2),
        ('where = "mod(x, L) == L / 2 or y == 0"', 1),
        ('where = "floor(x / L) == 2 or y == 0"', 1),
        ('on = "top"\nwhere = "x >= 0.6 * L"', 0.4),
    ],
)
def test_a_boundary_by_formula_in_any_unit(load, keys, expected, size):
    text = f'{SQUARE}parameters.L = {size}\nmesh.upper = ["L", "L"]\n[[boundary]]\nflux = 1\n{keys}'
    assert length(load(text, "time.T=L^2")) == pytest.approx(expected * size, rel=1e-8, abs=0)


def test_an_untagged_mesh_in_millimetres_takes_a_curved_boundary(load):
    on_rank_0(WORLD, lambda: drawing.disc(load.folder / "disc.msh"))
    text = f'{SQUARE}[[boundary]]\nflux = 1\nwhere = "sqrt(x^2 + y^2) == 1e-3"'
    case = load(text, "mesh.cells=", "mesh.file=disc.msh", "mesh.scale=1 / 1000", "time.T=1e-6")
    assert length(case) == pytest.approx(2e-3 * np.pi, rel=2e-3)


LAYERS = """
equation.diffusion = { soft = 1, "béton" = 4, rest = 2 }
region = [{ name = "soft", where = "x < 0.2" }, { name = "béton", where = "x < 0.6" }, { name = "rest" }]
boundary = [{ where = "x < 1e-9", value = 0 }, { on = "right", flux = 1 }]
"""


@pytest.mark.parametrize("key", ["béton", "be\N{COMBINING ACUTE ACCENT}ton"])
def test_a_cell_goes_to_the_first_region_that_holds_it(load, key):
    case = load(SQUARE + LAYERS.replace('"béton" =', f"{key} ="))
    assert case.mesh.regions == {1: "soft", 2: "béton", 3: "rest"}
    result = kf.solve(case.problem, [0, 1e6, 2e6], probes=[(0.2, 0.3), (0.6, 0.3), (1, 1)])
    assert result.probes[-1] == pytest.approx([0.2, 0.3, 0.5], rel=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("boundary.0.where=x < 0", "boundary.0.where holds at all corners of no facet.*0 <= x <= 1, 0 <= y <= 1"),
        ("boundary.0.where=x == 0.5", "no facet of the boundary"),
        ("boundary.1.where=x == 0", "no facet of 'right'"),
        ("boundary.0.where=x - 1", "boundary.0.where must be a condition"),
        ("boundary.0.where=1 < 2", "must be a condition on x, y"),
        ("boundary.0.where=x < t", "boundary.0.where, column 5: unknown name 't'"),
        ("boundary.0.where=x = 0", "Compare with =="),
        ("boundary.0.on=x < 0.5", "boundary.0.on: .*where ="),
        ("region.1.where=x < 0.1", r"region.1 \(béton\) holds the middle of no cell"),
        ("region.2.where=x > 0.9", "equation.diffusion: .*leave some cells out"),
        ("region.1.name=soft", "already a region 'soft'"),
        ("region.1.were=x", "Did you mean where"),
    ],
)
def test_mistaken_places_are_named_as_the_file_names_them(load, change, message):
    with pytest.raises(kf.InputError, match=message):
        load(SQUARE + LAYERS, change)


def test_a_flux_on_an_inner_curve_is_refused_or_if_partly_outer_warned_of(load):
    def draw():
        with drawing.saved(load.folder / "seam.msh", 2, size=0.3) as model:
            left, right = ((2, model.occ.addRectangle(x, 0, 0, 0.5, 1)) for x in (0, 0.5))
            model.occ.fragment([left], [right])
            model.occ.synchronize()
            wall, seam = (drawing.entities(model, 1, (x, 0, 0), (x, 1, 1)) for x in (0, 0.5))
            for tag, (name, curves) in enumerate({"wall": wall, "seam": seam, "both": wall + seam}.items(), start=1):
                model.addPhysicalGroup(1, curves, tag, name)
            model.addPhysicalGroup(2, drawing.entities(model, 2), 1)

    on_rank_0(WORLD, draw)
    text = SQUARE.replace("cells = [10, 4]", 'file = "seam.msh"') + '[[boundary]]\nflux = 1\non = "seam"'
    with pytest.raises(kf.InputError, match=r"^boundary\.0\.on: 'seam' lies inside the mesh"):
        load(text)
    with pytest.warns(kf.KirchfracWarning, match="'both' lies inside"):
        case = load(text, "boundary.0.on=both")
    assert length(case) == pytest.approx(1, rel=1e-8)
    with pytest.warns(kf.KirchfracWarning, match=r"bcs\[0\].where holds facets inside"):
        kf.solve(kf.Problem(case.problem.V, 1, bcs=[kf.Flux(1, case.mesh.facets("both"))]), case.times)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("T", "dt", "steps", "divides"),
    [(1, 0.1, 10, True), (0.3, 0.1, 3, True), (2.1, 0.3, 7, True), (1, 0.3, 4, False), (1, 5, 1, False)],
)
def test_dt_gives_equal_steps_that_are_no_longer(load, caplog, T, dt, steps, divides, unit):
    with caplog.at_level(logging.INFO, "kirchfrac"):
        case = load(SQUARE, "time.steps=", f"time.T={T * unit}", f"time.dt={dt} * {unit}")
    np.testing.assert_allclose(case.times, np.linspace(0, T * unit, steps + 1), rtol=1e-15)
    assert case.options["scheme"] == "l1" and ("does not divide T" in caplog.text) != divides


def test_greek_names_need_no_quotes_and_have_one_spelling(load):
    mu, micro, italic_tau = "\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}", "\N{MATHEMATICAL ITALIC SMALL TAU}"
    text = f"""{SQUARE}output.folder = "a,τ=1"  # τ = 'a
        [parameters]
        τ = 2
        "{micro}" = "3 * τ²"
        Δt₀ = "{mu} / {italic_tau}"
    """
    case = load(text, "time.T=Δt0 + π")
    assert case.times[-1] == 6 + np.pi and case.output.folder.name == "a,τ=1"
    assert load(text, "time.T=Δt0", "parameters.τ=1").times[-1] == 3
    for name in (mu, "π", "\N{GREEK SMALL LETTER ALPHA}", "τ²"):
        with pytest.raises(kf.InputError, match="that name is taken or is not a plain word"):
            load(text, f"parameters.{name}=1")


def test_adaptive_steps_follow_a_square_wave(load):
    text = f'{SQUARE}boundary = []\nequation.source = "mod(t, 1) < 0.01"'
    case = load(text, "time.steps=", "time.T=5.5", "time.tol=1e-3")
    assert kf.solve(case.problem, case.times, probes=[(0.5, 0.5)]).probes[-1, 0] == pytest.approx(0.06, rel=1e-7)


def test_facets_from_a_second_file(load):
    points = np.array([[0.0, 0.0], [2000.0, 0.0], [2000.0, 1000.0], [0.0, 1000.0]])
    files = {
        "cells.xdmf": meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])]),
        "facets.xdmf": meshio.Mesh(points, [("line", [[0, 1], [1, 2]])], cell_data={"tags": [[5, 6]]}),
    }
    on_rank_0(WORLD, lambda: [content.write(load.folder / name) for name, content in files.items()])
    text = SQUARE.replace("cells = [10, 4]", 'file = "cells.xdmf"') + "[[boundary]]\nflux = 1\non = 5"
    assert length(load(text, "mesh.facet_file=facets.xdmf", "mesh.scale=1e-3")) == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize(
    ("keys", "times", "scheme"),
    [
        ("", kf.Adaptive(1, rtol=1e-5), "radau"),
        ("rtol=1e-3 breaks=0.5", kf.Adaptive(1, rtol=1e-3, breaks=[0.5]), "radau"),
        ("rtol=1e-3 tol=1e-4", kf.Adaptive(1, 1e-4, rtol=1e-3), "radau"),
        ("rtol=1e-2 scheme=l1", kf.Adaptive(1, rtol=1e-2), "l1"),
        ("tol=1e-3", kf.Adaptive(1, 1e-3), "alikhanov"),
        ("tol=1e-3 scheme=radau", kf.Adaptive(1, 1e-3), "radau"),
        ("degree=4", kf.Adaptive(1), kf.Radau(4)),
        ("steps=4", np.linspace(0, 1, 5), "l1"),
        ("steps=4 scheme=radau degree=2", kf.graded_times(1, 4, alpha=1, scheme=kf.Radau(2)), kf.Radau(2)),
    ],
)
def test_the_keys_of_time_mean_what_they_do_in_python(load, keys, times, scheme):
    case = load(SQUARE, "time.steps=", "equation.source=1", *(f"time.{key}" for key in keys.split()))
    assert np.all(case.times == times) and case.options["scheme"] == scheme
    assert validated(case.settings).time.scheme == ("radau" if isinstance(scheme, kf.Radau) else scheme)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("steps=4 rtol=1e-3", "either steps or rtol"),
        ("dt=0.1 tol=1e-3", "either dt or tol"),
        ("dt=0.1 breaks=0.5", "either dt or breaks"),
        ("grading=2", "grading only together with steps"),
        ("steps=4 degree=2", 'degree only with scheme = "radau", not "l1", the default with steps'),
        ("tol=1e-3 degree=2", 'not "alikhanov", the default with tol'),
        ("scheme=l1 degree=2", 'degree only with scheme = "radau", not "l1"'),
        ("degree=11", "time: degree must be 10 at most"),
        ("rtol=0", "time: rtol must be a positive"),
    ],
)
def test_contradictory_keys_of_time_are_named(load, keys, message):
    with pytest.raises(kf.InputError, match=message):
        load(SQUARE, "time.steps=", *(f"time.{key}" for key in keys.split()))
