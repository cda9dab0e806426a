"""The names and attributes that the CF conventions give to results, in NetCDF and in xarray."""

import re
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

from ... import __version__
from ..crs import cf_attributes
from ..geography import LATITUDE, LONGITUDE, is_temporal, is_vertical
from .results import Results, distinct

# NetCDF allows any letter in a name. CF allows no ASCII but letters, digits and the underscore.
_NOT_IN_NAMES = re.compile(r"(?:[\x00-/:-@\[-^`{-\x9f]|\s)+")
_MOST_NAME_BYTES = 200  # NetCDF allows 256, and a name may gain a suffix

Described = dict[str, dict[str, Any]]  # the attributes of each variable, by its name


@dataclass(frozen=True)
class CfDataset:
    """The variables of a result, in the order of its columns, and the file's own attributes.

    `mapping` has the one variable that describes the reference system, or none.
    """

    dimensions: list[str]
    axes: Described
    fields: Described
    kept: Described
    mapping: Described
    attributes: dict[str, Any]

    @classmethod
    def of(cls, results: Results) -> "CfDataset":
        grid, dim, crs = results.grid, results.dim, results.axes.map_crs
        titles = [*results.axes.names, *results.field_names, *(c.name for c in results.kept)]
        _, *names, mapping = distinct(["point", *map(identifier, titles), "crs"])
        projection, horizontal = cf_attributes(crs) if crs else ({}, [{}, {}])
        shared = {"grid_mapping": mapping} if crs else {}
        shared |= {} if grid else {"coordinates": " ".join(names[:dim])}
        described = [
            *(_axis_attributes(results, axis, horizontal) for axis in range(dim)),
            *({**own, **shared} for own in results.field_attributes),
            *({**column.attributes, **shared} for column in results.kept),
        ]
        variables = [
            (name, {"long_name": title, **own})
            for name, title, own in zip(names, titles, described, strict=True)
        ]
        end = dim + len(results.field_names)
        attributes: dict[str, Any] = {"Conventions": "CF-1.8", "source": f"hpcms {__version__}"}
        if grid and grid.is_cell_centred:
            attributes["node_offset"] = 1  # GMT's word for it
        return cls(
            names[:dim][::-1] if grid else ["point"],
            dict(variables[:dim]),
            dict(variables[dim:end]),
            dict(variables[end:]),
            {mapping: projection} if crs else {},
            attributes,
        )


def identifier(name: str) -> str:
    """Return a name with underscores for its blanks and punctuation, and a letter first."""
    word = _NOT_IN_NAMES.sub("_", normalize("NFC", name)).strip("_")
    word = word.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    return word if word[:1].isalpha() or not word[:1].isascii() else f"v{word}"


def _axis_attributes(
    results: Results, axis: int, horizontal: list[dict[str, str]]
) -> dict[str, Any]:
    axes, grid = results.axes, results.grid
    name, place = axes.names[axis], axes.map_order.index(axis)
    described: dict[str, Any] = {
        k: text for k, text in axes.attributes[axis].items() if k != "axis"
    }
    if is_temporal(name, described) and "units" in described and (place > 1 or not axes.map_crs):
        described["axis"] = "T"
    elif place < 2:
        described |= (LONGITUDE, LATITUDE)[place] if axes.is_geographic else horizontal[place]
        described["axis"] = "XY"[place]
    elif is_vertical(name, described):
        described["axis"] = "Z"
    if grid:
        margin = grid.is_cell_centred * abs(grid.steps[axis]) / 2
        low, high = sorted([grid.lower[axis], grid.upper[axis]])
        described["actual_range"] = [low - margin, high + margin]
    return described
