"""The model file: a JSON header and named arrays in one HDF5 file. See docs/model-format.md."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, offsets_of
from ..parallel import Comm, collectively, first_row, on_root, reduce_sum, share_of
from .atomic import PathLike
from .hdf5 import create_hdf5, offset_of, open_hdf5, reserved
from .shared_output import shared_output
from .stored_arrays import CheckedArray, Rows, native, pieces_of, segment_count, stored_type

# The format version that is written for each kind of file. A checkpoint record has the same layout.
VERSIONS = {"model": 2, "checkpoint": 2}

_CHECKSUMS = "checksums/"


def write_model(
    comm: Comm,
    path: PathLike,
    header: Mapping[str, Any],
    arrays: Mapping[str, Rows],
    kind: str = "model",
) -> None:
    """Write the header and the arrays, with their rows in rank order. Collective and atomic."""
    counts = [(rows.shape[0], segment_count(rows)) for rows in arrays.values()]
    totals = reduce_sum(comm, np.array(counts, int)).tolist()
    firsts = [[first_row(comm, count) for count in pair] for pair in counts]

    def lay_out(draft: Path) -> list[list[int]]:
        with create_hdf5(draft) as file:
            _write_header(kind, header, file)
            return [
                [
                    offset_of(file.create_dataset(each, shape, dtype, dcpl=reserved()))
                    for each, shape, dtype in [
                        (name, (total, *rows.shape[1:]), stored_type(rows)),
                        (_CHECKSUMS + name, (segments, 2), "<f8"),
                    ]
                ]
                for (name, rows), (total, segments) in zip(arrays.items(), totals, strict=True)
            ]

    with shared_output(comm, path, lay_out) as output:
        places = zip(arrays.values(), firsts, output.layout, strict=True)
        output.write(
            piece
            for rows, (row, segment), (offset, checksums) in places
            for piece in pieces_of(rows, row, offset, checksums + 16 * segment)
        )


def read_header(path: PathLike, kind: str = "model") -> dict[str, Any]:
    with _opened(path, kind) as file:
        return json.loads(file["header"][...].tobytes())


def read_shares(comm: Comm, path: PathLike, kind: str = "model") -> dict[str, Array]:
    """Return this rank's equal share of the rows of each array. Collective."""
    with collectively(comm), opened_arrays(path, kind) as arrays:
        return {name: native(rows[share_of(comm, len(rows))]) for name, rows in arrays.items()}


@contextmanager
def opened_arrays(path: PathLike, kind: str = "model") -> Iterator[dict[str, Any]]:
    """Yield the arrays, of which slices of rows can be read. HDF5 itself checks older ones."""
    found = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name != "header":
            holds_bits = name.endswith("members") and not name.startswith(_CHECKSUMS)
            is_typed = item.dtype == "u1" if holds_bits else item.dtype.kind == "f"
            if item.is_virtual or item.external or not is_typed:
                raise ValueError(f"{path} is not an hpcms {kind}: {name} is not a plain array")
            found[name] = item

    with _opened(path, kind) as file:
        file.visititems(note)
        yield {
            name: CheckedArray(each, found[_CHECKSUMS + name][...])
            if _CHECKSUMS + name in found
            else each
            for name, each in found.items()
            if not name.startswith(_CHECKSUMS)
        }


def join_models(
    comm: Comm,
    paths: Sequence[PathLike],
    output: PathLike,
    header: Mapping[str, Any],
    joined: Collection[str],
) -> None:
    """Merge model files into one, of which each rank copies an equal share. Collective and atomic.

    The arrays named in `joined` are concatenated, and all others are copied from the first file.
    """

    def shapes_in(path: PathLike) -> dict[str, tuple[int, ...]]:
        with damage_explained(path), opened_arrays(path) as arrays:
            return {name: arrays[name].shape for name in [*arrays, *joined]}

    shapes, shares = on_root(comm, lambda: list(map(shapes_in, paths))), {}
    for name, (_, *row) in shapes[0].items():
        starts = offsets_of([each[name][0] for each in (shapes if name in joined else shapes[:1])])
        share = share_of(comm, int(starts[-1]))
        shares[name] = _JoinedRows(
            paths, name, starts - share.start, (share.stop - share.start, *row)
        )
    write_model(comm, output, header, shares)


@dataclass(frozen=True)
class _JoinedRows:
    """A rank's share of an array that continues through files, each from its entry of `starts`."""

    paths: Sequence[PathLike]
    name: str
    starts: Array
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        parts = []
        for path, begin, end in zip(self.paths, self.starts, self.starts[1:], strict=False):
            if begin < stop and start < end:
                with opened_arrays(path) as arrays:
                    parts.append(arrays[self.name][max(0, start - begin) : stop - begin])
        return np.concatenate(parts)


@contextmanager
def damage_explained(path: PathLike) -> Iterator[None]:
    """Report a missing or mistyped item of a file, met inside the block, as a damaged file."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from None


@contextmanager
def read_errors_explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error})") from None


@contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[h5py.File]:
    with open_hdf5(path) as file, read_errors_explained(path):
        if str(file.attrs.get("format")) != f"hpcms {kind}":
            raise ValueError(f"{path} is an HDF5 file, but not an hpcms {kind}")
        if (version := int(file.attrs["format_version"])) > VERSIONS[kind]:
            raise ValueError(
                f"{path} has format version {version}, and this hpcms reads versions up to "
                f"{VERSIONS[kind]}: upgrade hpcms"
            )
        yield file


def _write_header(kind: str, header: Mapping[str, Any], file: h5py.File) -> None:
    file.attrs.update(format=f"hpcms {kind}", format_version=VERSIONS[kind])
    text = bytearray(json.dumps(header).encode())
    file.create_dataset("header", data=memoryview(text), fletcher32=True)
