"""Sparse grids, against dense solves on their own points."""

import pickle
from fractions import Fraction
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import nquad
from scipy.spatial.distance import cdist
from support import SELF, WORLD, cloud, gathered, mine, sorted_rows, uneven, uniform

import hpcms
from hpcms import Factor, Gaussian, Matern, SparseGridInterpolator, Wendland
from hpcms.methods.sparse_grid import pooling
from hpcms.parallel.traffic import TOTAL

IS_LAST = WORLD.rank == WORLD.size - 1
LINE = Factor.dyadic(Matern(1.5, 0.5))
CASES = {
    "intervals": ([LINE] * 4, 3, None),
    "mixed": (
        [
            Factor.dyadic(Matern(1.0, 0.7), (-1, 2), boundary=True),
            Factor.from_cloud(uniform(300), Wendland(1, 0.9)),
            Factor([uniform(n, 3, seed=1) for n in (2, 5, 11)], Matern(0.5)),
        ],
        "7/3",
        [0.5, "2/3", 1],
    ),
    "one point": ([LINE, LINE], 0, None),
}


def f(x):
    return np.cos(x.sum(axis=1)) + x[:, 0] * np.exp(-x[:, -1])


def model_of(case, **settings):
    factors, level, weights = CASES[case]
    return SparseGridInterpolator(factors, level, weights=weights, **settings)


def dense_interpolant(model):
    """The grid's points, by brute force, and the function that a dense solve on them gives."""
    rows = []
    for index in product(*(range(int(model.level / weight) + 1) for weight in model.weights)):
        if np.dot(index, model.weights) <= model.level:
            sets = [factor.points(j) for factor, j in zip(model.factors, index, strict=True)]
            rows += [np.concatenate(parts) for parts in product(*sets)]
    points = np.unique(rows, axis=0)
    cuts = np.cumsum([factor.points(0).shape[1] for factor in model.factors])[:-1]

    def kernels(x):
        parts = zip(model.factors, np.hsplit(x, cuts), np.hsplit(points, cuts), strict=True)
        return np.prod([factor.kernel(cdist(a, b)) for factor, a, b in parts], axis=0)

    coefficients = np.linalg.solve(kernels(points), f(points))
    return points, lambda x: kernels(x) @ coefficients


@pytest.fixture(params=["dense", "large"])
def small_limits(request, monkeypatch):
    """So that a test's grids take several rounds, and maybe the paths of large factors."""
    monkeypatch.setattr("hpcms.methods.sparse_grid.surplus.HALO_ENTRIES", 40)
    monkeypatch.setattr("hpcms.methods.sparse_grid.evaluation._POINTS_PER_TABLE", 16)
    if request.param == "large":
        monkeypatch.setattr("hpcms.methods.sparse_grid.direction.DENSE_POINTS", 9)
        monkeypatch.setattr("hpcms.methods.sparse_grid.direction._MAX_DIRECT_TARGETS", 8)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("case", CASES)
def test_values_gradients_and_grids_equal_a_dense_solve(case, grid_method):
    model = model_of(case, method=grid_method).fit(f)
    points, dense = dense_interpolant(model)
    x = uniform(40, points.shape[1], seed=2)
    assert model.report_["points"] == len(points)
    assert_array_equal(sorted_rows(gathered(model.points())), sorted_rows(points))
    assert_allclose(gathered(model.predict(uneven(x))), dense(x), atol=1e-8)
    slopes = [(dense(x + step) - dense(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.shape[1])]
    assert_allclose(gathered(model.gradient(mine(x))), np.transpose(slopes), atol=1e-6)
    axes = [
        uniform(2 + 4 * (k == 1), factor._dim, seed=k) for k, factor in enumerate(model.factors)
    ]
    expected = dense(np.array([np.concatenate(parts) for parts in product(*axes)]))
    assert_allclose(model.predict_grid(axes), expected.reshape(list(map(len, axes))), atol=1e-8)


def test_a_missing_query_gives_nan_and_leaves_the_others(grid_method):
    model, x = model_of("mixed", method=grid_method).fit(f), uniform(6, 6)
    for is_missing in np.eye(6, k=4, dtype=bool), np.eye(6, dtype=bool):
        forms = np.where(is_missing, np.nan, x), np.ma.array(x, mask=is_missing)
        for query, points in product((model.predict, model.gradient), forms):
            expected = query(x)
            expected[is_missing.any(axis=1)] = np.nan
            assert_allclose(gathered(query(mine(points))), expected, rtol=0, atol=1e-12)


@pytest.mark.usefixtures("short_of_memory")
def test_large_tensors_go_through_blas():
    factors = [Factor.dyadic(Matern(0.5, 0.5), boundary=True)] * 3
    models = [
        SparseGridInterpolator(factors, 7, method=m).fit(f) for m in ("surplus", "combination")
    ]
    points = gathered(models[0].points())
    x = np.r_[points[::97], uniform(50, 3)]
    first, second = (gathered(model.predict(mine(x))) for model in models)
    assert_allclose(first[:-50], f(x[:-50]), atol=1e-10)
    assert_allclose(first, second, atol=1e-10)


def test_large_factors_go_through_samplets_and_fast_sums(monkeypatch):
    monkeypatch.setattr("hpcms.methods.sparse_grid.direction.DENSE_POINTS", 300)
    factors = [Factor.dyadic(Matern(17 / 16, 2.9)), LINE]
    model = SparseGridInterpolator(factors, 1, weights=["1/9", 1], method="surplus").fit(f)
    x = uniform(500, 2) * [0.8, 0] + [0.1, 0.5]
    assert_allclose(gathered(model.predict(mine(x))), f(x), atol=1e-8)
    solvers = model._grid.directions[0]._solvers
    used = [solver.is_compressed and solver._sources._multipoles for solver in solvers.values()]
    assert sum(gathered([bool(each) for each in used])) >= 2


def test_a_simulator_computes_each_point_once(grid_method, share):
    model, x = model_of("mixed", method=grid_method), uniform(20, 6)
    values = gathered(f(model.points()))
    assert len(values) == model.plan()["points"]
    expected = model_of("mixed", comm=SELF).fit(f).predict(x)
    assert_allclose(model.fit(share(values)).predict(x), expected, atol=1e-10)


def test_the_surplus_method_calls_the_function_once_for_each_point():
    seen = [np.empty((0, 4))]
    model = SparseGridInterpolator([LINE] * 4, 7, method="surplus")
    model.fit(lambda x: seen.append(x.copy()) or f(x))
    points = gathered(np.concatenate(seen))
    assert len(np.unique(points, axis=0)) == len(points) == model.report_["points"]
    assert max(WORLD.allgather(len(model._fitted.tensors.values))) < 1.1 * len(points) / WORLD.size


def test_streaming_and_scratch_files(grid_method, folder, share):
    x = uniform(30, 6)
    expected = model_of("mixed", comm=SELF).fit(f).predict(x)
    streaming = model_of("mixed")
    assert_allclose(gathered(streaming.stream(f, share(x))), expected, atol=1e-10)
    assert not hasattr(streaming, "report_")
    model = model_of("mixed", method=grid_method, scratch=folder).fit(f)
    values = model._fitted.tensors.values
    assert isinstance(values.base, np.memmap) or not len(values)
    assert_allclose(model.predict(x), expected, atol=1e-10)
    WORLD.Barrier()
    assert not list(folder.iterdir())


@pytest.mark.usefixtures("small_limits")
def test_any_number_of_teams_gives_the_same_results(folder, monkeypatch):
    alone, x = model_of("mixed", comm=SELF).fit(f), uniform(23, 6)
    values, slopes = alone.predict(x), alone.gradient(x[:4])
    model, lone = model_of("mixed", scratch=folder).fit(f), model_of("one point").fit(f)
    expected = model_of("one point", comm=SELF).fit(f).predict(x[:, :2])
    monkeypatch.setattr(pooling, "_BATCH", 15)
    for teams in range(1, WORLD.size + 1):
        monkeypatch.setattr(pooling, "_team_count", lambda *_, teams=teams: teams)
        for share, count in (mine, 23), (uneven, 23), (mine, 1), (mine, 0):
            assert_allclose(gathered(model.predict(share(x[:count]))), values[:count], atol=1e-9)
        assert_allclose(gathered(model.gradient(uneven(x[:4]))), slopes, atol=1e-8)
        assert_allclose(gathered(lone.predict(mine(x[:, :2]))), expected, atol=1e-12)


@pytest.mark.skipif(WORLD.size == 1, reason="one rank sends nothing")
def test_the_smaller_of_the_queries_and_the_model_travels(monkeypatch):
    def sent_by(query, x):
        before = TOTAL.sent
        query(mine(x))
        return max(WORLD.allgather(TOTAL.sent - before))

    model, x = SparseGridInterpolator([LINE] * 4, 6, method="surplus").fit(f), uniform(12_000, 4)
    model_bytes = 8 * (model.report_["points"] + model.report_["subproblems"])
    for query in model.predict, model.gradient:
        assert sent_by(query, x) < model_bytes < x.nbytes / 4
        assert sent_by(query, x[:12]) < model_bytes / 20
    monkeypatch.setattr(pooling, "has_room", lambda *_: False)
    monkeypatch.setattr(pooling, "_BATCH", 5000)
    assert x.nbytes / 2 < sent_by(model.predict, x) < 1.25 * x.nbytes


def test_teams_are_as_large_as_pays_and_fits(monkeypatch):
    def teams(query_numbers, room=np.inf):
        monkeypatch.setattr(pooling, "has_room", lambda _, more: more <= room)
        shares = np.full(64, 1000)
        return pooling._team_count(SimpleNamespace(size=64), query_numbers, shares, 8 * shares)

    assert [teams(numbers) for numbers in (0, 1000, 64_000, 64**2 * 1000)] == [64, 64, 8, 1]
    assert [teams(10**9, room) for room in (0, 64_000, 500_000)] == [64, 16, 3]


def test_every_rank_takes_jobs():
    import time

    from hpcms.parallel import run_jobs

    done = []
    run_jobs(WORLD, 60, lambda job: (done.append(job), time.sleep(0.003)))
    assert sorted(gathered(done)) == list(range(60))
    assert min(WORLD.allgather(len(done))) > 0


def test_a_model_is_stored_and_pickled(grid_method, folder):
    x = uniform(20, 6)
    for case in ("one point", "mixed"):
        model = model_of(case, method=grid_method).fit(f)
        model.save(folder / "m.h5")
        queries = x[:, : model._grid.dim]
        for comm in (None, SELF):
            stored = hpcms.load(folder / "m.h5", comm)
            assert (repr(stored), stored.report_) == (repr(model), model.report_)
            assert_allclose(stored.predict(queries), model.predict(queries), atol=1e-12)
        assert_allclose(
            pickle.loads(pickle.dumps(stored)).predict(queries), stored.predict(queries)
        )


@pytest.mark.usefixtures("small_limits")
def test_the_integral(grid_method):
    square = Factor.dyadic(Matern(1.5, 0.8), [(0, 1), (1, 3)])
    model = SparseGridInterpolator([LINE, square], 2, method=grid_method).fit(f)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes, weights = (
        ((np.arange(8)[:, None] + (nodes + 1) / 2) / 8).ravel(),
        np.tile(weights, 8) / 16,
    )
    values = model.predict_grid([nodes, np.array(list(product(nodes, 1 + 2 * nodes)))])
    assert model.integrate() == pytest.approx(
        weights @ values @ np.kron(weights, 2 * weights), 1e-7
    )


@pytest.mark.parametrize("kernel", [Matern(0.5, 0.4), Gaussian(0.02), Wendland(1, 0.3)], ids=str)
def test_integrals_of_kernels(kernel):
    from hpcms.methods.sparse_grid.integrals import box_integrals

    def around(dim):
        surface = [2, 2 * np.pi, 4 * np.pi][dim - 1]
        return (
            surface
            * nquad(lambda r: kernel(r) * r ** (dim - 1), [(0, 15)], opts={"points": [0.3]})[0]
        )

    for dim in (1, 2, 3):
        centres = np.array([[0.0] * dim, [-15] * dim, [15] + [1] * (dim - 1), [-40] * dim])
        found = box_integrals(kernel, centres, np.array([[-15.0] * dim, [15] * dim]))
        assert_allclose(found, around(dim) * np.array([1, 0.5**dim, 0.5, 0]), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("m", "level", "error"), [(2, 4, 4.37e-5), (3, 6, 4.86e-7), (6, 2, 1.12e-2)]
)
def test_the_exact_errors_of_the_papers_first_experiment(m, level, error):
    factor = Factor.dyadic(Matern(17 / 16, 2 * np.sqrt(17 / 8)))
    model = SparseGridInterpolator([factor] * m, level).fit(lambda x: np.ones(len(x)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    squares = (model.predict_grid([(nodes + 1) / 2] * m) - 1) ** 2
    for _ in range(m):
        squares = squares @ weights / 2
    assert np.sqrt(squares) == pytest.approx(error, rel=0.01)


def test_counts_need_no_grid():
    plan = SparseGridInterpolator([LINE] * 18, 9).plan()
    assert (plan["points"], plan["subproblems"]) == (1_928_363_009, 4_686_825)
    plan = SparseGridInterpolator([LINE] * 6, 10).plan()
    assert (plan["points"], plan["subproblems"]) == (4_571_137, 7798)


def test_index_sets_and_coefficients_by_their_definition():
    from hpcms.methods.sparse_grid.index_set import IndexSet

    weights, level = (
        [Fraction(33, 49), Fraction(41, 49), Fraction(1), Fraction(1)],
        Fraction(205, 49),
    )
    index_set = IndexSet.of(weights, level)
    expected = [j for j in product(range(7), repeat=4) if np.dot(j, weights) <= level]
    signs = [
        sum((-1) ** sum(e) for e in product((0, 1), repeat=4) if tuple(np.add(j, e)) in expected)
        for j in expected
    ]
    order = index_set.numbering(np.ones((4, 7), np.intp))
    indices = order.indices_at(np.arange(order.total))
    assert (0, 5, 0, 0) in expected
    assert_array_equal(indices, expected)
    assert_array_equal(index_set.coefficients(indices @ index_set.weights), signs)
    counts = 1 + np.arange(28).reshape(4, 7) % 5
    kept = indices[np.nonzero(signs)]
    ends = np.cumsum(counts[np.arange(4), kept].prod(axis=1))
    numbering = index_set.numbering(counts, combined=True)
    assert_array_equal([*numbering.places(kept), numbering.total], [0, *ends])
    assert_array_equal(numbering.indices_at(ends - 1), kept)
    assert index_set.total(combined=True) == np.count_nonzero(signs)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("accuracy", "1 1 1"), ("dof", "1/3 2/3 1"), ("cost-benefit", "33/49 41/49 1")],
)
def test_the_weight_rules(rule, expected):
    factors = [
        Factor.dyadic(Matern(17 / 16)),
        Factor.from_cloud(cloud("sphere", 9), Matern(9 / 16), dimension=2),
        Factor.dyadic(Matern(1 / 16), [(0, 1)] * 3),
    ]
    assert (
        list(map(str, SparseGridInterpolator(factors, 1, weights=rule).weights)) == expected.split()
    )


def test_a_cloud_is_coarsened_cell_by_cell():
    points = cloud("tracks", 300) * [3, 1]
    factor, known = Factor.from_cloud(np.r_[points, points[:9]], Matern(0.5)), []
    lower, extent = points.min(axis=0), np.ptp(points, axis=0)
    for level in range(5):
        best = {}
        for row in sorted(set(range(300)) - set(known)):
            cell = np.minimum((points[row] - lower) / extent * 2**level // 1, 2**level - 1)
            distance = np.linalg.norm(points[row] - lower - (cell + 0.5) * extent / 2**level)
            best[tuple(cell)] = min(best.get(tuple(cell), (np.inf,)), (distance, row))
        known += [row for _, row in best.values()]
        assert_array_equal(sorted_rows(factor.points(level)), sorted_rows(points[known]))
    with pytest.raises(ValueError, match=r"levels up to \d+, with 300 points, and level 50"):
        factor.points(50)


def test_a_matrix_singular_to_rounding_gets_a_ridge():
    model = SparseGridInterpolator([Factor.dyadic(Gaussian(0.5))], 6).fit(f)
    assert 0 < model.report_["ridge"] < 1e-11
    assert_allclose(model.predict([0.3, 0.6]), f(np.array([[0.3], [0.6]])), atol=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 1 // int(not (x == 1 / 16).any()) * x[:, 0], "raised ZeroDivisionError"),
        (
            lambda x: np.where(x[:, 0] == 1 / 16, np.nan, 1),
            r"gave nan at \[0.0625, 0.5, 0.5, 0.5\]",
        ),
        (lambda x: x.T, r"must give shape \(\d+,\)"),
        (lambda x: x[:, :0], r"must give shape \(\d+,\)"),
        (lambda x: x[:, :1] + x[:, 1], r"values of one shape, but has given \(\) .* \(\d+,\)"),
        (lambda x: x[:, : 2 + (x[0, 0] < 0.5)], "values of one shape"),
        (lambda x: np.where(x == 1 / 16, [1, 1, np.inf, 1], 1), r"gave inf at .*, in output \[2\]"),
        (lambda x: 1j * x[:, 0], "real numbers"),
        (np.ones(5), "one number for each of its 209 points"),
        ("sin", "a function or an array"),
    ],
)
def test_a_bad_function_is_named_on_all_ranks(function, message, grid_method):
    with pytest.raises(ValueError, match=message):
        model_of("intervals", method=grid_method).fit(function)


def test_bad_input_is_refused_on_all_ranks():
    grid, kernel, x = SparseGridInterpolator, Matern(0.5), uniform(9)
    cases = {
        "not nested: level 1 lacks 1 points": lambda: Factor([x[:2], x[1:]], kernel),
        "twice": lambda: Factor([x[[0, 1, 0]]], kernel),
        "adds no point": lambda: Factor([x, x[::-1]], kernel),
        "bounds": lambda: Factor.dyadic(kernel, (1, 0)),
        "factor 2 has levels up to 1": lambda: grid([LINE, Factor([x[:2], x], kernel)], 2).fit(f),
        r"sparse grid of [\d,]{15,} points needs": lambda: grid(
            [LINE] * 30, 13, method="surplus"
        ).fit(f),
        r"10\^60 points": lambda: grid([LINE], 200).points(),
        "level must be": lambda: grid([LINE], -1),
        "positive number for each of 2": lambda: grid([LINE] * 2, 1, weights=[1, 0]),
        "Gaussian": lambda: grid([Factor.dyadic(Gaussian())], 1, weights="accuracy"),
        "factor 2 needs bounds": lambda: model_of("mixed").fit(f).integrate(),
        "merge": lambda: model_of("mixed").fit(f, part=(1, 2)).predict(uniform(1, 6)),
        "number of parts": lambda: model_of("mixed").fit(f, part=(3, 2)),
        r"shape \(n, 4\)": lambda: model_of("intervals").stream(f, uniform(2, 4 + IS_LAST)),
    }
    if WORLD.size > 1:
        cases["different"] = lambda: grid([Factor([x + IS_LAST], kernel)], 0).fit(f)
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()
