"""Splitting of a line of text into cells, and parsing of a cell as a number."""

import csv
import re
from dataclasses import dataclass
from math import nan

WHITESPACE = " "
MISSING = (
    "", "NA", "N/A", "#N/A", "#NA", "<NA>", "NaN", "-NaN", "null", "None", "missing", "nodata",
    "n.a.", "ND", "n.d.", "-", "--", "?", ".", "*", "\\N", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!",
    "inf", "-inf", "+inf", "infinity", "-infinity",
)  # fmt: skip
# A cell of a row of units, or of a ruler, below the header.
UNIT = re.compile(r"[(\[].*[)\]]|[-=_ ]*|°.?|%|[cmk]?m(/\w+)?|ft|s|K|deg\w*|met(re|er)s?", re.I)

_MISSING = {word.lower() for word in MISSING}
_C_NAN = re.compile(r"[+-]?nan\(\w*\)", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(#(?![A-Z/0]+(?:!|\b)).*)|(\S+)')
_TYPOGRAPHY = str.maketrans("dDE−–\xa0\u202f\u2009’", "eee--   '")
_SWAP_MARKS = str.maketrans(",.", ".,")
_BLANKS = " \t\r\n\xa0\ufeff\x1a"


@dataclass(frozen=True)
class NumberFormat:
    """The decimal mark, and whether an ambiguous mark, as in 1,234, separates thousands."""

    decimal: str = "."
    grouping: bool = False

    def read(self, cell: str) -> float | None:
        """Return the cell's number, NaN if it marks a missing value, or None for other text."""
        if is_missing(cell):
            return nan
        text = cell.translate(_TYPOGRAPHY)
        if self.decimal == ",":
            text = text.translate(_SWAP_MARKS)
        if _PLAIN.fullmatch(text):
            return float(text)
        if match := _BARE_EXPONENT.fullmatch(text):
            return float("e".join(match.groups()))
        match = _GROUPED.fullmatch(text)
        if match and (self.grouping or match[1] != "," or match[2] or match[3]):
            return float(text.replace(match[1], ""))
        return None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell.endswith(")") and bool(_C_NAN.fullmatch(cell)))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    if _PLAIN.fullmatch(cell):  # by far the most common case, and ten times as quick to tell
        return True
    return not is_missing(cell) and any(NumberFormat(mark).read(cell) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def is_comment(line: str) -> bool:
    """Return whether the line is a comment or a GMT segment header. A leading #N/A is data."""
    line = line.lstrip(_BLANKS)
    if re.match(r">[\d.]", line):  # a number above a limit of detection
        return False
    return line.startswith(("#", ">", "%", "//")) and not is_missing(re.split(r"[\s,;|]", line)[0])


def has_open_quote(line: str, delimiter: str) -> bool:
    """Return whether a quoted cell continues on the next line."""
    if '"' not in line or delimiter == WHITESPACE:
        return False
    return len(list(csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True))) == 1


def split(line: str, delimiter: str) -> list[str]:
    """Return the line's cells without quotes and padding. An empty row has no cells."""
    line = line.strip(_BLANKS.replace(delimiter, "") if delimiter == "\t" else _BLANKS)
    if delimiter == WHITESPACE:
        words = _WORD.finditer(line)
        return [word[3] or word[1].replace('""', '"') for word in words if word[2] is None]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    number, mark, _ = cells[-1].partition(" #")
    if mark and is_number(number.strip()):
        cells[-1] = number
    cells = [cell.strip(_BLANKS) for cell in cells]
    return cells if any(cells) else []
