"""The text formats of survey programs, which are plain tables but for their heads and comments."""

import re

from ..geography import horizontal_pair
from .cells import is_text

_GEOSOFT_LINE = rb"(?:Line|Tie|Base|Test|Trend|Special|Random)[ \t]+[\w.:+-]+[ \t]*"
_GEOSOFT_REMARK = re.compile(
    rb"(?<![^\r\n])[ \t]*(?:/[^\r\n]*|" + _GEOSOFT_LINE + rb"(?![^\r\n]))", re.I
)
_GEOSOFT_START = re.compile(r"\s*(/(?![/\w]\S*/)(?!/).*|" + _GEOSOFT_LINE.decode() + r")\s*", re.I)
_RULER = re.compile(r"[-=_\s]*")


def gslib_names(lines: list[str]) -> list[str] | None:
    """Return the column names of a GSLIB (Geo-EAS) file, or None for any other text.

    Such a file has a title, the number of columns, and a line with the name of each.
    """
    count = lines[1].replace(",", " ").replace(";", " ").split()[:1] if len(lines) > 2 else []
    if not (count and re.fullmatch(r"[1-9]\d{0,5}", count[0], re.ASCII)):
        return None
    width = int(count[0])
    names = [line.strip().strip(',;"').strip() for line in lines[2 : 2 + width]]
    row = next((cells for line in lines[2 + width :] if (cells := _cells(line))), [])
    has_names = all(any(map(is_text, _cells(name)[:1])) for name in names)
    is_row = len(row) == width and not all(map(is_text, row))
    return names if has_names and is_row else None


def is_gslib_grid(second_line: str, names: list[str]) -> bool:
    """Return whether a GSLIB file lists a grid's cells, as kriging and simulation write them."""
    sizes = [word for word in _cells(second_line)[1:4] if re.fullmatch(r"[2-9]|[1-9]\d+", word)]
    is_grid = len(sizes) > 1 or names[0] == "Estimate"  # older programs state no sizes
    return is_grid and not horizontal_pair(names, [{}] * len(names))


def is_geosoft(lines: list[str]) -> bool:
    """Return whether the text starts as Geosoft XYZ does: with / comments, or a line's label."""
    first_two = [line for line in lines if line.strip()][:2]
    return any(map(_GEOSOFT_START.fullmatch, first_two))


def geosoft_as_plain(lines: list[str]) -> list[str]:
    """Return the first lines with # for /, and with empty lines for rulers and lines' labels."""
    plain = []
    for line in lines:
        if _GEOSOFT_REMARK.match(line.encode()):
            remark = line.strip().removeprefix("/")
            is_kept = line.lstrip().startswith("/") and not _RULER.fullmatch(remark)
            line = f"# {remark}\n" if is_kept and not remark.startswith("/") else "\n"
        plain.append(line)
    return plain


def without_geosoft_remarks(text: bytes) -> bytes:
    """Return the text with its comments and lines' labels emptied, so that no line moves."""
    return _GEOSOFT_REMARK.sub(b"", text)


def _cells(line: str) -> list[str]:
    has_blanks = len(line.split()) > 1 and ";" not in line
    return line.replace(", ", " ").split() if has_blanks else re.findall(r"[^\s,;]+", line)
