"""Coordinate reference systems (CRS), which are kept as WKT and handled by pyproj."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Floats
from .extras import MissingExtraError, optional

# Longitude and latitude on WGS 84, as WKT, so that results can state it without pyproj.
WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563,'
    'AUTHORITY["EPSG","7030"]],AUTHORITY["EPSG","6326"]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],'
    'AUTHORITY["EPSG","4326"]]'
)


def checked_crs(crs: str) -> str:
    """Return the WKT of a system that is given by a code such as EPSG:32632, by WKT or by PROJ."""
    if not re.match(r"\s*[A-Z_]+\[", crs):
        return _parsed(crs).to_wkt()
    with suppress(MissingExtraError):  # WKT can be passed on unchecked
        _parsed(crs)
    return crs


def crs_from_cf(attributes: Mapping[str, Any]) -> str:
    """Return the WKT that the attributes of a CF grid mapping describe."""
    for name in ("crs_wkt", "spatial_ref"):
        if isinstance(text := attributes.get(name), str) and text.strip():
            return text
    pyproj = _pyproj()
    try:
        if "grid_mapping_name" in attributes:
            return pyproj.CRS.from_cf(dict(attributes)).to_wkt()
        for name in ("epsg_code", "proj4", "proj4_params", "proj4text"):
            if name in attributes:
                return checked_crs(str(attributes[name]))
    except (pyproj.exceptions.CRSError, LookupError, TypeError) as error:
        raise ValueError(f"its grid mapping is incomplete ({error})") from None
    raise ValueError("its grid mapping names no projection")


def crs_name(crs: str) -> str:
    """Return the name that WKT gives a system."""
    name = crs.split('"')[1] if crs.count('"') > 1 else crs
    return "a system without a name" if name in ("undefined", "unknown", "unnamed") else name


def is_geographic(crs: str) -> bool:
    """Return whether the system's coordinates are the usual longitude and latitude."""
    return not any(word in crs for word in ("PROJCS", "PROJCRS", "DERIVINGCONVERSION")) and any(
        word in crs for word in ("GEOGCS", "GEOGCRS", "CS[ellipsoidal")
    )


def length_units(crs: str) -> tuple[str | None, str | None]:
    """Return the horizontal and the vertical unit of length, where the system has them."""
    axes = _parsed(crs).axis_info
    names = [axis.unit_name.replace(" ", "_").replace("metre", "m") for axis in axes]
    horizontal = names[0] if names and not _parsed(crs).is_geographic else None
    return horizontal, names[2] if len(names) > 2 else None


def cf_attributes(crs: str) -> tuple[dict[str, Any], list[dict[str, str]]]:
    """Return the attributes of a CF grid mapping, and those of its east and north axes."""
    if crs == WGS84:
        mapping = {"grid_mapping_name": "latitude_longitude", "crs_wkt": crs}
        return {**mapping, "spatial_ref": crs}, [{}, {}]
    system = _parsed(crs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what CF cannot express is still in the WKT
        mapping = system.to_cf()
    if is_geographic(crs):
        axes: list[dict[str, str]] = [{}, {}]
    elif unit := length_units(crs)[0]:
        axes = [{"standard_name": f"projection_{a}_coordinate", "units": unit} for a in "xy"]
    else:
        axes = [{"standard_name": f"grid_{a}itude", "units": "degrees"} for a in ("long", "lat")]
    return {**mapping, "spatial_ref": mapping["crs_wkt"]}, axes


def geodetic_crs(crs: str) -> str:
    """Return the longitude and latitude on which a system is based."""
    system = _parsed(crs).to_2d()
    while system.source_crs is not None:
        system = system.source_crs
    return system.to_wkt()


def projection(source: str, target: str) -> Callable[[Floats, Floats], Floats] | None:
    """Return the map of (east, north) between two systems, or None if they are the same.

    It gives an array of shape (2, n), with NaN for a point that the target system lacks.
    """
    if source == target:
        return None
    pyproj, old, new = _pyproj(), _parsed(source).to_2d(), _parsed(target).to_2d()
    if old.equals(new, ignore_axis_order=True):
        return None
    try:
        transformer = pyproj.Transformer.from_crs(old, new, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(f"there is no transformation from {old.name} to {new.name}") from None

    def project(east: Floats, north: Floats) -> Floats:
        if is_geographic(source) and (beyond := north[np.abs(north) > 100]).size:  # even in grads
            raise ValueError(f"a latitude of {beyond[0]:g} does not exist in {old.name}")
        moved = np.array(transformer.transform(east, north))
        return np.where(np.isfinite(moved).all(axis=0), moved, np.nan)

    return project


@lru_cache(maxsize=16)
def _parsed(crs: str) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{crs[:80]!r} is not a coordinate reference system, such as EPSG:32632"
        ) from None


def _pyproj() -> Any:
    return optional("pyproj", "a coordinate reference system")
