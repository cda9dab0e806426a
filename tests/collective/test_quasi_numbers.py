from itertools import product

import numpy as np
import pytest
from fields import shepard_weights
from numpy.testing import assert_allclose
from scipy.stats import qmc
from support import SELF, cloud, franke, gathered, mine, square_grid, uniform, wave

import hpcms
from hpcms import QuasiInterpolator

POINTS, QUERIES = uniform(500), uniform(60, seed=1)


def monomials(points, degree):
    powers = [p for p in product(range(4), repeat=points.shape[1]) if sum(p) <= degree]
    return (points[:, None] ** np.array(powers)).prod(axis=2)


def dense_mls(queries, points, values, support, degree):
    found = []
    for query, weights in zip(queries, shepard_weights(queries, points, support), strict=True):
        roots = np.sqrt(weights)
        basis = roots[:, None] * monomials(points - query, degree)
        found.append(np.linalg.lstsq(basis, roots * values, rcond=None)[0][0])
    return np.array(found)


@pytest.mark.parametrize("degree", range(4))
def test_given_levels_equal_dense_least_squares(degree, share):
    coarse = uniform(80, seed=2)
    levels = [(coarse, franke(coarse), 0.9), (POINTS, franke(POINTS), 0.35)]
    model = QuasiInterpolator(degree=degree).fit_levels(
        [(share(p), share(v), s) for p, v, s in levels]
    )
    left = franke(POINTS) - dense_mls(POINTS, *levels[0], degree)
    expected = dense_mls(QUERIES, *levels[0], degree) + dense_mls(
        QUERIES, POINTS, left, 0.35, degree
    )
    assert_allclose(gathered(model.predict(share(QUERIES))), expected, atol=1e-9)


def test_the_exact_errors_on_grids():
    def field(points):
        return np.sin(2 * points[:, 0] + 1) * np.cos(3 * points[:, 1] + 1.5)

    checks = np.array(list(product(np.linspace(-0.45, 0.45, 46), repeat=2)))
    grids = {n: mine(1.9 * square_grid(n) - 0.95) for n in range(2, 7)}
    levels = [(grid, field(grid), 3 * 1.9 / 2**n) for n, grid in grids.items()]
    for used, exact in ((levels, 1.35e-4), (levels[-1:], 3.54e-3)):
        found = QuasiInterpolator().fit_levels(used).predict(checks)
        assert np.abs(found - field(checks)).max() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("multiscale", [False, True])
@pytest.mark.parametrize(
    ("degree", "dim"), [(0, 2), (1, 1), (1, 3), (2, 2), (3, 1), (3, 2), (2, 3)]
)
def test_polynomials_are_reproduced_far_from_the_origin(degree, dim, multiscale):
    points, queries = uniform(400, dim), 0.1 + 0.8 * uniform(40, dim, seed=1)
    model = QuasiInterpolator(degree=degree, multiscale=multiscale)
    model.fit(mine(1e6 + points), mine(monomials(points, degree)))
    assert_allclose(model.predict(1e6 + queries), monomials(queries, degree), atol=1e-7)


@pytest.mark.parametrize("kind", ["1d", "3d", "5d", "tracks", "clusters", "line", "pairs", "grid"])
def test_any_number_of_ranks_gives_one_model_near_the_data(kind):
    points = cloud(kind, 600)
    values, queries = wave(points), (points[:50] + points[50:100]) / 2
    settings = {"degree": len(kind) % 2, "ratio": 0.6}
    model = QuasiInterpolator(**settings).fit(mine(points), mine(values))
    alone = QuasiInterpolator(**settings, comm=SELF).fit(points, values)
    assert_allclose(model.predict(queries), alone.predict(queries), atol=1e-8)
    misfit = np.sqrt(np.mean((model.predict(points) - values) ** 2))
    assert model.report_["rms_misfit"] == pytest.approx(misfit, abs=1e-12)
    assert misfit < 0.05


def test_more_scales_and_higher_degrees_are_more_accurate():
    points = hpcms.halton(3000)

    def error(**settings):
        found = QuasiInterpolator(**settings).fit(points, franke(points)).predict(QUERIES)
        return np.abs(found - franke(QUERIES)).mean()

    assert error(multiscale=False) > 5 * error() > 15 * error(degree=2)


@pytest.mark.parametrize("degree", [0, 2])
def test_gradients_equal_differences(degree):
    model = QuasiInterpolator(degree=degree).fit(mine(POINTS), mine(franke(POINTS)))
    slopes = [
        (model.predict(QUERIES + h) - model.predict(QUERIES - h)) / 2e-7 for h in 1e-7 * np.eye(2)
    ]
    assert_allclose(model.gradient(QUERIES), np.transpose(slopes), atol=1e-5)


def test_beside_a_line_of_points_the_polynomials_follow_the_line():
    along = np.linspace(0, 1, 50)[:, None]
    points = along * [1.0, 2.0]
    level = (mine(points), mine(wave(points)), 0.3)
    model = QuasiInterpolator(degree=2).fit_levels([level])
    beside = points + np.array([0.02, -0.01])
    assert_allclose(model.predict(points), wave(points), atol=1e-3)
    expected = [
        np.polyfit(along[:, 0] - foot, wave(points), 2, w=np.sqrt(weights))[-1]
        for foot, weights in zip(along[:, 0], shepard_weights(beside, points, 0.3), strict=True)
    ]
    assert_allclose(model.predict(beside), expected, atol=1e-10)


@pytest.mark.parametrize("settings", [{}, {"multiscale": False, "degree": 2}])
def test_outside_all_supports_the_value_is_the_mean(settings):
    model = QuasiInterpolator(**settings).fit(mine(POINTS), mine(franke(POINTS)))
    far = [[50.0, 0.0], [-1e30, 1e30]]
    assert_allclose(model.predict(far), franke(POINTS).mean())
    assert not model.gradient(far).any()


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("multiscale", [False, True])
def test_a_few_points(count, multiscale):
    model = QuasiInterpolator(degree=1, multiscale=multiscale, denoise=0.9 if multiscale else None)
    model.fit(mine(POINTS[:count]), mine(np.full(count, 3.0)))
    assert_allclose(model.predict(QUERIES), 3)
    assert gathered(model.anomalies().scores).max() < 1


def test_lowered_degrees_are_counted():
    coarse = (mine(POINTS[:3]), mine(POINTS[:3, 0]), 9)
    model = QuasiInterpolator(degree=2).fit_levels(
        [coarse, (mine(POINTS), mine(POINTS[:, 0]), 0.5)]
    )
    assert [level["lowered_degrees"] for level in model.report_["levels"]] == [497, 0]


def test_on_the_globe_the_date_line_is_no_edge():
    points = uniform(800) * [60, 40] + [150, -20]
    values = np.sin(np.radians(3 * points[:, 0]))
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    model = QuasiInterpolator(lonlat=True).fit(mine(points), mine(values))
    assert_allclose(model.predict([[180, 0], [-180, 5]]), 0, atol=5e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"degree": 4}, "degree"),
        ({"ratio": 1}, "ratio"),
        ({"overlap": 0}, "overlap"),
        ({"mean": "median"}, "karcher"),
        ({"denoise": 1.5}, "denoise"),
        ({"denoise": 0.9, "multiscale": False}, "several levels"),
        ({"kernel": hpcms.Gaussian()}, "Wendland"),
        ({"manifold": "torus"}, "'rotations', 'spd', 'sphere'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        QuasiInterpolator(**settings)


def test_the_ranks_share_haltons_sequence():
    expected = qmc.Halton(3, scramble=False).random(101) * [2, 1, 1] - [1, 0, 0]
    assert_allclose(gathered(hpcms.halton(101, [-1, 0, 0], [1, 1, 1])), expected)
    with pytest.raises(ValueError, match="corners"):
        hpcms.halton(5, [0, 1], [1, 1])


@pytest.mark.parametrize("seed", range(6))
def test_a_slightly_bent_line_in_space_is_fitted_as_well_as_on_its_axis(seed, share):
    random = np.random.default_rng(seed)
    along, asked = random.random((int(random.integers(100, 300)), 1)), uniform(500, 1)
    turn, bend = np.linalg.qr(random.normal(size=(3, 3)))[0], 10 ** random.uniform(-4, -2)

    def error(placed):
        model = QuasiInterpolator(degree=2).fit(share(placed(along)), share(wave(2 * along)))
        return np.linalg.norm(model.predict(placed(asked)) - wave(2 * asked))

    in_space = error(lambda x: np.c_[x, bend * np.sin(3 * x), bend * x**3] @ turn)
    assert in_space < 3 * error(lambda x: x)


@pytest.mark.parametrize("has_record", [True, False])
def test_a_thin_cloud_resumes_on_the_levels_with_which_it_began(has_record, folder, monkeypatch):
    along = uniform(200, 1)
    points = np.c_[along, 1e-3 * np.sin(3 * along), 1e-3 * along**3]

    def fitted():
        model = QuasiInterpolator(degree=2)
        return model.fit(mine(points), mine(wave(2 * along)), checkpoint=folder)

    with monkeypatch.context() as patch:
        if not has_record:  # as the first release planned them
            patch.setattr("hpcms.methods.quasi.groups.spanned_axes", lambda *_: 3)
        first = fitted()
    again = fitted()
    assert (first.report_["levels"][0]["points"] < 30) == has_record
    assert len(again.report_["levels"]) == len(first.report_["levels"])
    assert again.report_["resumed_levels"] == len(first.report_["levels"])
