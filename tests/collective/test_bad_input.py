"""Each refusal reaches every rank, and the ranks can go on afterwards."""

from itertools import product

import numpy as np
import pytest
from support import WORLD, franke, mine, square_grid, uniform

import hpcms
from hpcms import MultiscaleInterpolator

IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.mark.parametrize(
    ("where", "bad"),
    [("points", np.nan), *product(["points", "values", "queries"], [np.inf, -np.inf])],
)
def test_the_first_row_that_is_not_finite_is_named(where, bad):
    data = {name: uniform(20, seed=WORLD.rank) for name in ("points", "values", "queries")}
    if IS_LAST:
        data[where][[7, 11], 1] = bad
    with pytest.raises(ValueError, match=f"{where} must be finite, but row 7"):
        MultiscaleInterpolator().fit(data["points"], data["values"]).predict(data["queries"])


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (uniform(5), np.ones(4), "4 values for 5 points"),
        (np.ones((5, 2, 2)), np.ones(5), r"shape \(n, d\)"),
        ([[1, 2], [3]], [1, 2], "rectangular"),
        ([["a", "b"]], [1], "real numbers"),
        (uniform(2), [1j, 2], "real numbers"),
        (uniform(2), np.ma.masked_equal([2, 2], 2), "nothing to fit"),
        (uniform(2), 1.0, "one number"),
        (uniform(2) * 1e200, [1, 2], "below"),
        (uniform(2, 65), [1, 2], "1 to 64 coordinates"),
        (uniform(2), np.ones((2, 0)), "empty"),
        ([], [], "no points"),
    ],
)
def test_malformed_data_on_one_rank(points, values, message):
    with pytest.raises(ValueError, match=message):
        MultiscaleInterpolator().fit(*((points, values) if IS_LAST else ([], [])))


@pytest.mark.mpi(min_size=2)
def test_ranks_that_disagree():
    with pytest.raises(ValueError, match="disagree"):
        MultiscaleInterpolator().fit(uniform(5, 2 + IS_LAST), np.ones(5))
    with pytest.raises(ValueError, match="different settings"):
        MultiscaleInterpolator(smoothing=1.0 * IS_LAST).fit(uniform(5), np.ones(5))


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "gaussian"},
        {"smoothing": -1},
        {"smoothing": np.nan},
        {"smoothing": "much"},
        {"trend": "cubic"},
        {"operator": "dense"},
        {"compression": "tight"},
        {"solver": 3},
        {"rescale": [1, 0]},
        {"rescale": "yes"},
        {"overlap": 0},
        {"tolerance": 0},
        {"truncation": 2},
        {"petsc_options": "-ksp_monitor"},
        {"comm": "world"},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        MultiscaleInterpolator(**settings)


def test_bad_queries_and_geography():
    with pytest.raises(ValueError, match="not been fitted"):
        MultiscaleInterpolator().predict(uniform(3))
    model = MultiscaleInterpolator(lonlat=True).fit(mine(uniform(9)), mine(np.arange(9)))
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        model.predict(uniform(3, 2 + IS_LAST))
    with pytest.raises(ValueError, match="latitude of 120"):
        model.predict([[30, 120 * IS_LAST]])
    with pytest.raises(ValueError, match="2 numbers for 3"):
        MultiscaleInterpolator(rescale=[1, 2]).fit(mine(uniform(9, 3)), mine(np.arange(9)))


def test_a_failed_solve_is_an_error_and_keeps_the_old_fit():
    points = mine(uniform(300))
    model = MultiscaleInterpolator().fit(points, franke(points))
    before = model.predict(points)
    model.petsc_options = {"ksp_max_it": "3"}
    with pytest.raises(hpcms.ConvergenceError, match=r"level \d+ .*DIVERGED"):
        model.fit(points, -franke(points))
    assert (model.predict(points) == before).all()


@pytest.mark.parametrize("columns", [1, 16])
def test_a_singular_level_is_an_error(columns):
    points = mine(square_grid(4))
    values = np.sin(99 * points[:, :1] * points[:, 1:] + np.arange(columns))
    with pytest.raises(hpcms.ConvergenceError):
        MultiscaleInterpolator(hpcms.Gaussian()).fit_levels([(points, values, 5.0)])


def test_a_fit_that_misses_its_data_warns():
    points = mine(uniform(300))
    with pytest.warns(hpcms.FitWarning, match="misses its data"):
        MultiscaleInterpolator(petsc_options={"ksp_rtol": 0.5}).fit(points, franke(points))


def test_a_mistyped_petsc_option_is_explained_and_leaves_nothing_behind():
    from hpcms.linalg.petsc import PETSc

    points, before = mine(uniform(50)), PETSc.Options().getAll()
    with pytest.raises(ValueError, match="nonsense"):
        MultiscaleInterpolator(petsc_options={"ksp_type": "nonsense"}).fit(points, franke(points))
    assert PETSc.Options().getAll() == before


def test_a_matrix_beyond_the_memory_is_refused_before_it_is_built():
    points = mine(uniform(400_000))
    with pytest.raises(ValueError, match="GB"):
        MultiscaleInterpolator(operator="sparse").fit_levels([(points, franke(points), 2.0)])
