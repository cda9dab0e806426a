"""Detection of a table's format from the signature in its first bytes."""

from importlib import import_module
from pathlib import Path

from ...parallel import Comm, on_root
from ..atomic import PathLike
from .table import ReadOptions, Table

# Readers are imported on demand: their libraries are slow to load, or optional.
_READERS = {
    b"\x93NUMPY": ("arrays", "NpyTable"),
    b"\x89HDF": ("arrays", "Hdf5Table"),
    b"PAR1": ("parquet", "ParquetTable"),
    b"LASF": ("clouds", "LasTable"),
    b"ply\n": ("clouds", "PlyTable"),
    b"ply\r": ("clouds", "PlyTable"),
}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive, such as .xlsx or .npz: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save it as CSV",
    b"CDF\x01": "classic NetCDF: convert it with nccopy -k nc4",
    b"CDF\x02": "classic NetCDF: convert it with nccopy -k nc4",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it",
}
_BINARY_SUFFIXES = {".npy", ".h5", ".hdf5", ".parquet", ".las", ".laz", ".ply"}


def open_table(comm: Comm, path: PathLike, options: ReadOptions) -> Table:
    """Inspect the start of a file on rank 0, and broadcast the resulting table. Collective."""
    return on_root(comm, lambda: _inspect(Path(path), options))


def _inspect(path: Path, options: ReadOptions) -> Table:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file: ranks cannot share a folder or a pipe")
    with path.open("rb") as file:
        start = file.read(max(map(len, _READERS | _UNSUPPORTED)))
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {what}")
    module, name = next(
        (reader for magic, reader in _READERS.items() if start.startswith(magic)),
        ("text", "TextTable"),
    )
    if module == "text" and path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"{path} does not start as a {path.suffix} file does")
    if options.classes is not None and name != "LasTable":
        raise ValueError(f"--classes is for LAS point clouds, and {path} is not one")
    return getattr(import_module(f".{module}", __package__), name)(path, options)
