"""The `kirchfrac` command, and the case files that it runs."""

from kirchfrac.case.builder import Case, load_case

__all__ = ["Case", "load_case"]
