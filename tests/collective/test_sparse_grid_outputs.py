"""Fixed sparse grids with many outputs, against a dense solve and against one fit for each."""

import pickle
from itertools import product

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import SELF, WORLD, gathered, mine, once, uneven, uniform, write_table

import hpcms
from hpcms import Factor, FitWarning, Matern, SparseGridInterpolator
from hpcms.methods.sparse_grid.merging import merge

FACTORS = [
    Factor.dyadic(Matern(1.5, 0.8), boundary=True),
    Factor.dyadic(Matern(0.5, 1.5), [(0, 1)] * 2),
    Factor.dyadic(Matern(1.5, 0.7)),
]
X = uniform(23, 4, seed=3)
JOB = """
level = 3
function = "f.py:f"
[[factor]]
repeat = 2
kernel = "matern:1.5"
length_scale = 2
"""


def field(shape):
    rates = np.random.default_rng(0).uniform(0.3, 1, (4, *shape))
    return lambda x: np.sin(np.tensordot(x - 0.4, rates, 1))


def model_of(level=2, **settings):
    return SparseGridInterpolator(FACTORS, level, **settings)


def dense(f, x):
    """Solve with the product kernel on all points of the grid."""
    points = model_of(comm=SELF).points()

    def kernels(x):
        parts = zip(FACTORS, np.hsplit(x, [1, 3]), np.hsplit(points, [1, 3]), strict=True)
        return np.prod([factor.kernel(cdist(a, b)) for factor, a, b in parts], axis=0)

    return np.tensordot(np.linalg.solve(kernels(points), kernels(x).T).T, f(points), 1)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("shape", [(2,), (3, 2), (150,)])
def test_all_queries_equal_a_dense_solve(shape, is_large, grid_method, monkeypatch):
    monkeypatch.setattr("hpcms.methods.sparse_grid.surplus.HALO_ENTRIES", 40 * np.prod(shape))
    monkeypatch.setattr("hpcms.methods.sparse_grid.evaluation._POINTS_PER_TABLE", 16)
    if is_large:
        monkeypatch.setattr("hpcms.methods.sparse_grid.direction.DENSE_POINTS", 6)
        monkeypatch.setattr("hpcms.methods.sparse_grid.direction._MAX_DIRECT_TARGETS", 20)
    f = field(shape)
    model, exact = model_of(method=grid_method).fit(f), dense(f, X)
    assert_allclose(gathered(model.predict(uneven(X))), exact, atol=1e-8)
    slopes = [(dense(f, X[:3] + h) - dense(f, X[:3] - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(gathered(model.gradient(uneven(X[:3]))), np.stack(slopes, -1), atol=1e-6)
    axes = [X[:2, :1], X[:3, 1:3], X[:4, 3:]]
    nodes = np.array([np.concatenate(parts) for parts in product(*axes)])
    assert_allclose(model.predict_grid(axes), dense(f, nodes).reshape(2, 3, 4, *shape), atol=1e-8)
    last = model_of(comm=SELF).fit(lambda x: f(x).reshape(len(x), -1)[:, -1])
    assert model.integrate().shape == shape
    assert model.integrate().flat[-1] == pytest.approx(last.integrate(), 1e-9)
    assert model.score(uneven(X), uneven(exact)) == pytest.approx(1)
    if grid_method == "combination":
        assert_allclose(gathered(model_of().stream(f, uneven(X))), exact, atol=1e-8)


def test_values_from_any_ranks_and_in_scratch_files(grid_method, share, folder):
    f = field((2, 2))
    values = share(f(model_of(comm=SELF).points()))
    for scratch in None, folder:
        model = model_of(method=grid_method, scratch=scratch).fit(values if len(values) else None)
        assert_allclose(model.predict(X), dense(f, X), atol=1e-9)
    assert_allclose(gathered(model_of().stream(values, share(X))), dense(f, X), atol=1e-9)


def test_missing_and_absent_queries_keep_their_shape(grid_method):
    f, x = field((2, 3)), np.where(np.eye(4, k=2), np.nan, X[:4])
    model, exact = model_of(method=grid_method).fit(f), dense(f, X[:4])
    exact[:2] = np.nan
    for count in 4, 2, 0:
        assert_allclose(gathered(model.predict(mine(x[:count]))), exact[:count], atol=1e-9)
        assert_allclose(gathered(model_of().stream(f, mine(x[:count]))), exact[:count], atol=1e-9)
        assert gathered(model.gradient(mine(x[:count]))).shape == (count, 2, 3, 4)


def test_one_column_is_a_scalar(grid_method, folder):
    f, model = field((1,)), model_of(method=grid_method)
    for source in f, f(model.points()):
        assert_allclose(model.fit(source).predict(X), dense(f, X)[:, 0], atol=1e-9)
        assert (model.predict(X).shape, model.gradient(X).shape) == ((23,), (23, 4))
        assert model_of().stream(source, X).shape == (23,)
        assert type(model.integrate()) is float
        assert "estimated_rmse" not in model.report_
    model.save(folder / "m.h5")
    with h5py.File(folder / "m.h5") as file:
        assert file["tensors/values"].ndim == 1


@pytest.mark.parametrize("level", [0, 2])  # a single block leaves ranks empty
def test_files_pickles_parts_and_grids(level, folder):
    f = field((2, 3))
    model, paths = model_of(level).fit(f), [folder / f"{k}.h5" for k in (1, 2, 3)]
    model.save(folder / "m.h5")
    for k, path in enumerate(paths, start=1):
        model_of(level, scratch=folder).fit(f, part=(k, 3)).save(path)
    report = merge(WORLD, paths, folder / "merged.h5")
    assert report["estimated_rmse"] == model.report_["estimated_rmse"]
    for name, comm in product(["m.h5", "merged.h5"], [None, SELF]):
        stored = hpcms.load(folder / name, comm)
        assert_allclose(stored.predict(X), model.predict(X), atol=1e-11)
    assert_allclose(pickle.loads(pickle.dumps(stored)).gradient(X), model.gradient(X), atol=1e-10)
    assert model.grid(2)["value_2_1"].values[0, 0, 0, 0] == pytest.approx(
        model.predict(np.zeros((1, 4)))[0, 1, 0]
    )
    model_of(level).fit(field((3, 2)), part=(2, 3)).save(paths[1])
    with pytest.raises(ValueError, match="its shape of a value differs"):
        merge(WORLD, paths, folder / "merged.h5")


def test_each_output_has_the_estimate_of_its_own_fit(grid_method):
    def f(x):
        return field((4,))(x) * [1, 1e-6, 0, 30]

    model = model_of(3, method=grid_method).fit(f)
    report, exact = model.report_, f(x := uniform(500, 4))
    assert report["estimated_rmse"][2] is None
    for column in 0, 1, 3:
        alone = model_of(3, comm=SELF).fit(lambda x, column=column: f(x)[:, column]).report_
        size = np.sqrt(np.mean(exact[:, column] ** 2))
        assert report["estimated_rmse"][column] == pytest.approx(
            alone["estimated_error"] * size, rel=0.05
        )
    error = np.linalg.norm(model.predict(x) - exact) / np.linalg.norm(exact)
    assert 1 / 3 < report["estimated_error"] / error < 3


def test_a_poor_output_is_named_however_small():
    def f(x):
        return np.c_[field((2,))(x), 1e-9 * np.sin(1e6 * np.sqrt(1 + x @ [1, 2, 3, 4]))]

    with pytest.warns(FitWarning, match="1 of its 3 outputs, and worst for output 3") as caught:
        model_of(3).fit(f)
    assert len(caught) == 1


def test_a_checkpoint_tells_outputs_apart(grid_method, folder):
    f, model = field((2, 3)), model_of(method=grid_method)
    model.fit(f, checkpoint=folder)
    assert model.fit(f, checkpoint=folder).report_["resumed_entries"] == model.report_["entries"]
    assert_allclose(model.predict(X), dense(f, X), atol=1e-9)
    for other in lambda x: f(x).reshape(-1, 3, 2), lambda x: f(x) * [1, 1, 1.001], field(()):
        with pytest.raises(ValueError, match="differs in its data"):
            model.fit(other, checkpoint=folder)


def test_outputs_that_do_not_fit_in_memory_are_refused_after_a_few_calls():
    calls, model = [], SparseGridInterpolator(FACTORS[2:] * 20, 6)
    with pytest.raises(ValueError, match="with 1,000,000 outputs needs"):
        model.fit(lambda x: calls.append(len(x)) or np.ones((len(x), 10**6)))
    assert WORLD.allreduce(sum(calls)) == 8


def test_the_commands(cli, folder):
    def f(x):
        return np.c_[np.cos(x.sum(axis=1)), np.exp(x[:, 0] * x[:, 1])]

    code = "import numpy as np\nf = lambda x: np.c_[np.cos(x.sum(1)), np.exp(x.prod(1))]"
    job, model, data, out = (folder / name for name in ("job.toml", "m.h5", "v.csv", "y.csv"))
    once(lambda: (job.write_text(JOB), (folder / "f.py").write_text(code)))
    at, line = write_table(folder / "x.csv", X[:, :2], "x1,x2"), Factor.dyadic(Matern(1.5, 2))
    alone = [SparseGridInterpolator([line] * 2, 3, comm=SELF) for _ in range(2)]
    alone = [each.fit(lambda x, k=k: f(x)[:, k]) for k, each in enumerate(alone)]
    exact = np.transpose([each.predict(X[:, :2]) for each in alone])
    rows = np.c_[alone[0].points(), f(alone[0].points())]

    for header, source, names in [
        ("", [], ["value_1", "value_2"]),
        ("x1,x2,a,b", ["--data", data, "--values", "a,b"], ["a", "b"]),
        ("x1,x2,b,a", ["--data", data, "--values", "3-4"], ["b", "a"]),
        ("", ["--data", data, "--values", "3,4"], ["value_1", "value_2"]),
    ]:
        write_table(data, rows, header)
        assert " by column" in cli("sparse-grid", "fit", job, *source, "-o", model).err
        assert f"values       {', '.join(names)}\n" in cli("info", model).out
        for command in ["eval", model], ["sparse-grid", "stream", job, *source]:
            cli(*command, "--at", at, "-o", out)
            table = np.genfromtxt(out, delimiter=",", names=True)
            assert_allclose(np.transpose([table[name] for name in names]), exact, atol=1e-10)
    cli("eval", model, "--at", at, "--gradient", "-o", folder / "y.npy")
    slopes = np.stack([each.gradient(X[:, :2]) for each in alone], axis=1)
    assert_allclose(np.load(folder / "y.gradient.npy"), slopes, atol=1e-9)
    cli("sparse-grid", "stream", job, "--at", at, "-o", folder / "z.npy")
    assert_allclose(np.load(folder / "z.npy"), exact, atol=1e-10)

    cli("sparse-grid", "fit", job, "--data", data, "--values", "4,3", "-o", model)
    assert_allclose(hpcms.load(model).predict(X[:, :2]), exact[:, ::-1], atol=1e-10)
    fit = ["sparse-grid", "fit", job, *source, "-o", model]
    assert f"disk         {8 * (2 * len(rows) + 10) / 1e9:.3g} GB" in cli(*fit, "--dry-run").out
    write_table(data, rows[::-1], "")
    assert "does not have the exported point" in cli(*fit, status=2).err
    rows[5, 2] = np.nan
    write_table(data, rows, "")
    assert "no value in 1 rows; the first is row 6" in cli(*fit, status=2).err
