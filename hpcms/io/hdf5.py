"""Opening HDF5 files the way that shared file systems need."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from .atomic import PathLike


def open_hdf5(path: PathLike) -> h5py.File:
    """For reading. Locks fail on some Lustre and NFS mounts, and no file has a second writer."""
    with open(path, "rb"):  # says more plainly than HDF5 that a file is missing or forbidden
        pass
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" in str(error):  # this process has it open already, with locks
            return h5py.File(path, "r")
        raise ValueError(f"{path} is truncated or damaged ({error})") from None


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    # With a Python file underneath, a full disk is an ordinary OSError. HDF5's own driver is left
    # with objects that it cannot close, and crashes at exit.
    with open(path, "w+b") as raw, h5py.File(raw, "w") as file:
        yield file
