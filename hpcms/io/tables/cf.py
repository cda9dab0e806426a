"""Which variables of a dataset are coordinates and which are data, by the CF conventions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from ...inputs import first_few, folded_name
from ..crs import crs_from_cf, geodetic_crs, is_geographic, length_units
from ..geography import (
    LATITUDE,
    LONGITUDE,
    geographic_pair,
    horizontal_pair,
    is_latitude,
    is_longitude,
    is_temporal,
    is_vertical,
)
from ..units import is_time, length_factor, metres_in
from .table import UnreadableError, Words
from .variables import Variable

Variables = Mapping[str, Variable]

USUAL_VALUE_NAMES = ("values", "value", "z")
# The attributes by which a variable names others that only support it.
_SUPPORTS = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables")
_RADIANS = re.compile("rad(ians?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Arrangement:
    """The variables to read. There is a row for each index along the coordinates' dimensions.

    Attributes
    ----------
    sizes : dict
        Those dimensions with their sizes, in the order in which the data are stored.
    data : list of str
        The variables that hold data at these coordinates, whether they are read or not.
    """

    sizes: dict[str, int]
    coordinates: list[str]
    values: list[str]
    data: list[str]


def arrangement(
    path: Path, variables: Variables, coords: Words, values: Words, lonlat: bool
) -> Arrangement | None:
    """Return how to read the variables, or None if they are plain columns side by side."""
    variables = {name: each for name, each in variables.items() if each.dimensions}
    named_coords, named_values = (_found(variables, words or []) for words in (coords, values))
    if named_coords is None or named_values is None or _has_vectors(variables, named_coords):
        return None
    data = [name for name in _data_variables(variables) if name not in named_coords]
    candidates = named_values or data or list(variables)
    options = {
        name: found
        for name in candidates
        if (found := named_coords or _coordinates_of(variables, name, lonlat))
        and _span(variables, found) <= _span(variables, [name])
        and name not in found
    }
    if named_values and options and len(options) < len(named_values):
        lacking = next(name for name in named_values if name not in options)
        raise UnreadableError(f"{lacking} in {path} is not given at the coordinates")
    if not options:
        axes = named_coords or ([] if named_values else _bare_axes(variables))
        if named_values and len(_span(variables, axes)) > 1:
            raise UnreadableError(f"{named_values[0]} in {path} is not given at the coordinates")
        is_grid = len(_span(variables, axes)) > 1 and values is not None
        if not (is_grid or named_coords):
            _refuse_bare_grids(path, variables, candidates)
        return _arranged(variables, axes, [], []) if is_grid else None
    if len(set(map(tuple, options.values()))) > 1 and named_values:
        raise UnreadableError(f"{first_few(named_values)} in {path} differ in their coordinates")
    usual = [name for word in USUAL_VALUE_NAMES for name in options if _last(name) == word]
    chosen = named_values or (list(options) if len(options) == 1 else usual[:1])
    if values is not None and not named_values:
        # Without values, the variable with the most coordinates tells where the points are.
        fullest = sorted(options.values(), key=len)[-1]
        return _arranged(variables, fullest, [], list(options))
    if not chosen:
        raise UnreadableError(
            f"{path} has several variables: give --values. They are: {first_few(list(options))}"
        )
    return _arranged(variables, options[chosen[0]], chosen, list(options))


def without(variables: Variables, words: Sequence[str], but: Sequence[str]) -> Variables:
    """Return the variables less those that `words` name, unless `but` names them too."""
    left_out, kept = (
        {name for word in each for name in _found(variables, [word]) or []} for each in (words, but)
    )
    return {name: each for name, each in variables.items() if name not in left_out - kept}


def _refuse_bare_grids(path: Path, variables: Variables, names: list[str]) -> None:
    """Refuse data along east and north that lack coordinates, and would pass for a table."""
    for name in names:
        dimensions = list(map(_last, variables[name].dimensions or ()))
        if horizontal_pair(dimensions, [{}] * len(dimensions)):
            raise UnreadableError(
                f"{name} in {path} is a grid over {first_few(dimensions)}, and lacks coordinates: "
                "store a variable for each dimension, or name those that it has with --coords"
            )


def grid_mapping(variables: Variables, arranged: Arrangement) -> Variable | None:
    """Return the variable that describes the projection of the data, if there is one."""
    for name in [*arranged.values, *arranged.data]:
        for word in variables[name].listed("grid_mapping")[:1]:
            if found := _sibling(variables, name, word.rstrip(":")):
                return variables[found]
    # Some writers store the mapping, and fail to name it in the data.
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    mappings = [each for each in variables.values() if keys & set(each.attributes)]
    return mappings[0] if len(mappings) == 1 else None


def projected(mapping: Variable, plane: Variables) -> tuple[str, dict[str, Variable]]:
    """Return the system of an east and a north axis, and those of them that need its unit."""
    attributes = dict(mapping.attributes)
    units = [v.described.get("units", "") for v in plane.values()]
    lengths = list(map(metres_in, units))
    if "perspective_point_height" in attributes and all(map(_RADIANS.fullmatch, units)):
        lengths = [float(attributes["perspective_point_height"])] * 2  # a satellite's scan angles
    for name, length in zip(("false_easting", "false_northing"), lengths, strict=False):
        if name in attributes:  # CF gives it in the axis's unit
            attributes[name] = float(attributes[name]) * (length or 1)
    crs = crs_from_cf(attributes)
    if _is_geographic(plane, list(plane)) and not is_geographic(crs):
        return geodetic_crs(crs), {}
    unit = "" if is_geographic(crs) else length_units(crs)[0] or ""
    return crs, {
        name: variable.converted(factor, unit)
        for (name, variable), length in zip(plane.items(), lengths, strict=True)
        if (factor := length_factor(length, unit)) != 1
    }


def in_degrees(name: str, variable: Variable) -> Variable:
    """Return a longitude or a latitude in degrees east or north, and any other as it is."""
    if variable.described.get("units", "").lower() in ("degrees_west", "degree_west"):
        return variable.converted(-1, LONGITUDE["units"])
    if not _RADIANS.fullmatch(variable.described.get("units", "")):
        return variable
    title = variable.described.get("standard_name", _last(name))
    if is_longitude(title) or is_latitude(title):
        return variable.converted(180 / np.pi, (LONGITUDE, LATITUDE)[is_latitude(title)]["units"])
    return variable


def _arranged(
    variables: Variables, coordinates: list[str], values: list[str], data: list[str]
) -> Arrangement:
    span = _span(variables, coordinates)
    if len(span) > 2 and all(_span(variables, [name]) == span for name in coordinates):
        span = {d for d in span if not is_temporal(d, {})}  # WRF repeats its grid for each time
    sizes: dict[str, int] = {}
    # Without data, the first coordinate runs fastest.
    widest_first = sorted(coordinates, key=lambda name: len(variables[name].shape))[::-1]
    for name in [*values, *data, *widest_first]:
        each = variables[name]
        sizes |= {
            dimension: size
            for dimension, size in zip(each.dimensions or (), each.shape, strict=True)
            if dimension in span and dimension not in sizes
        }
    return Arrangement(sizes, coordinates, values, data)


def _coordinates_of(variables: Variables, name: str, lonlat: bool) -> list[str]:
    """Return a variable's coordinates in space, east first, or none if it is a plain column."""
    variable, own = variables[name], _span(variables, [name])
    axes = [d for d in reversed(variable.dimensions or ()) if _is_axis(variables, d)]
    listed = [_sibling(variables, name, word) for word in variable.listed("coordinates")]
    if not (auxiliary := [n for n in listed if n and n not in axes and variables[n].is_numeric]):
        others = [n for n in variables if n not in (name, *axes) and _span(variables, [n]) <= own]
        auxiliary = _pair(variables, others + axes * (len(own) == 1), lonlat)
        is_along_rows = _span(variables, auxiliary) == set((variable.dimensions or ())[:1])
        is_frame = len(own) == 1 and others and all(_is_counter(variables[a]) for a in axes)
        if is_along_rows or is_frame or (len(axes) < len(own) and not auxiliary):
            return []
    pair, auxiliary_pair = _pair(variables, axes, lonlat), _pair(variables, auxiliary, True)
    # Axes without units or a projection only count the cells of a curvilinear grid.
    has_units = any("units" in variables[axis].attributes for axis in pair)
    is_index = not pair or not (has_units or "grid_mapping" in variable.attributes)
    if auxiliary_pair and (is_index or (lonlat and not _is_geographic(variables, pair))):
        pair = auxiliary_pair
    rest = [n for n in axes + auxiliary if n not in pair and variables[n].size > 1]
    if pair:
        return pair + [n for n in rest if _adds_to_plane(variables, n, pair, own)]
    spatial = [n for n in rest if not is_temporal(_last(n), variables[n].described)]
    return [n for n in spatial if n in auxiliary] or spatial or rest


def _adds_to_plane(variables: Variables, name: str, pair: list[str], dimensions: set[str]) -> bool:
    """Return whether data with these dimensions need a coordinate beside east and north."""
    variable, plane = variables[name], _span(variables, pair)
    is_height = is_vertical(_last(name), variable.described)
    if len(dimensions) == 1:  # scattered points, whose date and id only describe them
        is_listed = not _is_axis(variables, name) and not is_time(variable.described)
        return is_height or (is_listed and not _is_counter(variable))
    # The height of a station or of a grid's surface is no third dimension.
    if len(plane) < 3 and _span(variables, [name]) <= plane:
        return False
    has_vertical_axis = any(
        _is_axis(variables, d) and is_vertical(_last(d), variables[d].described) for d in dimensions
    )
    return is_height and (_is_axis(variables, name) or not has_vertical_axis)


def _data_variables(variables: Variables) -> list[str]:
    supporting = {
        _sibling(variables, name, word)
        for name, each in variables.items()
        for attribute in _SUPPORTS
        for word in each.listed(attribute)
    }
    names = [
        name
        for name, each in variables.items()
        if each.is_numeric and name not in supporting and not _is_axis(variables, name)
    ]
    pair = _pair(variables, names, True)
    has_axes = bool(_pair(variables, [n for n in variables if n not in names], True))
    is_position = _is_geographic(variables, pair) or not has_axes
    return [name for name in names if not (is_position and name in pair)]


def _bare_axes(variables: Variables) -> list[str]:
    """Return the east and north axes of a file that has no data on them."""
    return _pair(variables, [name for name in variables if variables[name].is_numeric], False)


def _pair(variables: Variables, names: Sequence[str], lonlat: bool) -> list[str]:
    """Return the east and north variables among these; with `lonlat`, rather those in degrees."""
    described = list(map(_last, names)), [variables[name].described for name in names]
    places = (geographic_pair(*described) if lonlat else None) or horizontal_pair(*described)
    return [names[place] for place in places or ()]


def _is_geographic(variables: Variables, pair: list[str]) -> bool:
    return bool(geographic_pair(pair, [variables[name].described for name in pair]))


def _is_axis(variables: Variables, name: str) -> bool:
    return (
        name in variables and variables[name].dimensions == (name,) and (variables[name].is_numeric)
    )


def _is_counter(variable: Variable) -> bool:
    """Return whether a variable is likely an id or an index: integers without units."""
    return variable.dtype.kind in "iu" and "units" not in variable.attributes


def _has_vectors(variables: Variables, coordinates: list[str]) -> bool:
    """Return whether one of the arrays holds several coordinates, as `points` of (n, 3) does."""
    kinds = [variables[name].dimensions or () for name in coordinates]
    return any(len(kind) > 1 and sum(set(k) <= set(kind) for k in kinds) < 2 for kind in kinds)


def _span(variables: Variables, names: Sequence[str]) -> set[str]:
    return {dimension for name in names for dimension in variables[name].dimensions or ()}


def _found(variables: Variables, words: Sequence[str]) -> list[str] | None:
    """Return the variable of each name, or None unless all are found."""
    folded = {folded_name(v.described.get("long_name", "")): name for name, v in variables.items()}
    folded |= {folded_name(name): name for name in variables}
    names = [word if word in variables else folded.get(folded_name(word), "") for word in words]
    return names if all(names) else None


def _sibling(variables: Variables, name: str, word: str) -> str | None:
    """Return the variable that an attribute of `name` calls `word`, from the nearest group."""
    places = (str(group / word).lstrip("/") for group in PurePosixPath(name).parents)
    return next((place for place in places if place in variables), None)


def _last(name: str) -> str:
    return name.rpartition("/")[2]
