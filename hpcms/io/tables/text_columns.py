"""What the columns of a text table hold, judged by their cells in the first rows."""

import re
from dataclasses import replace
from itertools import zip_longest

from ..geography import is_hemisphere
from .cells import UNIT, is_number
from .notations import HEMISPHERES, Notation, angle_notations, date_notation
from .table import Column, Content

# This matches (75), 75-, <0.5, 75 m and 12°30'N, but no date, time or code.
_DECORATED_NUMBER = re.compile(r"[(<>~$€]? ?[+-]?[\d.,]+([)%-]| ?[a-z]{1,3}| \S{1,8}|°.*)?")
_FEW_WORDS = 5  # more distinct words than this among some numbers are taken for names or codes


def described_columns(
    names: list[str], units: list[str], cells: list[list[str]], is_whole: bool
) -> tuple[list[Column], dict[int, Notation], set[int]]:
    """Return the columns, and the `notations` and `hemispheres` of a `Dialect`.

    `cells` has each column's known cells. `is_whole` says that the file has no further rows.
    """
    columns = list(map(_with_unit, _columns(names, cells, is_whole), units))
    notations, hemispheres = _notations(columns, cells)
    for place, notation in notations.items():
        is_date = "standard_name" not in notation.attributes
        kind = Content.OTHER if is_date else Content.NUMBERS
        columns[place] = Column(columns[place].name, kind, None, notation.attributes)
    for place in hemispheres:
        columns[place + 1] = replace(columns[place + 1], content=Content.SIGN)
    return columns, notations, hemispheres


def _columns(names: list[str], by_column: list[list[str]], is_whole: bool) -> list[Column]:
    columns, width = [], len(by_column)
    for place, (name, cells) in enumerate(zip_longest(names[:width], by_column)):
        words = [cell for cell in cells if not is_number(cell)]
        numbers = len(cells) - len(words)
        if place == 0 and name in ("", "Unnamed: 0"):  # a data frame's index
            content = Content.OTHER
        elif numbers and (numbers >= len(words) or place == width - 1):
            content = Content.NUMBERS
        elif words:
            decorated = sum(bool(_DECORATED_NUMBER.fullmatch(word)) for word in words)
            has_measurements = any(is_number(cell) and not cell.isalnum() for cell in cells)
            is_mixed = numbers and (has_measurements or len(set(words)) <= _FEW_WORDS < len(words))
            # The share is below 1, so that a few remarks do not hide a column of such numbers.
            content = Content.UNSURE if is_mixed or decorated > 0.8 * len(words) else Content.OTHER
        else:
            content = Content.OTHER if is_whole or not name else Content.UNSURE
        columns.append(Column(name or None, content, word=words[0] if words else None))
    return columns


def _with_unit(column: Column, cell: str) -> Column:
    """Return the column with the unit that a row below the header gives it, if any."""
    unit = cell.strip("()[] ") if UNIT.fullmatch(cell) else ""
    return replace(column, attributes={"units": unit}) if unit.strip("-=_") else column


def _notations(
    columns: list[Column], cells: list[list[str]]
) -> tuple[dict[int, Notation], set[int]]:
    """Return the notation of each column of dates or angles, and which have their letters apart."""
    names = [column.name or "" for column in columns]
    texts = {place: cells[place] for place, column in enumerate(columns) if column.word}
    dates = {place: found for place, own in texts.items() if (found := date_notation(own))}
    others = {place: own for place, own in texts.items() if place not in dates}
    lettered = {
        place - 1: [angle + own[0][0] for angle in cells[place - 1]]
        for place, own in others.items()
        if place and any(all(map(letters.fullmatch, own)) for letters in HEMISPHERES)
    }
    # One column of W or S alone may well mean something else, such as water.
    if len(lettered) != 2:
        lettered = {p: own for p, own in lettered.items() if is_hemisphere(names[p + 1])}
    angles = angle_notations(names, others | lettered)
    return {**dates, **angles}, set(lettered) & set(angles)
