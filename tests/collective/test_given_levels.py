"""`fit_levels` against dense solves and published tables."""

import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WORLD, dense_multiscale, franke, gathered, mine, square_grid, uniform, wave

import hpcms
from hpcms.methods.solver.residual_correction import ResidualCorrection


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("kernel", "width"),
    [
        (hpcms.Wendland(0), 3),
        (hpcms.Wendland(2), 2),
        (hpcms.Matern(1.5), 0.4),
        (hpcms.Matern(0.8), 0.4),
        (hpcms.Gaussian(), 0.3),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the fit predicts no better")  # the Gaussians are too narrow
def test_levels_that_are_not_nested_match_a_dense_solve(kernel, width, dim):
    levels = []
    for count in (10, 60, 250):
        points = uniform(count, dim, seed=count)
        levels.append((points, wave(points), width * count ** (-1 / dim)))
    queries = uniform(100, dim)
    model = hpcms.MultiscaleInterpolator(kernel, trend=None, smoothing=1e-3, tolerance=1e-12)
    model.fit_levels([(mine(p), mine(v), scale) for p, v, scale in levels])
    expected = dense_multiscale(kernel, levels, queries, ridge=1e-3)
    assert_allclose(gathered(model.predict(mine(queries))), expected, atol=1e-7)


@pytest.mark.parametrize("columns", [3, 20])
def test_columns_share_the_matrices(columns, share):
    points, queries = square_grid(4), uniform(50)
    values = np.sin(points @ uniform(2, columns) * 5) * 10.0 ** np.arange(-columns, columns, 2)
    model = hpcms.MultiscaleInterpolator(trend=None, tolerance=1e-12)
    model.fit_levels([(share(points), share(values), 0.3)])
    expected = dense_multiscale(hpcms.Wendland(1), [(points, values, 0.3)], queries)
    sizes = np.abs(values).max(axis=0)
    assert_allclose(gathered(model.predict(share(queries))) / sizes, expected / sizes, atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "scale", "error", "iterations"),
    [
        # Lot and Rieger; and Avesani, Kempf, Multerer and Wendland. Both from exact solves.
        (hpcms.Wendland(1), 4 / np.sqrt(2), 4.01e-5, [6, 16, 30, 34, 36, 36]),
        (hpcms.Matern(1.5), 1.0, 3.72e-5, [7, 15, 26, 35, 40, 41]),
    ],
    ids=["Wendland", "Matern"],
)
def test_published_tables_to_level_six(kernel, scale, error, iterations):
    grids = [mine(square_grid(level)) for level in range(1, 7)]
    model = hpcms.MultiscaleInterpolator(
        kernel, trend=None, preconditioner=None, petsc_options={"ksp_rtol": 1e-6}
    )
    model.fit_levels([(g, franke(g), scale / 2**n) for n, g in enumerate(grids, start=1)])
    fine = square_grid(9)
    errors = gathered(model.predict(mine(fine))) - franke(fine)
    assert np.linalg.norm(errors) / np.linalg.norm(franke(fine)) == pytest.approx(error, rel=0.05)
    levels = model.report_["levels"]
    assert_allclose([level["iterations"] for level in levels], iterations, atol=2)
    assert_allclose([level["separation_radius"] for level in levels], 0.5 ** np.arange(2, 8))
    assert_allclose([level["fill_distance"] for level in levels[:5]], 0.5 ** np.arange(1.5, 6))


@pytest.mark.parametrize("solver", ["sequential", "monolithic"])
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_without_matrices_matches_a_dense_solve(seed, solver, share, monkeypatch):
    """With these sizes it shelves its levels and works in blocks, as it does on large ones."""
    monkeypatch.setattr("hpcms.methods.solver.memory_budget._MANY_CENTRES", 5)
    monkeypatch.setattr("hpcms.methods.solver.residual_correction._BLOCK_ROWS", 37)
    dim, ridge, is_nested = 1 + seed % 3, 0.01 * (1 + seed), seed % 2
    sets = [uniform(200, dim, seed=seed + n * (not is_nested))[:n] for n in (12, 50, 200)]
    levels = [(x, np.c_[wave(x), x][:, : 1 + seed], 3 * len(x) ** (-1 / dim)) for x in sets]
    model = hpcms.MultiscaleInterpolator(
        trend=None, operator="matrix-free", solver=solver, smoothing=ridge, tolerance=1e-12
    )
    model.fit_levels((share(x), share(values), scale) for x, values, scale in levels)
    queries = np.r_[sets[-1], uniform(50, dim, seed=99)]
    expected = dense_multiscale(hpcms.Wendland(1), levels, queries, ridge)
    assert_allclose(gathered(model.predict(mine(queries))), expected, atol=1e-8)
    misfit = np.abs(expected[:200] - levels[-1][1]).max()
    assert model.report_["max_misfit"] == pytest.approx(misfit, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"ksp_rtol": 1e-4}, {"ksp_atol": 1e-5}])
def test_cg_in_place_stops_where_petscs_does(options):
    levels = [(x := mine(square_grid(n)), franke(x), 2.8 / 2**n) for n in (3, 4)]
    own, petscs = (
        hpcms.MultiscaleInterpolator(operator="matrix-free", petsc_options=options | more)
        .fit_levels(levels)
        .report_["levels"]
        for more in ({}, {"ksp_max_it": 1000})
    )
    assert_allclose(*([level["iterations"] for level in each] for each in (own, petscs)), atol=1)


def test_cg_in_place_fails_on_all_ranks(monkeypatch):
    levels = [(x := mine(square_grid(3)), franke(x), 0.4)]
    with pytest.raises(ValueError, match="PETSc refused"):
        hpcms.MultiscaleInterpolator(
            operator="matrix-free", petsc_options={"ksp_rtol": "tight"}
        ).fit_levels(levels)
    monkeypatch.setattr("hpcms.linalg.plain_cg._MOST_STEPS", 3)
    with pytest.raises(hpcms.ConvergenceError, match=r"level 1 .* after 3 iterations"):
        hpcms.MultiscaleInterpolator(operator="matrix-free").fit_levels(levels)


@pytest.mark.parametrize("solver", ["sequential", "monolithic"])
def test_no_other_data_are_held_when_the_last_level_is_solved(solver, monkeypatch):
    def level(number):
        points = mine(square_grid(number)).copy()
        arrays.extend(map(weakref.ref, (points, values := franke(points))))
        return points, values, 2.8 / 2**number

    def accept(fit, system, *found):
        if system.samples is fit.samples:
            held.extend(array() is not None for array in arrays)
        arrays.append(weakref.ref(system.samples.values))
        return usual(fit, system, *found)

    arrays, held, usual = [], [], ResidualCorrection.accept
    monkeypatch.setattr(ResidualCorrection, "accept", accept)
    hpcms.MultiscaleInterpolator(solver=solver).fit_levels(map(level, (2, 3, 4)))
    assert held == [False] * 8


def test_a_repeat_at_the_border_of_two_blocks_is_merged(monkeypatch):
    monkeypatch.setattr("hpcms.methods.samples._BLOCK_ROWS", 4)
    for twin in range(2, 6):
        points = mine(np.r_[np.arange(12.0), twin][:, None])
        with pytest.warns(hpcms.DataWarning):
            model = hpcms.MultiscaleInterpolator().fit_levels([(points, points[:, 0], 3.0)])
        assert model.report_["merged_rows"] == 1


def test_bad_levels_are_refused_on_all_ranks():
    points = mine(uniform(30))
    level = (points, points[:, 0], 0.5)
    cases = {
        "no levels": [],
        "list of": [(points, points[:, 0])],
        "length scale must be": [(points, points[:, 0], -1.0)],
        "level 1: its dimension": [(points[:, :1], points[:, 0], 1.0), level],
    }
    if WORLD.size > 1:
        cases["disagree"] = [level] * (1 + WORLD.rank)
    for message, levels in cases.items():
        with pytest.raises(ValueError, match=message):
            hpcms.MultiscaleInterpolator().fit_levels(levels)
