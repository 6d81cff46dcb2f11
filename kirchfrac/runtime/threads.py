"""Keeping ranks times BLAS threads within the cores."""

import functools
import os
from contextlib import AbstractContextManager, nullcontext

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)  # finding the libraries takes milliseconds


def one_thread_per_rank() -> AbstractContextManager[object]:
    """Under mpirun each rank's BLAS would start a thread for every core, unless the user has said otherwise."""
    if MPI.COMM_WORLD.size == 1 or "OMP_NUM_THREADS" in os.environ:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
