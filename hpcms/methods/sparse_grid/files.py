"""How a sparse grid is written to a model file, and read from it."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...io.atomic import PathLike
from ...io.model_file import opened_arrays
from ...kernels import describe, from_description
from ...parallel import Comm, Exchange, collectively, first_row, require_memory, share_of
from ..model import Arrays, Header
from .factor import Factor
from .grid import Tensors, Tiling, entries_shape
from .levels import ListedLevels

METHOD = "sparse-grid"
NUMBERS, VALUES = "tensors/numbers", "tensors/values"  # each rank writes its rows of these arrays


def stored(comm: Comm, factors: Sequence[Factor], tensors: Tensors) -> tuple[Header, Arrays]:
    """Return the header's description of the interpolant, and this rank's rows of each array."""
    directions = tensors.tiling.grid.directions
    described, arrays = [], {}
    for factor, direction in zip(factors, directions, strict=True):
        name = f"factors/{directions.index(direction) + 1}"
        arrays[name] = direction.points if comm.rank == 0 else direction.points[:0]
        bounds = None if factor._box is None else factor._box.T.tolist()
        entry = {"points": name, "sizes": direction.sizes, "kernel": describe(factor.kernel)}
        described.append(entry | {"dimension": factor.dimension, "bounds": bounds})
    arrays |= {NUMBERS: tensors.numbers.astype(float), VALUES: tensors.values}
    return {"factors": described, "digest": tensors.tiling.grid.digest}, arrays


def holds_coefficients(header: Header) -> bool:
    """Return whether a file has subgrids of kernel coefficients, and not blocks of surpluses."""
    return header["settings"]["method"] == "combination"


def marked_as_surpluses(header: Header) -> Header:
    """Return the header with the method "surplus", and the true one under "fitted_by".

    In a file, the method says what the tensors hold, so that every release reads them correctly.
    """
    settings, function = header["settings"], header["function"]
    return header | {
        "settings": settings | {"method": "surplus"},
        "function": function | {"fitted_by": settings["method"]},
    }


def read_factors(path: PathLike, header: Header) -> list[Factor]:
    with opened_arrays(path) as arrays:
        points = {entry["points"]: arrays[entry["points"]][:] for entry in header["factors"]}
    factors = []
    for entry in header["factors"]:
        rows, sizes = points[entry["points"]].astype(float), entry["sizes"]
        if rows.ndim != 2 or sizes[-1] != len(rows) or (np.diff(sizes, prepend=0) <= 0).any():
            raise TypeError("a factor's levels do not fit its points")
        levels, kernel = ListedLevels(rows, sizes), from_description(entry["kernel"])
        factors.append(Factor._of(levels, kernel, entry["dimension"], entry["bounds"]))
    return factors


def read_tensors(comm: Comm, path: PathLike, tiling: Tiling, columns: int) -> Tensors:
    """Read whole tensors, with about the same number of entries on each rank. Collective."""
    with collectively(comm), opened_arrays(path) as arrays:
        listed, total = arrays[NUMBERS], tiling.numbering.total
        numbers = listed[share_of(comm, len(listed))].astype(np.intp)
        if arrays[VALUES].shape != entries_shape(total, columns):
            raise TypeError("its entries do not fill its tensors")
        tensors = tiling.select(numbers, np.empty(0))
    offsets = tensors.offsets
    if not tensors.are_complete(comm):
        raise TypeError("its tensors are not those of its grid")
    middles = first_row(comm, offsets[-1]) + (offsets[1:] + offsets[:-1]) / 2
    exchange = Exchange(comm, (middles / total * comm.size).astype(np.intp))
    numbers, count = exchange.forward(numbers), int(exchange.forward(np.diff(offsets)).sum())
    require_memory(comm, 8 * count * columns, str(path), "use more nodes")
    first = first_row(comm, count)
    with collectively(comm), opened_arrays(path) as arrays:
        values: Floats = arrays[VALUES][first : first + count].astype(float, copy=False)
    return tiling.select(numbers, values)
