"""Load MPI, DOLFINx and PETSc in the order that they need, or say how to get them."""

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx  # noqa: F401
    from petsc4py import PETSc  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"DOLFINx 0.11 with PETSc and MPI is needed, and could not be imported ({error}).\n"
        "There are three ways to get it, each from a checkout of kirchfrac:\n"
        '  pip     pip install ".[wheels]"   (Linux x86-64, Python 3.12 or later)\n'
        "  conda   conda env create -f environment.yml\n"
        "  Docker  docker compose -f docker/compose.yaml up"
    ) from error
