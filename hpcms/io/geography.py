"""Recognition of the columns that hold east, north, height and time, by names and attributes."""

import re
from collections.abc import Sequence

from ..errors import DataWarning, warn
from ..labels import Attributes
from .units import is_time

LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}

_LON = "lon|long|lng|longitude|longitud|longitudine|längengrad|долгота|经度|経度"
_LAT = "lat|latitude|latitud|latitudine|breitengrad|широта|纬度|緯度"
_PLACE = "coords?|coordinates?|koord|pos|loc|location|collar|pt|point|mid|centre|center"
# The words for east and north, the surest first: "east" may also be a component of a velocity.
_HORIZONTAL_WORDS = (
    (_LON, _LAT),
    ("eastings?|rechtswert|utm[ex]|xutm", "northings?|hochwert|utm[ny]|yutm"),
    (f"x({_PLACE})?|({_PLACE})x", f"y({_PLACE})?|({_PLACE})y"),
    ("länge", "breite"),
    ("east|ost|este?|leste", "north|nord|norte"),
    ("e", "n"),
)
_HORIZONTAL_STANDARD_NAMES = {
    "projection_x_coordinate": 0, "grid_longitude": 0,
    "projection_y_coordinate": 1, "grid_latitude": 1,
}  # fmt: skip
_VERTICAL = "z|zcoord|depth|elev|elevation|alt|altitude|height|level|lev|plev|tiefe|höhe"
_TEMPORAL = "t|time|times|date|datetime|timestamp|year|month|day|hour|zeit|datum"


def is_longitude(name: str) -> bool:
    return has_word(name, rf"{_LON}|länge\w*")


def is_latitude(name: str) -> bool:
    return has_word(name, rf"{_LAT}|breite\w*")


def angular_axis(attributes: Attributes) -> int | None:
    """Return 0 if the attributes state a longitude, 1 if they state a latitude, and else None."""
    units = attributes.get("units", "").lower()
    for axis, (word, letter) in enumerate([("longitude", "e(ast)?"), ("latitude", "n(orth)?")]):
        if re.fullmatch(f"degrees?[ _]?{letter}", units) or attributes.get("standard_name") == word:
            return axis
    return None


def geographic_pair(
    names: Sequence[str], attributes: Sequence[Attributes]
) -> tuple[int, int] | None:
    """Return the places of the columns that are surely the longitude and the latitude."""
    return _pair([angular_axis(each) for each in attributes]) or _named_pair(names, _LON, _LAT)


def horizontal_pair(
    names: Sequence[str], attributes: Sequence[Attributes]
) -> tuple[int, int] | None:
    """Return the places of the columns that point east and north, if there is one of each."""
    stated = [
        {"X": 0, "Y": 1}.get(each.get("axis", ""))
        if "axis" in each
        else _HORIZONTAL_STANDARD_NAMES.get(each.get("standard_name", ""))
        for each in attributes
    ]
    by_name = (_named_pair(names, *words) for words in _HORIZONTAL_WORDS)
    return _pair(stated) or geographic_pair(names, attributes) or next(filter(None, by_name), None)


def is_vertical(name: str, attributes: Attributes) -> bool:
    return attributes.get("axis") == "Z" or "positive" in attributes or has_word(name, _VERTICAL)


def is_hemisphere(name: str) -> bool:
    """Return whether a column is named as one of letters such as N and S."""
    is_letters = re.fullmatch(r"n\W?s|s\W?n|e\W?[wo]|w\W?e", name.replace("_", ""), re.IGNORECASE)
    is_of_angle = (is_longitude(name) or is_latitude(name)) and has_word(name, "dir\\w*|ref|ns|ew")
    return bool(is_letters) or is_of_angle or has_word(name, "hem|hemi|hemisphere")


def counts_backwards(name: str, attributes: Attributes) -> bool:
    """Return whether degrees are said to count west or south, as in Longitude (°W)."""
    text = f"{name} {attributes.get('units', '')}"
    return bool(re.search(r"(°|deg(rees?)?)[ _]?(w(est)?|s(outh)?)\b", text, re.IGNORECASE))


def is_depth(name: str) -> bool:
    return has_word(name, "depth|tiefe")


def is_temporal(name: str, attributes: Attributes) -> bool:
    return attributes.get("axis") == "T" or is_time(attributes) or has_word(name, _TEMPORAL)


def is_misordered(names: list[str]) -> bool:
    """Return whether the names put a longitude elsewhere than first, or a latitude than second."""
    return any(
        any(map(is_named, names)) and not any(map(is_named, names[place : place + 1]))
        for place, is_named in enumerate([is_longitude, is_latitude])
    )


def require_lonlat_first(names: list[str]) -> None:
    """Raise `ValueError` if longitude and latitude are clearly not first, and warn if in doubt.

    The order may be meant if neither of the first two names tells, or if the misplaced name has
    further words, as solar_longitude has.
    """
    if not (is_latitude(names[0]) or is_misordered(names)):
        return
    words = [name for name in names if len(_words(name)) == 1]
    has_both = any(map(is_longitude, words)) and any(map(is_latitude, words))
    has_one_in_front = any(is_longitude(name) or is_latitude(name) for name in names[:2])
    if is_latitude(names[0]) or (has_both and has_one_in_front):
        raise ValueError(
            f"with lonlat, longitude must come before latitude, and both before any other "
            f"coordinate, not {names}: reorder the columns"
        )
    warn(
        f"with lonlat, {names[0]!r} is read as the longitude and {names[1]!r} as the latitude, "
        f"though the columns are {names}. Reorder them, or rename them if their order is right",
        DataWarning,
    )


def has_word(name: str, pattern: str) -> bool:
    """Return whether a word of the name matches, as in lat_deg, Lat(°) or decimalLatitude."""
    return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in _words(name))


def _named_pair(names: Sequence[str], east: str, north: str) -> tuple[int, int] | None:
    """Return the one pair with these words. Names with fewer words win, as x does over u_x."""
    axes = [0 if has_word(name, east) else 1 if has_word(name, north) else None for name in names]
    lengths = [
        len(_words(n)) if axis is not None else 0 for n, axis in zip(names, axes, strict=True)
    ]
    fewest = min(filter(None, lengths), default=0)
    shortest = [axis if n == fewest else None for axis, n in zip(axes, lengths, strict=True)]
    return _pair(axes) or _pair(shortest)


def _pair(axes: list[int | None]) -> tuple[int, int] | None:
    return (axes.index(0), axes.index(1)) if axes.count(0) == axes.count(1) == 1 else None


def _words(name: str) -> list[str]:
    return re.findall(
        r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    )
