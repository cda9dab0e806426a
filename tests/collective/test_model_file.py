import copy
import json
import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, SELF, WORLD, franke, mine, once, uniform, wave

import hpcms

POINTS, QUERIES = 40 * uniform(300), 60 * uniform(30, seed=1) - 10
VALUES = np.column_stack([franke(POINTS / 40), wave(POINTS / 40)])
STORED = sorted((ROOT / "tests" / "data").glob("*.h5"))


@pytest.fixture(scope="module")
def model():
    settings = {"lonlat": True, "smoothing": 1e-6, "rescale": [2, 2]}
    return hpcms.MultiscaleInterpolator(hpcms.Matern(1.2), **settings).fit(
        mine(POINTS), mine(VALUES)
    )


def assert_same(one, other):
    assert_allclose(one.predict(QUERIES), other.predict(QUERIES), atol=1e-12)
    assert_allclose(one.gradient(QUERIES), other.gradient(QUERIES), atol=1e-12)
    assert (one.report_, repr(one)) == (other.report_, repr(other))


def test_a_model_moves_between_any_numbers_of_ranks(model, folder):
    model.save(folder / "all.h5")
    alone = hpcms.load(folder / "all.h5", comm=SELF)
    assert_same(model, alone)
    once(lambda: alone.save(folder / "one.h5"))
    assert_same(model, hpcms.load(folder / "one.h5"))
    assert_same(alone, pickle.loads(pickle.dumps(alone)))


def test_a_model_with_fewer_points_than_ranks(folder):
    point = np.array([[1.0, 2.0]])
    hpcms.MultiscaleInterpolator(trend=None).fit(mine(point), mine([3.0])).save(folder / "m.h5")
    assert_allclose(hpcms.load(folder / "m.h5").predict(point), 3)


def test_pickles_need_one_rank_or_no_fit(model):
    unfitted = hpcms.MultiscaleInterpolator(hpcms.Wendland(2), smoothing="auto")
    assert repr(copy.deepcopy(unfitted)) == repr(unfitted)
    if WORLD.size > 1:
        with pytest.raises(TypeError, match="save it"):
            pickle.dumps(model)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_files_of_every_released_format_open_whole(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    stored = hpcms.load(path)
    assert_allclose(stored.predict(expected["queries"]), expected["values"], atol=1e-10)
    assert stored.report_ == expected["report"]


def test_there_is_a_stored_file_of_the_current_format():
    from hpcms.io.model_file import VERSIONS

    assert any(path.name.startswith(f"format{VERSIONS['model']}-") for path in STORED)


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


def replace_array(name, shape):
    def change(file):
        rows = len(file[name])
        del file[name]
        file[name] = np.zeros(shape(rows))

    return edit(change)


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["levels/3/coefficients"].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 3] ^= 1
    path.write_bytes(content)


DAMAGES = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:9000]), "truncated"),
    "pickle": (lambda path: path.write_bytes(pickle.dumps(print)), "not an HDF5 file"),
    "empty": (lambda path: path.write_bytes(b""), "not an HDF5 file"),
    "foreign": (edit(lambda file: file.attrs.pop("format")), "not an hpcms model"),
    "newer": (edit(lambda file: file.attrs.modify("format_version", 99)), "upgrade hpcms"),
    "level gone": (edit(lambda file: file.pop("levels/2")), "damaged"),
    "too wide": (replace_array("levels/2/centres", lambda rows: (rows, 7)), "damaged"),
    "too short": (replace_array("levels/3/coefficients", lambda rows: (rows - 1, 2)), "damaged"),
    "bit flipped": (flip_a_bit, "damaged"),
}


@pytest.mark.parametrize(("damage", "message"), DAMAGES.values(), ids=DAMAGES)
def test_damaged_files_are_refused(model, folder, damage, message):
    model.save(folder / "m.h5")
    once(lambda: damage(folder / "m.h5"))
    with pytest.raises(ValueError, match=message):
        hpcms.load(folder / "m.h5")
