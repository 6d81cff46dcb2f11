"""Each kind of order in `CaputoDerivative`, on vector and mixed spaces."""

import basix.ufl
import pytest
import ufl
from cases import largest, space
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import kirchfrac as kf

ORDERS = {
    "wave": 1.5,
    "sum": kf.MultiTerm({2: 1, 0.4: 1}),
    "tempered": kf.Tempered(0.5, 2),
    "distributed": kf.Distributed(lambda a: a, 0.5, 1.8),
    "variable": kf.VariableOrder(lambda t: 0.3 + 0.5 * t),
    "variable wave": kf.VariableOrder(lambda t: 1.9 - 0.5 * t),
}
V, (x,) = space(6)
SCALAR = V.ufl_element()
SPACES = {
    "vector": fem.functionspace(V.mesh, basix.ufl.blocked_element(SCALAR, (2,))),
    "mixed": fem.functionspace(V.mesh, basix.ufl.mixed_element([SCALAR, SCALAR])),
}
TIMES = kf.graded_times(1, 80, 1.5)


@pytest.mark.parametrize(("name", "by_field"), [("vector", False), ("mixed", False), ("mixed", True), ("vector", True)])
@pytest.mark.parametrize("kind", ORDERS)
def test_each_field_follows_the_scalar_problem(kind, name, by_field):
    order, W, is_wave = ORDERS[kind], SPACES[name], kind not in ("tempered", "variable")
    u, rate, w, v = fem.Function(W), fem.Function(W), ufl.TrialFunction(W), ufl.TestFunction(W)
    for i in range(2):
        u.sub(i).interpolate(lambda p, i=i: (1 + i) * p[0])
        rate.sub(i).interpolate(lambda p, i=i: (1 + i) * (1 - 3 * p[0]))
    pairs = [(u.sub(i), rate.sub(i)) for i in range(2)] if by_field else [(u, rate)]
    Ds = [kf.CaputoDerivative(field, order, TIMES, initial_rate=each if is_wave else None) for field, each in pairs]
    derivative = ufl.as_vector([D(w[i]) for i, D in enumerate(Ds)]) if by_field else Ds[0](w)
    F = (ufl.inner(derivative, v) + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    system = LinearProblem(*ufl.system(F), u=u, petsc_options=options, petsc_options_prefix="orders_")
    for _ in TIMES[1:]:
        system.solve()
        for D in Ds:
            D.accept()
    expected = kf.solve(kf.Problem(V, order, initial=x, initial_rate=1 - 3 * x if is_wave else None, bcs=[]), TIMES)
    found = [(u.sub(1), expected.u)]
    found += [(Ds[1].rate if by_field else Ds[0].rate.sub(1), expected.rate)] if is_wave else []
    for field, scalar in found:
        (values := fem.Function(V)).interpolate(field)
        assert largest(values.x.array - 2 * scalar.x.array) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("name", SPACES)
def test_the_rate_may_be_any_field_of_the_same_element(name):
    u, rate = fem.Function(SPACES[name]), fem.Function(SPACES[name])
    rate.sub(1).interpolate(lambda p: p[0])
    found = kf.CaputoDerivative(u.sub(0), 1.5, TIMES, initial_rate=rate.sub(1)).rate
    assert largest(found.x.array - found.function_space.tabulate_dof_coordinates()[:, 0]) < 1e-14


def test_a_rate_on_another_space_is_refused():
    u = fem.Function(SPACES["mixed"])
    for field, rate in [(u, fem.Function(V)), (fem.Function(V), u), (u, "1")]:
        with pytest.raises(kf.InputError, match="initial_rate must be"):
            kf.CaputoDerivative(field, 1.5, TIMES, initial_rate=rate)
