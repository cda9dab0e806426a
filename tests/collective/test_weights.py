"""Weights of rows, and the automatic smoothing, in the multiscale fit and quasi-interpolation."""

from functools import partial

import numpy as np
import pytest
import rough_fields
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import SELF, WORLD, franke, gathered, mine, once, uneven, uniform, wave

import hpcms
from hpcms import DataWarning, MultiscaleInterpolator, QuasiInterpolator, Wendland

pytestmark = pytest.mark.filterwarnings("ignore:.*rows? repeat")

POINTS, QUERIES = uniform(300), uniform(200, seed=1)
VALUES = franke(POINTS) + 0.05 * np.random.default_rng(2).normal(size=300)
WEIGHTS = 10 ** np.random.default_rng(3).uniform(-1, 1, 300)
MAKERS = {
    "multiscale": partial(MultiscaleInterpolator, Wendland(1), smoothing=0.1),
    "Shepard": QuasiInterpolator,
    "MLS": partial(QuasiInterpolator, degree=1),
}
each_estimator = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def fit(model, weights, points=POINTS, values=VALUES, share=uneven, **more):
    weights = None if weights is None else share(weights)
    return model.fit(share(points), share(values), weights=weights, **more)


def at(model, queries=QUERIES):
    return gathered(model.predict(mine(queries)))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@each_estimator
def test_a_weight_counts_as_so_many_rows_on_one_rank(make, share):
    counts = np.random.default_rng(0).integers(4, size=300)
    rows = make(comm=SELF).fit(POINTS.repeat(counts, 0), VALUES.repeat(counts))
    assert_allclose(at(fit(make(), counts, share=share)), rows.predict(QUERIES), atol=1e-6)


@each_estimator
def test_weights_of_one_change_nothing(make):
    plain, ones = fit(make(), None), fit(make(), np.ones(300))
    assert_allclose(at(ones), at(plain), atol=1e-6)
    assert ones.report_["estimated_error"] == pytest.approx(plain.report_["estimated_error"], 1e-4)


@each_estimator
def test_a_weight_of_zero_drops_the_row_and_a_tiny_one_nearly_does(make):
    is_wild = np.arange(300) % 30 == 0
    values = VALUES + 50 * is_wild
    without = at(fit(make(), None, POINTS[~is_wild], VALUES[~is_wild]))
    assert_allclose(at(fit(make(), 1.0 - is_wild, values=values)), without, atol=1e-6)
    found = at(fit(make(), np.where(is_wild, 10.0 ** (-12 - np.arange(300) / 3), 1), values=values))
    assert rms(found - franke(QUERIES)) < 1.2 * rms(without - franke(QUERIES))


@each_estimator
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_refused_by_its_row_on_all_ranks(make, bad):
    weights = np.ones(300)
    weights[7] = bad if WORLD.rank == WORLD.size - 1 else 1
    with pytest.raises(ValueError, match=r"weights.*row 7\b|row 7\b.*weights"):
        make().fit(POINTS, VALUES, weights=weights)


@each_estimator
def test_files_and_checkpoints_keep_the_weights(make, folder):
    model = fit(make(), WEIGHTS, checkpoint=folder / "kept")
    model.save(folder / "m.h5")
    assert_allclose(at(hpcms.load(folder / "m.h5")), at(model), atol=1e-12)
    resumed = fit(make(), WEIGHTS, share=mine, checkpoint=folder / "kept")
    assert resumed.report_["resumed_levels"] == len(model.report_["levels"])
    assert_allclose(at(resumed), at(model), atol=1e-12)
    for other in WEIGHTS[::-1], None:
        with pytest.raises(ValueError, match="checkpoint"):
            fit(make(), other, checkpoint=folder / "kept")


def test_an_interpolant_warns_and_uses_weights_only_at_repeated_sites():
    points, values = np.r_[POINTS, POINTS[:1]], np.r_[VALUES, VALUES[0] + 4]
    with pytest.warns(DataWarning, match='only at repeated sites.*smoothing="auto"'):
        model = fit(MultiscaleInterpolator(), np.r_[WEIGHTS, WEIGHTS[0] / 3], points, values)
    merged = fit(MultiscaleInterpolator(), None, values=VALUES + (np.arange(300) == 0))
    assert_allclose(at(model), at(merged), atol=1e-6)


def test_heavy_smoothing_leaves_the_weighted_least_squares_plane():
    plane = np.linalg.lstsq(
        *(np.sqrt(WEIGHTS)[:, None] * a for a in (np.c_[np.ones(300), POINTS], VALUES[:, None])),
        rcond=None,
    )[0][:, 0]
    found = at(fit(MAKERS["multiscale"](smoothing=1e12), WEIGHTS))
    assert_allclose(found, plane[0] + QUERIES @ plane[1:], atol=1e-8)


def test_a_given_level_divides_its_nugget_by_the_number_of_rows():
    counts, kernel = 1 + np.arange(300) % 3, Wendland(1)
    points, values = POINTS.repeat(counts, 0), VALUES.repeat(counts)
    model = MultiscaleInterpolator(kernel, smoothing=0.1, trend=None, tolerance=1e-12)
    model.fit_levels([(uneven(points), uneven(values), 0.5)])
    matrix = kernel(cdist(points, points) / 0.5, 2) + 0.1 * np.eye(len(points))
    expected = kernel(cdist(QUERIES, points) / 0.5, 2) @ np.linalg.solve(matrix, values)
    assert_allclose(at(model), expected, atol=1e-8)


def test_automatic_smoothing_ignores_a_common_factor_and_the_ranks():
    data = POINTS[:100], VALUES[:100]
    alone = MultiscaleInterpolator(smoothing="auto", comm=SELF)
    alone.fit(*data, weights=1e-12 * WEIGHTS[:100])
    model = fit(MultiscaleInterpolator(smoothing="auto"), 3.7e12 * WEIGHTS[:100], *data)
    assert alone.report_["smoothing"] > 0
    assert_allclose(at(model), alone.predict(QUERIES), atol=1e-6)


def deviations_of(kind, points, random):
    is_precise = np.arange(len(points)) < len(points) // 5
    return {
        "mixed": np.where(is_precise, 0.005, 0.3),
        "continuous": 10 ** random.uniform(-2, 0, len(points)),
        "one side": np.where(points[:, 0] < 0.4, 0.005, 0.2),
    }[kind]


@pytest.mark.parametrize(("kind", "dim"), [("mixed", 2), ("one side", 2), ("continuous", 1)])
def test_unequal_noise_is_removed_about_as_by_the_best_smoothing_spline(kind, dim):
    random, f = np.random.default_rng(4), franke if dim == 2 else lambda x: wave(4 * x)
    points, queries = uniform(400 * dim, dim, seed=5), uniform(1000, dim, seed=6)
    deviations = deviations_of(kind, points, random)
    values = f(points) + deviations * random.normal(size=len(points))
    model = fit(MultiscaleInterpolator(smoothing="auto"), deviations**-2, points, values)
    splines = (RBFInterpolator(points, values, smoothing=s * deviations**2) for s in (0.3, 3, 30))
    best = min(rms(spline(queries) - f(queries)) for spline in splines)
    assert (error := rms(at(model, queries) - f(queries))) < 1.5 * best
    assert model.report_["estimated_rmse"][0] > error / 2


def test_automatic_smoothing_is_no_worse_in_the_gaps_of_rough_fields():
    cases = ("Matérn 0.5", "holes"), ("Matérn 1", "tracks"), ("Matérn 1.5", "clusters")
    ratios = []
    for seed, case in enumerate(cases):
        field = once(partial(rough_fields.draw, *case, seed, 1000, 0.03))
        models = (MultiscaleInterpolator(smoothing=s) for s in ("auto", 0.0))
        fits = (fit(model, None, field.points, field.values) for model in models)
        ratios.append(np.divide(*(field.error(at(model, field.queries)) for model in fits)))
    assert np.mean(ratios) < 1.03
    assert max(ratios) < 1.08


def test_automatic_smoothing_keeps_the_opening_of_clean_smooth_data():
    points = uniform(5000)
    model = fit(MultiscaleInterpolator(smoothing="auto"), None, points, wave(points))
    assert rms(at(model) - wave(QUERIES)) < 1e-7


def kernel_weights(queries, support):
    return WEIGHTS * Wendland(1)(cdist(queries, POINTS) / support, 2)


@pytest.mark.parametrize("degree", [0, 1])
def test_one_level_is_weighted_moving_least_squares(degree):
    model = fit(QuasiInterpolator(degree=degree, multiscale=False, overlap=10), WEIGHTS)
    queries, expected = 0.2 + 0.6 * QUERIES[:20], []
    support = model.report_["levels"][0]["length_scale"]
    for x, roots in zip(queries, np.sqrt(kernel_weights(queries, support)), strict=True):
        design = np.c_[np.ones(300), POINTS - x][:, : 1 + 2 * degree]
        expected.append(np.linalg.lstsq(roots[:, None] * design, roots * VALUES, rcond=None)[0][0])
    assert_allclose(at(model, queries), expected, atol=1e-10)


@pytest.mark.parametrize("degree", [0, 2])
def test_a_weighted_quasi_interpolant_has_the_right_gradient(degree):
    model, x = fit(QuasiInterpolator(degree=degree), WEIGHTS**2), 1.4 * QUERIES - 0.2
    steps = [model.predict(x + step) - model.predict(x - step) for step in 1e-7 * np.eye(2)]
    assert_allclose(model.gradient(x), np.transpose(steps) / 2e-7, atol=1e-4, rtol=1e-4)


def test_rotations_about_one_axis_have_the_weighted_means_of_their_angles():
    points, weights = np.r_[POINTS, POINTS[:100]], np.r_[WEIGHTS, WEIGHTS[100:200]]
    angles = np.r_[VALUES, VALUES[:100] + 0.3]
    quaternions = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_quat()
    found = at(fit(QuasiInterpolator(manifold="rotations"), weights, points, quaternions))
    expected = at(fit(QuasiInterpolator(), weights, points, angles))
    assert_allclose(Rotation.from_quat(found).as_rotvec()[:, 2], expected, atol=1e-7)
