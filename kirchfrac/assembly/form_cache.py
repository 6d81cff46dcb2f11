"""The cache of compiled forms: where a form is kept, and how to recover from a lock that a killed process has left."""

import logging
import re
import time
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import jit

from kirchfrac.runtime.parallel import on_rank_0
from kirchfrac.symbolic.graph import operands_first
from kirchfrac.symbolic.symbols import Expr

logger = logging.getLogger(__name__)

_ABANDONED_AFTER = 30.0  # seconds; until then another process may still be compiling
_MOST_RETRIES = 40  # each waits for a second or more
_FOLDERS = 256


def with_cache_folder(jit_options: dict[str, Any] | None, formulas: Iterable[Expr]) -> dict[str, Any]:
    """Add to the options the subfolder of DOLFINx's cache in which a form or an expression of these formulas is kept.

    FFCx lists the whole folder whenever it loads a form. In a cache that has served for long, that takes longer than a
    small run. The subfolder depends only on the kinds of the nodes, so it is the same in every process.
    """
    kinds = sorted(type(node).__name__ for formula in formulas for node, _ in operands_first(formula))
    index = zlib.crc32(" ".join(kinds).encode()) % _FOLDERS
    cache = jit.get_options(jit_options)["cache_dir"]
    return (jit_options or {}) | {"cache_dir": cache / "kirchfrac" / f"{index:02x}"}


def compiled[Product](comm: MPI.Comm, compile_once: Callable[[], Product]) -> Product:
    """Call FFCx through `compile_once`, and return its result. Collective.

    FFCx would time out on an abandoned lock in every later run. Such a lock is removed, and the call is repeated.
    """
    for _ in range(_MOST_RETRIES):
        try:
            return compile_once()
        except (TimeoutError, RuntimeError) as error:
            if not on_rank_0(comm, partial(_release_if_abandoned, str(error))):  # only rank 0 is told the cause
                raise
    return compile_once()


def _release_if_abandoned(message: str) -> bool:
    """Remove the lock that an error message names, if it is old. Return whether the message names one at all."""
    found = re.search(r"timed out.*remove (.*libffcx_\w+\.c)\)", message)
    if not found:
        return False
    lock = Path(found[1])
    with suppress(FileNotFoundError):
        age = abs(time.time() - lock.stat().st_mtime)
        if age > _ABANDONED_AFTER and not lock.with_suffix(".c.cached").exists():
            logger.warning("Compiling anew a form that a killed run left unfinished: %s", lock)
            lock.unlink()
    return True
