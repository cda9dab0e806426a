"""Cells that are numbers in another notation: angles with minutes or a hemisphere, and dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ...labels import Attributes
from ..geography import LATITUDE, LONGITUDE, is_latitude, is_longitude
from ..units import DAYS, date_in_days

_PART = r"(\d{1,2}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    r"([NSEW]?) *([-+−]?)(\d{1,3}(?:[.,]\d+)?)"
    rf"(?:(?: *[°º˚d:-] *| +){_PART}(?:(?: *['′’´m:-] *| +){_PART} *(?:[\"″”]|''|′′|’’)?| *['′’´])?"
    r"| *[°º˚])? *([NSEWnsew]?)",
    re.ASCII,
)
HEMISPHERES = [re.compile(words, re.IGNORECASE) for words in ("[ew]|east|west", "[ns]|north|south")]
_IN_LETTERS = re.compile(r"(?<=\dm)( *[\d.,]+)s")  # the s of 13d29m25s is no hemisphere
_MARKED = re.compile(r"[°º˚]|^[NSEW]|[NSEW]$")
_DATE_START = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{1,4}")


class Notation(Protocol):
    @property
    def attributes(self) -> Attributes: ...

    def read(self, cell: str) -> float:
        """Return the cell's number, or raise `ValueError` with what the cell is not."""


@dataclass(frozen=True)
class Angles:
    """Degrees, with any minutes and seconds. `axis` is 0 for longitudes and 1 for latitudes."""

    axis: int

    @property
    def attributes(self) -> Attributes:
        return (LONGITUDE, LATITUDE)[self.axis]

    def read(self, cell: str) -> float:
        angle, letter = _angle(cell) or (None, "")
        if (
            angle is None
            or letter not in ("EW", "NS")[self.axis]
            or abs(angle) > (360, 90)[self.axis]
        ):
            raise ValueError(f"is not a {self.attributes['standard_name']}")
        return angle


@dataclass(frozen=True)
class Dates:
    """Dates in the `order` "ymd", "dmy" or "mdy". None says that the order cannot be told."""

    order: str | None

    @property
    def attributes(self) -> Attributes:
        return {"units": DAYS}

    def read(self, cell: str) -> float:
        if self.order is None:
            raise ValueError("does not show which is the day, month and year: write YYYY-MM-DD")
        if (days := date_in_days(cell, self.order)) is None:
            raise ValueError("is not a date like those above it")
        return days


def is_marked_angle(cell: str) -> bool:
    """Return whether the cell can only be an angle. 32N may be a zone, and 5 W a power."""
    return bool(_MARKED.search(cell) and re.search(r"\d\D+\d|°", cell) and _angle(cell))


def date_notation(cells: Sequence[str]) -> Dates | None:
    """Return how the cells write dates, if most of them do."""
    dates = [cell for cell in cells if _DATE_START.match(cell) and not is_marked_angle(cell)]
    if 2 * len(dates) <= len(cells):
        return None
    # Dots always put the day first. Otherwise it takes a day beyond the twelfth to tell.
    orders = ("ymd", "dmy") if "." in dates[0][:5] else ("ymd", "dmy", "mdy")
    distinct = list(dict.fromkeys(dates))
    counts = {o: sum(date_in_days(cell, o) is not None for cell in distinct) for o in orders}
    best = [order for order in orders if counts[order] == max(counts.values())]
    return Dates(best[0] if len(best) == 1 else None)


def angle_notations(names: Sequence[str], columns: dict[int, list[str]]) -> dict[int, Angles]:
    """Return the notation of those columns of text that hold longitudes or latitudes.

    A column is known by its name, or else by its letters if the other coordinate is there too.
    """
    named, lettered = {}, {}
    for place, cells in columns.items():
        angles = list(filter(None, map(_angle, cells)))
        if 2 * len(angles) <= len(cells):
            continue
        letters = set("".join(letter for _, letter in angles))
        axis = next((n for n, own in enumerate(("EW", "NS")) if letters & set(own)), None)
        if is_longitude(names[place]) or is_latitude(names[place]):
            named[place] = Angles(int(is_latitude(names[place])) if axis is None else axis)
        elif axis is not None and any(map(is_marked_angle, cells)):
            lettered[place] = Angles(axis)
    found = lettered | named
    return found if sorted(each.axis for each in found.values()) == [0, 1] else named


def _angle(cell: str) -> tuple[float, str] | None:
    """Return the signed degrees and the hemisphere's letter, if any; None if it is no angle."""
    if not (match := _ANGLE.fullmatch(_IN_LETTERS.sub(r"\1″", cell))):
        return None
    before, sign, *parts, after = match.groups()
    degrees, *smaller = numbers = [float(part.replace(",", ".")) for part in parts if part]
    letter, is_negative = (before + after).upper(), sign in ("-", "−")
    has_early_fraction = any(number % 1 for number in numbers[:-1])
    if len(letter) > 1 or has_early_fraction or max(smaller, default=0) > 60:
        return None
    if is_negative and letter in ("N", "E"):
        return None
    size = degrees + sum(number / 60**power for power, number in enumerate(smaller, start=1))
    return -size if is_negative or letter in ("S", "W") else size, letter
