"""Input that the ranks share evenly: many files, one row group, compressed text and binary PLY."""

import gzip
import os

import meshio
import numpy as np
import pandas as pd
import pytest
from files import CASES, plane, read_all
from numpy.testing import assert_allclose, assert_array_equal
from support import WORLD, once, uniform, write_table

import hpcms
from hpcms.io.tables.text_file import TextFile
from hpcms.io.tables.tiles import _files_of_rank

POINTS = uniform(600) * 100
ROWS = np.c_[POINTS, plane(POINTS)]
FRAME = pd.DataFrame(ROWS, columns=list("xyz"))


@pytest.mark.parametrize("cuts", [[300], [5, 590], [1, 2, 3, 300, 400, 599]])
def test_files_follow_each_other_in_any_format_and_order_of_columns(folder, cuts):
    def write():
        for number, rows in enumerate(np.split(np.arange(600), cuts)):
            tile, path = FRAME.iloc[rows], folder / f"tile {number}"
            if number % 2:
                tile[["z", "y", "x"]].to_parquet(path)
            else:
                tile.to_csv(path, index=False, compression="gzip" if number else None)

    once(write)
    for paths in folder / "tile *", sorted(folder.iterdir()):
        assert_array_equal(np.column_stack(read_all(paths)), ROWS)


@pytest.mark.parametrize("seed", range(20))
def test_each_file_has_its_ranks_and_the_order_holds(seed):
    random = np.random.default_rng(seed)
    sizes, ranks = (10 ** random.uniform(0, 6, random.integers(2, 40))).astype(int), seed + 1
    shares = [_files_of_rank(sizes.tolist(), rank, ranks) for rank in range(ranks)]
    read = [file for share in shares for file in share]
    assert (sorted(read), set(read)) == (read, set(range(len(sizes))))
    assert all(len(share) == 1 for share in shares if any(read.count(f) > 1 for f in share))
    assert max(sizes[share].sum() for share in shares) <= sizes.sum() / ranks + sizes.max() + 40


def test_the_commands_take_tiles(cli, folder):
    tiles = [write_table(folder / f"{n}.csv", rows) for n, rows in enumerate(np.split(ROWS, 4))]
    assert "600 rows" in cli("fit", *tiles, "-o", folder / "m.h5").err
    cli("eval", folder / "m.h5", "--at", folder / "?.csv", "--keep", "z", "-o", folder / "out.csv")
    assert_allclose(pd.read_csv(folder / "out.csv"), ROWS[:, [0, 1, 2, 2]])
    assert "also an input" in cli("fit", folder / "?.csv", "-o", tiles[2], status=2).err
    assert "No such file" in cli("fit", folder / "*.las", "-o", folder / "m.h5", status=2).err
    printed = cli("fit", CASES / "utm32.las", CASES / "withheld.las", "-o", folder / "m.h5").err
    assert ("76 rows" in printed, "4 withheld" in printed, "32N" in printed) == (True,) * 3


def tiles_of(folder, *texts):
    paths = [folder / f"{number}.csv" for number in range(len(texts))]
    once(lambda: [path.write_text(text) for path, text in zip(paths, texts, strict=True)])
    return paths


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("clear", "doubtful", "mark"), [("1.234,5", "1.234", ","), ("900.25", "1,234", ".")]
)
def test_a_doubtful_decimal_mark_is_not_guessed_apart(folder, step, clear, doubtful, mark):
    paths = tiles_of(folder, *[f"x;y;z\n1;2;{z}\n3;4;{z}\n" for z in (clear, doubtful)])
    with pytest.raises(ValueError, match=r"thousands in .*1\.csv.*--decimal"):
        hpcms.read(paths[::step])
    assert 1234 in read_all(paths[::step], decimal=mark)[1]


def test_tiles_from_several_hands(folder):
    empty, rows = "lon,lat,z\n", ["lon,lat,z\n13.5W,2,1.234\n", "LON;Lat;Z\n-14,5;3;4,25\n"]
    points, values = read_all(tiles_of(folder, empty, rows[0], "", rows[1], empty))
    assert_array_equal(np.c_[points, values], [[-13.5, 2, 1.234], [-14.5, 3, 4.25]])
    with pytest.raises(ValueError, match="no rows"):
        hpcms.read(tiles_of(folder, empty, empty))
    with pytest.raises(ValueError, match="no rows of numbers"):
        hpcms.read(tiles_of(folder, rows[0], "some\nwords\n"))
    with pytest.raises(ValueError, match=r"has 4 columns, and .* has 3"):
        hpcms.read(tiles_of(folder, "1 2 3\n4 5 6\n", "1 2 3 4\n5 6 7 8\n"))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x,y,depth", r"b\.csv lacks z of .*a\.csv"),
        ("", r"b\.csv lacks x"),
        ("x,y,z\nm,m,ft", "x is in no stated unit .* and in m"),
        ("x,y,z\n1,2,3\n1,2,oops", r"b\.csv, line 3"),
    ],
)
def test_a_file_that_is_unlike_the_first_is_refused(folder, header, message):
    paths = [write_table(folder / "a.csv", ROWS), write_table(folder / "b.csv", ROWS, header)]
    with pytest.raises(ValueError, match=message):
        hpcms.read(paths)
    with pytest.raises(ValueError, match="named twice"):
        hpcms.read([paths[0], folder / "a.*"])
    with pytest.raises(ValueError, match=r"no stated system, and .* in WGS 84 / UTM"):
        hpcms.read([CASES / "utm32.las", paths[0]])


@pytest.mark.parametrize("group", [None, 250, 7])
def test_the_rows_of_parquet_are_shared_evenly(folder, group, monkeypatch):
    monkeypatch.setattr("hpcms.io.tables.parquet._BATCH_ROWS", 64)
    once(lambda: FRAME.to_parquet(folder / "a.parquet", row_group_size=group))
    assert len(hpcms.read(folder / "a.parquet")[0]) == 600 // WORLD.size
    assert_array_equal(np.column_stack(read_all(folder / "a.parquet")), ROWS)


def test_compressed_text_is_unpacked_by_one_rank(folder, monkeypatch):
    monkeypatch.setattr("hpcms.io.tables.text_file.BLOCK_BYTES", 2**12)
    monkeypatch.setattr(gzip, "READ_BUFFER_SIZE", 2**13, raising=False)  # 2**17 from Python 3.12
    rows, path = uniform(9000, 3), folder / "a.csv"
    write_table(path, rows)
    once(lambda: path.write_bytes(gzip.compress(path.read_bytes())))
    if WORLD.rank:
        monkeypatch.delattr(TextFile, "_opened")
    points, values = hpcms.read(path)
    assert len(points) > 0.5 * len(rows) / WORLD.size
    assert_array_equal(np.concatenate(WORLD.allgather(np.c_[points, values])), rows)
    once(lambda: path.write_bytes(path.read_bytes()[:-99]))
    with pytest.raises(ValueError, match="truncated"):
        hpcms.read(path)


def test_the_faces_of_a_binary_ply_file_are_not_parsed(folder, monkeypatch):
    once(lambda: meshio.Mesh(ROWS, {"triangle": np.int32([[0, 1, 2]])}).write(folder / "a.ply"))
    monkeypatch.delattr("plyfile.PlyData.read")
    assert_array_equal(np.column_stack(read_all(folder / "a.ply")), ROWS)


@pytest.mark.skipif(WORLD.size == 1, reason="it takes a second rank")
@pytest.mark.parametrize("read", [hpcms.read, hpcms.load])
def test_a_rank_with_another_file_is_named(tmp_path, monkeypatch, read):
    """Each rank works in a folder of its own, as on the local disk of a node."""
    monkeypatch.chdir(tmp_path)
    is_last = WORLD.rank == WORLD.size - 1
    if not is_last:
        np.save("a.npy", ROWS)
    where = f"rank {WORLD.size - 1} on {os.uname().nodename}"
    with pytest.raises(ValueError, match=f"{where} cannot open"):
        read("a.npy")
    np.save("a.npy", ROWS + is_last)
    with pytest.raises(ValueError, match=f"{where} has another file"):
        read("a.npy")
