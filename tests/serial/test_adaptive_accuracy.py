"""The adaptive grid's errors, estimates and moments, over seeded families of functions."""

import runpy
import warnings
import zlib
from functools import partial

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import hpcms
from hpcms.methods.adaptive_grid.bases import FAMILIES, basis_of
from hpcms.methods.adaptive_grid.domain import Domain
from hpcms.methods.adaptive_grid.hierarchy import Hierarchy
from hpcms.methods.adaptive_grid.index_set import GrowingSet
from hpcms.methods.adaptive_grid.measures import uniform

SIMULATORS = runpy.run_path(str(ROOT / "benchmarks" / "simulators.py"))
simulator, random_points = SIMULATORS["simulator"], SIMULATORS["random_points"]

# The least error of Tasmanian 8.3's variants after 300 runs, from benchmarks/surrogates.py.
TASMANIAN = {
    "borehole": 5.1e-4, "piston": 1.1e-2, "wing": 4.2e-4, "oscillatory": 3.2e-2,
    "product_peak": 2.1e-2, "gaussian": 1.7e-2, "decay50": 3.4e-3,
    "ridge-0": 1.7e-2, "ridge-1": 3.6e-4, "ridge-2": 3.9e-2,
    "radial-0": 5.6e-3, "radial-1": 7.6e-4, "radial-2": 1.3e-2,
    "diffusion-0": 5.3e-6, "diffusion-1": 1.1e-4, "diffusion-2": 2.0e-4,
}  # fmt: skip
TASMANIAN_ON_ROUGH = {
    "continuous": 4.6e-3,
    "oblique_kink": 3.2e-2,
    "robot_arm": 0.34,
    "crease-1": 2.2e-2,
}


def quietly_fitted(f, inputs, **limits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return hpcms.AdaptiveSparseGrid(inputs, **limits).fit(f)


def error_of(model, f, bounds):
    x = random_points(bounds)
    return np.linalg.norm(model.predict(x) - f(x)) / np.linalg.norm(f(x))


def honest_error(name, budget):
    f, bounds = simulator(name)
    model = quietly_fitted(f, bounds, budget=budget)
    error = error_of(model, f, bounds)
    assert 0.1 < error / model.report_["estimated_error"] < 5
    return error


def test_smooth_functions_beat_tasmanian_with_an_honest_estimate():
    gains = [best / honest_error(name, 300) for name, best in TASMANIAN.items()]
    assert min(gains) > 0.7
    assert stats.gmean(gains) > 4


@pytest.mark.parametrize("name", TASMANIAN_ON_ROUGH)
def test_rough_functions_have_at_most_twice_its_error_after_3000_runs(name):
    assert honest_error(name, 3000) < 2 * TASMANIAN_ON_ROUGH[name]


@pytest.mark.parametrize(
    "name",
    ["sobol_g", *(f"{family}-{seed}" for family in SIMULATORS["FAMILIES"] for seed in (3, 4, 5))],
)
def test_the_estimate_is_honest_on_further_draws(name):
    honest_error(name, 400)


@pytest.mark.parametrize("name", ["borehole", "oscillatory", "radial-1", "diffusion-2"])
def test_two_per_cent_of_failures_cost_little(name):
    f, bounds = simulator(name)
    clean = error_of(quietly_fitted(f, bounds, budget=500), f, bounds)
    for seed in range(2):
        model = quietly_fitted(
            lambda x, seed=seed: f(x) * (np.nan if zlib.crc32(x, seed) % 50 == 0 else 1),
            bounds,
            budget=500,
        )
        assert model.report_["failed"] > 2
        assert error_of(model, f, bounds) < 3 * clean


@pytest.mark.parametrize("failing", [0, 1, 5])
def test_a_failure_in_the_first_grid_is_recovered(failing):
    f, bounds = simulator("diffusion-0")
    calls = iter(range(10**6))
    model = quietly_fitted(
        lambda x: f(x) * (np.nan if next(calls) == failing else 1), bounds, budget=300
    )
    assert error_of(model, f, bounds) < 3 * error_of(
        quietly_fitted(f, bounds, budget=300), f, bounds
    )


def test_where_a_region_fails_the_rest_is_right():
    f, bounds = simulator("diffusion-0")
    model = hpcms.AdaptiveSparseGrid(bounds, budget=600)
    with pytest.warns(hpcms.DataWarning, match="its moments are guesses"):
        model.fit(lambda x: np.where(x[:, 0] + x[:, 1] < 0.8, f(x), np.nan))
    x = random_points(bounds)
    x = x[x[:, 0] + x[:, 1] < 0.7]
    assert np.linalg.norm(model.predict(x) - f(x)) < 1e-4 * np.linalg.norm(f(x))


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_noise_is_reported_and_not_amplified(noise):
    def f(x):
        return np.exp(x @ [1, 0.5, 0.2, 0.1])

    random, bounds = np.random.default_rng(0), [(0, 1)] * 4
    model = hpcms.AdaptiveSparseGrid(bounds, budget=2000)
    with pytest.warns(hpcms.FitWarning, match="does not converge"):
        model.fit(lambda x: f(x) * (1 + noise * random.normal()))
    assert error_of(model, f, bounds) < 2 * noise
    assert noise / 2 < model.report_["estimated_error"] < 3 * noise


@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_only_interact_are_found_among_hundreds(seed):
    first, second, third = np.random.default_rng(seed).choice(300, 3, replace=False)

    def f(x):
        return np.sin(2 * x[:, first] * x[:, second]) + x[:, third]

    model = hpcms.AdaptiveSparseGrid([(-1, 1)] * 300, budget=1200).fit(f)
    assert error_of(model, f, [(-1, 1)] * 300) < 1e-5
    assert set(np.flatnonzero(model.sobol_indices().total_order > 1e-9)) == {first, second, third}


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8])
def test_a_tolerance_is_met_without_waste(tolerance):
    f, bounds = simulator("radial-1")
    model = hpcms.AdaptiveSparseGrid(bounds, tolerance=tolerance).fit(f)
    assert model.report_["estimated_error"] <= tolerance
    assert tolerance / 100 < error_of(model, f, bounds) < 3 * tolerance


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_tolerance_out_of_reach_ends_with_a_warning(noise):
    random, model = (
        np.random.default_rng(0),
        hpcms.AdaptiveSparseGrid([(0, 1)] * 3, tolerance=1e-30),
    )
    with pytest.warns(hpcms.FitWarning, match="does not converge|above the tolerance"):
        model.fit(lambda x: np.cos(x.sum(axis=1)) + noise * random.normal())
    assert model.report_["runs"] < 5000


def smooth(x):
    return np.exp(x[:, 0] * x[:, 1]) + np.sin(2 * x[:, 2])


LOCAL_FEATURES = {
    "hinge": lambda x, place: x[:, 2] + 10 * np.maximum(0, x[:, 0] + x[:, 1] - 1.5 - place / 8),
    "spike": lambda x, place: smooth(x) + 3000 * np.maximum(0, x[:, 0] - 0.95 - place / 50),
    "jump": lambda x, place: (x[:, 0] > 0.2 + 0.6 * place) + x[:, 1],
}


@pytest.mark.parametrize("limits", [{"budget": 600}, {"budget": 600, "tolerance": 1e-3}])
@pytest.mark.parametrize("name", LOCAL_FEATURES)
def test_a_feature_that_the_checks_may_miss_is_in_the_estimate(name, limits):
    x = random_points([(0, 1)] * 3, 30_000)
    for place in np.random.default_rng(0).random(3):
        f = partial(LOCAL_FEATURES[name], place=place)
        model = quietly_fitted(f, [(0, 1)] * 3, **limits)
        error = np.linalg.norm(model.predict(x) - f(x)) / np.linalg.norm(f(x))
        assert 0.1 < error / model.report_["estimated_error"] < 5


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_in_normal_inputs_keeps_its_variance(seed):
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, 2)
    model = quietly_fitted(lambda x: np.abs(x @ weights), [stats.norm()] * 2, budget=500)
    assert np.isclose(model.variance(), weights @ weights * (1 - 2 / np.pi), rtol=0.3)


def test_an_output_that_is_round_off_does_not_steer():
    def f(x):
        return np.column_stack([smooth(x), (x[:, 0] + 0.3 * x[:, 1]) - x[:, 0] - 0.3 * x[:, 1]])

    with pytest.warns(hpcms.DataWarning, match="value_2 looks like round-off"):
        model = hpcms.AdaptiveSparseGrid([(0, 1)] * 3, budget=200).fit(f)
    x = random_points([(0, 1)] * 3)
    assert np.allclose(model.predict(x)[:, 0], smooth(x), atol=1e-7)


def test_a_tolerance_that_an_offset_has_met_is_doubted():
    with pytest.warns(hpcms.FitWarning, match="large beside their spread"):
        hpcms.AdaptiveSparseGrid([(0, 1)] * 3, tolerance=1e-3).fit(
            lambda x: 1e5 + np.cos(5 * smooth(x))
        )


@pytest.mark.parametrize(
    "law", [stats.lognorm(1), stats.cauchy(), stats.beta(2, 0.2), stats.expon()]
)
def test_all_nodes_of_a_distribution_differ(law):
    (nodes,) = Domain([law]).nodes([512])
    assert len(np.unique(nodes)) == 512


def test_ishigami_has_its_closed_forms():
    f, bounds = simulator("ishigami")
    model = hpcms.AdaptiveSparseGrid(bounds, budget=500).fit(f)
    first, second, mixed = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    variance, indices = first + second + mixed, model.sobol_indices()
    assert np.allclose([model.mean(), model.variance()], [3.5, variance], rtol=1e-9)
    assert np.allclose(indices.first_order * variance, [first, second, 0], atol=1e-8)
    assert np.allclose(indices.total_order * variance, [first + mixed, second, mixed], atol=1e-8)


LAWS = [
    stats.uniform(-3, 5), stats.norm(2, 0.5), stats.norm(-1e4, 30), stats.lognorm(0.4, scale=3),
    stats.gamma(3, loc=1), stats.beta(2, 5), stats.beta(0.5, 0.5), stats.triang(0.3, 1, 2),
    stats.truncnorm(-2, 3), stats.loguniform(1e-3, 1), stats.weibull_min(2.5), stats.gumbel_r(5, 1),
    stats.expon(),
]  # fmt: skip


@pytest.mark.parametrize("start", range(0, len(LAWS), 2))
def test_a_product_has_the_moments_that_scipy_integrates(start):
    laws = (LAWS * 2)[start : start + 3]
    centres, widths = np.array([[law.mean(), law.std()] for law in laws]).T

    def factors(x, axis=slice(None)):
        z = (x - centres[axis]) / widths[axis]
        return 2 + 0.5 * z + 0.3 * np.cos(0.4 * z)

    def expected(axis, power):
        ends = laws[axis].ppf([1e-15, 1 - 1e-15])
        return laws[axis].expect(
            lambda x: factors(x, axis) ** power, lb=ends[0], ub=ends[1], points=[centres[axis]]
        )

    means, squares = (np.array([expected(axis, power) for axis in range(3)]) for power in (1, 2))
    model = hpcms.AdaptiveSparseGrid(laws, budget=600).fit(lambda x: factors(x).prod(axis=1))
    variance, ratios = squares.prod() - means.prod() ** 2, squares / means**2
    assert np.allclose([model.mean(), model.variance()], [means.prod(), variance], rtol=1e-5)
    first, total = model.sobol_indices()
    assert np.allclose(first, means.prod() ** 2 * (ratios - 1) / variance, atol=1e-5)
    assert np.allclose(total, squares.prod() * (1 - 1 / ratios) / variance, atol=1e-5)


def test_the_least_squares_fit_has_its_own_moments():
    model = quietly_fitted(
        lambda x: 1.0 * (x.sum(axis=1) > 0.3), [stats.norm(), (-1, 1), (-1, 1)], budget=1500
    )
    assert model.report_["fitted_by"] == "least squares"
    x = np.random.default_rng(0).uniform(-1, 1, (400_000, 3))
    x[:, 0] = stats.norm.ppf((x[:, 0] + 1) / 2)
    values = model.predict(x)
    assert np.allclose([model.mean(), model.variance()], [values.mean(), values.var()], rtol=0.02)


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_outputs_in_any_units_are_each_resolved(unit):
    def f(x):
        return np.column_stack(
            [np.exp(x[:, 0] * x[:, 1]), unit * np.sin(3 * x[:, 2]), 0 * x[:, 0] + 7]
        )

    model = hpcms.AdaptiveSparseGrid([(0, 1)] * 3, budget=200).fit(f)
    x = random_points([(0, 1)] * 3, 50)
    assert np.allclose(model.predict(x) / [1, unit, 1], f(x) / [1, unit, 1], atol=1e-9)
    assert np.isnan(model.sobol_indices().total_order[2]).all()


def test_one_input_ends_with_its_nodes():
    model = hpcms.AdaptiveSparseGrid([(0, 2)], budget=5000).fit(lambda x: np.sin(60 * x[:, 0]))
    # All 512 nodes are run. Which of the resolved stages is the best depends on rounding.
    assert 512 <= model.report_["runs"] - model.report_["checks"] < model.report_["runs"] < 5000
    assert model.report_["degrees"][0] <= 511
    assert error_of(model, lambda x: np.sin(60 * x[:, 0]), [(0, 2)]) < 1e-11


def random_hierarchy(seed, size=60):
    """Return a random lower set with random bases, and its dense collocation matrix."""
    random, grid = np.random.default_rng(seed), GrowingSet(3)
    while len(grid) < size:
        grid.compiled.add(random.integers(len(grid)), random.integers(3))
    indices, levels = grid.first(size), np.zeros((size, 3), int)
    levels[indices.members, indices.axes] = indices.levels
    bases = [basis_of(FAMILIES[k], uniform(), 16) for k in random.integers(15, size=3)]
    factors = [basis.at_nodes[np.ix_(own, own)] for basis, own in zip(bases, levels.T, strict=True)]
    return Hierarchy(indices, bases), np.prod(factors, axis=0), random


@pytest.mark.parametrize("seed", range(5))
def test_surpluses_and_missing_values_match_dense_solves(seed):
    hierarchy, matrix, random = random_hierarchy(seed)
    values, sizes = random.normal(size=(60, 2)), random.uniform(0.1, 1, (2, 60))
    assert np.allclose(hierarchy.surpluses(values), np.linalg.solve(matrix, values))
    is_known = random.random(60) > 0.2
    prior = (sizes[0] / hierarchy.norms) ** 2 * matrix[is_known]
    expected = prior.T @ np.linalg.solve(matrix[is_known] @ prior.T, values[is_known])
    assert np.allclose(
        hierarchy.likeliest_coefficients(values, is_known, sizes), expected, atol=1e-7
    )
