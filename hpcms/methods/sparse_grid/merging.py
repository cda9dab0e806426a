"""Merging of the parts of a fit, which independent launches have computed."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...io.atomic import PathLike
from ...io.model_file import damage_explained, join_models, opened_arrays, read_header, write_model
from ...parallel import Comm, collectively, first_row, on_root, self_comm, share_of
from ..model import Header
from . import files
from .combination import OwnedBlocks
from .estimate import GridErrorEstimate, estimate_error
from .gaps import gap_losses
from .interpolator import SparseGridInterpolator
from .legacy import restore_values
from .record import GridReport
from .sketch import Sketch

_PART_KEYS = ("part", "phases", "resumed_entries", "sketch", "mean_of_one", "gap_losses")


def merge(comm: Comm, paths: Sequence[PathLike], output: PathLike) -> GridReport:
    """Join all parts of one fit into a model file, and return its report. Collective.

    Each rank copies its share of the entries, a piece at a time. If parts of kernel coefficients
    are mixed with parts of surpluses, they are converted first.
    """

    def find_old() -> list[bool]:
        headers = [read_header(path) for path in paths]
        with damage_explained("a part"):
            _require_all_parts(paths, headers)
            return list(map(files.holds_coefficients, headers))

    is_old = on_root(comm, find_old)
    if all(is_old) or not any(is_old):
        report, estimate = _join(comm, paths, output)
        estimate.warn()
        return report
    home = Path(output).resolve().parent
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".parts-", dir=home)))
    try:
        alike = list(paths)
        for number in np.flatnonzero(is_old):
            alike[number] = folder / f"{number}.h5"
            _convert(comm, paths[number], alike[number])
        return _join(comm, alike, output)[0]
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder)


def _join(
    comm: Comm, paths: Sequence[PathLike], output: PathLike
) -> tuple[GridReport, GridErrorEstimate]:
    header, estimate = on_root(comm, lambda: _joint_header(paths))
    join_models(comm, paths, output, header, (files.NUMBERS, files.VALUES))
    return header["report"], estimate


def _joint_header(paths: Sequence[PathLike]) -> tuple[Header, GridErrorEstimate]:
    headers, estimate = [read_header(path) for path in paths], GridErrorEstimate()
    with damage_explained("a part"):
        reports: list[GridReport] = [header["report"] for header in headers]
        report = cast(GridReport, {k: v for k, v in reports[0].items() if k not in _PART_KEYS})
        report["seconds"] = sum(each["seconds"] for each in reports)
        report["ranks"] = sum(each["ranks"] for each in reports)
        report["ridge"] = max(each["ridge"] for each in reports)
        if all("evaluations" in each for each in reports):
            report["evaluations"] = sum(each["evaluations"] for each in reports)
        else:
            report.pop("evaluations", None)
        if all("sketch" in each for each in reports):
            sketch = Sketch(np.sum([each["sketch"] for each in reports], axis=0))
            factors = files.read_factors(paths[0], headers[0]["function"])
            if (losses := np.array(reports[0].get("gap_losses", []))).size == 0:  # an older part
                model = SparseGridInterpolator(factors, **headers[0]["settings"], comm=self_comm())
                losses = gap_losses(factors, model._grid.directions)
            mean_of_one = reports[0]["mean_of_one"]
            sketches = sketch.split(prod(headers[0]["layout"]["value_shape"]))
            estimate = estimate_error(sketches, mean_of_one, losses, report["ridge"], factors)
        report.update(estimate.reported())
    return headers[0] | {"report": report}, estimate


def _convert(comm: Comm, path: PathLike, output: PathLike) -> None:
    """Rewrite a part that holds kernel coefficients as one that holds surpluses. Collective."""
    with collectively(comm), damage_explained(path), opened_arrays(path) as arrays:
        header = read_header(path)
        factors = files.read_factors(path, header["function"])
        grid = SparseGridInterpolator(factors, **header["settings"], comm=comm)._grid
        listed = arrays[files.NUMBERS]
        numbers = listed[share_of(comm, len(listed))].astype(np.intp)
        subgrids = grid.subgrids.select(numbers, np.empty(0))
    first = first_row(comm, count := subgrids.offsets[-1])
    with collectively(comm):
        with damage_explained(path), opened_arrays(path) as arrays:
            values = arrays[files.VALUES][first : first + count].astype(float, copy=False)
            if len(values) != count:
                raise TypeError("its entries do not fill its tensors")
        subgrids = replace(subgrids, values=values)
        if not restore_values(subgrids):
            raise ValueError(
                f"{path} holds kernel coefficients from an earlier hpcms, which have lost digits "
                "to cancellation: fit that part again"
            )
        owned = OwnedBlocks(subgrids)
        owned.hierarchise()
    _, converted = files.stored(comm, factors, owned.blocks)
    write_model(comm, output, files.marked_as_surpluses(header), converted)


def _require_all_parts(paths: Sequence[PathLike], headers: Sequence[Header]) -> None:
    def identity(header: Header) -> dict[str, Any]:
        report: GridReport = header["report"]
        return {
            "grid or kernel": header["function"]["digest"],
            "shape of a value": header["layout"]["value_shape"],
            "source of values": report.get("source"),
            "number of parts": report["part"][1],
        }

    seen: dict[int, PathLike] = {}
    for path, header in zip(paths, headers, strict=True):
        report: GridReport = header["report"]
        if header["method"] != files.METHOD or "part" not in report:
            raise ValueError(f"{path} is not a part of a sparse-grid fit")
        for name, own in identity(header).items():
            if own != identity(headers[0])[name]:
                raise ValueError(f"{path} is from another fit than {paths[0]}: its {name} differs")
        number, count = report["part"]
        if number in seen:
            raise ValueError(f"{seen[number]} and {path} are both part {number}")
        seen[number] = path
    if missing := [str(number) for number in range(1, count + 1) if number not in seen]:
        listed = ", ".join(missing[:20]) + ", …" * (len(missing) > 20)
        raise ValueError(f"{len(missing)} of the {count} parts are missing: {listed}")
