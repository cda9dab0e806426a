"""Families of sparse grids: they lose no digits, know their error, and warn of a poor fit."""

import warnings
from decimal import Context, Decimal, localcontext
from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sparse_grid_draws import draw, narrow_draw, rms
from support import SELF, gathered, mine, once, uniform

import hpcms
from hpcms import Factor, FitWarning, Gaussian, Matern, SparseGridInterpolator, Wendland
from hpcms.methods.sparse_grid.merging import merge


def fitted(model, f):
    """Return the model and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model.fit(f)
    return model, "".join(str(warning.message) for warning in caught)


def exact_weights(points, scale, places):
    """Return the Lagrange functions of the Matérn-5/2 kernel at the places, to 60 digits."""

    def kernel(x, y):
        r = abs(Decimal(x) - Decimal(y)) * Decimal(5).sqrt() / Decimal(scale)
        return (1 + r + r * r / 3) * (-r).exp()

    rows = np.array([[kernel(x, y) for y in (*points, *places)] for x in points])
    for k in range(len(points)):
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, len(points) :]


def exact_combination(model, f, x):
    """Evaluate the combination formula, by its definition, in 60-digit arithmetic."""
    levels = [range(int(model.level / weight) + 1) for weight in model.weights]
    inside = {j for j in product(*levels) if np.dot(j, model.weights) <= model.level}
    with localcontext(Context(prec=60)):
        tables = [
            [exact_weights(factor.points(j)[:, 0], factor.kernel.length_scale, places) for j in js]
            for factor, js, places in zip(model.factors, levels, x.T, strict=True)
        ]
        total = np.zeros(len(x), object)
        for index in inside:
            steps = product((0, 1), repeat=len(index))
            sign = sum((-1) ** sum(e) for e in steps if tuple(np.add(index, e)) in inside)
            sets = [factor.points(j)[:, 0] for factor, j in zip(model.factors, index, strict=True)]
            values = np.array(list(map(Decimal, f(np.array(list(product(*sets)))))))
            for q in range(len(x)):
                columns = [table[j][:, q] for table, j in zip(tables, index, strict=True)]
                total[q] += sign * reduce(np.multiply.outer, columns).ravel().dot(values)
    return total.astype(float)


@pytest.mark.usefixtures("short_of_memory")
@pytest.mark.parametrize("seed", range(4))
def test_wide_kernels_agree_with_exact_arithmetic(seed):
    random = np.random.default_rng(seed)
    count = 4 + seed % 3
    sides, rates = 10.0 ** random.uniform(-2, 2, count), random.uniform(0.5, 2, count)
    factors = [Factor.dyadic(Matern(2.5, side * random.uniform(5, 8)), (0, side)) for side in sides]
    weights = [1, *random.choice([1, 0.8], count - 1)]
    model, x = SparseGridInterpolator(factors, 3, weights=weights), sides * uniform(3, count, seed)

    def f(x):
        return np.cos(x / sides @ rates)

    exact = once(lambda: exact_combination(model, f, x))
    assert_allclose(gathered(model.stream(f, mine(x))), exact, rtol=0, atol=1e-6)
    assert_allclose(gathered(model.fit(f).predict(mine(x))), exact, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::hpcms.FitWarning")
@pytest.mark.usefixtures("short_of_memory")
@pytest.mark.parametrize("seed", range(12))
def test_both_methods_give_one_model_on_any_ranks(seed, folder):
    problem = draw(seed, most_points=4000, queries=20, widths=(2, 20))
    f, x = problem.function, problem.queries
    alone, warned = fitted(problem.model(method="surplus", comm=SELF), f)
    model, also_warned = fitted(problem.model(), f if seed % 2 else f(problem.model().points()))
    assert model.report_["estimated_error"] == alone.report_["estimated_error"]
    assert bool(warned) == bool(also_warned)

    def assert_same(found, expected):
        assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())

    assert_same(gathered(model.predict(mine(x))), alone.predict(x))
    assert_same(gathered(model.gradient(mine(x))), alone.gradient(x))
    assert_same(gathered(problem.model().stream(f, mine(x))), alone.predict(x))
    axes = np.hsplit(x[:2], model._grid.edges[1:-1])
    assert_same(model.predict_grid(axes), alone.predict_grid(axes))
    if all(factor._box is not None for factor in model.factors):
        size = np.prod([np.ptp(factor._box, axis=0).prod() for factor in model.factors]) * rms(f(x))
        assert abs(model.integrate() - alone.integrate()) < 1e-8 * size
    model.save(folder / "m.h5")
    assert_same(hpcms.load(folder / "m.h5").predict(x), alone.predict(x))


def test_many_queries_on_deep_levels_equal_a_few():
    factors = [Factor.dyadic(Matern(1.5, 0.3))] * 2
    model, x = SparseGridInterpolator(factors, 9).fit(lambda x: np.sin(x @ [5, 3])), uniform(200)
    assert_allclose(model.predict(mine(x))[:5], model.predict(mine(x)[:5]), rtol=0, atol=1e-11)


def test_the_estimate_is_near_the_true_error():
    ratios = []
    for seed in range(100, 140):
        problem = draw(seed, most_points=6000, queries=400)
        model, warned = fitted(problem.model(method="surplus"), problem.function)
        error = problem.error_of(gathered(model.predict(mine(problem.queries))))
        ratios.append(model.report_["estimated_error"] / error)
        assert warned or error < 0.5, seed
        exact = problem.function(problem.queries)
        assert not warned or error > 0.01 * exact.std() / rms(exact), seed
    assert np.mean(np.abs(np.log(ratios)) < np.log(3)) >= 0.85
    assert 2 / 3 < np.median(ratios) < 3 / 2


def test_the_estimate_calls_no_function_and_ignores_units(grid_method):
    estimates = []
    for side, unit in [(1, 1), (1e4, 1e-30), (1e-3, -1e30)]:
        factors, calls = [Factor.dyadic(Matern(1.5, 2 * side), (side, 2 * side))] * 3, []

        def f(x, side=side, unit=unit, calls=calls):
            calls.append(x.copy())
            return unit * np.sin(x.sum(axis=1) / side)

        model = SparseGridInterpolator(factors, 4, method=grid_method).fit(f)
        points = gathered(np.concatenate([np.empty((0, 3)), *calls]))
        assert len(points) == model.plan()["evaluations"]
        assert len(np.unique(points, axis=0)) == model.plan()["points"]
        estimates.append(model.report_["estimated_error"])
    assert estimates == pytest.approx([estimates[0]] * 3, rel=0.01)


def test_estimates_of_trivial_fits():
    factors = [Factor.dyadic(Matern(1.5, 2))] * 2

    def estimate(level, value):
        model = SparseGridInterpolator(factors, level).fit(lambda x: np.full(len(x), value))
        return model.report_["estimated_error"]

    assert estimate(0, 1.0) is None
    assert estimate(3, 0.0) is None
    assert 0 < estimate(3, 7.0) < 1e-2


def merged(model, f, folder, forgets=()):
    """Fit three parts without the report keys in `forgets`, and return the merged report."""
    paths = [folder / f"{k}.h5" for k in (1, 2, 3)]
    for k, path in enumerate(paths, start=1):
        record = model.fit(f, part=(k, 3))._fitted.record
        for key in forgets:
            del record[key]
        model.save(path)
    return merge(model.comm, paths, folder / "merged.h5")


@pytest.mark.parametrize("seed", range(40))
def test_kernels_that_do_not_reach_are_reported(seed, folder):
    problem, narrow = narrow_draw(seed, most_points=6000, queries=400, ratios=(1e-6, 0.2))
    f, x = problem.function, mine(problem.queries)
    message = f"do not reach.* too short for the bounds: factor ({'|'.join(map(str, narrow))}) "
    estimates = []
    for method in ("combination", "surplus"):
        with pytest.warns(FitWarning, match=message):
            model = problem.model(method=method).fit(f)
        estimates.append(model.report_["estimated_error"])
    assert 1 / 2 < estimates[0] / problem.error_of(gathered(model.predict(x))) < 2
    with pytest.warns(FitWarning, match=message):
        problem.model().stream(f, x)
    with pytest.warns(FitWarning, match=message):
        estimates.append(merged(problem.model(), f, folder)["estimated_error"])
    assert estimates == [estimates[0]] * 3


def test_kernels_that_barely_reach_have_an_honest_estimate():
    ratios = []
    for seed in range(100, 140):
        problem, _ = narrow_draw(seed, most_points=6000, queries=400, ratios=(0.2, 3))
        model, warned = fitted(problem.model(method="surplus"), problem.function)
        error = problem.error_of(gathered(model.predict(mine(problem.queries))))
        ratios.append(model.report_["estimated_error"] / error)
        assert warned or error < 0.5, seed
    assert min(ratios) > 1 / 5
    assert np.mean(np.abs(np.log(ratios)) < np.log(3)) >= 0.85


def pressure(x):
    return x[:, 0] / 1e5 * np.exp(x[:, 1:].sum(axis=1))


@pytest.mark.parametrize("boundary", [False, True])
@pytest.mark.parametrize("level", [0, 0.5, 1, 4, 8, 12])  # the last is too large to be dense
def test_a_narrow_kernel_is_reported_on_every_level(level, boundary):
    factors = [Factor.dyadic(Wendland(1, 5), (1e5, 3e5), boundary=boundary)]
    factors += [Factor.dyadic(Matern(2.5), boundary=boundary)] * (level < 12)
    with pytest.warns(FitWarning, match="do not reach.* factor 1 has 5 on a side of 2e.05"):
        model = SparseGridInterpolator(factors, level).fit(pressure)
    assert model.report_["estimated_error"] == (None if level < 1 else pytest.approx(1, rel=0.5))


@pytest.mark.parametrize("level", [7, 9, 11])
@pytest.mark.parametrize("ratio", [1e-3, 0.1, 0.3, 1])
def test_narrow_kernels_on_deep_levels_have_an_honest_estimate(ratio, level):
    factor, x = Factor.dyadic(Matern(0.5, ratio / 2 ** (level + 1))), uniform(1000, 1)
    model, _ = fitted(SparseGridInterpolator([factor], level), lambda x: np.exp(x[:, 0]))
    error = rms(gathered(model.predict(mine(x))) - np.exp(x[:, 0])) / rms(np.exp(x))
    assert 1 / 2 < model.report_["estimated_error"] / error < 3


def test_bounds_far_beyond_the_points_are_reported():
    line = Factor.dyadic(Matern(2.5), boundary=True)
    short = Factor(map(line.points, range(5)), Matern(2.5), bounds=(0, 5))
    with pytest.warns(FitWarning, match="do not reach.* factor 2 "):
        model = SparseGridInterpolator([line, short], 4).fit(lambda x: np.exp(x[:, 0]))
    assert model.report_["estimated_error"] > 0.3


def test_parts_without_gap_losses_are_measured_when_merged(folder):
    factors = [Factor.dyadic(Matern(2.5), box, boundary=True) for box in [(1e5, 3e5), (0, 1)]]
    with pytest.warns(FitWarning, match="do not reach"):
        report = merged(SparseGridInterpolator(factors, 4), pressure, folder, ["gap_losses"])
    assert report["estimated_error"] == 1


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize("shape", ["circle", "sphere", "clusters"])
def test_the_space_around_a_region_is_no_gap(shape, is_listed):
    cloud = np.random.default_rng(0).normal(size=(2000, 2 + (shape == "sphere")))
    if shape == "clusters":
        cloud = cloud / 10 + 5 * (np.arange(len(cloud)) % 2)[:, None]
    else:
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
    factor, level = Factor.from_cloud(cloud, Matern(2.5)), 6 if shape == "clusters" else 3
    if is_listed:
        factor = Factor(map(factor.points, range(level + 1)), factor.kernel)
    model, warned = fitted(SparseGridInterpolator([factor], level), lambda x: np.cos(x[:, 0]))
    assert not warned
    assert model.report_["estimated_error"] < 0.01


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_grid_that_has_seen_only_zeros_has_no_estimate(count, folder):
    factors = [Factor.dyadic(Matern(2.5, 4), (-1, 1))] * count

    def f(x):
        return np.sin(x).prod(axis=1)  # below level `count`, each point has a coordinate of 0

    for level in range(1, count):
        for method in ("surplus", "combination"):
            model = SparseGridInterpolator(factors, level, method=method)
            assert model.fit(f).report_["estimated_error"] is None
            assert model.fit(f(model.points())).report_["estimated_error"] is None
        assert merged(model, f, folder)["estimated_error"] is None
    assert fitted(SparseGridInterpolator(factors, count), f)[0].report_["estimated_error"] > 0


@pytest.mark.parametrize(
    ("formula", "bounds", "line"),
    [("x[:, 0] * x[:, 1]", [-1, 1], "unknown"), ("x[:, 0] * (2 + x[:, 1])", [1e5, 3e5], "1 of")],
)
def test_the_commands_claim_no_accuracy_for_a_blind_grid(formula, bounds, line, cli, folder):
    job, parts = folder / "job.toml", [folder / "1.h5", folder / "2.h5"]
    factor = '[[factor]]\nkernel = "matern:2.5"\nlength_scale = 4\nbounds = {}\n'
    text = 'level = 1\nfunction = "f.py:f"\n' + factor.format(bounds) + factor.format([-1, 1])
    once(lambda: (job.write_text(text), (folder / "f.py").write_text(f"f = lambda x: {formula}")))
    once(lambda: np.save(folder / "x.npy", uniform(5)))
    for k, path in enumerate(parts, start=1):
        cli("sparse-grid", "fit", job, "--part", f"{k}/2", "-o", path)
    for words in (["fit", job], ["merge", *parts], ["stream", job, "--at", folder / "x.npy"]):
        output = folder / ("y.npy" if words[0] == "stream" else "m.h5")
        log = cli("sparse-grid", *words, "-o", output).err
        assert f"estimated error: {line}" in log
        assert log.count("too short for the bounds") == (line != "unknown")


def noise(x):
    return np.sin(1e6 * np.sqrt(1 + x @ np.arange(1, x.shape[1] + 1)))


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize(
    ("kernel", "side", "f", "message"),
    [
        (
            Matern(1.5),
            300,
            lambda x: np.cos(x.sum(axis=1) / 300),
            "do not reach.* too short for the bounds",
        ),
        (Gaussian(1e-3), 1, lambda x: x.sum(axis=1), "do not reach.* too short for the bounds"),
        (Matern(0.5, 0.3), 1, lambda x: 1e4 + x[:, 0], "mean.* subtract the mean"),
        (Matern(1.5), 1, lambda x: x[:, 0] + noise(x) / 100, "last level did not lower.* noisy"),
        (Gaussian(0.3), 1, lambda x: np.sign(x.mean(axis=1) - 0.45), "last level.* too smooth"),
    ],
)
def test_a_poor_fit_names_its_cause(kernel, side, f, message, count, grid_method):
    model = SparseGridInterpolator(
        [Factor.dyadic(kernel, (0, side))] * count, 5, method=grid_method
    )
    with pytest.warns(FitWarning, match=message) as caught:
        model.fit(f)
    assert [warning.filename for warning in caught] == [__file__]
    if grid_method == "combination":
        with pytest.warns(FitWarning, match=message):
            model.stream(f, mine(uniform(4, count)))


@pytest.mark.parametrize(("scale", "is_poor"), [(10, False), (0.02, True)])
def test_the_commands_print_the_estimate_and_the_warning(scale, is_poor, cli, folder):
    job, model, x = folder / "job.toml", folder / "m.h5", uniform(50, 6)
    text = f"""
        level = 4
        function = "f.py:f"
        [[factor]]
        repeat = 6
        kernel = "matern:2.5"
        length_scale = {scale}
    """
    code = "import numpy as np\ndef f(x):\n    return np.cos(x.sum(axis=1))\n"
    once(lambda: (job.write_text(text), (folder / "f.py").write_text(code)))
    once(lambda: np.save(folder / "x.npy", x))
    factors = [Factor.dyadic(Matern(2.5, scale))] * 6
    surplus = SparseGridInterpolator(factors, 4, method="surplus")
    estimate = fitted(surplus, lambda x: np.cos(x.sum(axis=1)))[0].report_["estimated_error"]
    parts = [folder / f"{k}.h5" for k in (1, 2, 3)]
    for k, path in enumerate(parts, start=1):
        assert "error" not in cli("sparse-grid", "fit", job, "--part", f"{k}/3", "-o", path).err
    for words in (["fit", job], ["merge", *parts], ["stream", job, "--at", folder / "x.npy"]):
        output = folder / "y.npy" if words[0] == "stream" else model
        log = cli("sparse-grid", *words, "-o", output).err
        assert f"estimated error: {estimate:.2g} " in log
        assert log.count("too short for the bounds") == is_poor
        values = np.load(output) if words[0] == "stream" else hpcms.load(model).predict(x)
        assert_allclose(values, surplus.predict(x), rtol=0, atol=1e-10)
        assert hpcms.load(model).report_["estimated_error"] == estimate
