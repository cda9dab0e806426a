"""One table, saved in many ways."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import WORLD, gathered, once

from hpcms import DataWarning
from hpcms.io.tables import ReadOptions, open_table, read_rows, select_for_fit

ROWS = np.round(np.random.default_rng(0).normal(size=(40, 3)) * [1, 30, 4000], 4)
BODY = "".join(",".join(f"{x:.4f}" for x in row) + "\n" for row in ROWS)
CLEAN = "x,y,z\n" + BODY
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(n, line) + "\n" for n, line in enumerate(text.splitlines()))


def each_number(change, text=CLEAN):
    return re.sub(r"-?\d+\.\d+", lambda match: change(float(match[0])), text)


def quoted(text):
    return re.sub(r"[^;\n]+", r'"\g<0>"', text).replace(";", ",")


NAMED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": each_line(lambda n, s: f"{s},{'Zürich' if n else 'Städte'}").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz of UTF-16": lzma.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "comma and space": CLEAN.replace(",", ", "),
    "aligned": each_line(lambda _, s: "".join(cell.rjust(12) for cell in s.split(",")) + "  "),
    "runs of tabs": each_line(lambda n, s: s.replace(",", "\t" * (1 + n % 3))),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": quoted(GERMAN),
    "thousands": quoted(each_number(lambda x: f"{x:,.4f}", CLEAN.replace(",", ";"))),
    "German thousands": each_number(lambda x: f"{x:,.4f}", CLEAN.replace(",", ";")).translate(
        str.maketrans(",.", ".,")
    ),
    "quoted header": '"x","y","z"\n' + BODY,
    "quoted header and spaces": ('"x","y","z"\n' + BODY).replace(",", " "),
    "title": "Survey of 2019, leg 3\nsecond line\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "title of three words": "Soundings off Baja\n" + CLEAN.replace(",", " "),
    "separator hint": "sep=;\n" + GERMAN,
    "units": "x,y,z\nm,m,[mGal]\n" + BODY,
    "comments": "# a, b\n#1,2,3\n" + each_line(lambda n, s: s + "\n# 4,5,6" * (n % 7 == 0)),
    "remarks": each_line(lambda n, s: s + " # checked" * (n % 7 == 3)),
    "remarks and spaces": each_line(lambda n, s: s.replace(",", " ") + " # 5 m" * (n % 7 == 3)),
    "header in a comment": "# made today\n# x y z\n" + BODY.replace(",", " "),
    "GMT segments": each_line(lambda n, s: s.replace(",", "\t") + "\n> -Z12" * (n % 9 == 0)),
    "empty rows": each_line(lambda n, s: s + ["", "\n", "\n,,", "\n  "][n % 4]),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "DOS end of file": CLEAN + "\x1a",
    "trailing commas": each_line(lambda n, s: s + "," * (n > 0)),
    "Fortran": each_number(lambda x: f"{x:.9E}".replace("E", "D")),
    "signs": each_number(lambda x: f"{x:+.4f}".replace("-", "−")),
    "text first": each_line(lambda n, s: ('"Austin, TX 7",' if n else "station,") + s),
    "words after tabs": each_line(
        lambda n, s: s.replace(",", "\t") + ("\tpier 4" if n else "\tat")
    ),
    "ragged words": each_line(lambda n, s: s.replace(",", " ") + " word" * (1 + n % 3 // 2)),
    "gaps in unused columns": each_line(
        lambda n, s: s + ([",NA", ",", ",ok"][n % 3] if n else ",q")
    ),
    "empty column": each_line(lambda n, s: s + ("," if n else ",flag")),
    "line ends in cells": each_line(lambda n, s: s + (',"a\n1,2,3,b\n\nc"' if n else ",note")),
    "stray quote": each_line(lambda n, s: s + (',12" pipe' if n == 5 else ",a")),
    "pandas index": each_line(lambda n, s: f"{n - 1 if n else ''},{s}"),
    "R row names": each_line(lambda n, s: f'"{n}" ' * (n > 0) + s.replace(",", " ")),
    "joined files": "\n".join([*LINES[:20], LINES[0], *LINES[20:]]),
}
UNNAMED = {
    "no header": BODY,
    "no header, marked": BODY.encode("utf-8-sig"),
    "no header, decimal commas": GERMAN.partition("\n")[2].replace(";", "\t"),
    "count first": "40\n" + BODY.replace(",", " "),
    "title only": "Leg 3 of the spring survey\n" + BODY,
}


@pytest.fixture(params=[2**22, 90], ids=["one block", "many blocks"])
def read(request, folder, monkeypatch):
    monkeypatch.setattr("hpcms.io.tables.text_file.BLOCK_BYTES", request.param)

    def read(content, coords=None, values=None, lonlat=False, **options):
        path = folder / "table.txt"
        once(lambda: path.write_bytes(content.encode() if isinstance(content, str) else content))
        table = open_table(WORLD, path, ReadOptions(**options))
        selection = select_for_fit(table, coords, values, lonlat)
        columns = selection.coordinates + selection.values
        return gathered(read_rows(WORLD, selection)), selection.names(columns)

    return read


@pytest.mark.parametrize("form", [*NAMED, *UNNAMED])
def test_every_form_gives_the_same_numbers(read, form):
    rows, names = read({**NAMED, **UNNAMED}[form])
    assert_array_equal(rows, ROWS)
    assert names == (["x", "y", "z"] if form in NAMED else None)


@pytest.mark.parametrize("gap", ["", "NA", "nan", "N/A", "#N/A", "NULL", "-", "inf", "-9999.0"])
@pytest.mark.parametrize("row", [0, 17])
@pytest.mark.parametrize("column", [0, 2])
def test_missing_numbers_become_nan(read, gap, row, column):
    cells = [line.split(",") for line in LINES]
    cells[row + 1][column] = gap
    expected = ROWS.copy()
    expected[row, column] = np.nan
    text = "\n".join(map(",".join, cells))
    if (gap, column) == ("-9999.0", 0):  # a no-data value applies to values alone
        expected[row, column] = -9999
        with pytest.warns(DataWarning, match="x in .* is -9999 in 1 rows.* write NA"):
            assert_array_equal(read(text, nodata=[-9999])[0], expected)
    else:
        assert_array_equal(read(text, nodata=[-9999])[0], expected)


def test_columns_by_name_in_any_case_by_number_and_by_range(read):
    text = "Tiefe Ü, Lat ,LON\n" + BODY
    for encoding in ("utf-8", "cp1252"):
        rows, names = read(text.encode(encoding), ["lon", "LAT"], ["tiefe ü"])
        assert_array_equal(rows, ROWS[:, ::-1])
        assert names == ["LON", "Lat", "Tiefe Ü"]
    assert_array_equal(read(BODY, ["2-3"])[0], ROWS[:, [1, 2, 0]])
    assert_array_equal(read(BODY, values=["2"])[0], ROWS[:, [0, 2, 1]])
    assert read(text, values=["1"], lonlat=True)[1] == ["LON", "Lat", "Tiefe Ü"]
    assert read(("х,у,глубина\n" + BODY).encode("cp1251"), encoding="cp1251")[1][2] == "глубина"
    assert read("x,y,2019\n" + BODY)[1] == ["x", "y", "2019"]


def with_line(number, line, lines=LINES):
    return "\r\n".join([*lines[: number - 1], line, *lines[number:]])


REFUSALS = [
    (with_line(31, "1.0,2.0,abc"), "line 31: 'abc' in z is not a number"),
    (with_line(2, "1.0,2.0,abc"), "line 2: 'abc' in z"),
    (with_line(1, "1.0,2.x,3.0", LINES[1:]), "line 1: '2.x' in column 2"),
    (with_line(2, "1.0,2.0"), "line 2: the row has 2 cells"),
    (with_line(41, "1.0,2."), "line 41: the row has 2 cells"),
    (with_line(9, "1.0,2.0,3,5"), "line 9: the row has 4 cells"),
    (with_line(30, "1.5;2,5;3,5", GERMAN.splitlines()), "line 30: '1.5' .* --decimal"),
    (with_line(12, '1,2,"3'), "line 12: a quote never ends"),
    (gzip.compress(with_line(31, "1,2,x").encode("utf-16")), "line 31: 'x'"),
    (gzip.compress(CLEAN.encode())[:-40], "truncated"),
    (CLEAN.replace(".", ","), "line 1: the header has 3 cells and the rows have 6"),
    ("x\ty\tz\n1\t2\t3\n4\t5\t1,250\n", "line 3: the comma in '1,250' .* --decimal"),
    ("0,1,2\n" + BODY, "line 1: .* --header or --no-header"),
    ("x,y,z\n1,2,(75)\n3,4,80 m\n", r"z has cells such as '\(75\)'"),
    ("at,x,z\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: this row of totals"),
    ("a,b,c,d,e\n1,2,3,4,5\n", "4 coordinates.* --coords"),
    ("z\n1\n2\n", "both coordinates and values"),
    ("x,y,z\n", "not a table"),
    ("", "not a table"),
    (bytes(range(256)) * 9, "neither text"),
    (b"PK\x03\x04" + bytes(40), "save it as CSV"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=[why for _, why in REFUSALS])
def test_what_is_unclear_is_refused_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_unclear(read):
    text = "x\ty\tz\n1\t2\t3\n4\t5\t1,250\n"
    assert read(text, decimal=",")[0][1, 2] == 1.25
    assert read(text, decimal=".")[0][1, 2] == 1250
    assert_array_equal(read("0,1,2\n" + BODY, header=True)[0], ROWS)
    assert_array_equal(read("0,1,2\n" + BODY, header=False)[0][1:], ROWS)
    assert_array_equal(read("1 2 3\n4 5\n" + CLEAN, skip=2)[0], ROWS)
    assert_array_equal(read(CLEAN.replace(",", ":"), delimiter=":")[0], ROWS)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (["x", "w"], "'w', which .* lacks. Its columns are: x, y, z"),
        (["0"], "from 1 to 3"),
        (["x", "X"], "twice"),
    ],
)
def test_wrong_columns_are_refused(read, coords, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, coords)
