"""Reading an expression as a sum of t^p g(x)."""

from ufl import classes

from kirchfrac.errors import InputError
from kirchfrac.symbolic.separation import Dependence, is_one, separated
from kirchfrac.symbolic.symbols import Expr, Lookup, Time
from kirchfrac.symbolic.tape import Evaluator

type Powers = list[tuple[float, float]]  # of t, each with its factor


def power_terms(name: str, expr: Expr) -> dict[float, Expr]:
    """Each power p >= 0 with its g."""
    terms: dict[float, Expr] = {}
    for time, space, mixed in separated(expr):
        if not is_one(mixed):
            raise _not_powers(name, mixed)
        for power, factor in _powers(name, time):
            if power < 0:
                raise InputError(f"{name} holds t^{power:g}. Its powers of t must be 0 or more.")
            terms[power] = terms.get(power, 0) + factor * space
    return terms


def _powers(name: str, expr: Expr) -> Powers:
    depends, operands = Dependence(), expr.ufl_operands
    if not depends(expr):
        return [(0.0, float(Evaluator([expr])(0.0)[0]))]
    match expr:
        case Time() if not isinstance(expr, Lookup):
            return [(1.0, 1.0)]
        case classes.Sum():
            return _powers(name, operands[0]) + _powers(name, operands[1])
        case classes.Product():
            return _product(_powers(name, operands[0]), _powers(name, operands[1]))
        case classes.Division():
            return _product(_powers(name, operands[0]), _raised(name, operands[1], -1))
        case classes.Sqrt():
            return _raised(name, operands[0], 0.5)
        case classes.Power() if not depends(operands[1]):
            return _raised(name, operands[0], _powers(name, operands[1])[0][1])
    raise _not_powers(name, expr)


def _product(left: Powers, right: Powers) -> Powers:
    return [(p + q, a * b) for p, a in left for q, b in right]


def _raised(name: str, base: Expr, exponent: float) -> Powers:
    powers = _powers(name, base)
    if len(powers) == 1:
        return [(powers[0][0] * exponent, powers[0][1] ** exponent)]
    if exponent not in range(1, 9):
        raise _not_powers(name, base**exponent)
    return powers if exponent == 1 else _product(powers, _raised(name, base, exponent - 1))


def _not_powers(name: str, part: Expr) -> InputError:
    return InputError(f"{name} must be a sum of terms t**p * g(x), but holds {part}.")
