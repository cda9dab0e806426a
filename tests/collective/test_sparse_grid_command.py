"""hpcms sparse-grid"""

import json
import runpy

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, SELF, once, uniform, write_table

import hpcms
from hpcms import Factor, Matern, SparseGridInterpolator, Wendland

JOB = """
level = 2
weights = ["1/2", 1]
function = "f.py:f"

[[factor]]
names = ["t"]
kernel = "matern:1.5"
length_scale = 2
bounds = [1, 3]

[[factor]]
cloud = "cloud.csv"
coords = ["b", "a"]
kernel = "wendland:1"
length_scale = 1.5
"""
CLOUD, X = uniform(80), uniform(12, 3, seed=1) + np.array([1.5, 0, 0])


def f(x):
    return (x[:, 0] + x[:, 1] * x[:, 2]) ** 0.5


@pytest.fixture
def job(folder):
    write_table(folder / "cloud.csv", np.c_[CLOUD[:, ::-1], CLOUD[:, 0]], "a,b,c")
    code = "def f(x):\n    return (x[:, 0] + x[:, 1] * x[:, 2]) ** 0.5\n"
    once(lambda: ((folder / "f.py").write_text(code), (folder / "job.toml").write_text(JOB)))
    return folder / "job.toml"


@pytest.fixture(scope="module")
def expected():
    factors = [Factor.dyadic(Matern(1.5, 2), (1, 3)), Factor.from_cloud(CLOUD, Wendland(1, 1.5))]
    return SparseGridInterpolator(factors, 2, weights=[0.5, 1], comm=SELF).fit(f)


def edited(path, old, new):
    copy = path.with_name("edited" + path.suffix)
    assert old in path.read_text()
    once(lambda: copy.write_text(path.read_text().replace(old, new)))
    return copy


def test_plan_fit_and_evaluate(job, cli, folder, expected):
    plan = json.loads(cli("sparse-grid", "plan", job, "--json").out)
    assert plan["points"] == len(expected.points())
    assert plan["entries"] == len(expected._fitted.tensors.values)
    assert f"subproblems  {plan['subproblems']}" in cli("sparse-grid", "plan", job).out

    model, table = folder / "m.h5", write_table(folder / "x.csv", X[:, ::-1], "x3,x2,t")
    cli("sparse-grid", "fit", job, "-o", model, "--scratch", folder)
    assert "31 points, weight 1/2, Matern(nu=1.5, length_scale=2)" in cli("info", model).out
    cli("eval", model, "--at", table, "--gradient", "-o", folder / "y.npy")
    assert_allclose(np.load(folder / "y.npy"), expected.predict(X), atol=1e-10)
    assert_allclose(np.load(folder / "y.gradient.npy"), expected.gradient(X), atol=1e-9)
    cli("sparse-grid", "stream", job, "--at", table, "-o", folder / "z.npy")
    assert_allclose(np.load(folder / "z.npy"), expected.predict(X), atol=1e-10)
    assert "no data or levels" in cli("plot", model, "-o", folder / "p.png", status=2).err


@pytest.mark.parametrize("method", ["combination", "surplus"])
def test_a_simulators_values_are_read_back(method, job, cli, folder, expected):
    job = edited(job, 'function = "f.py:f"', f'method = "{method}"')
    cli("sparse-grid", "points", job, "-o", folder / "p.csv")
    cli("sparse-grid", "points", job, "-o", folder / "p.npy")
    points = np.loadtxt(folder / "p.csv", delimiter=",", skiprows=1)
    assert_allclose(points, np.load(folder / "p.npy"), rtol=0)
    rows = np.c_[points.astype(np.float32), f(points)]
    fit = ["sparse-grid", "fit", job, "-o", folder / "m.h5", "--data", folder / "v.csv"]
    for table, header in [(rows, "t,x2,x3,u"), (rows, ""), (rows[:, 3], "")]:
        write_table(folder / "v.csv", table, header)
        cli(*fit)
        assert_allclose(hpcms.load(folder / "m.h5").predict(X), expected.predict(X), atol=1e-10)
    failed = rows.copy()
    failed[40, 3] = np.nan
    for table, message in [
        (rows[::-1], "does not have the exported point"),
        (rows[1:], f"{len(rows) - 1} rows for {len(rows)} points"),
        (failed, "no value in 1 rows; the first is row 41"),
        (rows[:, :3], "--values"),
    ]:
        write_table(folder / "v.csv", table, "")
        assert message in cli(*fit, status=2).err
    assert "give --data" in cli(*fit[:-2], status=2).err
    assert "with --data" in cli(*fit[:-2], "--values", "u", status=2).err


@pytest.mark.parametrize("choice", [["--values", "U"], ["--values", "2"], []])
def test_results_take_the_name_of_the_values_column(choice, job, cli, folder, expected):
    cli("sparse-grid", "points", job, "-o", folder / "p.npy")
    values = f(np.load(folder / "p.npy"))
    columns, header = ([-values, values, 0 * values], "v,u,w") if choice else ([values], "u")
    data, model, result = folder / "v.csv", folder / "m.h5", folder / "y.csv"
    write_table(data, np.transpose(columns), header)
    write_table(folder / "x.csv", X, "")
    fit = ["sparse-grid", "fit", job, "--data", data, "-o", model]
    cli(*fit, *choice)
    for command in (["eval", model], ["sparse-grid", "stream", job, "--data", data, *choice]):
        cli(*command, "--at", folder / "x.csv", "-o", result)
        found = np.genfromtxt(result, delimiter=",", names=True)["u"]
        assert_allclose(found, expected.predict(X), atol=1e-10)


def test_parts_are_merged(job, cli, folder, expected):
    parts, model = [folder / f"part{k}.h5" for k in range(1, 8)], folder / "m.h5"
    assert expected.report_["subproblems"] < len(parts)  # so some are empty
    for k, path in enumerate(parts, start=1):
        cli("sparse-grid", "fit", job, "--part", f"{k}/7", "-o", path)
    cli("sparse-grid", "merge", *parts[::-1], "-o", model)
    assert_allclose(hpcms.load(model).predict(X), expected.predict(X), atol=1e-10)
    with pytest.raises(ValueError, match="is part 2 of 7: merge"):
        hpcms.load(parts[1])

    def refusal(*paths):
        return cli("sparse-grid", "merge", *paths, "-o", folder / "n.h5", status=2).err

    assert "2 of the 7 parts are missing: 1, 7" in refusal(*parts[1:-1])
    assert "both part 3" in refusal(*parts, parts[2])
    assert "not a part" in refusal(*parts, model)
    cli("sparse-grid", "fit", edited(job, "= 1.5", "= 1.6"), "--part", "1/7", "-o", parts[0])
    assert "its grid or kernel differs" in refusal(*parts)
    once(lambda: (folder / "f.py").write_text("def f(x):\n    return x[:, 0]\n"))
    cli("sparse-grid", "fit", job, "--part", "1/7", "-o", parts[0])
    assert "its source of values differs" in refusal(*parts)
    assert not (folder / "n.h5").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("level =", "levels =", "unknown key 'levels'; did you mean level?"),
        ("bounds =", "method =", "factor 1: unknown key 'method'; it belongs above"),
        ("length_scale = 2\n", "", "the key length_scale is missing"),
        ("length_scale = 2", 'length_scale = "2"', "length_scale must be"),
        ("level = 2", "level = 9", "factor 2 has levels up to"),
        ("level = 2", "level = ", "not valid TOML"),
        ("matern:1.5", "spline", "none of wendland"),
        ('["t"]', '["t", "u"]', "names must be"),
        ('"b", "a"', '"b", "q"', "'q'"),
        ("f.py:f", "f.py:g", "has no function g"),
        ("f.py:f", "no_such_module:f", "raised ModuleNotFoundError"),
        ("f.py:f", "numpy:transpose", "must give shape"),
        ('"1/2"', '"1/30"', "needs"),
    ],
)
def test_a_bad_job_is_explained(old, new, message, job, cli, folder):
    outcome = cli("sparse-grid", "fit", edited(job, old, new), "-o", folder / "m.h5", status=2)
    assert message in outcome.err


@pytest.mark.parametrize("damage", ["tensors/numbers", "tensors/values", "factors/1"])
def test_a_damaged_model_is_refused(damage, folder, expected):
    def spoil():
        expected.save(folder / "m.h5")
        with h5py.File(folder / "m.h5", "r+") as file:
            rows = file[damage][:-1]
            del file[damage]
            file[damage] = rows

    once(spoil)
    with pytest.raises(ValueError, match="damaged"):
        hpcms.load(folder / "m.h5")


@pytest.mark.parametrize(
    ("name", "function", "dim"), [("parameters", "wave", 8), ("space-time", "cooling", 3)]
)
def test_the_example_jobs(name, function, dim, cli, folder):
    cli("sparse-grid", "fit", ROOT / "jobs" / f"{name}.toml", "-o", folder / "m.h5")
    x, exact = uniform(20, dim), runpy.run_path(ROOT / "jobs" / "examples.py")[function]
    assert_allclose(hpcms.load(folder / "m.h5").predict(x), exact(x), atol=1e-3)
