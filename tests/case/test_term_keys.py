"""The keys for tables and the further terms, against closed forms."""

import math

import pytest
from cases import WORLD
from drawing import folder  # noqa: F401

import kirchfrac as kf
from kirchfrac.cli import load_case
from kirchfrac.runtime.parallel import on_rank_0

pytestmark = pytest.mark.parallel

CASE = """
boundary = []
tables.q = "q.csv"
mesh.cells = [4]
region = [{ name = "near", where = "x < 0.5" }, { name = "far" }]
equation.alpha = 1
time.T = 1
output = { fields = [], plots = false, probes = [0.5] }
"""


@pytest.fixture
def load(folder):  # noqa: F811
    on_rank_0(WORLD, lambda: (folder / "case.toml").write_text(CASE))
    on_rank_0(WORLD, lambda: (folder / "q.csv").write_text("t;q\n0;0\n0,5;2\n1;0\n"))
    return lambda *overrides: load_case(folder / "case.toml", overrides)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["equation.source=q(t)", "equation.capacity={near=2,far=2}", "equation.diffusion=1+q(t)"], 0.5),
        (
            [
                "equation.reaction=-q(t)*u",
                "equation.initial=1",
                "mesh.periodic=x",
                "equation.velocity={near=[1],far=[1]}",
            ],
            1 / math.e,
        ),
        (["boundary=[{robin='1+q(t)',ambient=3}]", "equation.initial=3", "equation.coordinates=spherical"], 3),
    ],
)
def test_uniform_solutions(load, keys, expected):
    assert load(*keys).run().probes[-1, 0] == pytest.approx(expected, rel=2e-5)


def test_a_well_fills_the_regions(load):
    case = load("point_source={at=0.5,strength='q(t)'}")
    case.run()
    header, *_, last = on_rank_0(WORLD, (case.output.folder / "series.csv").read_text).splitlines()
    row = dict(zip(header.split(","), map(float, last.split(",")), strict=True))
    assert [row["content_near"], row["content_far"], row["flux_left"]] == pytest.approx([0.5, 0.5, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["equation.source=q(2*t)"], "tables.q runs from 0 to 1"),
        (["equation.source=q(x)"], "cannot hold x"),
        (["parameters.u=1", "equation.reaction=u"], "another name"),
        (["mesh.periodic=y"], "no such axis"),
        (["boundary=[{value=0,ambient=1}]"], "only together with robin"),
    ],
)
def test_mistakes(load, keys, message):
    with pytest.raises(kf.InputError, match=message):
        load(*keys).run()
