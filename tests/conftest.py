import os

# Tests start several ranks at once, and ranks times BLAS threads must not exceed the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from mpi4py import MPI  # noqa: F401
