"""Opening a stored model of any method."""

from importlib import import_module
from typing import Any

from ..inputs import checked_comm
from ..io.atomic import PathLike
from ..io.model_file import damage_explained, read_header
from ..parallel import Comm, collective_call, collectively

# By the name in a file: the estimator's name in the package, which imports it on demand.
_ESTIMATORS = {
    "multiscale": "MultiscaleInterpolator",
    "kernel": "KernelInterpolator",
    "quasi": "QuasiInterpolator",
    "sparse-grid": "SparseGridInterpolator",
}


@collective_call
def load(path: PathLike, comm: Comm | None = None) -> Any:
    """Read a model that `save` wrote, on any number of ranks. Collective.

    The file holds numbers and JSON only, so loading it runs none of its content.
    """
    comm = checked_comm(comm)
    with collectively(comm):
        header = read_header(path)
    with damage_explained(path):
        if (name := _ESTIMATORS.get(header["method"])) is None:
            raise ValueError(f"{path} uses the method {header['method']!r}: upgrade hpcms")
        return getattr(import_module("..", __package__), name)._read(comm, path, header)
