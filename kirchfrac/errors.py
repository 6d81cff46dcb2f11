"""What kirchfrac raises and warns with."""

import contextlib
import math
import numbers
import warnings
from pathlib import Path


class InputError(ValueError):
    """An argument or a file is wrong. The message names it and says how to mend it."""


class SolveError(RuntimeError):
    """A run could not go on: a solver diverged, or a tolerance cannot be met."""


class KirchfracWarning(UserWarning):
    """A run goes on, but its result needs a second look."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own code."""
    # "<string>" holds the __init__ of dataclasses. A prefix must be shorter than the name.
    ours = (str(Path(__file__).parent), "<string", contextlib.__file__[:-1])
    warnings.warn(message, KirchfracWarning, stacklevel=2, skip_file_prefixes=ours)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def is_real(value: object) -> bool:
    """Whether `value` is a finite real number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def positive_number(name: str, value: float) -> float:
    if not is_real(value) or value <= 0:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def positive_integer(name: str, value: int) -> int:
    if not is_real(value) or value < 1 or value != int(value):
        raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}.")
    return int(value)
