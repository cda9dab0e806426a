"""Detection of a text table's dialect from its first lines: delimiter, header, number format."""

import re
from collections import Counter
from dataclasses import dataclass

from .cells import (
    UNIT,
    WHITESPACE,
    NumberFormat,
    has_open_quote,
    is_comment,
    is_missing,
    is_number,
    is_text,
    split,
)
from .notations import Notation, is_marked_angle
from .survey_formats import geosoft_as_plain, gslib_names, is_geosoft, is_gslib_grid
from .table import Column, Content, EmptyFileError, ReadOptions
from .text_columns import described_columns

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
# Guesses are tested on a sample of this size. A larger one is more reliable, but slower to parse.
_TRIAL_LINES, _TRIAL_CHARACTERS = 200, 2**15
_ESCAPED_FORMULA = re.compile(r"^'(?=[-=+@\t\r])")  # as the CSV writer protects a name


class LineError(ValueError):
    """An error in one line of a text. `line` counts from 0, in the text that was being parsed."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True)
class TextRow:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    """How the table in a text file is written.

    Attributes
    ----------
    header : list of str
        The cells of the header line, which may be repeated where files were concatenated.
    has_header : bool
        False if the columns have no names, or if their names come from a comment.
    body : int
        The first line of data, counted from 0.
    titles : int
        The number of lines above the data that are not the header, a comment or empty.
    notations : dict
        For each column of angles or dates, how its cells are read.
    hemispheres : set of int
        The columns of angles whose letter, such as N or W, is in the next column.
    missing : set of str
        The user's own words for a missing number.
    """

    delimiter: str
    notation: NumberFormat
    columns: list[Column]
    header: list[str]
    has_header: bool
    body: int
    titles: int
    notations: dict[int, Notation]
    hemispheres: set[int]
    missing: set[str]
    is_geosoft: bool
    is_gslib_grid: bool
    is_mark_certain: bool | None  # None if no number has a decimal mark


def detect(lines: list[str], is_whole: bool, options: ReadOptions) -> Dialect:
    """Detect the dialect from a file's first lines. `is_whole` says that there are no others."""
    listed = gslib_names(lines[options.skip :]) if options.header is None else None
    start = options.skip + 2 + len(listed) if listed else options.skip
    if has_slashes := not listed and is_geosoft(lines[options.skip :]):
        lines = geosoft_as_plain(lines)
    content = [
        (number, line)
        for number, line in enumerate(lines)
        if number >= start and line.strip() and not is_comment(line)
    ]
    delimiter = options.delimiter or _delimiter([line for _, line in content])
    rows = _rows(content, delimiter)
    width = _usual_width([row.cells for row in rows])
    if not width:
        raise (ValueError if len(content) > 1 else EmptyFileError)("it has no rows of numbers")

    first = _first_data_row(rows, width, options.header)
    if options.header is None:
        header = _header(rows[:first], rows[first:], width, delimiter)
    else:
        header = rows[0] if options.header else None
    # A damaged row at the top counts as data, so that it is refused later and not skipped.
    while first and rows[first - 1] is not header and _is_broken_data(rows[first - 1], header):
        first -= 1
    data = rows[first:]
    if not data:
        raise ValueError("it has no rows below its header")
    names = header.cells if header else _commented_names(lines[: data[0].line], delimiter, width)
    if listed and len(listed) != width:
        raise LineError(data[0].line, f"the rows have {width} cells for {len(listed)} GSLIB names")
    names = listed or names
    if header and _lacks_row_name(names, data, width):
        names = ["", *names]
    if options.header is not None and header and len(_trimmed(names)) > width:
        raise LineError(header.line, f"the header has more cells than the rows' {width}")
    missing = {word for word in options.nodata if isinstance(word, str)}
    names = [_ESCAPED_FORMULA.sub("", name) for name in names]
    cells = _cells_by_column(data, width, missing)
    has_units = header and rows[first - 1] is not header and len(rows[first - 1].cells) == width
    units = rows[first - 1].cells if has_units else [""] * width
    columns, notations, hemispheres = described_columns(names, units, cells, is_whole)
    numeric = [
        place
        for place, column in enumerate(columns)
        if column.content != Content.OTHER and place not in notations
    ]
    marked = [
        (row.line, cell)
        for row in data
        for cell in (row.cells[place] for place in numeric if place < len(row.cells))
        if "," in cell or "." in cell
    ]
    is_stated = bool(options.decimal) or delimiter == ","
    is_certain = is_stated or any(len(_marks_of(cell)) == 1 for _, cell in marked)
    return Dialect(
        delimiter,
        _notation(marked, delimiter, options.decimal),
        columns,
        header.cells if header else [],
        header is not None or bool(listed) or (has_slashes and bool(names)),
        data[0].line,
        first - (header is not None),
        notations,
        hemispheres,
        missing,
        has_slashes,
        listed is not None and is_gslib_grid(lines[options.skip + 1], listed),
        is_certain if marked else None,
    )


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_marked_angle(cell)


def _is_word(cell: str) -> bool:
    return is_text(cell) and not is_marked_angle(cell)


def _rows(content: list[tuple[int, str]], delimiter: str) -> list[TextRow]:
    """Split numbered lines into rows, joining the lines that a quoted cell spans."""
    rows, start, record = [], 0, ""
    for number, line in content:
        start, record = (start, record + line) if record else (number, line)
        if not has_open_quote(record, delimiter):
            if cells := split(record, delimiter):
                rows.append(TextRow(start, cells))
            record = ""
    return rows


def _usual_width(rows: list[list[str]]) -> int:
    """Return the most common number of cells in a row.

    Each row is weighted by its count of numbers, so that a long preamble has no effect.
    """
    votes: Counter[int] = Counter()
    for cells in rows:
        votes[len(cells)] += sum(map(_is_datum, cells[:16]))  # a sample, to be quick on wide rows
    return max(reversed(+votes), key=votes.__getitem__, default=0)


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that gives the most numbers in rows of equal width.

    A tie goes to the delimiter that leaves the fewest text cells in those rows.
    """
    count = _TRIAL_CHARACTERS * len(lines) // max(1, sum(map(len, lines)))
    lines = lines[-min(_TRIAL_LINES, max(2, count)) :]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [split(line, delimiter) for line in lines]
        width = _usual_width(rows)
        data = [row for row in rows if len(row) == width and any(map(_is_datum, row))]
        cells = [cell for row in data for cell in row]
        texts = list(filter(is_text, cells))
        # Blanks would cut an angle such as 13 11 06 W into as many numbers.
        angles = sum(len(cell.split()) + 1 for cell in texts if is_marked_angle(cell))
        return sum(map(is_number, cells)) + angles, -len(texts)

    candidates = [d for d in _DELIMITERS if d == WHITESPACE or any(d in line for line in lines)]
    if _is_tabulated(lines):
        candidates.remove(WHITESPACE)  # it would find numbers inside names
    return max(candidates, key=merit)


def _is_tabulated(lines: list[str]) -> bool:
    """Return whether tabs alone split the later lines into rows of equal width."""
    rows = [cells for line in lines[len(lines) // 2 :] if (cells := split(line, "\t"))]
    has_spaced_numbers = any(
        is_text(cell) and all(map(is_number, cell.split())) for row in rows for cell in row
    )
    return len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and not has_spaced_numbers


def _first_data_row(rows: list[TextRow], width: int, header: bool | None) -> int:
    if header is not None:
        return int(header)
    full = [row.cells for row in rows if len(row.cells) == width][-_TRIAL_LINES:]
    numeric = [
        place
        for place in range(min(width, 64))  # a sample, to be quick on wide rows
        if sum(_is_datum(c[place]) - _is_word(c[place]) for c in full[-max(1, len(full) // 2) :])
        > 0
    ]
    for first, row in enumerate(rows):
        cells = [row.cells[place] for place in numeric if place < len(row.cells)]
        if len(row.cells) == width and any(map(_is_datum, cells)) and not any(map(_is_word, cells)):
            if first == 0:
                _refuse_numbered_header(rows)
            return first
    raise ValueError("it has no column of numbers")


def _refuse_numbered_header(rows: list[TextRow]) -> None:
    """Refuse a first row 0, 1, 2, ... that may be the header that pandas gives unnamed columns."""
    cells = rows[0].cells[rows[0].cells[0] == "" :]
    is_count = len(cells) > 1 and cells == [str(n) for n in range(len(cells))]
    if is_count and len(rows) > 1 and not any(map(str.isdigit, rows[1].cells[-len(cells) :])):
        raise LineError(
            rows[0].line,
            "this may be a header of column numbers or a row: give --header or --no-header",
        )


def _header(
    above: list[TextRow], data: list[TextRow], width: int, delimiter: str
) -> TextRow | None:
    """Return the last row above the data that can name its columns, skipping rows of units."""
    filled = max(len(_trimmed(row.cells)) for row in data if len(row.cells) == width)
    fitting = [
        row
        for row in above
        if _is_names(row.cells)
        and (
            (filled <= len(row.cells) and len(_trimmed(row.cells)) <= max(width, filled))
            or _lacks_row_name(row.cells, data, width)
        )
    ]
    while len(fitting) > 1 and all(map(UNIT.fullmatch, fitting[-1].cells)):
        fitting.pop()
    if fitting:
        return fitting[-1]
    if above and delimiter != WHITESPACE:
        line, cells = above[-1].line, _trimmed(above[-1].cells)
        if len(cells) > 1 and _is_names(cells):
            raise LineError(
                line,
                f"the header has {len(cells)} cells and the rows have {width}. Decimal commas need "
                f"quotes or another delimiter; if the line is a title, give --skip {line + 1}",
            )
    return None


def _is_names(cells: list[str]) -> bool:
    """Return whether the cells can be column names.

    Names may be integers, such as years, but not the first name. One cell among empty ones is a
    title.
    """
    named = [cell for cell in cells if cell]
    numbers = [cell for cell in named if _is_datum(cell)]
    return (
        len(named) >= min(2, len(cells))
        and not _is_datum(named[0])
        and len(named) - len(numbers) >= min(2, len(named))
        and all(map(str.isdigit, numbers))
    )


def _is_broken_data(row: TextRow, header: TextRow | None) -> bool:
    numbers = sum(map(_is_datum, row.cells))
    if header:
        is_units = all(map(UNIT.fullmatch, row.cells))
        return not is_units and (numbers > 0 or not any(map(is_text, row.cells)))
    # A lone number is the count that some formats start with.
    return len(row.cells) > 1 and numbers >= sum(map(_is_word, row.cells))


def _lacks_row_name(names: list[str], data: list[TextRow], width: int) -> bool:
    """Return whether the rows start with 1, 2, 3, ... in a column without a name, as R writes."""
    firsts = [row.cells[0] for row in data[:_TRIAL_LINES]]
    counts = firsts == [str(n + 1) for n in range(len(firsts))]
    return 1 < len(names) == width - 1 and counts and any(row.cells[-1] for row in data)


def _commented_names(lines: list[str], delimiter: str, width: int) -> list[str]:
    """Return the column names from the last comment, where NumPy and GMT put the header."""
    for line in reversed(lines):
        if line.lstrip("\ufeff ").startswith(("#", "%")):
            cells = split(line.lstrip("\ufeff #%\t"), delimiter)
            if len(cells) == width and all(map(is_text, cells)):
                return cells
            if cells:
                break
    return []


def _cells_by_column(data: list[TextRow], width: int, missing: set[str]) -> list[list[str]]:
    """Return the cells of each column in the complete rows, without those that are missing."""
    by_column = zip(*(row.cells for row in data if len(row.cells) == width), strict=True)
    known = [[c for c in cells if not (c in missing or is_missing(c))] for cells in by_column]
    return known or [[] for _ in range(width)]


def _marks_of(cell: str) -> list[str]:
    """Return the decimal marks with which the cell is a number."""
    return [mark for mark in ".," if NumberFormat(mark, grouping=True).read(cell) is not None]


def _notation(marked: list[tuple[int, str]], delimiter: str, stated: str | None) -> NumberFormat:
    """Return the format of the cells that have a point or a comma, given with their lines."""
    if stated:
        return NumberFormat(stated, grouping=True)
    if not any("," in cell and is_number(cell) for _, cell in marked):
        return NumberFormat("." if marked or delimiter != ";" else ",")
    for _, cell in marked:
        if "," in cell and len(readings := _marks_of(cell)) == 1:
            grouped = readings[0] == "." or any("." in c and "," in c for _, c in marked)
            return NumberFormat(readings[0], grouped)
    # Only ambiguous numbers like 1,234 are left. A semicolon as delimiter implies decimal commas.
    if delimiter == ";" and not any("." in cell for _, cell in marked):
        return NumberFormat(",")
    line, cell = next((line, cell) for line, cell in marked if "," in cell and is_number(cell))
    raise LineError(
        line,
        f"the comma in {cell!r} may mark decimals or thousands: give --decimal , or --decimal .",
    )


def _trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
