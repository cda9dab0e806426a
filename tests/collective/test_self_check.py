"""A fit estimates its error, and warns where its answers would mislead."""

import numpy as np
import pytest
from families import ESTIMATORS, rms, rotation, smooth_field
from fields import distances, rotation_field
from numpy.testing import assert_allclose
from support import SELF, franke, mine, square_grid, uniform, write_table

import hpcms
from hpcms import (
    DataWarning,
    FitWarning,
    KernelInterpolator,
    Matern,
    MultiscaleInterpolator,
    QuasiInterpolator,
)

POINTS, QUERIES = uniform(900), uniform(3000, seed=1)
MODELS = {
    "multiscale": lambda **more: MultiscaleInterpolator(**more),
    "monolithic": lambda **more: MultiscaleInterpolator(solver="monolithic", **more),
    "kernel": lambda **more: KernelInterpolator(Matern(1.5, 0.5), **more),
    "quasi": lambda **more: QuasiInterpolator(**more),
    "single scale": lambda **more: QuasiInterpolator(multiscale=False, degree=1, **more),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_estimate_is_near_the_error_on_any_number_of_ranks(make, share):
    values = 2 + franke(POINTS)
    model = make().fit(share(POINTS), share(values))
    error = rms(model.predict(QUERIES) - 2 - franke(QUERIES)) / rms(values)
    estimate = model.report_["estimated_error"]
    assert error / 3 < estimate < 3 * error
    alone = make(comm=SELF).fit(POINTS, values).report_["estimated_error"]
    assert estimate == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize("make", [MultiscaleInterpolator, QuasiInterpolator])
@pytest.mark.parametrize("first", [2, 5])
def test_given_levels_have_an_estimate(make, first):
    grids = [(square_grid(level), 4 * 2.0**-level) for level in range(first, 6)]
    model = make().fit_levels([(mine(grid), mine(franke(grid)), scale) for grid, scale in grids])
    ratio = model.report_["estimated_rmse"][0] / rms(model.predict(QUERIES) - franke(QUERIES))
    assert 1 / 4 < ratio < 4


def test_on_a_manifold_the_estimate_is_a_distance():
    model = QuasiInterpolator(manifold="rotations").fit(mine(POINTS), mine(rotation_field(POINTS)))
    error = rms(distances("rotations", model.predict(QUERIES), rotation_field(QUERIES)))
    assert error / 3 < model.report_["estimated_rmse"][0] < 3 * error
    assert 0 < model.report_["estimated_error"] < 0.1


def test_too_few_sites_give_no_estimate():
    for make in MODELS.values():
        assert make().fit(mine(POINTS[:1]), mine([1.0])).report_["estimated_error"] is None


def test_a_fit_no_better_than_the_mean_names_the_likely_cause():
    noise = np.random.default_rng(0).normal(size=900)
    with pytest.warns(FitWarning, match=r"fit of value_2 predicts no better .* noise") as caught:
        MultiscaleInterpolator().fit(mine(POINTS), mine(np.c_[franke(POINTS), noise]))
    assert caught[0].filename == __file__
    with pytest.warns(FitWarning, match="length scale too short"):
        KernelInterpolator(Matern(1.5, 1e-3), trend="constant").fit(
            mine(POINTS), mine(franke(POINTS))
        )
    many = uniform(200, 12)
    with pytest.warns(FitWarning, match="too few sites for 12 coordinates"):
        MultiscaleInterpolator().fit(mine(many), mine(np.sin(9 * many).prod(axis=1)))
    waves = np.sin(9 * POINTS[:, 0]) * np.cos(9 * POINTS[:, 1])
    with pytest.warns(DataWarning), pytest.warns(FitWarning, match="cause is unlike axes"):
        MultiscaleInterpolator().fit(mine(POINTS * [1, 1e5]), mine(waves))


def test_values_far_outside_the_datas_range_give_one_warning(folder):
    """The slope across a narrow band is real, but the box reaches far beyond the band."""
    band = POINTS @ [[1, 1], [-0.01, 0.01]]
    with pytest.warns(FitWarning, match="inside the data's box"):
        model = MultiscaleInterpolator().fit(mine(band), mine(POINTS[:, 1]))
    assert model.predict([[0.2, 0.8]]) == pytest.approx(30)
    model.save(folder / "m.h5")
    stored = hpcms.load(folder / "m.h5")
    assert_allclose(stored.predict([band[0], [-9, 9]]), [POINTS[0, 1], 900])
    with pytest.warns(FitWarning, match=r"value is 30 at \(0.2, 0.8\)"):
        stored.predict(mine(np.array([[0.2, 0.8]])))


def test_quasi_interpolation_is_advised_of_a_setting_that_it_has():
    wedge = POINTS[POINTS.sum(axis=1) < 1]
    noisy = franke(wedge) + 0.05 * np.random.default_rng(0).normal(size=len(wedge))
    with pytest.warns(FitWarning, match="lower degree") as caught:
        QuasiInterpolator(degree=3).fit(mine(wedge), mine(noisy)).predict(mine(QUERIES))
    assert not any("trend" in str(warning.message) for warning in caught)


def test_degrees_over_a_wide_region_get_a_hint(cli, folder):
    def log_of(header, size):
        data = write_table(folder / "d.csv", np.c_[POINTS * size - 40, franke(POINTS)], header)
        return cli("fit", data, "-o", folder / "m.h5").err

    assert "--lonlat" in log_of("lat,lon,t", 50)
    assert "--lonlat" not in log_of("lon,lat,t", 5) + log_of("x,y,t", 50)
    globe = POINTS * [360, 180] - [180, 90]
    with pytest.warns(DataWarning, match="lonlat"):
        MultiscaleInterpolator(rescale="auto").fit(mine(globe), mine(franke(POINTS)))


def test_the_commands_print_the_estimate(cli, folder):
    data = write_table(folder / "d.csv", np.c_[POINTS, franke(POINTS)])
    log = cli("fit", data, "-o", folder / "m.h5").err
    line = f"{hpcms.load(folder / 'm.h5').report_['estimated_error']:.2g} of the values'"
    assert line in log
    assert line in cli("info", folder / "m.h5").out
    assert line in cli("eval", folder / "m.h5", "--grid", "3x3", "-o", folder / "g.npy").err


def test_turning_the_cloud_does_not_bias_the_estimate():
    """One draw scatters by a factor of two, as the levels differ; their geometric mean does not."""
    estimates = []
    for random in map(np.random.default_rng, range(12)):
        points, turn, f = random.random((400, 2)), rotation(random, 2), smooth_field(random, 2)
        for x in points, points @ turn:
            model = hpcms.QuasiInterpolator(degree=2).fit(mine(x), mine(f(points)))
            estimates.append(model.report_["estimated_error"])
    assert abs(np.log(np.divide(estimates[1::2], estimates[::2])).mean()) < np.log(1.5)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:5 sites are too few to estimate the sill")
def test_a_handful_of_sites_gives_no_estimate(name):
    points = uniform(5)
    report = ESTIMATORS[name]().fit(mine(points), mine(points.prod(axis=1))).report_
    assert (report["estimated_error"], report["estimated_rmse"]) == (None, [None])
