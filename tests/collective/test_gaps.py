"""The default fit on rough data with gaps, beside kriging with the true covariance and SciPy."""

import shutil
from functools import cache

import numpy as np
import pytest
import rough_fields
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from support import SELF, cloud, gathered, mine, once, real_data, uniform

import hpcms
from hpcms import MultiscaleInterpolator, Wendland
from hpcms.kernels import CuspedWendland

ROUGH, SMOOTH = ({"family": "wendland", "k": k} for k in (0, 1))
BETWEEN = SMOOTH | {"cusp": 0.1}


@cache
def draw(covariance, layout, seed=0, noise=0.0, count=1200):
    return once(lambda: rough_fields.draw(covariance, layout, seed, count, noise))


def fit(points, values, share=mine, checkpoint=None, **settings):
    model = MultiscaleInterpolator(**settings)
    return model.fit(share(points), share(values), checkpoint=checkpoint)


def at(model, queries):
    return gathered(model.predict(mine(queries)))


def predicted(field, **settings):
    return at(fit(field.points, field.values, **settings), field.queries)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def turned(points, degrees):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return points @ [[cosine, sine], [-sine, cosine]]


@pytest.mark.parametrize("covariance", rough_fields.COVARIANCES)
def test_the_error_is_near_that_of_kriging_with_the_true_covariance(covariance):
    fields = [draw(covariance, layout) for layout in rough_fields.LAYOUTS]
    errors = [field.error(predicted(field)) for field in fields]
    assert np.mean(errors) < 1.08
    assert max(errors) < 1.2


@pytest.mark.parametrize(
    ("covariance", "kernel"), [("Matérn 0.5", ROUGH), ("Matérn 1", BETWEEN), ("Matérn 1.5", SMOOTH)]
)
def test_the_kernel_has_the_smoothness_of_the_field(covariance, kernel):
    field = draw(covariance, "scattered", count=2000)
    assert fit(field.points, field.values).report_["kernel"] == kernel


def test_levels_differ_where_the_field_is_rough_at_long_range_and_smooth_at_short():
    random = np.random.default_rng(0)
    sizes, angles = 20 * 5 ** random.random(400), random.uniform(0, 7, 400)
    waves = sizes[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    points = uniform(8000)
    values = np.cos(points @ waves.T + random.uniform(0, 7, 400)).sum(axis=1)
    levels = fit(points, values, operator="sparse").report_["levels"]
    assert next(level["kernel"] for level in levels if level["points"] > 20) == ROUGH
    assert next(level["kernel"] for level in levels if level["points"] > 3000) == SMOOTH


@pytest.mark.costly
def test_voids_in_a_terrain_that_is_smooth_only_at_short_range():
    """One kernel for all levels either blurs the pixels or carries their slopes into the voids."""
    from matplotlib.cbook import get_sample_data

    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
        heights = terrain["elevation"][:200, :200].ravel().astype(float)
    points, random = np.indices((200, 200)).reshape(2, -1).T.astype(float), np.random.default_rng(0)
    is_void = cdist(points, random.uniform(20, 180, (8, 2))).min(axis=1) < 20
    is_lost = ~is_void & (random.random(len(points)) < 0.05)
    is_seen = ~(is_void | is_lost)
    ours, rough, smooth = (
        at(fit(points[is_seen], heights[is_seen], kernel=kernel), points) - heights
        for kernel in (None, Wendland(0), Wendland(1))
    )
    assert rms(ours[is_lost]) < 0.8 * rms(rough[is_lost])
    assert rms(ours[is_void]) < 0.95 * rms(smooth[is_void])


def test_smooth_data_get_no_cusps_from_coarse_levels():
    points, queries = uniform(2000), uniform(2000, seed=1)
    values, truth = (np.linalg.norm(x - 0.4, axis=1) ** 1.5 for x in (points, queries))
    spline = RBFInterpolator(points, values)(queries)
    assert rms(at(fit(points, values, operator="sparse"), queries) - truth) < rms(spline - truth)


@pytest.mark.parametrize("covariance", ["Matérn 0.5", "Matérn 1"])
def test_turning_the_axes_changes_little_of_the_error(covariance):
    field = draw(covariance, "holes")
    upright = predicted(field)
    for angle in 15, 45:
        found = at(fit(turned(field.points, angle), field.values), turned(field.queries, angle))
        assert rms(found - upright) < rms(upright - field.truth) / 3
        assert field.error(found) == pytest.approx(field.error(upright), rel=0.05)


def test_noise_is_interpolated_but_kept_out_of_the_gaps():
    ours, spline = [], []
    for seed in range(3):
        random = np.random.default_rng(seed)
        points, queries = rough_fields.clusters(random, 2000)
        queries = queries[cdist(queries, points).min(axis=1) > 0.03]
        values = 20 * points[:, 0] + random.normal(size=len(points))
        model = fit(points, values)
        assert_allclose(at(model, points), values, atol=1e-5)
        ours.append(rms(at(model, queries) - 20 * queries[:, 0]))
        linear = RBFInterpolator(points, values, kernel="linear", degree=1)
        spline.append(rms(linear(queries) - 20 * queries[:, 0]))
    assert np.mean(ours) < 0.85 * np.mean(spline)


CASES = [("Matérn 1", "clusters", 0, 0.0), ("Matérn 0.5", "tracks", 0, 0.5)]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_any_share_of_the_rows_gives_the_fit_of_one_rank(case, share):
    field = draw(*case)
    alone = MultiscaleInterpolator(comm=SELF).fit(field.points, field.values)
    assert_allclose(predicted(field, share=share), alone.predict(field.queries), atol=1e-5)


@pytest.mark.parametrize("kind", ["1d", "3d", "line", "sphere", "pairs", "clusters", "grid"])
@pytest.mark.parametrize("noise", [0.0, 0.4])
def test_rough_values_on_any_cloud_are_interpolated_as_on_one_rank(kind, noise):
    points, random = cloud(kind), np.random.default_rng(0)
    kinks = np.sqrt(cdist(points, points[:200])) @ random.normal(size=200)
    values = kinks / kinks.std() + noise * random.normal(size=len(points))
    model = fit(points[50:], values[50:])
    assert_allclose(at(model, points[50:]), values[50:], atol=1e-5)
    alone = MultiscaleInterpolator(comm=SELF).fit(points[50:], values[50:])
    assert_allclose(at(model, points[:50]), alone.predict(points[:50]), atol=1e-4)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_monolithic_solver_takes_the_same_levels(case):
    field = draw(*case)
    both = [predicted(field, solver=s, tolerance=1e-10) for s in ("sequential", "monolithic")]
    # The sequential solver leaves resolved sites out of late levels, which shows between the sites.
    assert rms(both[0] - both[1]) < 0.01 * rms(both[0] - field.truth)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_fit_resumes_after_any_level(case, folder):
    field = draw(*case)
    whole = fit(field.points, field.values, checkpoint=folder / "whole")

    def first_levels(count):
        later = [f"level-{n}.*" for n in range(count + 1, len(whole.report_["levels"]) + 1)]
        ignore = shutil.ignore_patterns(*later)
        return shutil.copytree(folder / "whole", folder / str(count), ignore=ignore)

    for count in 2, 5, 6, 7, 8:
        model = fit(field.points, field.values, checkpoint=once(lambda n=count: first_levels(n)))
        assert model.report_["resumed_levels"] == count
        assert_allclose(at(model, field.queries), at(whole, field.queries), atol=1e-5)


def test_each_column_is_fitted_as_if_it_were_alone():
    fields = [draw(covariance, "tracks") for covariance in ("Matérn 0.5", "Matérn 1")]
    model = fit(fields[0].points, np.column_stack([field.values for field in fields]))
    alone = np.column_stack([predicted(field) for field in fields])
    assert_allclose(at(model, fields[0].queries), alone, atol=1e-5)


def test_the_kernel_between_is_stored_and_has_the_right_gradient(folder):
    field = draw("Matérn 1", "scattered")
    model, x = fit(field.points, field.values), field.queries[:30]
    model.save(folder / "m.h5")
    assert_allclose(hpcms.load(folder / "m.h5").predict(x), model.predict(x), atol=1e-12)
    steps = [model.predict(x + step) - model.predict(x - step) for step in 1e-7 * np.eye(2)]
    assert_allclose(model.gradient(x), np.transpose(steps) / 2e-7, atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_kernel_between_is_a_positive_definite_mixture(dim):
    distances, kernel = cdist(*[uniform(300, dim)] * 2), CuspedWendland(cusp=0.1)
    askey = np.maximum(1 - distances, 0) ** 4
    assert_allclose(kernel(distances, dim), 0.9 * Wendland(1)(distances) + 0.1 * askey, atol=1e-14)
    assert np.linalg.eigvalsh(kernel(distances, dim)).min() > 0


@pytest.mark.parametrize(
    ("settings", "overlap"), [({"kernel": Wendland(0)}, 4), ({"overlap": 5}, 5)]
)
def test_a_given_kernel_or_overlap_holds_on_every_level(settings, overlap):
    field = draw("Matérn 0.5", "scattered")
    levels = fit(field.points, field.values, **settings).report_["levels"]
    full = [level for level in levels if 100 < level["points"] < 600]
    ratios = [level["length_scale"] / (2 * level["separation_radius"]) for level in full]
    assert_allclose(ratios, overlap, rtol=0.05)


@pytest.mark.costly
@pytest.mark.parametrize("angle", [0, 15, 30, 45])
def test_temperatures_under_a_cloud(angle):
    seen, unseen = (
        np.loadtxt(real_data(f"modis-temperature-{part}.csv.xz"), delimiter=",", skiprows=1)
        for part in ("train", "test")
    )
    model = fit(turned(seen[:, :2], angle), seen[:, 2])
    assert rms(at(model, turned(unseen[:, :2], angle)) - unseen[:, 2]) <= 1.53
