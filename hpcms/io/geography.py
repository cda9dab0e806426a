"""Recognition of longitude and latitude columns by their names."""

import re

from ..errors import DataWarning, warn


def is_longitude(name: str) -> bool:
    return _has_word(name, r"lon|long|lng|longitude|longitud|länge\w*")


def is_latitude(name: str) -> bool:
    return _has_word(name, r"lat|latitude|latitud|breite\w*")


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


def _has_word(name: str, pattern: str) -> bool:
    """Return whether a word of the name matches, as in lat_deg, Lat(°) or decimalLatitude."""
    return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in _words(name))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
