"""A function of time whose argument is named as something else."""

import functools

import pytest
import ufl
from cases import space

import kirchfrac as kf
from kirchfrac.model.problem import expressions
from kirchfrac.symbolic.symbols import Time, terminals

pytestmark = pytest.mark.parallel
V, x = space(6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": lambda u: -2 * u}, "source takes the time t for its argument 'u', not the solution.*reaction"),
        ({"source": lambda x: ufl.sin(x)}, "source takes the time t for its argument 'x'.*SpatialCoordinate"),
        ({"bcs": [kf.Flux(lambda u: 1 - u)]}, r"bcs\[0\].value takes the time t .*'u'.*Robin"),
        ({"bcs": [kf.Flux(lambda T: 20 - T)]}, "'T', not the solution"),
        ({"bcs": [kf.Dirichlet(lambda y: y**2)]}, "'y', not the position"),
        ({"memory": kf.Memory(b0=lambda s, t: ufl.exp(s - t))}, r"memory.b0 .*'s', since the order is \(t, s\)"),
        ({"memory": kf.Memory(b1=lambda x, t: [x * t])}, "memory.b1 .*'x', not the position"),
        ({"kirchhoff": lambda u: 1 + u}, r"kirchhoff takes one number, the integral of \|grad u\|\^2"),
    ],
)
def test_they_get_one_warning(data, message):
    with pytest.warns(kf.KirchfracWarning, match=message) as caught:
        kf.Problem(V, 0.5, **data)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("source", "times"),
    [
        (lambda time: time, 1),
        (lambda s: s, 1),
        (ufl.sin, 1),
        (abs, 1),
        (lambda t, x=x: t * x[0], 1),
        (functools.partial(lambda x, t: x[0] * t, x), 1),
        (lambda x: 1, 0),
    ],
)
def test_other_names_and_unused_arguments_get_none(source, times):
    problem = kf.Problem(V, 0.5, source=source, kirchhoff=lambda t: 1 + t)
    assert len(terminals(expressions(problem).source, Time)) == times
