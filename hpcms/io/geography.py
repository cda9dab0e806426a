"""Recognition of longitude and latitude columns by their names."""

import re


def is_longitude(name: str) -> bool:
    return _has_word(name, r"lon|long|lng|longitude|longitud|länge\w*")


def is_latitude(name: str) -> bool:
    return _has_word(name, r"lat|latitude|latitud|breite\w*")


def _has_word(name: str, pattern: str) -> bool:
    """Return whether a word of the name matches, as in lat_deg, Lat(°) or decimalLatitude."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)
