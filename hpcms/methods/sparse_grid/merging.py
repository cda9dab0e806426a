"""Joining the parts that independent launches have fitted."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...io.atomic import PathLike
from ...io.model_file import damage_explained, join_models, opened_arrays, read_header, write_model
from ...parallel import Comm, collectively, first_row, on_root, share_of
from ..model import Header
from .coefficients import restore_values
from .combination import blocks_of, fill_blocks
from .estimate import ErrorEstimate, estimate_error
from .files import METHOD, SPREAD, holds_coefficients, marked_as_surpluses, read_factors, stored
from .grid import SparseGrid
from .index_set import IndexSet, as_fraction, weights_for
from .sketch import Sketch

_OF_A_PART = ("part", "phases", "resumed_entries", "sketch", "mean_of_one")


def merge(comm: Comm, paths: Sequence[PathLike], output: PathLike) -> dict[str, Any]:
    """Join all parts of one fit, a piece at a time, and return its report. Collective."""

    def find_old() -> list[bool]:
        headers = [read_header(path) for path in paths]
        with damage_explained("a part"):
            _require_all_parts(paths, headers)
            return list(map(holds_coefficients, headers))

    is_old = on_root(comm, find_old)
    if all(is_old) or not any(is_old):
        report, estimate = on_root(comm, lambda: _join(paths, output))
        estimate.warn(2)
        return report
    home = Path(output).resolve().parent
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".parts-", dir=home)))
    try:
        alike = list(paths)
        for number in np.flatnonzero(is_old):
            alike[number] = folder / f"{number}.h5"
            _convert(comm, paths[number], alike[number])
        return on_root(comm, lambda: _join(alike, output))[0]
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder)


def _join(paths: Sequence[PathLike], output: PathLike) -> tuple[dict[str, Any], ErrorEstimate]:
    headers, estimate = [read_header(path) for path in paths], ErrorEstimate()
    with damage_explained("a part"):
        reports = [header["report"] for header in headers]
        report = {key: value for key, value in reports[0].items() if key not in _OF_A_PART}
        report |= {name: sum(each[name] for each in reports) for name in ("seconds", "ranks")}
        report["ridge"] = max(each["ridge"] for each in reports)
        if all("sketch" in each for each in reports):
            sketch = Sketch(np.sum([each["sketch"] for each in reports], axis=0))
            factors = read_factors(paths[0], headers[0]["function"])
            estimate = estimate_error(sketch, reports[0]["mean_of_one"], factors, report["ridge"])
        report["estimated_error"] = estimate.error
    join_models(paths, output, headers[0] | {"report": report}, SPREAD)
    return report, estimate


def _convert(comm: Comm, path: PathLike, output: PathLike) -> None:
    """Write a part of kernel coefficients as one of surpluses. Collective."""
    with collectively(comm), damage_explained(path), opened_arrays(path) as arrays:
        header = read_header(path)
        factors, settings = read_factors(path, header["function"]), header["settings"]
        weights = weights_for(factors, settings["weights"])
        grid = SparseGrid.over(
            factors, IndexSet.of(weights, as_fraction("level", settings["level"]))
        )
        listed = arrays[SPREAD[0]]
        numbers = listed[share_of(comm, len(listed))].astype(np.intp)
        subgrids = grid.subgrids.chosen(numbers, np.empty(0))
    first = first_row(comm, count := subgrids.offsets[-1])
    with collectively(comm):
        with damage_explained(path), opened_arrays(path) as arrays:
            values = arrays[SPREAD[1]][first : first + count].astype(float, copy=False)
            if len(values) != count:
                raise TypeError("its entries do not fill its tensors")
        subgrids = replace(subgrids, values=values)
        if not restore_values(subgrids):
            raise ValueError(
                f"{path} holds kernel coefficients from an earlier hpcms, which have lost digits "
                "to cancellation: fit that part again"
            )
        fill_blocks(subgrids, blocks := blocks_of(subgrids))
    write_model(comm, output, marked_as_surpluses(header), stored(comm, factors, blocks)[1])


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
