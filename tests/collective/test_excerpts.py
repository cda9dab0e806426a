"""A large model stays in its file, and queries load only the blocks that they need."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import SELF, WORLD, cloud, franke, gathered, mine, once, square_grid, uniform, wave

import hpcms
from hpcms import KernelInterpolator, Matern, MultiscaleInterpolator, QuasiInterpolator, Wendland
from hpcms.io.indexed_model import IndexedModel
from hpcms.io.spatial_index import boxes_near
from hpcms.methods.evaluation import result_rows

POINTS = uniform(3000)
ROUGH = franke(POINTS) + 0.05 * uniform(3000, seed=1)[:, 0]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Every model counts as large, and is never loaded whole to save time."""
    monkeypatch.setattr("hpcms.io.spatial_index.BLOCK_ROWS", 21)
    monkeypatch.setattr("hpcms.io.stored_arrays._SEGMENT_BYTES", 200)
    monkeypatch.setattr("hpcms.methods.stored_groups._SMALL_FILE", 0)
    monkeypatch.setattr("hpcms.methods.stored_groups._KEPT_BYTES", 0)
    monkeypatch.setattr("hpcms.methods.stored_groups.has_room", lambda *_: False)


def share_in_memory(model):
    return model._fitted.groups.at_hand[0].samples.sites.size / model.report_["points"]


def with_gaps():
    values = np.c_[ROUGH, wave(POINTS)]
    values[::3, 0] = np.nan
    return values


def given_levels(points, _):
    levels = [(square_grid(k), 4 / 2**k) for k in (2, 3, 4)] + [(points, 0.1)]
    levels[2] = points[::-3], 0.2  # a subset of the sites, but sorted by itself
    return MultiscaleInterpolator().fit_levels([(mine(p), mine(franke(p)), s) for p, s in levels])


def fitting(estimator, *words, **settings):
    return lambda points, values: estimator(*words, **settings).fit(mine(points), mine(values))


TRACKS, SPACE = cloud("tracks", 3000), uniform(3000, 3)
MODELS = {
    "rough": (fitting(MultiscaleInterpolator), POINTS, ROUGH),
    "patches": (fitting(MultiscaleInterpolator), uniform(9000), franke(uniform(9000))),
    "tracks": (fitting(MultiscaleInterpolator, Wendland(1)), TRACKS, franke(TRACKS)),
    "space": (fitting(MultiscaleInterpolator, Wendland(1)), SPACE, wave(SPACE)),
    "groups": (fitting(MultiscaleInterpolator), POINTS, with_gaps()),
    "globe": (fitting(MultiscaleInterpolator, lonlat=True), (POINTS - 0.5) * [360, 180], ROUGH),
    "far off": (fitting(MultiscaleInterpolator, rescale=[2, 1]), POINTS * [2, 1] + 5e6, ROUGH),
    "given": (given_levels, POINTS, None),
    "one scale": (fitting(KernelInterpolator, Wendland(1, 0.1)), POINTS, franke(POINTS)),
    "quasi": (fitting(QuasiInterpolator, degree=1), POINTS, franke(POINTS)),
}


@pytest.mark.filterwarnings("ignore::hpcms.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_excerpts_give_the_results_of_the_whole(name, folder):
    fit, points, values = MODELS[name]
    (model := fit(points, values)).save(folder / "m.h5")
    loaded, sides, shares = hpcms.load(folder / "m.h5"), np.ptp(points, axis=0), []
    random, dim = np.random.default_rng(0), points.shape[1]
    for width in 0, 0.02, 0.3, 0.02:
        x = points[random.integers(len(points))] + width * sides * (random.random((9, dim)) - 0.5)
        x = x.clip(points.min(axis=0), points.max(axis=0))
        x[0] = np.nan
        assert_allclose(gathered(loaded.predict(mine(x))), model.predict(x), atol=1e-10)
        shares.append(share_in_memory(loaded))
        assert_allclose(loaded.gradient(x), model.gradient(x), atol=1e-8)
    assert max(shares) < 1 or name in ("space", "globe")
    outside = points.min(axis=0) + [[1.05], [3]] * sides
    outside[:, 1] = points[0, 1]
    assert_allclose(loaded.predict(outside), model.predict(outside), atol=1e-10)
    assert len(loaded.predict(np.empty((0, dim)))) == 0


@pytest.fixture
def stored(folder):
    model = MultiscaleInterpolator().fit(mine(POINTS), mine(ROUGH))
    model.save(folder / "m.h5")
    return model, folder / "m.h5"


def test_a_mask_finds_sites_beyond_the_terms(folder):
    model = KernelInterpolator(Wendland(1, 0.02)).fit(mine(TRACKS), mine(franke(TRACKS)))
    model.save(folder / "m.h5")
    for x in uniform(12, seed=2)[:, None]:
        rows = result_rows(hpcms.load(folder / "m.h5"), x, mask=0.1)
        assert np.isnan(rows[0, 0]) == (cdist(x, TRACKS).min() > 0.1)


def test_what_needs_all_sites_loads_them(folder):
    points, x = POINTS[:800], uniform(5, seed=3) / 9
    model = KernelInterpolator(Wendland(1, 0.15)).fit(mine(points), mine(franke(points)))
    model.save(folder / "m.h5")
    (loaded := hpcms.load(folder / "m.h5")).predict(x)
    assert share_in_memory(loaded) < 1
    assert_allclose(loaded.standard_deviation(x), model.standard_deviation(x), atol=1e-9)
    hpcms.load(folder / "m.h5").save(folder / "m.h5")
    again = pickle.loads(pickle.dumps(hpcms.load(folder / "m.h5", SELF)))
    assert_allclose(again.predict(points), franke(points), atol=1e-6)


def test_scores_and_anomalies_on_a_manifold(folder):
    turns = Rotation.from_rotvec(np.c_[POINTS, franke(POINTS)]).as_quat()
    model = QuasiInterpolator(manifold="rotations").fit(mine(POINTS), mine(turns))
    model.save(folder / "m.h5")
    corner = POINTS.max(axis=1) < 0.2
    points, values = mine(POINTS[corner] + 0.003), mine(turns[corner])
    loaded = hpcms.load(folder / "m.h5")
    assert loaded.score(points, values) == pytest.approx(model.score(points, values), abs=1e-9)
    assert share_in_memory(loaded) < 1
    assert_allclose(*(gathered(m.anomalies().scores) for m in (loaded, model)), rtol=1e-4)


@pytest.mark.usefixtures("always_multipoles")
def test_a_model_with_the_fmm_is_loaded_whole(folder):
    points = POINTS[:500]
    model = KernelInterpolator(Matern(0.5, 0.5), operator="fast-sum")
    model.fit(mine(points), mine(franke(points))).save(folder / "m.h5")
    loaded = hpcms.load(folder / "m.h5")
    assert share_in_memory(loaded) == 1
    assert_allclose(loaded.predict(points), franke(points), atol=1e-6)


def test_many_small_queries_end_in_one_load(stored, monkeypatch):
    monkeypatch.setattr("hpcms.methods.stored_groups.has_room", lambda *_: True)
    monkeypatch.setattr("hpcms.methods.stored_groups._RELOAD_BYTES", 0)
    (model, path), reads, read = stored, [], IndexedModel.read
    monkeypatch.setattr(IndexedModel, "read", lambda *words: reads.append(1) or read(*words))
    loaded = hpcms.load(path)
    for x in uniform(20, seed=4)[:, None]:
        assert_allclose(loaded.predict(x), model.predict(x), atol=1e-12)
    assert share_in_memory(loaded) == 1
    assert len(reads) < 8


def test_the_file_may_be_replaced_or_deleted_but_not_changed(stored):
    model, path = stored
    first, second = hpcms.load(path), hpcms.load(path)
    with h5py.File(path, locking=False) as file:
        offset = file["data/points"].id.get_offset()
    once(lambda: path.with_name("link").hardlink_to(path))
    MultiscaleInterpolator().fit(mine(POINTS[:50]), mine(franke(POINTS[:50]))).save(path)
    once(path.unlink)
    assert_allclose(first.predict(POINTS), ROUGH, atol=1e-6)

    def change():
        with path.with_name("link").open("r+b") as file:
            file.seek(offset + 16 * 2990)
            file.write(b"changed")

    once(change)
    with pytest.raises(ValueError, match=r"m\.h5 is truncated or damaged .*checksum"):
        second.predict(POINTS)
    assert_allclose(second.predict([[0.01, 0.01]]), model.predict([[0.01, 0.01]]), atol=1e-12)


def test_loading_checks_the_memory_first(stored, monkeypatch):
    model, path = stored
    monkeypatch.setattr("hpcms.parallel.memory._SURELY_FITS", 0)
    monkeypatch.setattr("hpcms.parallel.memory.memory_per_rank", lambda c: 400_000 // c.size)
    loaded, x = hpcms.load(path), [[0.01, 0.01]]
    with pytest.raises(ValueError, match="smaller region"):
        loaded.predict(POINTS)
    assert_allclose(loaded.predict(x), model.predict(x), atol=1e-12)
    monkeypatch.setattr("hpcms.methods.stored_groups._SMALL_FILE", 10**9)
    with pytest.raises(ValueError, match=r"loading .*m\.h5 needs"):
        hpcms.load(path)


def test_h5py_and_numpy_alone_give_the_function(stored):
    (model, path), x, total = stored, uniform(40, seed=5), 0
    header = hpcms.io.model_file.read_header(path)["function"]
    with h5py.File(path, locking=False) as file:
        sites, listed = file["data/points"][:], 0
        for number, described in enumerate(header["levels"], start=1):
            level = file[f"levels/{number}"]
            if "members" in level:
                centres = sites[np.unpackbits(level["members"], count=len(sites)).view(bool)]
            else:
                listed += len(centres := level["centres"][:])
            kernel = hpcms.kernels.from_description(described["kernel"])
            total += kernel(cdist(x, centres), 2) @ level["coefficients"][:]
    trend = header["trend"]
    total = trend["offset"] + (x - trend["centre"]) @ trend["slope"] + header["units"] * total
    assert_allclose(total[:, 0], model.predict(x), atol=1e-10)
    assert listed < len(sites) / 10


@pytest.mark.parametrize("dim", [1, 2, 3, 20])
@pytest.mark.parametrize("listed", [0, 10**6])
def test_no_box_near_a_point_is_missed(dim, listed, share, monkeypatch):
    monkeypatch.setattr("hpcms.io.spatial_index._LISTED_POINTS", listed)
    points, random = uniform(40, dim) ** 3, np.random.default_rng(dim)
    lower = points[random.integers(40, size=600)] + random.normal(size=(600, dim)) / 9 / dim
    boxes = np.stack([lower, lower + random.random((600, dim)) / 99], axis=1)
    margins = random.random(600) / 50
    gaps = np.maximum(boxes[:, None, 0] - points, points - boxes[:, None, 1]).clip(0)
    is_near = np.linalg.norm(gaps, axis=2).min(axis=1) <= margins
    marked = gathered(boxes_near(WORLD, mine(boxes), share(points), mine(margins)))
    assert is_near.any()
    assert_array_equal(marked[is_near], True)
    assert not marked.all()
