"""Case files, and the `kirchfrac` command."""

from kirchfrac.cli.case import Case, load_case

__all__ = ["Case", "load_case"]
