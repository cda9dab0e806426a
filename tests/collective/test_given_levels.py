"""`fit_levels` against dense solves and published tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WORLD, dense_multiscale, franke, gathered, mine, square_grid, uniform, wave

import hpcms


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
