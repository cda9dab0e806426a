from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from support import SELF

from hpcms.io.tables import ReadOptions, open_table, select_for_fit
from hpcms.io.tables.text_parser import TextBlockParser

TABLES = arrays(
    float,
    st.tuples(st.integers(1, 30), st.integers(2, 4)),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
DIALECTS = st.sampled_from(
    [(",", "."), (";", "."), (";", ","), ("\t", ","), ("  ", "."), (" ", ",")]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


@given(
    TABLES,
    DIALECTS,
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    st.integers(1, 40),
)
@example(np.array([[1.5, 2.5]]), (";", ","), "\n", "utf-8", True, 1)
@settings(max_examples=200)
def test_any_split_of_any_dialect_gives_the_numbers_back(
    path, rows, dialect, line_end, encoding, has_header, ranks
):
    delimiter, decimal = dialect
    lines = [delimiter.join(f"{x:.16e}".replace(".", decimal) for x in row) for row in rows]
    lines[:0] = [delimiter.join("abcd"[: rows.shape[1]])] * has_header
    path.write_bytes(line_end.join(lines).encode(encoding))
    table = open_table(SELF, path, ReadOptions())
    parts = [
        table._read_share(SimpleNamespace(rank=rank, size=ranks), range(rows.shape[1]))
        for rank in range(ranks)
    ]
    assert_array_equal(np.concatenate(parts), rows)


CELLS = st.sampled_from(
    ["1", "-2.5", "+.5", "3.", "1e3", "1D-2", "1,5", " 4 ", "", "NA", "nan", "0x1", "1_0", "1e",
     '"7"', "a", "#", "# b", ">", "Infinity", "1.5f", "nan(1)", "1 2", "\t5"]
)  # fmt: skip


@given(st.lists(st.lists(CELLS, min_size=2, max_size=3), max_size=3), DIALECTS)
@settings(max_examples=1500)
def test_the_fast_parser_agrees_with_the_careful_one(path, cells, dialect):
    delimiter, decimal = dialect
    path.write_text(f"a{delimiter}b\n1{decimal}5{delimiter}2\n")
    parser = TextBlockParser(open_table(SELF, path, ReadOptions())._dialect, [0, 1], bytes.decode)
    text = "".join(delimiter.join(row) + "\n" for row in cells).encode()

    def outcome(parse):
        try:
            return np.nan_to_num(parse(text)[0], nan=9, posinf=9).tolist()
        except ValueError as error:
            return str(error)

    assert outcome(parser.parse) == outcome(parser._by_line)


@given(st.text('0123456789.,;\t "\r\n#->eNAx', max_size=60))
@settings(max_examples=600)
def test_any_text_is_read_or_refused_by_name(path, text):
    path.write_text(text, newline="")
    try:
        selection = select_for_fit(open_table(SELF, path, ReadOptions()), None, None, False)
        outcome = str(selection.table.read(SELF, selection.coordinates + selection.values).dtype)
    except ValueError as error:
        outcome = str(error)
    assert outcome == "float64" or path.name in outcome


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 2 " + "3" * 2**23, "line of more than"), ("1," * 100_002 + "\n", "limit is 100,000")],
    ids=["line", "columns"],
)
def test_limits(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        open_table(SELF, path, ReadOptions())


def test_a_column_that_starts_late_is_not_overlooked(path):
    path.write_text("x,y,z\n" + "1.5,2.5,\n" * 20_000 + "1,2,3\n")
    table = open_table(SELF, path, ReadOptions())
    with pytest.raises(ValueError, match="z has no plain numbers in the first rows"):
        select_for_fit(table, None, None, False)
    assert_array_equal(table.read(SELF, [0, 1, 2])[-1], [1, 2, 3])
