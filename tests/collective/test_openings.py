"""The levels of high order that open a fit: patches, and a wide kernel in many dimensions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from support import SELF, WORLD, gathered, mine, once, uneven, uniform

import hpcms
from hpcms import Matern, MultiscaleInterpolator, Wendland

pytestmark = pytest.mark.filterwarnings("ignore::hpcms.DataWarning", "ignore:.*the data's box")


class Waves:
    """A seeded sum of plane waves, with up to `most` of them across a unit length."""

    def __init__(self, dim, most, seed=0):
        random = np.random.default_rng(seed)
        directions = random.normal(size=(dim, 6))
        lengths = 2 * np.pi * np.linspace(most / 6, most, 6)
        self.numbers = directions * lengths / np.linalg.norm(directions, axis=0)
        self.phases = 6 * random.random(6)

    def __call__(self, points):
        return np.cos(points @ self.numbers + self.phases).sum(axis=1)

    def gradient(self, points):
        return -np.sin(points @ self.numbers + self.phases) @ self.numbers.T


def with_holes(count, dim, seed):
    """Sites and queries in a turned box that lacks one corner and two balls."""
    random = np.random.default_rng(seed)
    points, centres = random.random((20 * count, dim)), random.random((2, dim))
    is_kept = (points < 0.6).any(axis=1) & (cdist(points, centres).min(axis=1) > 0.05 * min(dim, 3))
    turned = points[is_kept] @ np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return turned[:count], turned[count : count + 500]


def fitted(points, values, share=mine, **settings):
    return MultiscaleInterpolator(**settings).fit(share(points), share(values))


def error_of(model, queries, truth):
    return np.linalg.norm(gathered(model.predict(mine(queries))) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "count", "most"), [(1, 2000, 6), (2, 20_000, 3), (3, 8000, 0.4)])
def test_smooth_fields_are_exact_up_to_any_boundary(dim, count, most, seed):
    (points, queries), field = with_holes(count, dim, seed), Waves(dim, most, seed)
    model = fitted(points, field(points), uneven)
    assert model.report_["opening"] == "patches"
    assert error_of(model, queries, field(queries)) < 1e-7
    slopes = field.gradient(queries)
    assert np.linalg.norm(model.gradient(queries) - slopes) < 1e-5 * np.linalg.norm(slopes)
    assert_allclose(model.predict(points[::7]), field(points[::7]), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("dim", "count", "most"), [(2, 6000, 4), (3, 5000, 0.7), (6, 700, 0.5)])
def test_any_ranks_and_order_give_the_fit_of_one(dim, count, most, share, folder):
    (points, queries), field = with_holes(count, dim, 0), Waves(dim, most)
    values = np.c_[field(points), np.abs(points[:, 0] - points[0, 0]), points[:, 1] ** 3]
    alone = MultiscaleInterpolator(comm=SELF).fit(points[::-1], values[::-1])
    model = fitted(points, values, share)
    assert model.report_["opening"]
    assert_allclose(model.predict(queries), alone.predict(queries), rtol=0, atol=1e-6)
    model.save(folder / "model.h5")
    for comm in WORLD, SELF:
        stored = hpcms.load(folder / "model.h5", comm=comm)
        assert_allclose(stored.predict(queries), model.predict(queries), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("dim", "count", "most"), [(2, 6000, 4), (5, 600, 0.3)])
def test_a_fit_resumes_after_any_level(dim, count, most, folder):
    (points, queries), field = with_holes(count, dim, 1), Waves(dim, most)

    def fit():
        return MultiscaleInterpolator().fit(mine(points), mine(field(points)), checkpoint=folder)

    whole = fit()
    count = len(whole.report_["levels"])
    assert count > 1
    for kept in sorted({count, 2, 1, 0}, reverse=True):
        later = [f"level-{number}.*" for number in range(kept + 1, count + 1)]
        once(lambda later=later: [path.unlink() for name in later for path in folder.glob(name)])
        model = fit()
        assert model.report_["resumed_levels"] == kept
        assert len(model.report_["levels"]) == count
        assert model.report_["estimated_error"] == pytest.approx(whole.report_["estimated_error"])
        assert_allclose(model.predict(queries), whole.predict(queries), rtol=0, atol=1e-7)


def test_the_gradient_of_patches_is_that_of_their_values_everywhere():
    points, field = uniform(6000), Waves(2, 4)
    model, queries = fitted(points, field(points)), 7 * uniform(600, seed=1) ** 3 - 0.3
    steps = [model.predict(queries + h) - model.predict(queries - h) for h in 1e-7 * np.eye(2)]
    assert_allclose(model.gradient(queries), np.transpose(steps) / 2e-7, atol=1e-5)


ROUGH_SPOTS = {
    "peak": lambda offsets: 1 / (1 + 300 * (offsets**2).sum(axis=1)),
    "cusp": lambda offsets: np.linalg.norm(offsets, axis=1) ** 0.5,
    "kink": lambda offsets: np.abs(offsets.sum(axis=1)),
    "jump": lambda offsets: 1.0 * (offsets[:, 0] > 0),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("spot", ROUGH_SPOTS)
def test_rough_spots_do_not_pay_for_patches(spot, dim):
    points, queries = uniform(5000, dim), uniform(4000, dim, seed=1)
    values, truth = (ROUGH_SPOTS[spot](x - 0.43) + np.sin(x[:, 0]) for x in (points, queries))
    default, plain = (fitted(points, values, kernel=kernel) for kernel in (None, Wendland(1)))
    assert error_of(default, queries, truth) < 1.5 * error_of(plain, queries, truth)


@pytest.mark.parametrize("noise", [1e-7, 1e-5])
def test_slight_noise_is_interpolated_and_not_amplified(noise):
    points, queries, field = uniform(8000), uniform(1000, seed=1), Waves(2, 1)
    values = field(points) + noise * np.random.default_rng(0).normal(size=len(points))
    model = fitted(points, values)
    assert np.std(gathered(model.predict(mine(queries))) - field(queries)) < 1.5 * noise
    assert model.report_["rms_misfit"] < 2e-8 * np.ptp(values)


@pytest.mark.parametrize("seed", range(4))
def test_patches_stay_tame_in_holes_and_beyond_the_data(seed):
    (points, _), field = with_holes(15_000, 2, seed), Waves(2, 5, seed)
    model, values = fitted(points, field(points)), field(points)
    assert model.report_["opening"] == "patches"
    around = points.mean(axis=0) + 3 * (uniform(20_000) - 0.5)
    plane = np.linalg.lstsq(np.c_[points, np.ones(len(points))], values, rcond=None)[0]
    assert np.abs(model.predict(around) - around @ plane[:2] - plane[2]).max() < 1.2 * np.ptp(
        values
    )
    assert_allclose(model.predict([[40.0, -30.0]]), plane @ [40, -30, 1])


@pytest.mark.parametrize("settings", [{"kernel": Wendland(1)}, {"overlap": 5}, {"smoothing": 1e-9}])
@pytest.mark.parametrize("dim", [2, 5])
def test_settings_for_kernels_get_kernels_alone(dim, settings):
    points = uniform(600, dim)
    assert "opening" not in fitted(points, np.exp(points.sum(axis=1)), **settings).report_


@pytest.mark.parametrize("dim", [4, 5, 8, 12])
def test_many_dimensions_beat_the_thin_plate_spline(dim):
    estimates = []
    for seed in range(3):
        points, queries = uniform(1000, dim, seed), uniform(1000, dim, seed + 9)
        field = Waves(dim, 0.6, seed)
        model, truth = fitted(points, field(points), uneven), field(queries)
        spline = RBFInterpolator(points, field(points))(queries)
        error = error_of(model, queries, truth)
        assert model.report_["opening"] == "wide"
        assert error < np.linalg.norm(spline - truth) / np.linalg.norm(truth)
        assert_allclose(model.predict(points), field(points), rtol=0, atol=1e-6)
        slopes = model.gradient(queries) - field.gradient(queries)
        assert np.linalg.norm(slopes) < 10 * error * np.linalg.norm(field.gradient(queries))
        estimates.append(model.report_["estimated_error"] / error)
    assert 0.5 < np.median(estimates) < 2  # one site in a corner can decide a single estimate


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-9])
def test_close_sites_with_unlike_values_do_not_upset_a_wide_kernel(distance):
    points, queries, field = uniform(1200, 5), uniform(1000, 5, seed=1), Waves(5, 0.4)
    points[:4] = points[4:8] + distance
    values = field(points) + 0.1 * (np.arange(len(points)) < 4)
    model = fitted(points, values)
    assert error_of(model, queries, field(queries)) < 0.05
    assert_allclose(model.predict(points[:8]), values[:8], atol=1e-5)


@pytest.mark.parametrize(("most", "is_rough"), [(1000, False), (400, False), (400, True)])
def test_a_sample_opens_more_sites_than_a_dense_solve_takes(most, is_rough, monkeypatch):
    monkeypatch.setattr("hpcms.methods.multiscale.wide_level._MOST_SITES", most)
    points, queries = uniform(3500, 4), uniform(500, 4, seed=1)
    field = (lambda x: 1.0 * (x.sum(axis=1) > 2)) if is_rough else Waves(4, 0.3)
    model, plain = (fitted(points, field(points), uneven, kernel=k) for k in (None, Wendland(1)))
    assert ("opening" in model.report_) != is_rough
    assert_allclose(model.predict(points), field(points), rtol=0, atol=1e-5)
    errors = [error_of(each, queries, field(queries)) for each in (model, plain)]
    assert errors[0] < (1.1 if is_rough else 0.7) * errors[1]


@pytest.mark.parametrize("count", [1, 191, 192, 193, 700])
def test_the_shared_factor_is_lapacks(count):
    from hpcms.linalg.dense_cholesky import DenseCholesky

    points, ridge, rhs = uniform(count, 7), uniform(count, 1)[:, 0], uniform(count, 3)
    kernel = Matern(1.5, 0.8)
    factor = DenseCholesky(WORLD, points, kernel._profile(7), ridge)
    expected = cho_factor(kernel(cdist(points, points)) + np.diag(ridge))
    assert_allclose(factor.diagonal, expected[0].diagonal())
    assert_allclose(factor.backward(factor.forward(rhs)), cho_solve(expected, rhs), atol=1e-10)
    with pytest.raises(hpcms.ConvergenceError):
        DenseCholesky(WORLD, points, kernel._profile(7), -2.0 * (np.arange(count) == count - 1))


ACROSS_ROWS = {
    "wave": lambda t: np.cos(4 * t),
    "peak": lambda t: 1 / (1 + 100 * (t - 0.45) ** 2),
    "front": lambda t: np.tanh(20 * (t - 0.8)),
}


@pytest.mark.parametrize("profile", ACROSS_ROWS)
@pytest.mark.parametrize(
    "counts", [(100, 8), (300, 13), (200, 19), (25, 25, 4), (11, 11, 11)], ids=str
)
def test_patches_do_not_swing_between_few_rows(counts, profile):
    axes = np.meshgrid(*(np.linspace(0, 1, count) for count in counts))
    points, queries = np.stack(axes, axis=-1).reshape(-1, len(counts)), uniform(2000, len(counts))
    values, truth = (
        np.sin(5 * x[:, 0]) * ACROSS_ROWS[profile](x[:, -1]) for x in (points, queries)
    )
    turn = np.linalg.qr(uniform(len(counts), len(counts), seed=sum(counts)))[0]
    default, plain = (fitted(points @ turn, values, uneven, kernel=k) for k in (None, Wendland(1)))
    assert error_of(default, queries @ turn, truth) < 1.5 * error_of(plain, queries @ turn, truth)


@pytest.mark.parametrize("lonlat", [False, True])
def test_patches_open_smooth_fields_on_surfaces(lonlat):
    lon, lat = 1.5 * uniform(8500).T - 0.5
    places = np.c_[np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)]
    points, values = np.degrees(np.c_[lon, lat]) if lonlat else places, Waves(3, 0.7)(places)
    model = fitted(points[500:], values[500:], lonlat=lonlat)
    assert error_of(model, points[:500], values[:500]) < 1e-7


@pytest.mark.parametrize("width", [0.003, 0.02, 0.1])
def test_a_dense_cluster_does_not_narrow_the_wide_kernel(width):
    spread, queries, field = uniform(150, 4), uniform(1000, 4, seed=1), Waves(4, 0.3)
    points = np.r_[spread, 0.4 + width * np.random.default_rng(0).normal(size=(1000, 4))]
    few, every = (error_of(fitted(x, field(x)), queries, field(queries)) for x in (spread, points))
    assert every < 2 * few


def test_a_loose_tolerance_takes_a_small_wide_level():
    points, field = uniform(4000, 4), Waves(4, 0.3)
    model = fitted(points, field(points), uneven, tolerance=1e-2)
    assert sum(level["points"] for level in model.report_["levels"]) < 700
    assert np.std(model.predict(points) - field(points)) < 1e-2 * np.ptp(field(points)) / 2
