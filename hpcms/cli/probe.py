"""The versions and features of the installed libraries. Run as a module, it prints them as JSON."""

import json
import re
from pathlib import Path
from typing import TypedDict

_DIRECT_SOLVERS = ("mumps", "suitesparse", "superlu_dist", "mkl_pardiso")
_MPI_LIBRARY = re.compile(
    r"/\S*/lib(mpi|mpich|mpi_cray|mpi_gnu\w*|mpi_ibm)(-\w+)?\.so[.\d]*$", re.M
)


class LibraryFacts(TypedDict):
    numpy: str
    mpi: str
    mpi_libraries: list[str]
    ranks: dict[str, int]  # the size of the world communicator, as each library sees it
    petsc: str
    index_bits: int
    scalar: str
    direct_solvers: list[str]
    blas: list[str]
    vectors: str


def library_facts() -> LibraryFacts:
    """Start MPI and PETSc, and ask each library about itself. Collective."""
    import numpy as np
    from mpi4py import MPI
    from threadpoolctl import threadpool_info

    from .._native.sums import vector_instructions

    if not MPI.Is_initialized():
        MPI.Init()
    from ..linalg.petsc import PETSc, has_package

    maps = Path("/proc/self/maps")
    return {
        "numpy": np.__version__,
        "mpi": re.split(r"[,\n\0]", MPI.Get_library_version())[0],
        "mpi_libraries": mpi_libraries(maps.read_text() if maps.exists() else ""),
        "ranks": {"mpi4py": MPI.COMM_WORLD.size, "PETSc": PETSc.COMM_WORLD.size},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "index_bits": 8 * np.dtype(PETSc.IntType).itemsize,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "direct_solvers": [
            name.replace("suitesparse", "cholmod").upper()
            for name in _DIRECT_SOLVERS
            if has_package(name)
        ],
        "blas": sorted(
            {
                f"{pool['internal_api']} {pool['version']} for {pool.get('architecture')}"
                for pool in threadpool_info()
                if pool["user_api"] == "blas"
            }
        ),
        "vectors": vector_instructions(),
    }


def mpi_libraries(memory_map: str) -> list[str]:
    """Return the paths of the MPI libraries that a process has loaded, given its memory map."""
    return sorted({match[0] for match in _MPI_LIBRARY.finditer(memory_map)})


if __name__ == "__main__":
    found = library_facts()
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found), flush=True)
