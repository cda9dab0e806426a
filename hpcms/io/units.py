"""Units of length, pressure and time, and dates as numbers."""

import re
from datetime import datetime, timedelta, timezone

import numpy as np

from ..arrays import Array, Floats
from ..labels import Attributes

DAYS = "days since 1970-01-01"  # the unit in which dates are read

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_DAY = timedelta(days=1)
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 1e-2,
    r"mm|millimet(er|re)s?": 1e-3,
    r"ft|foot|feet": 0.3048,
    r"us[ _]survey[ _]f(oo|ee)t|ftus|us-ft": 1200 / 3937,
}
_PASCALS = {r"pa|pascals?": 1.0, r"hpa|mb|mbar|millibars?": 1e2, "kpa": 1e3, r"dbar|decibars?": 1e4}
_PER_DAY = {
    r"d|days?": 1.0,
    r"h|hrs?|hours?": 24.0,
    r"min|mins|minutes?": 1440.0,
    r"s|secs?|seconds?": 86_400.0,
    r"ms|milliseconds?": 86_400e3,
    r"us|microseconds?": 86_400e6,
    r"ns|nanoseconds?": 86_400e9,
}
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_GREGORIAN_REFORM = -141_427  # 15 October 1582, in DAYS: the standard calendar is Julian before it
_DATE = re.compile(
    r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})"
    r"(?:[T ] *(\d{1,2})(?::(\d{1,2})(?::(\d{1,2}(?:[.,]\d*)?))?)? *([AP]M)?)?"
    r" *(?:Z|UTC|GMT|([+-])(\d{1,2})(?::?(\d\d))?)?",
    re.ASCII | re.IGNORECASE,
)


def date_in_days(text: str, order: str = "ymd") -> float | None:
    """Return a date with an optional time of day in `DAYS`, or None for any other text.

    `order` is "ymd", "dmy" or "mdy". A time without a zone is taken as UTC.
    """
    if not (match := _DATE.fullmatch(text.strip())):
        return None
    first, _, second, third, hour, minute, seconds, half, sign, zone_hours, zone_minutes = (
        match.groups()
    )
    parts = dict(zip(order, (first, second, third), strict=True))
    if len(parts["y"]) != 4:
        return None
    hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    try:
        day = datetime(int(parts["y"]), int(parts["m"]), int(parts["d"]), tzinfo=timezone.utc)
    except ValueError:
        return None
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    time = timedelta(0, float((seconds or "0").replace(",", ".")), 0, 0, int(minute or 0), hours)
    if time > _DAY + timedelta(seconds=1):  # 24:00 and leap seconds exist
        return None
    return (day - _EPOCH + time + (zone if sign == "-" else -zone)) / _DAY


def days_of(dates: Array) -> Floats:
    """Return NumPy dates in `DAYS`, with NaN for NaT."""
    return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def iso_dates(days: Floats) -> Array:
    """Return numbers in `DAYS` as ISO 8601 text, each without the time of day if that is zero."""
    is_known = np.abs(days) < 1e7  # some 27,000 years: far from the overflow of milliseconds
    dates = np.where(is_known, days * 86_400e3, 0).round().astype("datetime64[ms]")
    texts = np.datetime_as_string(dates).astype(object)
    for unit in ("s", "D"):
        is_whole = dates == dates.astype(f"datetime64[{unit}]")
        texts[is_whole] = np.datetime_as_string(dates[is_whole], unit)  # type: ignore[call-overload]
    return np.where(is_known, texts, "")


def is_time(attributes: Attributes) -> bool:
    return " since " in attributes.get("units", "")


def metres_in(units: str) -> float | None:
    """Return the length of a unit, or None if it is not a known length."""
    return _looked_up(units, _METRES)


def length_factor(metres: float | None, unit: str | None) -> float:
    """Return a length in a projection's unit, or 1 if either is unknown or they nearly agree."""
    factor = metres / wanted if metres and (wanted := metres_in(unit or "")) else 1.0
    return 1.0 if 0.99 < factor < 1.01 else factor  # writers confuse the kinds of feet


def conversion(source: Attributes, target: Attributes) -> tuple[float, float]:
    """Return the factor and the offset that take numbers from one variable's units to another's.

    Units that are not known as lengths, pressures or times are taken to agree.
    """
    given, wanted = source.get("units", ""), target.get("units", "")
    senses = {each.get("positive", "").lower() for each in (source, target)}
    sign = -1.0 if senses == {"up", "down"} else 1.0
    for sizes, others in (_METRES, _PASCALS), (_PASCALS, _METRES):
        if (old := _looked_up(given, sizes)) and (new := _looked_up(wanted, sizes)):
            return old / new * (sign if sizes is _METRES else 1), 0.0
        if old and _looked_up(wanted, others):
            raise ValueError(f"the points have {given} where the model has {wanted}")
    if given == DAYS and not is_time(target):
        raise ValueError("the points have dates where the model has plain numbers")
    is_same = given == wanted and _calendar(source) == _calendar(target)
    if is_same or not (is_time(source) and is_time(target)):
        return sign, 0.0
    if not ((old_clock := _clock(source)) and (new_clock := _clock(target))):
        raise ValueError(
            f"cannot convert times from {given!r} in the {_calendar(source)} calendar to "
            f"{wanted!r} in the {_calendar(target)} calendar: give them in the model's unit"
        )
    return new_clock[0] / old_clock[0], (old_clock[1] - new_clock[1]) * new_clock[0]


def _clock(attributes: Attributes) -> tuple[float, float] | None:
    """Return a time's steps in a day and its origin in `DAYS`, if its calendar is the usual one."""
    step, _, start = attributes["units"].partition(" since ")
    steps, origin = _looked_up(step, _PER_DAY), date_in_days(start)
    if steps is None or origin is None or _calendar(attributes) != "standard":
        return None
    is_julian = origin < _GREGORIAN_REFORM and attributes.get("calendar") != "proleptic_gregorian"
    return None if is_julian else (steps, origin)


def _calendar(attributes: Attributes) -> str:
    name = attributes.get("calendar", "standard").lower()
    return "standard" if name in _USUAL_CALENDARS else name


def _looked_up(units: str, sizes: dict[str, float]) -> float | None:
    word = units.strip().lower()
    return next((size for pattern, size in sizes.items() if re.fullmatch(pattern, word)), None)
