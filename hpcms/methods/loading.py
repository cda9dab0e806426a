"""Loading of a stored model, whichever method has fitted it."""

from importlib import import_module
from typing import Any

from ..inputs import checked_comm
from ..io.atomic import PathLike
from ..io.model_file import damage_explained, read_header
from ..io.shared_files import require_same_file
from ..parallel import Comm, collective_call, collectively

# The class for each method that a model file may name. The package imports it on demand.
_ESTIMATORS = {
    "multiscale": "MultiscaleInterpolator",
    "kernel": "KernelInterpolator",
    "quasi": "QuasiInterpolator",
    "sparse-grid": "SparseGridInterpolator",
    "adaptive-sparse-grid": "AdaptiveSparseGrid",
}


@collective_call
def load(path: PathLike, comm: Comm | None = None) -> Any:
    """Read a fitted model from the file that its `save` method wrote. Collective.

    The number of ranks need not be that of the fit. The file holds only numbers and JSON, so
    loading it executes none of its content. A large model of scattered data stays in its file,
    which is held open, and each query reads only the part that it needs.

    Parameters
    ----------
    path : str or os.PathLike
        The HDF5 model file, which every rank must be able to read.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that will hold the model. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    object
        The fitted model, of the class that saved it.

    Raises
    ------
    OSError
        If the file does not exist or cannot be read.
    ValueError
        If the file is not an hpcms model, is damaged, needs a newer version of hpcms, or does not
        fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> x = np.linspace(0, 1, 21)[:, None]
    >>> hpcms.MultiscaleInterpolator().fit(x, x[:, 0] ** 2).save("parabola.h5")
    >>> hpcms.load("parabola.h5").predict([[0.5]]).round(3)
    array([0.25])
    """
    comm = checked_comm(comm)
    require_same_file(comm, path)
    with collectively(comm):
        header = read_header(path)
    with damage_explained(path):
        if (name := _ESTIMATORS.get(header["method"])) is None:
            raise ValueError(f"{path} uses the method {header['method']!r}: upgrade hpcms")
        return getattr(import_module("..", __package__), name)._read(comm, path, header)
