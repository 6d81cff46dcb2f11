"""A process that does the jobs which `processes` sends it, one on each line."""

import importlib
import pickle
import sys
from pathlib import Path

from mpi4py import MPI

import kirchfrac
from benchmarks.processes import ANSWER


def main() -> None:
    found, wanted = Path(kirchfrac.__file__).resolve().parent.parent, Path(sys.argv[1]).resolve()
    if found != wanted:
        raise ImportError(f"kirchfrac was imported from {found}, not from {wanted}.")
    comm = MPI.COMM_WORLD
    while line := comm.bcast(sys.stdin.readline() if comm.rank == 0 else None):
        job, arguments, options = pickle.loads(bytes.fromhex(line))
        module, _, function = job.rpartition(".")
        answer = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments, **options)
        if comm.rank == 0:
            print(f"\n{ANSWER}{pickle.dumps(answer).hex()}", flush=True)


if __name__ == "__main__":
    main()
