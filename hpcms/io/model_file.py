"""The model file: a JSON header and named arrays in one HDF5 file. See docs/model-format.md."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any

import h5py

from ..arrays import Array
from ..parallel import Comm, collectively, reduce_sum, share_of
from .atomic import PathLike, replacing
from .hdf5 import Hdf5Output, create_hdf5, open_hdf5
from .root_writer import written_by_root

# The format version that is written for each kind of file. A checkpoint record has the same layout.
VERSIONS = {"model": 2, "checkpoint": 1}

_CHUNK_BYTES = 2**19  # fits in the default chunk cache of HDF5 1.x, which holds 1 MiB
_PIECE_ROWS = 2**21  # bounds the memory for copying an array, to 16 MiB for each column


def write_model(
    comm: Comm,
    path: PathLike,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    kind: str = "model",
) -> None:
    """Write the header and the arrays, with their rows in rank order. Collective and atomic."""
    with written_by_root(comm, path, create_hdf5) as writer:
        writer.call(partial(_write_header, kind, header))
        for name, rows in arrays.items():
            writer.call(partial(_create, name, rows, reduce_sum(comm, len(rows))))
            writer.stream(rows, partial(_write_rows, name))


def read_header(path: PathLike, kind: str = "model") -> dict[str, Any]:
    with _opened(path, kind) as file:
        return json.loads(file["header"][...].tobytes())


def read_shares(comm: Comm, path: PathLike, kind: str = "model") -> dict[str, Array]:
    """Return this rank's equal share of the rows of each array. Collective."""
    with collectively(comm), opened_arrays(path, kind) as arrays:
        return {name: rows[share_of(comm, len(rows))] for name, rows in arrays.items()}


@contextmanager
def opened_arrays(path: PathLike, kind: str = "model") -> Iterator[dict[str, h5py.Dataset]]:
    arrays = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name != "header":
            if item.is_virtual or item.external or item.dtype.kind != "f":
                raise ValueError(f"{path} is not an hpcms {kind}: {name} is not a plain array")
            arrays[name] = item

    with _opened(path, kind) as file:
        file.visititems(note)
        yield arrays


def join_models(
    paths: Sequence[PathLike], output: PathLike, header: Mapping[str, Any], joined: Collection[str]
) -> None:
    """Merge model files into one, atomically.

    The arrays named in `joined` are concatenated, and all others are copied from the first file.
    """
    totals: Counter[str] = Counter()
    for path in paths:
        with damage_explained(path), opened_arrays(path) as arrays:
            totals.update({name: len(arrays[name]) for name in joined})
    with replacing(output) as draft, create_hdf5(draft) as file:
        _write_header("model", header, file)
        written: Counter[str] = Counter()
        for number, path in enumerate(paths):
            for name, length, rows in _pieces(path, joined if number else None):
                if name not in file.root:
                    _create(name, rows, totals.get(name, length), file)
                _write_rows(name, file, written[name], rows)
                written[name] += len(rows)


def _pieces(path: PathLike, names: Collection[str] | None) -> Iterator[tuple[str, int, Array]]:
    """Yield the name, the full length and each piece of the named arrays, or of all for None."""
    with opened_arrays(path) as arrays:
        for name in names or arrays:
            for start in range(0, max(1, len(arrays[name])), _PIECE_ROWS):
                yield name, len(arrays[name]), arrays[name][start : start + _PIECE_ROWS]


@contextmanager
def damage_explained(path: PathLike) -> Iterator[None]:
    """Report a missing or mistyped item of a file, met inside the block, as a damaged file."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from None


@contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[h5py.File]:
    with open_hdf5(path) as file:
        try:
            if str(file.attrs.get("format")) != f"hpcms {kind}":
                raise ValueError(f"{path} is an HDF5 file, but not an hpcms {kind}")
            if (version := int(file.attrs["format_version"])) > VERSIONS[kind]:
                raise ValueError(
                    f"{path} has format version {version}, and this hpcms reads versions up to "
                    f"{VERSIONS[kind]}: upgrade hpcms"
                )
            yield file
        except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error})") from None


def _write_header(kind: str, header: Mapping[str, Any], file: Hdf5Output) -> None:
    file.root.attrs.update(format=f"hpcms {kind}", format_version=VERSIONS[kind])
    text = bytearray(json.dumps(header).encode())
    file.root.create_dataset("header", data=memoryview(text), fletcher32=True)


def _create(name: str, like: Array, total: int, file: Hdf5Output) -> None:
    row = like.shape[1:]
    chunk = (max(1, min(total, _CHUNK_BYTES // (like.itemsize * prod(row)))), *row)
    # HDF5 wants room for one chunk, also in an array without rows.
    room = (max(total, 1), *row)
    file.root.create_dataset(
        name, (total, *row), like.dtype, maxshape=room, chunks=chunk, fletcher32=True
    )


def _write_rows(name: str, file: Hdf5Output, first: int, rows: Array) -> None:
    file.root[name][first : first + len(rows)] = rows
    file.check()
