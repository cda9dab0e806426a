"""Footprints, local bases and their preconditioners, against dense linear algebra."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh, fractional_matrix_power, solve_triangular
from scipy.spatial.distance import cdist
from support import SELF, WORLD, cloud, dense_of, gathered, mine, uneven, uniform

from hpcms import DataWarning, FastSum, Gaussian, Matern, Wendland
from hpcms.bases import LocalBasis, Localization
from hpcms.geometry import ClusterTree, footprints
from hpcms.linalg.roots import inverse_root_terms

KERNEL = Matern(1.5, 0.2)


def coefficients_of(points, localization, kernel=KERNEL, share=uneven, **settings):
    with LocalBasis(kernel, share(points), localization, **settings) as basis:
        matrix = dense_of(basis.to_petsc())
        assert basis.entries == np.count_nonzero(matrix)
    return matrix


def members_of(found):
    """The global numbers on all ranks' footprints."""
    numbers = found.halo.extend(found.halo.tree.numbers)[found.members]
    runs = [np.sort(numbers[a:b]) for a, b in zip(found.starts, found.starts[1:], strict=False)]
    return [run for part in WORLD.allgather(runs) for run in part]


@pytest.mark.parametrize("kind", ["1d", "3d", "5d", "tracks", "clusters", "grid"])
def test_footprints_cross_the_borders_of_ranks(kind):
    tree, _ = ClusterTree.sort(WORLD, uneven(cloud(kind, 400)))
    keys = footprints.coarse_to_fine(tree)
    points, all_turns = gathered(tree.points), gathered(keys)
    distances = cdist(points, points)
    earlier = np.where(all_turns < all_turns[:, None], distances, np.inf)
    others = distances + np.diag(np.full(len(points), np.inf))
    assert len(set(all_turns)) == len(points)
    for found, allowed in [
        (footprints.nearest_earlier(tree, 12, keys), earlier),
        (footprints.nearest_others(tree, 12), others),
    ]:
        for row, members in zip(allowed, members_of(found), strict=True):
            least = np.sort(row)[:12]
            assert_allclose(np.sort(row[members]), least[np.isfinite(least)], rtol=1e-12)
    for order, allowed in [(None, others), (keys, earlier)]:
        found = members_of(footprints.within(tree, 0.11, order))
        for row, members in zip(allowed, found, strict=True):
            assert_array_equal(members, np.flatnonzero(row < 0.11))


def test_the_radius_follows_the_fill_distance():
    points = np.linspace(0, 7, 101)[:, None]
    matrix = coefficients_of(points, Localization("lagrange", kappa=1.5))
    radius = 1.5 * 0.07 * np.log(100)
    assert_array_equal(matrix != 0, cdist(points, points) < radius)


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize(
    "local",
    [
        Localization("lagrange", neighbours=15),
        Localization("lagrange", neighbours=110),
        Localization("root", neighbours=15),
        Localization("root", kappa=1.0),
        Localization("newton", neighbours=15),
        Localization("newton", kappa=1.0),
        Localization("cutoff", neighbours=15),
    ],
    ids=lambda local: f"{local.kind}-{local.neighbours}",
)
def test_each_column_solves_its_footprints_system(local, smoothing):
    points = uniform(150)
    found = coefficients_of(points, local, smoothing=smoothing)
    matrix = KERNEL(cdist(points, points)) + smoothing * np.eye(150)
    for i in range(0, 150, 7):
        own = np.r_[np.setdiff1d(np.flatnonzero(found[:, i]), i), i]
        block, unit = matrix[np.ix_(own, own)], np.eye(len(own))[-1]
        if local.kind == "lagrange":
            expected = np.linalg.solve(block, unit)
        elif local.kind == "root":
            expected = fractional_matrix_power(block, -0.5)[-1]
        elif local.kind == "newton":
            expected = solve_triangular(np.linalg.cholesky(block).T, unit)
        else:
            expected = np.linalg.inv(matrix)[own, i]
        assert_allclose(found[own, i], expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("kind", ["newton", "root", "lagrange"])
def test_whole_footprints_give_the_inverse(kind, share):
    points, values = uniform(40, 3), uniform(40, 6).reshape(40, 2, 3)
    with LocalBasis(KERNEL, share(points), Localization(kind, neighbours=99)) as basis:
        found = gathered(basis @ share(values))
    assert_allclose(np.tensordot(KERNEL(cdist(points, points)), found, 1), values, atol=1e-10)


def test_the_newton_basis_is_triangular_and_the_same_on_any_ranks():
    points = cloud("grid")[:500]
    found = coefficients_of(points, "newton")
    assert not (np.triu(found, 1) * np.triu(found.T, 1)).any()
    alone = LocalBasis(KERNEL, points[::-1], comm=SELF)
    assert_allclose(found, alone.to_petsc()[:, :][::-1, ::-1], atol=1e-8)


@pytest.mark.parametrize(
    ("local", "condition"),
    [("newton", 1.5), (Localization(order="tree"), 60), ("root", 60)],
    ids=str,
)
def test_preconditioners_are_symmetric_definite_and_good(local, condition):
    points = uniform(300)
    matrix = KERNEL(cdist(points, points))
    with LocalBasis(KERNEL, uneven(points), local) as basis:
        inverse = gathered(basis @ uneven(np.eye(300)))
    assert_allclose(inverse, inverse.T, atol=1e-13 * inverse.max())
    assert eigvalsh(inverse)[0] > 0
    spectrum = eigvalsh(matrix @ inverse @ matrix, matrix)
    assert spectrum[-1] / spectrum[0] < condition < np.linalg.cond(matrix) / 1000


@pytest.mark.parametrize(("kind", "method"), [("newton", "cg"), ("lagrange", "gmres")])
def test_in_a_users_own_solver(kind, method):
    from hpcms.linalg.petsc import PETSc

    points, values = uniform(400), uniform(400, 1, seed=1)[:, 0]
    matrix = FastSum(KERNEL, uneven(points), accuracy=1e-13).to_petsc()
    x, b = matrix.createVecs()
    b.array[:] = uneven(values)
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-9)
    with LocalBasis(KERNEL, uneven(points), kind) as basis:
        basis.precondition(ksp)
        ksp.solve(b, x)
        assert ksp.getIterationNumber() < 25
        assert_allclose(KERNEL(cdist(points, points)) @ gathered(x.array), values, atol=1e-7)
        ksp.getPC().applyTranspose(b, x)
        inverse = gathered(basis @ uneven(np.eye(400)))
        assert_allclose(gathered(x.array), inverse.T @ values, atol=1e-12 * inverse.max())
    for petsc_object in (ksp, x, b, matrix):
        petsc_object.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        basis.to_petsc()


@pytest.mark.parametrize("kind", ["newton", "root", "lagrange"])
@pytest.mark.parametrize("kernel", [Gaussian(3.0), Wendland(1, 0.3)], ids=str)
def test_singular_footprints_are_regularised_and_counted(kernel, kind):
    points = np.r_[uniform(100), np.full((70, 2), 0.5)]
    with pytest.warns(DataWarning, match="singular"):
        basis = LocalBasis(kernel, uneven(points), kind)
    with basis:
        assert 60 < basis.regularised <= 170
        assert np.isfinite(dense_of(basis.to_petsc())).all()


def test_one_point():
    for kind in ("newton", "root", "lagrange", "cutoff"):
        for footprint in ({}, {"kappa": 1.0}):
            found = coefficients_of(np.ones((1, 2)), Localization(kind, **footprint), smoothing=3)
            assert found == pytest.approx(0.5 if kind in ("newton", "root") else 0.25)


@pytest.mark.parametrize("least", [1e-14, 1e-5, 2.0])
def test_the_rational_inverse_root(least):
    shifts, weights = inverse_root_terms(least, 2.0, 1e-8)
    x = np.geomspace(least, 2.0, 500)
    assert_allclose((weights / (x[:, None] + shifts)).sum(axis=1), x**-0.5, rtol=1e-8)


def test_bad_input_is_refused_on_all_ranks():
    points, is_last = mine(uniform(30)), WORLD.rank == WORLD.size - 1
    cases = {
        "localization must be": lambda: LocalBasis(KERNEL, points, "ilu" if is_last else "root"),
        "not both": lambda: Localization(neighbours=3, kappa=1.0),
        "neighbours": lambda: Localization(neighbours=0),
        "order": lambda: Localization(order="random"),
        "smoothing": lambda: LocalBasis(KERNEL, points, smoothing=-1.0 * is_last),
        "use smaller footprints": lambda: LocalBasis(
            KERNEL, mine(uniform(200_000)), Localization("root", neighbours=10**6)
        ),
    }
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.parametrize(
    ("kind", "order", "dim", "smoothing"),
    [
        ("newton", "tree", 2, 0.0),
        ("newton", "coarse-to-fine", 3, 0.01),
        ("lagrange", None, 1, 0.01),
        ("root", None, 2, 0.0),  # too ill-conditioned for the Lanczos method
        ("root", None, 1, 0.1),
        ("root", None, 2, 3.0),
    ],
)
def test_wide_footprints_are_solved_together_as_each_alone(
    kind, order, dim, smoothing, monkeypatch
):
    points, local = uniform(240, dim, seed=dim), Localization(kind, neighbours=100, order=order)
    alone = coefficients_of(points, local, smoothing=smoothing)
    monkeypatch.setattr("hpcms.linalg.local._WIDE_FOOTPRINT", 0)
    if smoothing or kind != "root":
        monkeypatch.delattr("hpcms._native.footprints.solve")
    together = coefficients_of(points, local, smoothing=smoothing)
    assert (abs(together - alone) <= 1e-7 * abs(alone).max(axis=0)).all()


@pytest.mark.parametrize("kind", ["newton", "root"])
@pytest.mark.parametrize("count", [1, 2, 40])
def test_wide_footprints_of_few_or_repeated_points(kind, count, monkeypatch):
    points, results = uniform(30)[np.arange(count) % 30], []
    for wide in np.inf, 0:
        monkeypatch.setattr("hpcms.linalg.local._WIDE_FOOTPRINT", wide)
        with (
            pytest.warns(DataWarning) if count > 30 else nullcontext(),
            LocalBasis(KERNEL, mine(points), kind) as basis,
        ):
            results.append((basis.regularised, dense_of(basis.to_petsc())))
    assert results[0][0] == results[1][0]
    assert_allclose(results[0][1], results[1][1], rtol=1e-6, atol=1e-6)
