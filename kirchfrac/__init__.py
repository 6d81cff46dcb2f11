"""The time-fractional Kirchhoff equation with memory, on FEniCSx."""

from kirchfrac import _platform  # noqa: F401  # isort: skip
from kirchfrac import io, verification
from kirchfrac.conditions import Dirichlet, Flux, by_region
from kirchfrac.control.adaptive import Adaptive
from kirchfrac.derivative import CaputoDerivative
from kirchfrac.errors import InputError, KirchfracWarning, SolveError
from kirchfrac.problem import Memory, Problem
from kirchfrac.results import Result, Step
from kirchfrac.schemes import graded_times
from kirchfrac.spatial.probes import evaluate
from kirchfrac.stats import Stats
from kirchfrac.stepping import solve, steps
from kirchfrac.version import __version__

__all__ = [
    "Adaptive",
    "CaputoDerivative",
    "Dirichlet",
    "Flux",
    "InputError",
    "KirchfracWarning",
    "Memory",
    "Problem",
    "Result",
    "SolveError",
    "Stats",
    "Step",
    "__version__",
    "by_region",
    "evaluate",
    "graded_times",
    "io",
    "solve",
    "steps",
    "verification",
]
