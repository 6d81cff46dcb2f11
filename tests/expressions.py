"""Random UFL expressions with whole numbers, conditionals and shared parts."""

import operator

import numpy as np
import ufl

COMPARISONS = (ufl.lt, ufl.le, ufl.gt, ufl.ge)


def random_expression(seed, leaves, *, number=int, steps=12, undefined_parts=True):
    """A finite scalar in `leaves`. The same seed gives the same one, with its numbers written as `number`."""
    rng = np.random.default_rng(seed)
    parts = list(leaves)

    def part():  # the later ones more often, so that parts nest and are shared
        return parts[max(rng.integers(len(parts), size=2))]

    def leaf():
        return leaves[rng.integers(len(leaves))]

    def whole():
        return number(rng.integers(2, 8))

    def condition():
        """Thresholds are irrational, since round-off may decide a tie either way."""
        first, second = (COMPARISONS[rng.integers(4)](side, rng.random()) for side in (leaf(), part()))
        return [first, ufl.Not(first), ufl.And(first, second), ufl.Or(first, second)][rng.integers(4)]

    def choice():
        value = whole()
        return ufl.conditional(condition(), value, value + whole())

    def matrix():
        return ufl.conditional(
            condition(), *(ufl.as_matrix([[whole(), number(1)], [number(1), whole()]]) for _ in "ab")
        )

    makers = [
        lambda: part() + whole() * leaf(),
        lambda: part() - part() / whole() + leaf(),
        lambda: part() * leaf(),
        lambda: ufl.sin(part()) * part(),
        lambda: part() / choice(),
        lambda: choice() / choice() * part(),
        lambda: [ufl.sqrt, ufl.ln, ufl.cos, ufl.atan, ufl.erf][rng.integers(5)](choice()) + part(),
        lambda: choice() ** -number(rng.integers(1, 3)) * part(),
        lambda: number(100_000) * choice() * (number(100_000) * choice()) * 1e-12 + part(),
        lambda: leaf() / ufl.min_value(whole(), choice()),
        lambda: ufl.conditional(condition(), part() + whole(), leaf()),
        lambda: ufl.conditional(condition(), part(), number(0)),
        lambda: part() / (number(2) + ufl.tanh(part()) ** 2),
        lambda: ufl.exp(-abs(part())) + ufl.sign(leaf() - rng.random()),
        lambda: ufl.atan2(part(), choice()),
        lambda: ufl.dot(ufl.inv(matrix()) * ufl.as_vector([part(), whole()]), ufl.as_vector([leaf(), number(1)])),
    ]
    if undefined_parts:
        makers += [
            lambda: [ufl.max_value, ufl.min_value][rng.integers(2)](ufl.sqrt(rng.random() - leaf() * leaf()), part()),
            lambda: ufl.max_value(part(), ufl.ln(leaf() - rng.random())),
        ]
    for _ in range(steps):
        parts.append(ufl.as_ufl(makers[rng.integers(len(makers))]()))
    return [operator.add, operator.mul][rng.integers(2)](parts[-1], parts[-2]) + parts[-3]
