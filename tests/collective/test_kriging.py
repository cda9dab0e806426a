"""Kriging against a dense Gaussian process, and the estimation of its covariance."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from support import SELF, franke, gathered, mine, real_data, uneven, uniform

import hpcms
from hpcms import DataWarning, FitWarning, KernelInterpolator, Matern, NestedMatern, Wendland
from hpcms.labels import LabelledArray

REPEATS = pytest.mark.filterwarnings("ignore:.*repeat an earlier site")
TWO_SCALES = NestedMatern(Matern(1.5, 0.03), Matern(0.5, 0.6), share=0.3)


class DenseProcess:
    """Universal kriging by the textbook's formulas, with every row on its own."""

    def __init__(self, kernel, sill, noise, points, regressors, values):
        self.covariance = lambda x: sill * kernel(cdist(points, x))
        self.sill, self.regressors = sill, regressors
        self.factor = cho_factor(self.covariance(points) + np.diag(noise))
        self.trend_covariance = np.linalg.inv(regressors.T @ cho_solve(self.factor, regressors))
        self.trend = self.trend_covariance @ regressors.T @ cho_solve(self.factor, values)
        residual = values - regressors @ self.trend
        self.coefficients = cho_solve(self.factor, residual)
        self.energy = residual @ self.coefficients
        determinant = 2 * np.log(self.factor[0].diagonal()).sum()
        self.log_likelihood = -(len(values) * np.log(2 * np.pi) + determinant + self.energy) / 2

    def mean(self, x, regressors):
        return self.covariance(x).T @ self.coefficients + regressors @ self.trend

    def deviation(self, x, regressors):
        weights = cho_solve(self.factor, covariances := self.covariance(x))
        missed = regressors - weights.T @ self.regressors
        of_trend = ((missed @ self.trend_covariance) * missed).sum(axis=1)
        return np.sqrt(self.sill - (weights * covariances).sum(axis=0) + of_trend)


def regressors_of(trend, points, covariates=None):
    table = np.c_[np.ones(len(points)), points][
        :, : {"linear": None, "constant": 1, None: 0}[trend]
    ]
    return table if covariates is None else np.c_[table, covariates]


def field(kernel, points, seed):
    covariance = kernel(cdist(points, points)) + 1e-10 * np.eye(len(points))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=len(points))


def noise(count, seed=0):
    return np.random.default_rng([seed, 1]).normal(size=count)


def automatic(**settings):
    return KernelInterpolator("auto", smoothing="auto", **settings)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@cache
def survey(count=260):
    """Rows with unequal weights and two covariates, of which a fifth repeat a site."""
    random = np.random.default_rng(5)
    points = uniform(count)
    points[: count // 5] = points[random.integers(count // 2, count, count // 5)]
    covariates = np.c_[1000 + 300 * np.sin(5 * points[:, 0]), random.normal(size=count)]
    weights = np.exp(random.normal(size=count)) * 40
    values = 3 * franke(points) + covariates @ [-0.006, 0.5] + noise(count) / weights**0.5
    return points, values, weights, covariates


@REPEATS
@pytest.mark.parametrize(
    ("kernel", "trend", "settings"),
    [
        (Matern(1.5, 0.2), "linear", {}),
        (Matern(0.5, 0.4), None, {"operator": "sparse"}),
        (TWO_SCALES, "constant", {"operator": "fast-sum"}),
        (NestedMatern(Matern(1.0, 0.05), Matern(2.5, 0.3), 0.2), "linear", {}),
        (Matern(1.5, 0.2), "linear", {"operator": "samplet", "solver": "cholesky"}),
        (Wendland(1, 0.4), "linear", {"operator": "sparse", "solver": "cholesky"}),
    ],
    ids=str,
)
def test_given_parameters_match_a_dense_process(kernel, trend, settings, folder):
    points, values, weights, covariates = survey()
    x, at_x = 1.4 * uniform(40, seed=1) - 0.2, covariates[:40] + 1
    fitted = KernelInterpolator(kernel, sill=2.5, nugget=0.8, trend=trend, **settings)
    extras = {"weights": uneven(weights), "covariates": uneven(covariates)}
    fitted.fit(uneven(points), uneven(values), **extras).save(folder / "m.h5")
    regressors, wanted = regressors_of(trend, points, covariates), regressors_of(trend, x, at_x)
    dense = DenseProcess(kernel, 2.5, 0.8 / weights, points, regressors, values)
    expected = dense.deviation(x, wanted)

    for model in fitted, hpcms.load(folder / "m.h5"):
        own = {"x": uneven(x), "covariates": uneven(at_x)}
        assert_allclose(gathered(model.predict(**own)), dense.mean(x, wanted), atol=2e-5)
        assert_allclose(gathered(model.standard_deviation(**own)), expected, rtol=1e-5)
        found = gathered(model.standard_deviation(**own, noise=True, weights=uneven(weights[:40])))
        assert_allclose(found**2, expected**2 + 0.8 / weights[:40], rtol=1e-5)
    typical = gathered(fitted.standard_deviation(**own, noise=True)) ** 2 - expected**2
    assert_allclose(typical, 0.8 / np.median(weights), rtol=0.02)
    report = fitted.report_
    assert_allclose(report["covariance"]["log_likelihood"], dense.log_likelihood, rtol=1e-6)
    found = [[each["coefficient"][0], each["standard_error"][0]] for each in report["covariates"]]
    errors = dense.trend_covariance.diagonal() ** 0.5
    assert_allclose(found, np.c_[dense.trend, errors][-2:], rtol=1e-4)


@REPEATS
def test_a_free_sill_is_that_of_the_restricted_likelihood():
    points, values, weights, _ = survey()
    kernel, regressors = Matern(1.5, 0.2), regressors_of("linear", points)
    model = KernelInterpolator(kernel, smoothing=3.0)
    model.fit(uneven(points), uneven(np.c_[values, 1e100 * values]), weights=uneven(weights))
    sill = DenseProcess(kernel, 1, 3 / weights, points, regressors, values).energy / 257
    assert_allclose(model.report_["covariance"]["sill"], [sill, 1e200 * sill])
    assert_allclose(model.report_["covariance"]["nugget"], [3 * sill, 3e200 * sill])


def test_leave_one_out_and_the_gradient_with_weights_and_covariates():
    points, values, weights, covariates = (array[60:] for array in survey())
    model = KernelInterpolator(TWO_SCALES, sill=1.0, nugget=2.0)
    model.fit(mine(points), mine(values), weights=mine(weights), covariates=mine(covariates))
    regressors = regressors_of("linear", points, covariates)
    dense = DenseProcess(TWO_SCALES, 1, 2 / weights, points, regressors, values)
    expected = dense.coefficients / cho_solve(dense.factor, np.eye(200)).diagonal()
    assert_allclose(model.leave_one_out(points), expected, atol=1e-6)
    assert_allclose(model.leave_one_out(points, neighbours=199), expected, atol=1e-6)
    x, at_x = uniform(9, seed=2), covariates[:9]
    ahead, behind = (
        np.array([model.predict(x + sign * step, covariates=at_x) for step in 1e-6 * np.eye(2)])
        for sign in (1, -1)
    )
    assert_allclose(model.gradient(x), (ahead - behind).T / 2e-6, atol=1e-4)
    assert model.score(points, values, covariates=covariates) > 0.95


@pytest.mark.parametrize("ridge", [1e-3, 3.0])
def test_the_solve_of_a_large_noisy_survey_matches_a_dense_one(monkeypatch, ridge):
    monkeypatch.setattr("hpcms.methods.kernel.universal._FEW_SITES", 100)
    points, x, kernel = uniform(1500) ** [1, 2], uniform(40, seed=1), Matern(2.5, 0.7)
    values, weights = franke(points) + 0.1 * noise(1500), np.exp(noise(1500, 1))
    model = KernelInterpolator(kernel, smoothing=ridge, operator="fast-sum")
    model.fit(uneven(points), uneven(values), weights=uneven(weights))
    dense = DenseProcess(
        kernel, 1, ridge / weights, points, regressors_of("linear", points), values
    )
    assert_allclose(model.predict(x), dense.mean(x, regressors_of("linear", x)), atol=1e-6)
    (level,) = model.report_["levels"]
    assert level["preconditioner"]["kind"] == "latent"
    assert level["iterations"] <= 20


@pytest.mark.parametrize("kind", ["spread", "few precise", "few worthless", "regional"])
def test_very_unequal_weights_match_a_dense_process(monkeypatch, kind):
    monkeypatch.setattr("hpcms.methods.kernel.universal._FEW_SITES", 100)
    points, x, kernel = uniform(1500), uniform(40, seed=1), Matern(2.5, 0.8)
    sigmas = {
        "spread": 0.3 * np.exp(2.5 * noise(1500, 1)),
        "few precise": np.where(np.arange(1500) < 20, 1e-9, 0.3),
        "few worthless": np.where(np.arange(1500) < 20, 1e3, 0.3),
        "regional": np.where(points[:, 0] < 0.3, 3e-3, 1),
    }[kind]
    values = np.sin(5 * points).prod(axis=1) + sigmas * noise(1500)
    model = KernelInterpolator(kernel, sill=1, nugget=1, operator="fast-sum")
    model.fit(uneven(points), uneven(values), weights=uneven(sigmas**-2))
    dense = DenseProcess(kernel, 1, sigmas**2, points, regressors_of("linear", points), values)
    assert_allclose(model.predict(x), dense.mean(x, regressors_of("linear", x)), atol=1e-3)
    (level,) = model.report_["levels"]
    assert level["preconditioner"]["kind"] == "latent"
    assert level["iterations"] <= 25


def layout(kind, count):
    points = uniform(3 * count, 3 if kind == "space" else 1 if kind == "line" else 2)
    if kind == "tracks":
        points[:, 1] = np.round(5 * points[:, 1]) / 5 + 0.02 * np.sin(9 * points[:, 0])
    return points[np.linalg.norm(points - 0.5, axis=1) > 0.28][:count]


@pytest.mark.parametrize(
    ("kind", "kernel", "ridge"),
    [
        ("hole", Matern(0.5, 0.5), 0.0),
        ("hole", Matern(1.5, 0.3), 1e-4),
        ("hole", Matern(2.5, 0.4), 1.0),
        ("tracks", TWO_SCALES, 0.05),
        ("tracks", Matern(1.5, 0.3), 0.3),
        ("line", Matern(1.5, 0.3), 0.1),
        ("space", Matern(1.5, 0.5), 0.3),
    ],
    ids=str,
)
def test_deviations_without_a_factor_are_right_in_gaps_and_under_noise(
    monkeypatch, kind, kernel, ridge
):
    for name in "_MOST_DENSE", "_ALWAYS_DENSE":
        monkeypatch.setattr(f"hpcms.methods.kernel.uncertainty.{name}", 0)
    points = layout(kind, 1300)
    x = 1.3 * uniform(300, points.shape[1], seed=1) - 0.15
    covariate, at_x = noise(1300), noise(300, 1)
    model = KernelInterpolator(kernel, sill=1.0, nugget=ridge)
    model.fit(uneven(points), uneven(points[:, 0] ** 2), covariates=uneven(covariate))
    regressors = regressors_of("linear", points, covariate)
    dense = DenseProcess(kernel, 1, np.full(1300, ridge), points, regressors, covariate)
    found = gathered(model.standard_deviation(uneven(x), covariates=uneven(at_x)))
    ratios = found / dense.deviation(x, regressors_of("linear", x, at_x))
    assert abs(np.median(ratios) - 1) < 0.05
    assert np.abs(ratios - 1).max() < 0.15


@pytest.mark.parametrize("neighbours", [None, 60])
def test_ridge_regression_has_the_deviation_of_universal_kriging(neighbours):
    points, x, kernel = uniform(300), 2 * uniform(40, seed=1) - 0.5, Matern(0.5, 0.1)
    model = KernelInterpolator(kernel, smoothing=0.1).fit(uneven(points), uneven(franke(points)))
    (sill,), regressors = model.report_["covariance"]["sill"], regressors_of("linear", points)
    dense = DenseProcess(kernel, sill, np.full(300, 0.1 * sill), points, regressors, points[:, 0])
    found = gathered(model.standard_deviation(uneven(x), neighbours))
    expected = dense.deviation(x, regressors_of("linear", x))
    assert_allclose(found, expected, rtol=0.02 if neighbours else 1e-7)


def test_the_sampled_likelihood_is_near_the_dense_one(monkeypatch):
    monkeypatch.setattr("hpcms.methods.kernel.findings.DENSE_POINTS", 0)
    points, kernel, weights = uniform(900), Matern(1.5, 0.1), np.exp(noise(900, 1))
    values = field(kernel, points, 0) + 0.1 * noise(900) / weights**0.5
    model = KernelInterpolator(kernel, sill=1.0, nugget=0.01)
    model.fit(uneven(points), uneven(values), weights=uneven(weights))
    dense = DenseProcess(kernel, 1, 0.01 / weights, points, regressors_of("linear", points), values)
    (found,) = model.report_["covariance"]["log_likelihood"]
    assert found == pytest.approx(dense.log_likelihood, abs=0.02 * 900)


@pytest.mark.parametrize(
    ("kernel", "deviation"), [(Matern(0.5, 0.15), 0.3), (Matern(1.5, 0.08), 0.1)], ids=str
)
def test_simulated_fields_give_their_parameters_and_honest_intervals(kernel, deviation):
    inside = []
    for seed in range(2):
        points = uniform(1900, seed=seed)
        function = 5 * field(kernel, points, seed) + 3 * points[:, 0]
        values = function + 5 * deviation * noise(1900, seed)
        model = automatic().fit(uneven(points[:1200]), uneven(values[:1200]))
        covariance = model.report_["covariance"]
        (structure,), (sill,), (nugget,) = (covariance[k] for k in ("structures", "sill", "nugget"))
        assert structure["smoothness"] == kernel.nu
        assert "rescale" not in model.report_
        # Of the sill and the range, the data identify this one combination.
        microergodic = sill / 25 * (kernel.length_scale / structure["range"]) ** (2 * kernel.nu)
        assert microergodic == pytest.approx(1, rel=0.25)
        assert nugget == pytest.approx(25 * deviation**2, rel=0.3)
        x = points[1200:]
        for truth, is_noisy in (function, False), (values, True):
            spread = model.standard_deviation(x, noise=is_noisy)
            inside.append(np.abs(model.predict(x) - truth[1200:]) < 1.96 * spread)
    assert_allclose(np.reshape(inside, (2, 2, -1)).mean(axis=(0, 2)), 0.95, atol=0.02)


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::hpcms.FitWarning")
@pytest.mark.parametrize("count", [25, 80])
def test_small_surveys_cover_new_measurements(count):
    inside = []
    for seed in range(24):
        points, kernel = uniform(count + 150, seed=seed), Matern(0.5 + seed % 2, 0.25)
        values = field(kernel, points, seed) + 0.3 * noise(len(points), seed)
        model, x = automatic(comm=SELF).fit(points[:count], values[:count]), points[count:]
        errors = model.predict(x) - values[count:]
        inside.append(np.abs(errors) < 1.96 * model.standard_deviation(x, noise=True))
    assert np.mean(inside) == pytest.approx(0.95, abs=0.02)


def test_a_smooth_field_is_recognised_under_heavy_noise():
    points, x = uniform(20_000), uniform(2000, seed=1)
    model = automatic().fit(uneven(points), uneven(franke(points) + 0.2 * noise(20_000)))
    assert model.report_["kernel"]["nu"] >= 1.5
    assert model.report_["covariance"]["nugget"][0] == pytest.approx(0.04, rel=0.08)
    errors = model.predict(x) - franke(x)
    assert rms(errors) == pytest.approx(rms(model.standard_deviation(x)), rel=0.25)


@pytest.mark.parametrize("degrees", [25, 110])
def test_an_anisotropy_is_found_and_can_be_given_back(degrees):
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    points = uniform(600, seed=degrees)
    stretched = np.c_[points @ along / 2, points @ [-along[1], along[0]] * 2]
    values = field(Matern(1.5, 0.2), stretched, degrees) + 0.05 * noise(600)
    model = automatic().fit(uneven(points), uneven(values))
    report, axes = model.report_, model.report_["rescale"]
    assert axes["lengths"][0] / axes["lengths"][1] == pytest.approx(4, rel=0.25)
    assert abs(axes["directions"][0] @ along) > np.cos(np.radians(5))
    alone = automatic(comm=SELF).fit(points, values).report_
    assert [alone[key] for key in ("kernel", "smoothing")] == [
        report["kernel"],
        report["smoothing"],
    ]

    (structure,), x = report["covariance"]["structures"], uniform(50, seed=1)
    kernel = Matern(structure["smoothness"], structure["range"])
    given = {key: report["covariance"][key][0] for key in ("sill", "nugget")}
    again = KernelInterpolator(kernel, rescale=axes, **given).fit(mine(points), mine(values))
    assert_allclose(again.predict(x), model.predict(x), atol=1e-6)

    from hpcms.methods.inspection import is_near_data

    is_near = cdist(x, points).min(axis=1) < 0.02
    assert (gathered(is_near_data(model, mine(x), 0.02))[:, 0] == is_near).all()


def test_a_second_scale_is_found():
    points, kernel = uniform(1300), NestedMatern(Matern(1.5, 0.025), Matern(1.5, 0.3), 0.15)
    values = field(kernel, points, 1) + 0.03 * noise(1300)
    short, long = automatic().fit(mine(points), mine(values)).report_["covariance"]["structures"]
    assert short["range"] == pytest.approx(0.025, rel=0.4)
    assert long["range"] > 6 * short["range"]


@pytest.mark.parametrize(
    "given",
    [{"sill": 3.0}, {"nugget": 0.05}, {"sill": 3.0, "nugget": 0.05}, {"length_scale": 0.17}],
    ids=str,
)
def test_any_parameter_can_be_fixed(given):
    points = uniform(400)
    values = 2 * field(Matern(1.5, 0.15), points, 2) + 0.2 * noise(400)
    covariance = automatic(**given).fit(uneven(points), uneven(values)).report_["covariance"]
    (structure,) = covariance["structures"]
    found = {key: covariance[key][0] for key in ("sill", "nugget")}
    found["length_scale"] = structure["range"]
    assert {key: found[key] for key in given} == pytest.approx(given)
    assert found == pytest.approx({"sill": 4, "nugget": 0.04, "length_scale": 0.15}, rel=0.6)


@pytest.mark.parametrize("seed", range(2))
def test_precise_rows_are_trusted_whatever_the_unit_of_the_weights(seed):
    points, x = uniform(700, seed=seed), uniform(500, seed=9)
    sigma = np.where(np.arange(700) < 200, 0.005, 0.3)
    values = franke(points) + sigma * noise(700, seed)
    model, scaled = (
        automatic().fit(uneven(points), uneven(values), weights=uneven(factor / sigma**2))
        for factor in (1, 1e-20)
    )
    assert rms(model.predict(x) - franke(x)) < 0.015
    assert model.report_["covariance"]["nugget"][0] == pytest.approx(1, rel=0.2)
    assert_allclose(scaled.predict(x), model.predict(x), atol=1e-3)


@REPEATS
@pytest.mark.parametrize("is_copied", [False, True])
def test_the_scatter_of_repeats_informs_the_nugget_and_copies_do_not(is_copied):
    sites = uniform(150 if is_copied else 20)
    points, errors = sites.repeat(30, axis=0), 0.2 * noise(30 * len(sites))
    values = franke(points) + (errors[::30].repeat(30) if is_copied else errors)
    model = automatic().fit(uneven(points), uneven(values))
    (nugget,) = model.report_["covariance"]["nugget"]
    assert nugget / (30 if is_copied else 1) == pytest.approx(0.04, rel=0.35)


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_a_handful_of_points_says_what_is_unknown(count):
    points, x = uniform(count), uniform(20, seed=1)
    with pytest.warns(FitWarning, match="too few to estimate|no sill, range or nugget"):
        model = automatic().fit(uneven(points), uneven(noise(count)))
    deviations = model.standard_deviation(x, noise=True)
    assert np.isfinite(deviations).all()
    assert count == 1 or deviations.min() > 0.5 * noise(count).std()


@pytest.mark.filterwarnings("ignore:.*repeat an earlier site")
@pytest.mark.parametrize(("seed", "decimals"), [(0, 2), (1, 4), (2, 7)])
def test_rounded_copies_are_not_taken_for_precise_measurements(seed, decimals):
    points = uniform(500, seed=seed)
    values = franke(points) + 0.3 * noise(500, seed)
    points, values = np.r_[points, points[:40]], np.r_[values, values[:40].round(decimals)]
    model = automatic().fit(uneven(points), uneven(values))
    assert 0.07 < model.report_["covariance"]["nugget"][0] < 0.13


@pytest.mark.filterwarnings("ignore:.*repeat an earlier site")
@pytest.mark.parametrize("seed", range(3))
def test_jittered_stations_and_rounded_readings_give_the_nugget(seed):
    points = uniform(40, seed=seed).repeat(15, axis=0)
    values = franke(points) + 0.05 * noise(600, seed)
    model = automatic().fit(uneven(points + 1e-5 * uniform(600, seed=9)), uneven(values))
    assert_allclose(model.report_["covariance"]["nugget"], 0.05**2, rtol=0.2)

    points = uniform(300, seed=seed).repeat(2, axis=0)
    values = (franke(points) + 0.05 * noise(600, seed)).round(1)
    model = automatic().fit(uneven(points), uneven(values))
    assert_allclose(model.report_["covariance"]["nugget"], 0.05**2 + 0.1**2 / 12, rtol=0.2)


def test_a_sill_in_the_wrong_unit_is_refused():
    points = uniform(200)
    with pytest.raises(ValueError, match="in the square of their unit"):
        automatic(sill=1e-7).fit(uneven(points), uneven(franke(points) + 0.1 * noise(200)))


def test_constant_data_and_pure_noise_say_what_is_unknown():
    points, x = uniform(500), uniform(200, seed=1)
    with pytest.warns(FitWarning, match="no sill, range or nugget"):
        model = automatic().fit(mine(points), np.full(len(mine(points)), 7.0))
    assert_allclose(
        np.c_[model.predict(x), model.standard_deviation(x, noise=True)], [[7, 0]] * 200
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = automatic().fit(mine(points), mine(3 * noise(500)))
    assert any("no significant spatial correlation" in str(each.message) for each in caught)
    assert model.report_["covariance"]["undetermined"] == ["spatial correlation"]
    assert rms(model.predict(points)) < 0.6
    assert_allclose(model.standard_deviation(x, noise=True), 3, rtol=0.1)


def test_covariates_are_matched_by_name_and_explain_the_field():
    points, x = uniform(300), uniform(200, seed=1)
    heights, at_x = (1000 * uniform(len(p), seed=len(p)) for p in (points, x))
    values = franke(points) - 0.0065 * heights[:, 0] + 0.02 * noise(300)
    heights[7] = np.nan
    named = LabelledArray(mine(heights), ["height", "idle"])
    model = automatic().fit(mine(points), mine(values), covariates=named)
    height, idle = model.report_["covariates"]
    assert (height["name"], model.report_["points"]) == ("height", 299)
    assert abs(height["coefficient"][0] + 0.0065) < 3 * height["standard_error"][0] < 3e-5
    assert abs(idle["coefficient"][0]) < 3 * idle["standard_error"][0]
    at_x[3, 0] = np.nan
    swapped = LabelledArray(at_x[:, ::-1], ["idle", "height"])
    errors = model.predict(x, covariates=swapped) - franke(x) + 0.0065 * at_x[:, 0]
    assert rms(np.delete(errors, 3)) < 0.02
    assert np.isnan([errors[3], model.standard_deviation(x, covariates=swapped)[3]]).all()
    for query in model.predict, model.standard_deviation, lambda _: model.grid(5):
        with pytest.raises(ValueError, match=r"has covariates \(height, idle\)"):
            query(x)
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        model.predict(x, covariates=at_x[:, 0])


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (lambda p, z: 3 * z[:, 0] - 2, "'c' is collinear with 'a': leave it out$"),
        (lambda p, z: z.sum(axis=1), "'c' is collinear with 'a', 'b'"),
        (lambda p, z: p[:, 1], "with the coordinates: leave it out, or use trend='constant'"),
        (lambda p, z: np.full(len(p), 0.1), "'c' is constant"),
    ],
)
def test_collinear_covariates_are_named(third, message):
    points, covariates = uniform(50), uniform(50, seed=1)
    table = LabelledArray(uneven(np.c_[covariates, third(points, covariates)]), ["a", "b", "c"])
    with pytest.raises(ValueError, match=message):
        automatic().fit(uneven(points), uneven(franke(points)), covariates=table)


def test_bad_settings_and_queries_are_refused():
    for settings in {"sill": 0}, {"nugget": -1}, {"nugget": 1, "smoothing": 0.1}:
        with pytest.raises(ValueError, match=r"sill|nugget"):
            KernelInterpolator("auto", **settings)
    with pytest.raises(ValueError, match="right angles"):
        automatic(rescale={"lengths": [2, 1], "directions": [[1, 0], [1, 1]]})
    points = mine(uniform(30))
    with pytest.warns(DataWarning, match="matter only at repeated sites"):
        model = KernelInterpolator(Matern(0.5)).fit(points, franke(points), weights=points[:, 0])
    with pytest.raises(ValueError, match="go with noise=True"):
        model.standard_deviation(points, weights=2.0)
    with pytest.raises(ValueError, match="must be positive, but row 0"):
        model.standard_deviation(points, noise=True, weights=0.0)
    with pytest.raises(ValueError, match="without covariates"):
        model.predict(points, covariates=points)


@REPEATS
def test_a_checkpoint_keeps_the_trend_and_knows_the_covariates(folder):
    points, values, weights, covariates = map(mine, survey())
    extras = {"weights": weights, "checkpoint": folder / "kept"}
    first, again = (automatic().fit(points, values, covariates=covariates, **extras) for _ in "12")
    assert again.report_["resumed_levels"] == 1
    for query in "predict", "standard_deviation":
        found = (getattr(model, query)(points, covariates=covariates) for model in (first, again))
        assert_allclose(*found, rtol=1e-9)
    with pytest.raises(ValueError, match="differs in its data"):
        automatic().fit(points, values, covariates=2 * covariates, **extras)


@pytest.mark.costly
def test_the_modis_benchmark():
    seen, unseen = (
        mine(np.loadtxt(real_data(f"modis-temperature-{part}.csv.xz"), delimiter=",", skiprows=1))
        for part in ("train", "test")
    )
    model, x = automatic().fit(seen[:, :2], seen[:, 2]), unseen[:, :2]
    errors = gathered(model.predict(x) - unseen[:, 2])
    inside = np.abs(errors) < 1.96 * gathered(model.standard_deviation(x, noise=True))
    assert rms(errors) < 1.6
    assert inside.mean() == pytest.approx(0.95, abs=0.02)
