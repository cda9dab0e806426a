"""A sparse grid's part of the model file, and joining the files of independent launches."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from ...arrays import Floats
from ...io.atomic import PathLike
from ...io.model_file import damage_explained, join_models, opened_arrays, read_header
from ...kernels import describe, from_description
from ...parallel import (
    Comm,
    Exchange,
    collectively,
    first_row,
    on_root,
    reduce_sum,
    require_memory,
    share_of,
)
from ..model import Arrays, Header
from .factor import Factor
from .grid import SparseGrid, Tensors, Tiling
from .levels import ListedLevels

METHOD = "sparse-grid"

_OF_A_PART = ("part", "phases", "resumed_entries")
_SPREAD = ("tensors/numbers", "tensors/values")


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
    spread = dict(zip(_SPREAD, (tensors.numbers.astype(float), tensors.values), strict=True))
    return {"factors": described, "digest": digest_of(tensors.tiling.grid)}, arrays | spread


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
        listed, total = arrays[_SPREAD[0]], tiling.numbering.total
        numbers = listed[share_of(comm, len(listed))].astype(np.intp)
        if arrays[_SPREAD[1]].shape != (total,):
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
        values: Floats = arrays[_SPREAD[1]][first : first + count].astype(float, copy=False)
    return tiling.chosen(numbers, values)


def _require_each_once(comm: Comm, tensors: Tensors) -> None:
    tiling = tensors.tiling
    numbers = Exchange(comm, tensors.numbers % comm.size).forward(tensors.numbers)
    is_stray = tiling.is_combined and not tiling.grid.coefficients(tensors.indices).all()
    is_wrong = is_stray or len(np.unique(numbers)) < len(numbers)
    faults, entries = reduce_sum(comm, [is_wrong, tensors.offsets[-1]])
    if faults or entries != tiling.numbering.total:
        raise TypeError("its tensors are not those of its grid")


def merge(comm: Comm, paths: Sequence[PathLike], output: PathLike) -> dict[str, Any]:
    """Join all parts of one fit, a piece at a time, and return its report. Collective."""

    def join() -> dict[str, Any]:
        headers = [read_header(path) for path in paths]
        with damage_explained("a part"):
            _require_all_parts(paths, headers)
            report = {
                key: value for key, value in headers[0]["report"].items() if key not in _OF_A_PART
            }
            reports = [header["report"] for header in headers]
            report |= {name: sum(each[name] for each in reports) for name in ("seconds", "ranks")}
            report["ridge"] = max(each["ridge"] for each in reports)
        join_models(paths, output, headers[0] | {"report": report}, _SPREAD)
        return report

    return on_root(comm, join)


def _require_all_parts(paths: Sequence[PathLike], headers: Sequence[Header]) -> None:
    def identity(header: Header) -> dict[str, Any]:
        report = header["report"]
        return {
            "grid or kernel": header["function"]["digest"],
            "source of values": report.get("source"),
            "number of parts": report["part"][1],
        }

    seen: dict[int, PathLike] = {}
    for path, header in zip(paths, headers, strict=True):
        if header["method"] != METHOD or "part" not in header["report"]:
            raise ValueError(f"{path} is not a part of a sparse-grid fit")
        for name, own in identity(header).items():
            if own != identity(headers[0])[name]:
                raise ValueError(
                    f"{path} belongs to another fit than {paths[0]}: its {name} differs"
                )
        number, count = header["report"]["part"]
        if number in seen:
            raise ValueError(f"{seen[number]} and {path} are both part {number}")
        seen[number] = path
    if missing := [str(number) for number in range(1, count + 1) if number not in seen]:
        listed = ", ".join(missing[:20]) + ", …" * (len(missing) > 20)
        raise ValueError(f"{len(missing)} of the {count} parts are missing: {listed}")
