"""The formulas of case files."""

import math

import numpy as np
import pytest
from cases import space

import kirchfrac as kf
from kirchfrac.case.formulas import OPERATIONS, Checked
from kirchfrac.symbolic.separation import lowered
from kirchfrac.symbolic.symbols import time_symbols
from kirchfrac.symbolic.tape import Evaluator

MESH = space(2)[0].mesh
T = 0.3


def values(text):
    """As a Python function and as UFL."""
    formula = Checked("key", text, {"lambda": 2.0}, "t")
    (t,) = time_symbols(MESH, "t")
    return [formula.number(t=T), float(Evaluator([lowered(formula.ufl(MESH, t=t))])(T)[0])]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * t^2", 1 + 2 * T**2),
        ("-t**2", -(T**2)),
        ("2^-t^2", 2 ** -(T**2)),
        ("2^3^t", 2**3**T),
        ("8 / t / 2 - 1 - t", 8 / T / 2 - 1 - T),
        ("2 * -t + +1.5e-1 + .5", -2 * T + 0.65),
        ("(t - 1)^lambda / gamma(1 + lambda)", (T - 1) ** 2 / 2),
        ("if(t < 0.5, 1, sqrt(t - 0.5))", 1),
        ("1 if t > 1 else 2 if t > 0.4 else 3", 3),
        ("10 * (0.1 < t <= 0.2) + (0.1 < t < 0.4)", 1),
        ("where(t > 1 or not t == 2 and t != 1, 5, 6)", 5),
        (
            "\N{MINUS SIGN}2\N{MULTIPLICATION SIGN}π\N{MIDDLE DOT}t² + 1e\N{MINUS SIGN}1\N{NO-BREAK SPACE}",
            0.1 - 2 * math.pi * T**2,
        ),
        ("e^t\n + log10(t)", math.exp(T) + math.log10(T)),
        (4, 4),
        (1e-7, 1e-7),
    ],
)
def test_meaning(text, value):
    assert values(text) == pytest.approx([value, value], rel=1e-14)


@pytest.mark.parametrize("name", [name for name, op in OPERATIONS.items() if name.isidentifier() and op.of_ufl])
def test_each_function_means_the_same_as_a_number_and_as_ufl(name):
    arguments = ["t", "t + 1", "2 * t"][: OPERATIONS[name].arity]
    as_number, as_ufl = values(f"{name}({', '.join(arguments)})")
    assert as_ufl == pytest.approx(as_number, rel=1e-14)


def test_random_formulas_mean_what_they_do_in_python():
    rng = np.random.default_rng(0)

    def grow(depth):
        """Text with no more brackets than Python needs, its value, and how tightly it binds."""
        if depth == 0:
            return ("t", T, 9) if rng.random() < 0.5 else ("1.5", 1.5, 9)
        symbol, binding, function = [("+", 1, np.add), ("-", 1, np.subtract), ("*", 2, np.multiply)][rng.integers(3)]
        (a, x, left), (b, y, right) = grow(depth - 1), grow(rng.integers(depth))
        a, b = (a if left >= binding else f"({a})"), (b if right > binding else f"({b})")
        return f"{a} {symbol} {b}", function(x, y), binding

    for _ in range(50):
        text, value, _ = grow(5)
        assert values(text) == pytest.approx([value, value], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("1 + sn(t)", 5, "unknown function 'sn'. Did you mean 'sin'"),
        ("t * lamda", 5, "Did you mean 'lambda'"),
        ("2t", 2, "Write \\* for a product"),
        ("0,5", 2, "Decimals take a point"),
        ("(1 + t", 7, "expected '\\)', not the end"),
        ("", 1, "not the end"),
        ("1 +", 4, "not the end"),
        ("sin(1, 2)", 1, "takes 1 argument"),
        ("t / (lambda - 2)", 3, "divides by zero"),
        ("sqrt(-1)", 1, "undefined"),
        ("gamma(t)", 1, "only numbers"),
        ("9^9^9^9", 4, "too large"),
        ("1e999", 1, "too large"),
        ("__import__('os').system('true')", 12, "expected a number"),
        ("t.real", 2, "expected an operator"),
        ("(" * 500 + "t" + ")" * 500, 61, "at most 60 operations deep"),
        ("-" * 1500 + "t", 61, "deep"),
        ("t+" * 200 + "t", 120, "deep"),
        ("1" * 3000, 2001, "at most 2000 characters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_point_at_the_place(text, column, message):
    with pytest.raises(kf.InputError, match=f"^key, column {column}: .*{message}"):
        values(text)


def test_the_deepest_formula_allowed_can_be_solved():
    V, _ = space(2)
    formula = Checked("key", "sin(" * 58 + "x + t" + ")" * 58, {}, "xt")
    result = kf.solve(kf.Problem(V, 1, source=lambda t: formula.ufl(V.mesh, t=t), bcs=[]), [0, 1])
    assert 0.21 < result.u.x.array.min() < 0.23
