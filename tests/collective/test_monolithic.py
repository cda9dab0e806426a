"""The monolithic solver, against the sequential one and against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist, pdist
from support import (
    WORLD,
    cloud,
    dense_multiscale,
    franke,
    gathered,
    mine,
    square_grid,
    uniform,
    wave,
)

import hpcms
from hpcms import Matern, MultiscaleInterpolator, Wendland
from hpcms.parallel.teams import teams_for

X = uniform(200, seed=1)
GRIDS = [(square_grid(n), franke(square_grid(n)), 4 * 2.0**-n / np.sqrt(2)) for n in range(1, 6)]


def shared(levels, share=mine):
    return [(share(points), share(values), scale) for points, values, scale in levels]


def monolithic(kernel=None, **settings):
    return MultiscaleInterpolator(kernel, solver="monolithic", **settings)


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_levels_that_are_not_nested_equal_dense_solves(smoothing, share):
    sets = [uniform(count, seed=count) for count in (9, 40, 150, 160)]
    levels = [(x, np.c_[franke(x), wave(x)], 3 / np.sqrt(len(x))) for x in sets]
    model = monolithic(trend=None, smoothing=smoothing, tolerance=1e-12)
    found = gathered(model.fit_levels(shared(levels, share)).predict(mine(X)))
    assert_allclose(found, dense_multiscale(Wendland(1), levels, X, smoothing), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("2d", {"operator": "sparse"}),
        ("pairs", {"kernel": Wendland(0)}),
        ("tracks", {"kernel": Wendland(1), "smoothing": 1e-3}),
        ("3d", {"kernel": Wendland(0), "operator": "matrix-free"}),
        ("1d", {"kernel": Matern(1.5), "preconditioner": "newton"}),
        ("grid", {"operator": "samplet"}),
    ],
)
def test_automatic_levels_agree_with_the_sequential_solver(kind, settings):
    points = cloud(kind, 400)[:400]
    x = points[:50] + 0.01
    first, second = (
        MultiscaleInterpolator(solver=solver, tolerance=1e-10, **settings)
        .fit(mine(points), wave(mine(points)))
        .predict(x)
        for solver in ("sequential", "monolithic")
    )
    assert_allclose(second, first, rtol=0, atol=1e-7)


@pytest.mark.parametrize("is_loose", [False, True])
def test_the_sweeps_are_those_of_jacobis_method(monkeypatch, is_loose):
    """The end result would not show a wrong one, since each level starts anew once it settles."""
    from hpcms.methods.multiscale import monolithic as module

    def recorded(*given):
        rhs = swept(*given)
        sweeps.append({number: rows.copy() for number, rows in rhs.items()})
        return rhs

    sweeps, swept = [], module._swept
    monkeypatch.setattr(module, "_swept", recorded)
    if not is_loose:
        monkeypatch.setattr(module, "_LOOSE_REDUCTION", 0.0)
    model = monolithic(trend=None, tolerance=1e-12).fit_levels(shared(GRIDS))
    matrix, _, _ = dense_factors(GRIDS[:4], np.inf)
    values = np.concatenate([values for _, values, _ in GRIDS[:4]]) / model._fitted.function.units
    expected = np.zeros_like(values)
    assert [list(found) for found in sweeps] == [[1, 2, 3, 4], [2, 3, 4], [3, 4], [4], []]
    for settling, found in enumerate(sweeps, start=1):
        expected += values - matrix @ expected
        for number, rows in found.items():
            dense = np.split(expected, [9, 34, 115])[number - 1]
            allowed = 0.05 if is_loose and number > settling else 1e-9
            assert_allclose(np.sort(gathered(rows[:, 0])), np.sort(dense), atol=allowed)


def test_levels_that_have_not_settled_take_few_iterations():
    """With a tolerance in PETSc's options, every sweep solves to it."""
    loose, exact = (
        monolithic(trend=None, petsc_options=options).fit_levels(shared(GRIDS)).report_["levels"][3]
        for options in (None, {"ksp_rtol": 1e-8})
    )
    assert 3 <= loose["iterations_in_all_sweeps"] - loose["iterations"] <= 3 * 8
    assert exact["iterations_in_all_sweeps"] - exact["iterations"] >= 3 * 30


def dense_factors(levels, threshold):
    """T′ with true Lagrange functions, cut off; D; and the entries of M(T)."""
    phi, sets = Wendland(1), [points for points, _, _ in levels]
    own = [phi(cdist(points, points) / scale) for points, _, scale in levels]
    lower = [[np.zeros((len(rows), len(columns))) for columns in sets] for rows in sets]
    entries = 0
    for k, (centres, _, scale) in enumerate(levels):
        for row in range(k + 1, len(sets)):
            distances = cdist(sets[row], centres)
            is_kept = distances < threshold * pdist(centres).min() / 2 - 1e-12
            lower[row][k] = phi(distances / scale) @ np.linalg.inv(own[k]) * is_kept
            entries += is_kept.sum()
    return np.block(lower) + np.eye(sum(map(len, sets))), block_diag(*own), entries


def dense_thresholded(levels, threshold):
    phi, (matrix, diagonal, entries) = Wendland(1), dense_factors(levels, threshold)
    values = np.concatenate([values for _, values, _ in levels])
    coefficients = np.linalg.solve(matrix @ diagonal, values)
    return np.hstack([phi(cdist(X, p) / scale) for p, _, scale in levels]) @ coefficients, entries


@pytest.mark.parametrize("threshold", [4, 10])
def test_the_thresholded_system_is_that_of_true_lagrange_functions(threshold, share):
    expected, entries = dense_thresholded(GRIDS, threshold)
    with pytest.warns(hpcms.FitWarning, match="raise the threshold"):
        model = monolithic(trend=None, threshold=threshold).fit_levels(shared(GRIDS, share))
    of_the_cut = np.abs(expected - dense_multiscale(Wendland(1), GRIDS, X)).max()
    assert np.abs(model.predict(X) - expected).max() < 0.05 * of_the_cut
    assert model.report_["thresholded_entries"] == entries


def test_a_threshold_that_cuts_nothing_is_exact():
    points = uniform(150)
    fits = (
        model.fit(mine(points), wave(mine(points))).predict(X)
        for model in (monolithic(Wendland(0), threshold=1e4), MultiscaleInterpolator(Wendland(0)))
    )
    assert_allclose(*fits, rtol=0, atol=1e-6)


def test_levels_are_solved_by_teams_and_keep_their_options(capfd):
    options = {"ksp_rtol": 1e-6}
    model = monolithic(trend=None, threshold=30, petsc_options=options).fit_levels(shared(GRIDS))
    assert [level["iterations"] for level in model.report_["levels"]] == pytest.approx(
        [6, 16, 30, 34, 36], abs=1
    )
    assert [level["ranks"] for level in model.report_["levels"]] == [1] * 4 + [
        max(1, WORLD.size - 1)
    ]


def test_one_teams_failure_reaches_all_ranks():
    with pytest.raises(hpcms.ConvergenceError, match=r"level \d .* DIVERGED"):
        monolithic(petsc_options={"ksp_max_it": 25}).fit_levels(shared(GRIDS))
    with pytest.raises(ValueError, match="PETSc refused"):
        monolithic(petsc_options={"ksp_type": "nonsense"}).fit_levels(shared(GRIDS))


def test_teams_follow_the_sizes():
    sizes = [4**level for level in range(8)]
    assert list(map(len, teams_for(sizes, 64))) == [1] * 5 + [3, 12, 48]
    random = np.random.default_rng(0)
    for ranks in random.integers(1, 40, 100):
        sizes = random.integers(1, 10 ** random.integers(1, 6), random.integers(1, 12)).tolist()
        teams, loads = teams_for(sizes, ranks), np.zeros(ranks)
        for size, team in zip(sizes, teams, strict=True):
            loads[team] += size / len(team)
            assert all(team == other or not set(team) & set(other) for other in teams)
        assert loads.max() <= 2.001 * sum(sizes) / ranks


def test_a_threshold_needs_the_solver():
    with pytest.raises(ValueError, match="goes with the solver"):
        MultiscaleInterpolator(threshold=5)
    with pytest.raises(ValueError, match="only in fit_levels"):
        monolithic(threshold=5, smoothing=1).fit(X, franke(X))


def test_a_matrix_that_does_not_fit_is_not_stored(monkeypatch):
    levels = shared(GRIDS)
    expected = MultiscaleInterpolator().fit_levels(levels).predict(X)
    monkeypatch.setattr("hpcms.parallel.memory._SURELY_FITS", 0)
    monkeypatch.setattr("hpcms.parallel.memory._resident", lambda: 0)
    monkeypatch.setattr("hpcms.parallel.memory.memory_per_rank", lambda comm: 1e5 / comm.size)
    model = MultiscaleInterpolator().fit_levels(levels)
    assert [level["operator"] for level in model.report_["levels"]] == ["sparse"] * 4 + [
        "matrix-free"
    ]
    assert "preconditioner" not in model.report_["levels"][-1]
    assert_allclose(model.predict(X), expected, atol=1e-7)
    with pytest.raises(ValueError, match="'matrix-free'"):
        MultiscaleInterpolator(operator="sparse").fit_levels(levels)
