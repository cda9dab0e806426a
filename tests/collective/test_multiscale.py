import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from support import (
    CLOUDS,
    SELF,
    WORLD,
    cloud,
    franke,
    gathered,
    mine,
    real_data,
    uneven,
    uniform,
    wave,
)

import hpcms
from hpcms import MultiscaleInterpolator


def fit(points, values, **settings):
    return MultiscaleInterpolator(**settings).fit(mine(points), mine(values))


def at(model, queries):
    return gathered(model.predict(mine(queries)))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("kind", CLOUDS)
def test_any_cloud_is_interpolated_as_on_one_rank(kind):
    points = cloud(kind)
    model = fit(points[50:], wave(points[50:]))
    assert_allclose(at(model, points[50:]), wave(points[50:]), atol=1e-6)
    assert rms(at(model, points[:50]) - wave(points[:50])) < (0.03 if kind == "5d" else 3e-3)
    alone = MultiscaleInterpolator(comm=SELF).fit(points[50:], wave(points[50:]))
    assert_allclose(at(model, points[:50]), alone.predict(points[:50]), atol=1e-6)


def test_accuracy_is_that_of_a_thin_plate_spline(share):
    points, queries = uniform(2000), uniform(2000, seed=1)
    model = MultiscaleInterpolator().fit(share(points), share(franke(points)))
    ours = gathered(model.predict(share(queries))) - franke(queries)
    assert rms(ours) < rms(RBFInterpolator(points, franke(points))(queries) - franke(queries))


@pytest.mark.parametrize(
    "kernel",
    [*map(hpcms.Wendland, range(4)), hpcms.Matern(0.5), hpcms.Matern(2.2), hpcms.Gaussian()],
    ids=str,
)
def test_gradients_match_differences_for_every_kernel(kernel):
    points, queries = uniform(600), uniform(40, seed=1)
    values = np.column_stack([franke(points), wave(points)])
    model = fit(points, values, kernel=kernel)
    assert_allclose(at(model, points), values, atol=1e-6)
    steps = [at(model, queries + h) - at(model, queries - h) for h in 1e-7 * np.eye(2)]
    assert_allclose(gathered(model.gradient(mine(queries))), np.stack(steps, -1) / 2e-7, atol=1e-3)


@pytest.mark.parametrize("kernel", [None, hpcms.Wendland(0), hpcms.Matern(0.5)], ids=str)
def test_gradients_at_the_sites_themselves(kernel):
    points = uniform(3000)
    model = fit(points, wave(points), kernel=kernel)
    gradients = gathered(model.gradient(mine(points)))
    # At the cusp of a rough kernel, the gradient is the mean of the two sides.
    steps = [at(model, points + h) - at(model, points - h) for h in 1e-8 * np.eye(2)]
    assert_allclose(gradients, np.transpose(steps) / 2e-8, atol=1e-4)
    weights = np.array([2, 3]) / np.sqrt(2)
    exact = np.cos(points @ weights)[:, None] * weights
    assert np.median(np.abs(gradients - exact)) < (1e-3 if kernel is None else 0.03)


@pytest.mark.costly
def test_wide_coarse_levels_lower_the_error_in_space(monkeypatch):
    points, queries = uniform(30_000, 3), uniform(30_000, 3, seed=1)

    def error():
        model = fit(points, wave(points), kernel=hpcms.Wendland(1))
        return np.linalg.norm(at(model, queries) - wave(queries))

    widened = error()
    monkeypatch.setattr("hpcms.methods.solver.length_scales._COARSE_SHARE", 0)
    assert widened < 0.8 * error()


def test_the_kernel_follows_the_roughness_of_the_data():
    points = uniform(4000)
    assert fit(points, franke(points)).report_["kernel"]["k"] == 1
    cliffs = np.floor(12 * franke(points))
    assert fit(points, cliffs).report_["kernel"]["k"] == 0


def test_baja_survey():
    table = np.loadtxt(real_data("baja-bathymetry.csv.xz"), delimiter=",", skiprows=1)
    is_unseen = np.random.RandomState(0).rand(len(table)) < 0.1
    with pytest.warns(hpcms.DataWarning, match="merged by their mean"):
        model = fit(table[~is_unseen, :2], table[~is_unseen, 2])
    assert rms(at(model, table[is_unseen, :2]) - table[is_unseen, 2]) <= 118


@pytest.mark.parametrize("trend", ["linear", "constant", None])
def test_far_from_the_data_the_function_is_its_trend(trend):
    points = uniform(300)
    values = 5 + 2 * points[:, 0] + franke(points)
    far = np.array([[7.0, 0], [0, -7], [1e6, 1e6]])
    basis = {"linear": 3, "constant": 1, None: 0}[trend]
    design = [np.c_[np.ones(len(p)), p][:, :basis] for p in (points, far)]
    expected = design[1] @ np.linalg.pinv(design[0]) @ values
    assert_allclose(at(fit(points, values, trend=trend), far), expected, rtol=1e-9)


@pytest.mark.costly
def test_smoothing_trades_misfit_steadily_and_auto_finds_the_best():
    points, queries = uniform(2500), uniform(1000, seed=1)
    noisy = franke(points) + 0.05 * np.random.default_rng(2).normal(size=len(points))
    models = [fit(points, noisy, smoothing=s) for s in [0, *10.0 ** np.arange(-7, 5)]]
    misfits = [rms(at(model, points) - noisy) for model in models]
    assert (np.diff(misfits) > 0).all()
    assert_allclose([model.report_["rms_misfit"] for model in models], misfits, rtol=1e-4)

    chosen = fit(points, noisy, smoothing="auto")
    error = rms(at(chosen, queries) - franke(queries))
    splines = (RBFInterpolator(points, noisy, smoothing=s)(queries) for s in (0.01, 0.05, 0.2))
    assert error < 1.3 * min(rms(spline - franke(queries)) for spline in splines)
    alone = MultiscaleInterpolator(smoothing="auto", comm=SELF).fit(points, noisy)
    assert_allclose(at(chosen, queries), alone.predict(queries), atol=1e-6)


def test_distributed_trials_choose_as_copied_ones_do(monkeypatch):
    points = uneven(uniform(3200))
    noisy = franke(points) + uneven(np.random.default_rng(2).normal(0, 0.05, 3200))

    def choices():
        report = MultiscaleInterpolator(smoothing="auto").fit(points, noisy).report_
        return report["kernel"], report["smoothing"]

    copied = choices()
    monkeypatch.setattr("hpcms.methods.multiscale.cross_validation._FEW_SITES", 0)
    assert choices() == copied
    assert copied[1] > 0


def test_auto_smoothing_leaves_clean_data_alone():
    points = uniform(1500)
    assert fit(points, franke(points), smoothing="auto").report_["rms_misfit"] < 1e-5


@pytest.mark.filterwarnings("ignore:the fit predicts no better")
def test_late_levels_live_only_around_close_pairs():
    points = cloud("pairs", 3000)
    values = np.random.default_rng(0).random(len(points))
    model = fit(points, values)
    assert_allclose(at(model, points), values, atol=1e-6)
    assert sum(level["points"] for level in model.report_["levels"]) < 4 * len(points)


def test_the_report_is_plain_data_and_the_same_everywhere(capfd):
    points = uniform(500)
    report = fit(points, franke(points)).report_
    assert json.loads(json.dumps(report, allow_nan=False)) == report == WORLD.bcast(report)
    assert report["points"] == 500
    for level in report["levels"][1:]:
        assert level["fill_distance"] < level["length_scale"]
        assert level["iterations"] > 0
        assert 1 <= level["entries_per_row"] <= level["points"]
    assert tuple(capfd.readouterr()) == ("", "")


def test_groups_of_ranks_fit_their_own_models():
    group = WORLD.Split(WORLD.rank % 2)
    points = np.array_split(uniform(300), group.size)[group.rank]
    factor = 1 + WORLD.rank % 2
    model = MultiscaleInterpolator(comm=group).fit(points, factor * franke(points))
    assert_allclose(model.predict(points), factor * franke(points), atol=1e-6)
    group.Free()


def test_queries_are_answered_in_chunks(share, monkeypatch):
    points, queries = uniform(300), uniform(1000, seed=1)
    model = fit(points, franke(points))
    whole = at(model, queries)
    monkeypatch.setattr("hpcms.geometry.queries._NUMBERS_PER_CHUNK", 1)
    assert_allclose(gathered(model.predict(share(queries))), whole, atol=1e-13)
    assert model.predict(np.empty((0, 2))).shape == (0,)
    assert model.gradient([]).shape == (0, 2)


@pytest.mark.parametrize("seed", range(8))
def test_order_shift_scale_repeats_and_split_change_nothing(seed):
    random = np.random.default_rng(seed)
    count, dim = random.integers(3, 400), random.integers(1, 4)
    points, queries = random.random((count, dim)), random.random((30, dim))
    expected = MultiscaleInterpolator(comm=SELF).fit(points, wave(points)).predict(queries)

    scale, gain = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-100, 100)
    shift = scale * random.uniform(-1e3, 1e3, dim)
    rows = random.permutation(np.r_[np.arange(count), random.integers(count, size=9)])
    rows = rows[random.integers(WORLD.size, size=len(rows)) == WORLD.rank]
    with pytest.warns(hpcms.DataWarning, match="9 rows repeat .* conflict at 0 sites"):
        model = MultiscaleInterpolator().fit(
            points[rows] * scale + shift, wave(points[rows]) * gain
        )
    assert_allclose(at(model, queries * scale + shift) / gain, expected, atol=1e-6)
