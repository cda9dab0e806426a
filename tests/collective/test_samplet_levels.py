"""Multiscale interpolation in samplet coordinates."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    dense_multiscale,
    franke,
    gathered,
    mine,
    square_grid,
    uneven,
    uniform,
    wave,
    write_table,
)

from hpcms import Matern, MultiscaleInterpolator, Wendland, plots
from hpcms.samplets import Compression, SampletMatrix


def random_levels(dim, width):
    sets = [uniform(count, dim, seed=count) for count in (10, 70, 400)]
    return [(points, wave(points), width * len(points) ** (-1 / dim)) for points in sets]


def fitted(model, levels):
    return model.fit_levels([(uneven(p), uneven(v), scale) for p, v, scale in levels])


@pytest.mark.parametrize(
    ("kernel", "dim", "width"),
    [(Matern(0.5), 1, 3), (Matern(1.5), 2, 0.7), (Wendland(1), 2, 3), (Matern(0.5), 3, 1)],
    ids=str,
)
def test_levels_that_are_not_nested_match_a_dense_solve(kernel, dim, width):
    levels, queries = random_levels(dim, width), uniform(100, dim)
    model = fitted(MultiscaleInterpolator(kernel, trend=None, operator="samplet"), levels)
    expected = dense_multiscale(kernel, levels, queries)
    assert_allclose(gathered(model.predict(mine(queries))), expected, atol=1e-6)
    assert {level["operator"] for level in model.report_["levels"]} == {"samplet"}


@pytest.mark.parametrize(
    ("compression", "blocks"),
    [(Compression(), [(70, 10), (400, 10), (400, 70)]), (1e-3, []), (None, [])],
    ids=["settings", "accuracy", "automatic"],
)
def test_only_given_settings_compress_the_blocks_between_levels(monkeypatch, compression, blocks):
    shapes = []

    class Watched(SampletMatrix):
        def __matmul__(self, x):
            shapes.append(self.shape)
            return super().__matmul__(x)

    monkeypatch.setattr("hpcms.methods.solver.operators.samplet.SampletMatrix", Watched)
    levels, queries = random_levels(2, 0.5), uniform(100)
    model = MultiscaleInterpolator(trend=None, operator="samplet", compression=compression)
    found = fitted(model, levels).predict(queries)
    assert shapes == blocks
    assert_allclose(found, dense_multiscale(Matern(1.5), levels, queries), atol=1e-6)


@pytest.mark.parametrize(
    ("dim", "noise", "seed"), [(1, 0, 0), (1, 0.1, 1), (2, 0, 2), (2, 0.1, 3), (3, 0.1, 4)]
)
def test_automatic_levels_give_the_function_of_sparse_matrices(dim, noise, seed):
    points, queries = uniform(600, dim, seed), uniform(100, dim, seed=9)
    points[:200] = 0.3 + points[:200] / 50  # a cluster
    values = wave(points) + noise * np.random.default_rng(seed).normal(size=600)
    # Noisy data choose their kernels level by level, and smooth data take one.
    sparse = MultiscaleInterpolator(None if noise else Wendland(1), operator="sparse")
    samplet = MultiscaleInterpolator(operator="samplet")
    for model in sparse, samplet:
        model.fit(uneven(points), uneven(values))
    assert {level["operator"] for level in samplet.report_["levels"]} == {"samplet"}
    assert np.std(samplet.predict(points) - values) < 1e-8 * np.ptp(values)
    assert_allclose(samplet.predict(queries), sparse.predict(queries), atol=1e-5)


@pytest.mark.parametrize("given", [{"overlap": 1.5}, {"compression": 1e-4}], ids=str)
def test_own_scales_or_compression_take_the_papers_kernel(given):
    points = uniform(60)
    model = MultiscaleInterpolator(operator="samplet", **given)
    model.fit(uneven(points), uneven(wave(points)))
    assert model.report_["kernel"] == {"family": "matern", "nu": 1.5}
    assert_allclose(model.predict(points), wave(points), atol=1e-6)


@pytest.mark.parametrize(
    ("scale", "crowded", "is_narrow"), [(2e-4, 0, True), (0.1, 0, False), (2e-4, 700, False)]
)
def test_only_a_kernel_that_reaches_few_points_gets_one_moment(scale, crowded, is_narrow):
    points = np.linspace(0, 1, 2000)[:, None]
    points[:crowded] /= 300
    model = MultiscaleInterpolator(Matern(0.5), operator="samplet", compression=1e-6)
    (level,) = fitted(model, [(points, wave(points), scale)]).report_["levels"]
    assert (level["compression"]["moments"] == 1) == is_narrow
    assert level["compression_error"] < 1e-6
    assert_allclose(model.predict(points), wave(points), atol=1e-6)


def test_refinement_scales_by_the_diagonal_unless_the_options_say_otherwise():
    levels, counts = random_levels(2, 4)[-1:], []
    for options in ({"pc_type": "none"}, None):
        model = MultiscaleInterpolator(Matern(0.5), operator="samplet", petsc_options=options)
        counts.append(fitted(model, levels).report_["levels"][0]["iterations"])
    assert counts[1] < counts[0] * 2 / 3


def test_the_published_table_to_level_five():
    """Avesani, Kempf, Multerer and Wendland's settings, against exact solves."""
    model = MultiscaleInterpolator(
        trend=None,
        operator="samplet",
        compression=Compression(moments=5, admissibility=2, threshold=1e-8),
        petsc_options={"ksp_rtol": 1e-6},
    )
    grids = [square_grid(level) for level in range(1, 6)]
    fitted(model, [(grid, franke(grid), 0.5**n) for n, grid in enumerate(grids, start=1)])
    fine = square_grid(7)
    errors = gathered(model.predict(mine(fine))) - franke(fine)
    assert np.linalg.norm(errors) / np.linalg.norm(franke(fine)) == pytest.approx(1.56e-4, rel=0.05)
    levels = model.report_["levels"]
    assert_allclose([level["iterations"] for level in levels], [7, 15, 26, 35, 40], atol=2)
    assert 1e-9 < levels[-1]["compression_error"] < 3e-8

    filled = plots.matrix(model)().axes[0].images[0].get_array().filled(0)
    assert filled.mean() * 1089 == pytest.approx(2 * levels[-1]["entries_per_row"], rel=0.03)


def test_the_diagonal_preconditions_wide_kernels():
    levels, counts = random_levels(2, 4)[-1:], []
    for method in ("none", "jacobi"):
        options = {"pc_type": method, "ksp_rtol": 1e-7}
        model = MultiscaleInterpolator(Matern(0.5), operator="samplet", petsc_options=options)
        counts.append(fitted(model, levels).report_["levels"][0]["iterations"])
    assert counts[1] < counts[0] / 2


@pytest.mark.parametrize(("compression", "wide"), [(None, "fast-sum"), (1e-10, "samplet")])
def test_auto_keeps_only_short_rows_sparse(compression, wide):
    grid = np.linspace(0, 1, 801)[:, None]
    levels = [(grid[::2], wave(grid[::2]), 0.1), (grid, wave(grid), 2e-3)]
    model = fitted(MultiscaleInterpolator(Matern(0.5), trend=None, compression=compression), levels)
    assert [level["operator"] for level in model.report_["levels"]] == [wide, "sparse"]
    queries = uniform(50, 1)
    assert_allclose(
        model.predict(queries), dense_multiscale(Matern(0.5), levels, queries), atol=1e-7
    )


@pytest.mark.parametrize("smoothing", [0, 1e-3])
def test_the_command_gives_the_model_of_sparse_matrices(cli, folder, smoothing):
    points, grids = uniform(50), {}
    data = write_table(folder / "a.csv", np.c_[points, franke(points)])
    for operator in ("sparse", "samplet"):
        options = ["--operator", operator, "--kernel", "matern:1.5", "--smoothing", smoothing]
        cli("fit", data, "-o", folder / "m.h5", "--compression", 1e-9, *options)
        cli("eval", folder / "m.h5", "--grid", "9x9", "-o", folder / "g.npy")
        grids[operator] = np.load(folder / "g.npy")
        report = json.loads(cli("info", folder / "m.h5", "--json").out)
        assert {level["operator"] for level in report["levels"]} == {operator}
    assert_allclose(*grids.values(), atol=1e-6)
