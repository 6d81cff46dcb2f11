"""The time-fractional Kirchhoff equation with memory, on FEniCSx."""

from kirchfrac import _platform  # noqa: F401  # isort: skip
from kirchfrac.errors import InputError, KirchfracWarning, SolveError

__version__ = "0.1.0"

__all__ = ["InputError", "KirchfracWarning", "SolveError"]
