"""Values on two sides of a jump are not averaged, and data without one stay continuous."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support import SELF, gathered, mine, uneven, uniform, write_table

import hpcms
from hpcms import QuasiInterpolator
from hpcms.manifolds import SPD, Rotations, Sphere


def smooth(x):
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, -1])


def boundary(seed, dim=2):
    """The signed distance, roughly, from a random wavy boundary through the middle."""
    normal = np.random.default_rng(seed).normal(size=dim)
    normal /= np.linalg.norm(normal)
    return lambda x: (x - 0.5) @ normal + 0.04 * np.sin(6 * x.sum(axis=1) + seed)


def fitted(points, values, **settings):
    return QuasiInterpolator(**settings).fit(uneven(points), uneven(values))


def beside(side, spacing, dim=2):
    """Queries from one to three spacings off the boundary."""
    x = 0.05 + 0.9 * uniform(6000, dim, seed=9)
    return x[(abs(side(x)) > spacing) & (abs(side(x)) < 3 * spacing)][:300]


@pytest.mark.filterwarnings("ignore:the values vary much faster")  # across a smeared jump
@pytest.mark.parametrize(
    ("seed", "dim", "degree"), [(0, 2, 0), (1, 2, 1), (2, 2, 2), (3, 1, 1), (4, 3, 1)]
)
def test_numbers_are_right_beside_a_jump(seed, dim, degree):
    count, side = (300, 2000, 4000)[dim - 1], boundary(seed, dim)
    points, x = (
        uniform(count, dim, seed),
        beside(side, (3 if dim == 1 else 1) * count ** (-1 / dim), dim),
    )
    values, truth = (smooth(p) + (side(p) > 0) for p in (points, x))
    sharp, smeared = (
        np.quantile(abs(fitted(points, values, degree=degree, jumps=jumps).predict(x) - truth), 0.9)
        for jumps in ("auto", None)
    )
    assert sharp < min(0.01, smeared / 5)


@pytest.mark.parametrize("seed", range(3))
def test_a_fault_may_end_inside_the_data(seed):
    def field(x):
        return smooth(x) + (x[:, 1] > 0.5) * 3 * np.maximum(0.7 - x[:, 0], 0) ** 2

    points = uniform(2500, seed=seed)
    model = fitted(points, field(points), degree=1)
    x = np.c_[np.tile(np.linspace(0.05, 0.95, 100), 2), np.repeat([0.475, 0.525], 100)]
    assert np.quantile(abs(model.predict(x) - field(x)), 0.9) < 3e-3


def test_tracks_are_not_regions():
    points = np.c_[np.tile(np.linspace(0, 1, 200), 15), np.repeat(np.linspace(0, 1, 15), 200)]
    side, x = boundary(1), 0.05 + 0.9 * uniform(300)
    model = fitted(
        points[:, ::-1], smooth(points[:, ::-1]) + 2 * (side(points[:, ::-1]) > 0), degree=1
    )
    assert model.report_["regions"] <= 6
    assert np.median(abs(model.predict(x) - smooth(x) - 2 * (side(x) > 0))) < 1e-3


def on_manifold(name, numbers):
    if name == "rotations":
        return Rotations(), Rotation.from_rotvec(np.outer(numbers, [0.6, 0, 0.4]) + 0.3).as_quat()
    if name == "sphere":
        return Sphere(), np.c_[np.cos(numbers), np.sin(numbers), 1 + 0 * numbers] / 2**0.5
    generator = np.array([[1, 0.3], [0.3, -0.5]])
    return SPD(), 1e-9 * np.array([expm(number * generator).ravel() for number in numbers])


@pytest.mark.parametrize("name", ["rotations", "sphere", "spd"])
def test_manifold_values_are_right_beside_a_jump(name):
    side, points = boundary(5), uniform(1500)
    x = beside(side, 1500**-0.5)
    (manifold, values), (_, truth) = (
        on_manifold(name, smooth(p) / 2 + (side(p) > 0)) for p in (points, x)
    )
    found = fitted(points, values, manifold=manifold).predict(x)
    assert np.quantile(manifold.distance(found, truth), 0.9) < 2e-3


CONTINUOUS = {
    "smooth": smooth,
    "kink": lambda x: abs(x[:, 0] - 0.5),
    "cusp": lambda x: np.linalg.norm(x - 0.5, axis=1) ** 0.5,
    "rounded": lambda x: np.round(100 * smooth(x)),
    "spikes": lambda x: smooth(x) + 1.0 * (np.arange(len(x)) % 97 == 0),
    "heavy tails": lambda x: smooth(x) + 0.02 * np.random.default_rng(0).standard_t(3, len(x)),
}


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_a_field_without_jumps_has_no_regions(kind):
    for seed, count in enumerate((300, 2000)):
        points = uniform(count, seed=seed)
        assert "regions" not in fitted(points, CONTINUOUS[kind](points)).report_


def test_a_large_field_is_screened_in_windows():
    points, side = uniform(13_000), boundary(0)
    rough = CONTINUOUS["heavy tails"](points)
    groups = fitted(points, np.c_[rough, rough + (side(points) > 0)]).report_["groups"]
    assert ["regions" in group for group in groups] == [False, True]


def test_a_given_size_finds_a_jump_that_noise_hides():
    side, points = boundary(2), uniform(2000)
    values = (side(points) > 0) + 0.15 * np.random.default_rng(0).normal(size=2000)
    assert "regions" not in fitted(points, values).report_
    x = beside(side, 0.02)
    model = fitted(points, values, jumps=0.6, denoise=0.9)
    assert np.quantile(abs(model.predict(x) - (side(x) > 0)), 0.8) < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_denoising_removes_noise_and_spikes_within_regions(seed):
    side, points, random = boundary(seed), uniform(2500, seed=seed), np.random.default_rng(seed)
    truth = smooth(points) + (side(points) > 0)
    values = truth + 0.02 * random.normal(size=2500)
    values[spikes := np.flatnonzero(abs(side(points)) > 0.1)[::100]] += 3
    model = fitted(points, values, denoise=0.9)
    errors = abs(model.predict(points) - truth)
    assert np.median(errors) < 0.02 * 0.675 / 2.5
    assert np.median(errors[spikes]) < 0.02
    assert model.report_["stray_sites"] >= 0.8 * len(spikes)


def test_rows_of_tiny_weight_make_no_regions():
    side, points = boundary(0), uniform(1500)
    truth, is_poor = (
        1.0 * (side(points) > 0),
        (np.arange(1500) % 50 == 0) & (abs(side(points)) > 0.1),
    )
    model = QuasiInterpolator()
    model.fit(
        uneven(points), uneven(truth + 9 * is_poor), weights=uneven(np.where(is_poor, 1e-6, 1))
    )
    assert_allclose(model.predict(points[is_poor]), truth[is_poor], atol=1e-3)


def test_each_column_has_its_own_regions_on_any_ranks(folder):
    points, x = uniform(1200), 1.2 * uniform(400, seed=1) - 0.1
    values = np.c_[
        smooth(points) + (boundary(0)(points) > 0), smooth(points), 1e9 * (points[:, 0] > 0.4)
    ]
    model = QuasiInterpolator(degree=1).fit(
        uneven(points), uneven(values), checkpoint=folder / "kept"
    )
    found = model.predict(x)
    for column, own in zip(values.T, found.T, strict=True):
        alone = QuasiInterpolator(degree=1, comm=SELF).fit(points, column)
        assert_allclose(own, alone.predict(x), atol=1e-8 * column.max())
    assert_allclose(pickle.loads(pickle.dumps(alone)).predict(x), alone.predict(x))
    model.save(folder / "model.h5")
    assert_allclose(hpcms.load(folder / "model.h5").predict(x), found, atol=1e-6)
    again = QuasiInterpolator(degree=1).fit(mine(points), mine(values), checkpoint=folder / "kept")
    assert again.report_["resumed_levels"] == sum(len(g["levels"]) for g in model.report_["groups"])
    assert_allclose(again.predict(x), found, atol=1e-6)


def test_an_excerpt_of_a_stored_model_knows_its_regions(folder, monkeypatch):
    monkeypatch.setattr("hpcms.methods.stored_groups._SMALL_FILE", 0)
    monkeypatch.setattr("hpcms.methods.stored_groups._RELOAD_BYTES", 0)
    points = uniform(6000)
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.15]
    model = fitted(points, smooth(points) + (points[:, 0] > 0.5))
    model.save(folder / "model.h5")
    for x in 0.45 + 0.1 * uniform(50), [0.48, 0] + 0.04 * uniform(50):
        assert_allclose(hpcms.load(folder / "model.h5").predict(x), model.predict(x), atol=1e-10)


def test_gradients_anomalies_and_the_estimated_error_of_a_jump():
    side, points = boundary(3), uniform(3000)
    model = fitted(points, points @ [2, -1] + (side(points) > 0), degree=1)
    assert np.quantile(abs(model.gradient(beside(side, 0.02)) - [2, -1]), 0.9) < 1e-3
    x = uniform(8000, seed=1)
    error = np.sqrt(np.mean((model.predict(x) - x @ [2, -1] - (side(x) > 0)) ** 2))
    assert 0.5 < model.report_["estimated_rmse"][0] / error < 2
    found = model.anomalies()
    top = gathered(found.points)[np.argsort(-gathered(found.scores))[:20]]
    assert abs(side(top)).max() < 0.03
    nearest = cKDTree(points).query(x)[1]
    is_wrong = abs(model.predict(x) - x @ [2, -1] - (side(x) > 0)) > 0.5
    assert is_wrong.sum() <= 1.1 * ((side(points[nearest]) > 0) != (side(x) > 0)).sum()


def test_the_command_line_sets_jumps(folder, cli):
    points = uniform(800)
    path = write_table(folder / "a.csv", np.c_[points, points[:, 0] > 0.5])
    for jumps, has_regions in ("auto", True), ("none", False), ("0.5", True), ("2", False):
        cli("fit", path, "--method", "quasi", "--jumps", jumps, "-o", folder / "m.h5")
        assert ("regions      2," in cli("info", folder / "m.h5").out) == has_regions


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jumps": True}, '"auto", None or the least size'),
        ({"jumps": -1}, "jumps must"),
        ({"jumps": 1, "multiscale": False}, "nested levels"),
        ({"jumps": 5, "manifold": Rotations("ZXZ", True, "432")}, "in radians"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        QuasiInterpolator(**settings)
