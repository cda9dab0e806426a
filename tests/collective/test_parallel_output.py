"""Each rank writes its own part of every file, and a fault on any leaves the old file."""

import errno
import os

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import SELF, WORLD, franke, gathered, mine, once, uniform

import hpcms
from hpcms.cli import main
from hpcms.io.model_file import join_models, opened_arrays, read_shares, write_model
from hpcms.io.outputs import SUFFIXES

POINTS = uniform(4000)
LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = WORLD.bcast(tmp_path_factory.mktemp("model")) / "m.h5"
    hpcms.MultiscaleInterpolator(hpcms.Wendland(1)).fit(mine(POINTS), mine(franke(POINTS))).save(
        path
    )
    return path


@pytest.fixture(params=["model", *SUFFIXES])
def write(request, stored, folder):
    """A function that writes one kind of file, and returns whether it has succeeded."""
    path = folder / f"out{request.param}"

    def run():
        if request.param != "model":
            return main(["eval", str(stored), "--grid", "61x47", "-o", str(path)]) == 0
        try:
            hpcms.load(stored).save(path)
        except OSError as error:
            assert (error.errno, error.filename) == (errno.ENOSPC, str(path))  # noqa: PT017
            return False
        return True

    run.path = path
    return run


def test_the_ranks_write_equal_shares(write, monkeypatch):
    sizes, pwrite = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *words: sizes.append(pwrite(*words)) or sizes[-1])
    assert write()
    shares = WORLD.allgather(sum(sizes))
    assert max(shares) <= 1.2 * np.mean(shares)
    assert sum(shares) >= 8 * 61 * 47


def timeless(path):
    """A file's bytes, without the times that an old h5py puts into the root group's header."""
    data = bytearray(path.read_bytes())
    start = data.find(b"OHDR") if data.startswith(b"\x89HDF") else -1
    if start > 0 and (flags := data[start + 5]) & 0x20:
        size_at, width = start + 22 + 4 * bool(flags & 0x10), 1 << (flags & 3)
        checksum = size_at + width + int.from_bytes(data[size_at : size_at + width], "little")
        data[start + 6 : start + 22], data[checksum : checksum + 4] = bytes(16), bytes(4)
    return data


def test_short_writes_and_a_disk_of_rank_0_alone_give_the_same_file(write, monkeypatch):
    assert write()
    expected, pwrite, open_file = timeless(write.path), os.pwrite, os.open

    def open_unless_draft(path, *rest, **options):
        if LAST and WORLD.rank and str(path).endswith(".partial"):
            raise FileNotFoundError
        return open_file(path, *rest, **options)

    monkeypatch.setattr(os, "pwrite", lambda file, data, offset: pwrite(file, data[:999], offset))
    monkeypatch.setattr(os, "open", open_unless_draft)
    assert write()
    assert timeless(write.path) == expected
    monkeypatch.setattr(os, "pwrite", no_room)
    assert not write()


def no_room(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("call", ["pwrite", "fsync"])
def test_a_full_disk_on_the_last_rank_leaves_the_old_file(write, call, monkeypatch, folder, capfd):
    once(lambda: write.path.write_bytes(b"old"))
    if LAST:
        monkeypatch.setattr(os, call, no_room)
    assert not write()
    WORLD.Barrier()
    assert (write.path.read_bytes(), list(folder.iterdir())) == (b"old", [write.path])
    printed = WORLD.bcast(capfd.readouterr().err)
    assert write.path.name == "outmodel" or f"{write.path}: No space left" in printed


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr("hpcms.io.stored_arrays._SEGMENT_BYTES", 100)
    monkeypatch.setattr("hpcms.io.stored_arrays._SEGMENTS_PER_PIECE", 3)


@pytest.mark.usefixtures("short_segments")
def test_any_rows_are_read_back_and_any_flipped_bit_is_noticed(folder, share):
    arrays, path = (
        {"a/wide": uniform(53, 3), "flat": uniform(70)[:, 0], "none": uniform(0)},
        folder / "a",
    )
    write_model(WORLD, path, {}, {name: share(rows) for name, rows in arrays.items()})
    for name, rows in read_shares(WORLD, path).items():
        assert_array_equal(gathered(rows), arrays[name])
    with h5py.File(path, locking=False) as file, opened_arrays(path) as checked:
        assert_array_equal(file["a/wide"], arrays["a/wide"])
        offset = file["a/wide"].id.get_offset()
        for start, stop in np.sort(np.random.default_rng(0).integers(0, 60, (40, 2))):
            assert_array_equal(checked["a/wide"][start:stop], arrays["a/wide"][start:stop])
    whole = path.read_bytes()
    for place in offset + np.arange(0, 53 * 24, 97):
        damaged = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        once(lambda damaged=damaged: path.write_bytes(damaged))
        with pytest.raises(ValueError, match="fails its checksum"):
            read_shares(WORLD, path)


@pytest.mark.usefixtures("short_segments")
def test_parts_are_joined_by_all_ranks(folder):
    rows, paths = uniform(90), [folder / f"{n}" for n in range(4)]
    for path, part in zip(paths, np.split(rows, [7, 7, 61]), strict=True):
        write_model(WORLD, path, {}, {"joined": mine(part), "common": mine(rows[:5])})
    join_models(WORLD, paths, folder / "whole", {}, ["joined"])
    whole = read_shares(SELF, folder / "whole")
    assert_array_equal(whole["joined"], rows)
    assert_array_equal(whole["common"], rows[:5])


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".h5", ".nc", ".vtu", ".vtk"])
def test_targets_without_rows(cli, stored, folder, suffix):
    once(lambda: np.save(folder / "none.npy", uniform(0)))
    printed = cli("eval", stored, "--at", folder / "none.npy", "-o", folder / f"out{suffix}")
    assert "0 points" in printed.err
