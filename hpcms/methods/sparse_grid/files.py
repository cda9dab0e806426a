"""A sparse grid's part of the model file."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from ...arrays import Floats
from ...io.atomic import PathLike
from ...io.model_file import opened_arrays
from ...kernels import describe, from_description
from ...parallel import (
    Comm,
    Exchange,
    collectively,
    first_row,
    reduce_sum,
    require_memory,
    share_of,
)
from ..model import Arrays, Header
from .factor import Factor
from .grid import SparseGrid, Tensors, Tiling
from .levels import ListedLevels

METHOD = "sparse-grid"
SPREAD = ("tensors/numbers", "tensors/values")


def stored(comm: Comm, factors: Sequence[Factor], tensors: Tensors) -> tuple[Header, Arrays]:
    directions = tensors.tiling.grid.directions
    described, arrays = [], {}
    for factor, direction in zip(factors, directions, strict=True):
        name = f"factors/{directions.index(direction) + 1}"
        arrays[name] = direction.points if comm.rank == 0 else direction.points[:0]
        described.append(
            {
                "points": name,
                "sizes": direction.sizes,
                "kernel": describe(factor.kernel),
                "dimension": factor.dimension,
                "bounds": None if factor._box is None else factor._box.T.tolist(),
            }
        )
    spread = dict(zip(SPREAD, (tensors.numbers.astype(float), tensors.values), strict=True))
    return {"factors": described, "digest": digest_of(tensors.tiling.grid)}, arrays | spread


def holds_coefficients(header: Header) -> bool:
    """Return whether a file has subgrids of kernel coefficients, and not blocks of surpluses."""
    return header["settings"]["method"] == "combination"


def marked_as_surpluses(header: Header) -> Header:
    """In a file the method says what the tensors hold, so that every release reads them rightly."""
    settings, function = header["settings"], header["function"]
    return header | {
        "settings": settings | {"method": "surplus"},
        "function": function | {"fitted_by": settings["method"]},
    }


def digest_of(grid: SparseGrid) -> str:
    """The same for equal grids with equal kernels."""
    digest = sha256(repr((grid.index_set.weights, grid.index_set.budget)).encode())
    for direction in grid.directions:
        digest.update(repr((describe(direction.kernel), direction.sizes)).encode())
        digest.update(direction.points.astype("<f8").tobytes())
    return digest.hexdigest()


def read_factors(path: PathLike, header: Header) -> list[Factor]:
    with opened_arrays(path) as arrays:
        points = {entry["points"]: arrays[entry["points"]][...] for entry in header["factors"]}
    factors = []
    for entry in header["factors"]:
        rows, sizes = points[entry["points"]].astype(float), entry["sizes"]
        if rows.ndim != 2 or sizes[-1] != len(rows) or (np.diff(sizes, prepend=0) <= 0).any():
            raise TypeError("a factor's levels do not fit its points")
        kernel = from_description(entry["kernel"])
        factors.append(
            Factor._of(ListedLevels(rows, sizes), kernel, entry["dimension"], entry["bounds"])
        )
    return factors


def read_tensors(comm: Comm, path: PathLike, tiling: Tiling) -> Tensors:
    """An equal share of whole tensors. Collective."""
    with collectively(comm), opened_arrays(path) as arrays:
        listed, total = arrays[SPREAD[0]], tiling.numbering.total
        numbers = listed[share_of(comm, len(listed))].astype(np.intp)
        if arrays[SPREAD[1]].shape != (total,):
            raise TypeError("its entries do not fill its tensors")
        tensors = tiling.chosen(numbers, np.empty(0))
    offsets = tensors.offsets
    _require_each_once(comm, tensors)
    middles = first_row(comm, offsets[-1]) + (offsets[1:] + offsets[:-1]) / 2
    plan = Exchange(comm, (middles / total * comm.size).astype(np.intp))
    numbers, count = plan.forward(numbers), int(plan.forward(np.diff(offsets)).sum())
    require_memory(comm, 8 * count, str(path), "use more nodes")
    first = first_row(comm, count)
    with collectively(comm), opened_arrays(path) as arrays:
        values: Floats = arrays[SPREAD[1]][first : first + count].astype(float, copy=False)
    return tiling.chosen(numbers, values)


def _require_each_once(comm: Comm, tensors: Tensors) -> None:
    tiling = tensors.tiling
    numbers = Exchange(comm, tensors.numbers % comm.size).forward(tensors.numbers)
    is_stray = tiling.is_combined and not tiling.grid.coefficients(tensors.indices).all()
    is_wrong = is_stray or len(np.unique(numbers)) < len(numbers)
    faults, entries = reduce_sum(comm, [is_wrong, tensors.offsets[-1]])
    if faults or entries != tiling.numbering.total:
        raise TypeError("its tensors are not those of its grid")
