"""One length scale, against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import SELF, gathered, mine, uneven, uniform, wave

import hpcms
from hpcms import ConvergenceError, Gaussian, KernelInterpolator, Matern, Wendland
from hpcms.samplets import Compression

BY_SAMPLETS = {"solver": "cholesky", "operator": "samplet"}


def assert_matches_the_dense_solve(kernel, dim, count=500, smoothing=0.0, columns=1, **settings):
    points, queries = uniform(count, dim), uniform(60, dim, seed=1)
    values = np.column_stack([wave(points * (1 + k)) for k in range(columns)])
    model = KernelInterpolator(kernel, smoothing=smoothing, trend=None, **settings)
    model.fit(uneven(points), uneven(values))
    matrix = kernel(cdist(points, points), dim) + smoothing * np.eye(count)
    expected = kernel(cdist(queries, points), dim) @ np.linalg.solve(matrix, values)
    assert_allclose(gathered(model.predict(mine(queries))), expected, atol=2e-6)
    return model.report_["levels"][0]


@pytest.mark.parametrize(
    ("kernel", "dim", "smoothing"),
    [
        (Matern(0.5, 0.3), 1, 0.0),
        (Matern(1.5, 0.2), 2, 0.0),
        (Gaussian(0.3), 2, 1e-3),
        (Matern(0.5, 1.0), 3, 0.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_samplet_matrices(kernel, dim, smoothing, solver):
    level = assert_matches_the_dense_solve(
        kernel, dim, 400, smoothing, solver=solver, operator="samplet"
    )
    assert level["operator"] == "samplet"
    assert 0 < level["compression_error"] < 1e-3
    assert ("preconditioner" in level) == (solver == "cg")
    assert level["iterations"] < (12 if solver == "cholesky" else 100)


@pytest.mark.parametrize(
    ("kernel", "dim", "count", "settings", "operator"),
    [
        (Matern(2.5, 0.1), 2, 300, {}, "dense"),
        (Matern(0.5, 0.3), 6, 300, {"solver": "cholesky"}, "dense"),
        (Wendland(1, 0.2), 2, 300, {"solver": "cholesky", "operator": "sparse"}, "sparse"),
        (Matern(0.5, 0.3), 1, 3100, {"solver": "cholesky"}, "samplet"),
    ],
    ids=str,
)
def test_the_form_of_the_matrix(kernel, dim, count, settings, operator):
    assert assert_matches_the_dense_solve(kernel, dim, count, **settings)["operator"] == operator


def test_a_compression_that_costs_definiteness_is_tightened_or_named(capfd):
    kernel = Matern(1.5, 0.3)
    level = assert_matches_the_dense_solve(kernel, 2, compression=1e-3, **BY_SAMPLETS)
    assert level["compression"]["threshold"] < 1e-5
    with pytest.raises(ConvergenceError, match="lower its threshold"):
        assert_matches_the_dense_solve(
            kernel, 2, compression=Compression(3, 1, 4, 1e-3), **BY_SAMPLETS
        )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("operator", ["auto", "samplet"])
def test_a_singular_matrix_asks_for_smoothing(operator):
    points = mine(uniform(300))
    model = KernelInterpolator(Gaussian(0.5), solver="cholesky", operator=operator)
    with pytest.raises(ConvergenceError, match="some smoothing"):
        model.fit(points, np.sin(99 * points.prod(axis=1)))


@pytest.mark.parametrize("packages", [[], ["mumps"], ["mumps", "suitesparse"]])
def test_options_leave_the_factor_to_petsc_and_its_packages(packages, monkeypatch):
    from hpcms.linalg.petsc import has_package

    monkeypatch.setattr(
        "hpcms.linalg.krylov.has_package", lambda name: name in packages and has_package(name)
    )
    options = {"ksp_max_it": 2000}
    level = assert_matches_the_dense_solve(
        Matern(0.5, 0.3), 2, petsc_options=options, **BY_SAMPLETS
    )
    assert "factor" not in level
    assert level["iterations"] < 300


def test_a_model_with_fast_sums_is_stored_and_drawn(folder, cli):
    points, queries = 10 * uniform(3100, 1), np.linspace(-3, 13, 50)
    model = KernelInterpolator(Matern(0.5, 3.0), solver="cholesky", compression=Compression())
    model.fit(mine(points), mine(np.sin(points[:, 0]) + points[:, 0]))
    inside = np.linspace(1, 9, 50)
    assert_allclose(model.predict(inside), np.sin(inside) + inside, atol=1e-4)
    assert_allclose(model.gradient(inside)[:, 0], np.cos(inside) + 1, atol=0.02)

    model.save(folder / "m.h5")
    for comm in (None, SELF):
        stored = hpcms.load(folder / "m.h5", comm)
        assert (repr(stored), stored.report_) == (repr(model), model.report_)
        assert type(stored._fitted.function.corrections[0]).__name__ == "MultipoleSum"
        assert_allclose(stored.predict(queries), model.predict(queries), atol=1e-9)
    assert "Matern(nu=0.5, length_scale=3)" in cli("info", folder / "m.h5").out
    cli("plot", folder / "m.h5", "--show", "matrix", "-o", folder / "p.png")


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": None},
        {"solver": "lu"},
        {"smoothing": "some"},
        {"compression": 2},
        {"length_scale": 0.5},
        {"preconditioner": "cutoff"},
        {"operator": "fast-sum", "solver": "cholesky"},
        {"preconditioner": None, "solver": "local"},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        KernelInterpolator(**{"kernel": Gaussian(), **settings})


def test_factors_beyond_the_memory_are_explained():
    from hpcms.linalg.petsc import has_package

    if not has_package("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    one_megabyte = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    model = KernelInterpolator(
        Wendland(1, 0.3), solver="cholesky", operator="sparse", petsc_options=one_megabyte
    )
    points = mine(uniform(2000))
    with pytest.raises(ValueError, match="do not fit in memory"):
        model.fit(points, wave(points))
