"""The adaptive grid on several ranks: its runs, its files, ask and tell, and bad input."""

import pickle
import shutil
import time
import zlib
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from support import ROOT, SELF, WORLD, gathered, mine, once, sorted_rows

import hpcms
from hpcms import AdaptiveSparseGrid

INPUTS = [(0, 1), (-2, 1), stats.norm(1, 0.2)]
QUERIES = np.random.default_rng(0).uniform([0, -2, 0.7], [1, 1, 1.3], (30, 3))
DEPTHS = np.linspace(0, 1, 100)


def scalar(x):
    return np.exp(x[:, 0] * x[:, 1] / 2) * x[:, 2]


def matrix(x):
    return scalar(x)[:, None, None] + x[:, None, :] * [[1], [-1]]


def field(x):
    return np.cos(x[:, :1] + x[:, 1:2] * DEPTHS / 3) * x[:, 2:]


def unreliable(x):
    if zlib.crc32(x) % 25 == 0:
        raise RuntimeError("the mesh is tangled")
    return scalar(x) * (np.nan if zlib.crc32(x) % 25 == 1 else 1)


class Counted:
    def __init__(self, f, stop=None):
        self.f, self.stop, self.seen = f, stop, []

    def __call__(self, x):
        if len(self.seen) == self.stop:
            return "a fault that ends the fit"
        self.seen.append(x[0].copy())
        return self.f(x)

    @property
    def points(self):
        return gathered(np.reshape(self.seen, (-1, 3)))


def fitted(f, budget=120, **options):
    return AdaptiveSparseGrid(INPUTS, budget=budget, **options).fit(f)


def are_distinct(points):
    return len(np.unique(points, axis=0)) == len(points)


@pytest.fixture(params=["board", "in turns"])
def scheduling(request, monkeypatch):
    if request.param == "in turns":
        if WORLD.size == 1:
            pytest.skip("one rank has no board anyway")
        monkeypatch.setattr(
            "hpcms.methods.adaptive_grid.campaign.shared_board", lambda *_: nullcontext()
        )


@pytest.mark.filterwarnings("ignore::hpcms.DataWarning")
@pytest.mark.parametrize("f", [scalar, field, unreliable])
def test_the_result_is_that_of_one_rank_whatever_the_runs_take(f, scheduling):
    random = np.random.default_rng(WORLD.rank)
    counted = Counted(lambda x: time.sleep(0.01 * (random.random() < 0.1)) or f(x))
    model, alone = fitted(counted), fitted(f, comm=SELF)
    assert np.array_equal(sorted_rows(counted.points), sorted_rows(alone.runs()[0]))
    assert len(counted.points) == 120
    assert are_distinct(counted.points)
    assert np.allclose(model.predict(QUERIES), alone.predict(QUERIES), rtol=0, atol=1e-13)
    assert model.report_["estimated_error"] == alone.report_["estimated_error"]


def test_a_rank_without_a_result_of_its_own_plans_a_field_alike(monkeypatch):
    if WORLD.size == 1:
        pytest.skip("one rank has all results")

    def plan_only(work):
        while not work._is_closed:
            work._follow_plan()

    if WORLD.rank == 0:
        monkeypatch.setattr("hpcms.methods.adaptive_grid.campaign._BoardWork._work", plan_only)
    found = [sorted_rows(gathered(fitted(field).runs()[0])), fitted(field, comm=SELF).runs()[0]]
    assert np.array_equal(found[0], sorted_rows(found[1]))


def test_symmetric_ties_and_new_boards_change_nothing(monkeypatch):
    monkeypatch.setattr("hpcms.methods.adaptive_grid.campaign._LEAST_NEW_RUNS", 30)
    found = [
        AdaptiveSparseGrid([(0, 1)] * 5, tolerance=1e-5, comm=comm).fit(
            lambda x: np.exp(x).prod(axis=1)
        )
        for comm in (WORLD, SELF)
    ]
    assert found[0].report_["runs"] > 120
    assert np.array_equal(
        sorted_rows(gathered(found[0].runs()[0])), sorted_rows(found[1].runs()[0])
    )


@pytest.mark.parametrize("f", [scalar, matrix, field])
def test_values_gradients_and_moments_in_every_shape(f, share):
    model, x = fitted(f, 200), share(QUERIES)
    assert np.allclose(gathered(model.predict(x)), f(QUERIES), atol=1e-6)
    slopes = [(f(QUERIES + step) - f(QUERIES - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert np.allclose(gathered(model.gradient(x)), np.stack(slopes, axis=-1), atol=1e-5)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    scores, masses = np.polynomial.hermite_e.hermegauss(3)
    rule = np.stack(
        np.meshgrid((nodes + 1) / 2, 1.5 * nodes - 0.5, 1 + 0.2 * scores, indexing="ij"), -1
    )
    weights, values = np.einsum("i,j,k", weights, weights, masses).ravel(), f(rule.reshape(-1, 3))
    mean = np.average(values, 0, weights)
    assert np.allclose(model.mean(), mean, atol=1e-7)
    assert np.allclose(model.variance(), np.average((values - mean) ** 2, 0, weights), atol=1e-7)
    assert model.sobol_indices().total_order.shape == (*mean.shape, 3)
    points, values = map(gathered, model.runs())
    assert np.allclose(values, f(points))


def test_missing_and_outside_queries():
    model = fitted(lambda x: x @ [1, 2, 3], 30)
    assert np.isnan(model.predict([[0.5, np.nan, 1]])).all()
    with pytest.warns(hpcms.FitWarning, match="outside the inputs' bounds"):
        assert np.allclose(model.predict(np.array([[2.0, 0, 1]])), 5)
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        model.predict(np.zeros((1, 2)))


def test_failures_are_recorded_with_their_reasons():
    with pytest.warns(hpcms.DataWarning, match="runs failed and were worked around"):
        model = fitted(unreliable, 200)
    assert set(model.report_["failures"]) == {"RuntimeError: the mesh is tangled", "it gave nan"}
    assert np.isnan(gathered(model.runs()[1])).sum() == model.report_["failed"] > 5
    assert np.allclose(model.predict(QUERIES), scalar(QUERIES), atol=1e-4)


@pytest.mark.parametrize("f", [scalar, field])
def test_an_interrupted_fit_resumes_to_the_same_result(f, folder, scheduling):
    first, second = Counted(f, stop=25), Counted(f)
    with pytest.raises(ValueError, match="real numbers"):
        AdaptiveSparseGrid(INPUTS, budget=120).fit(first, checkpoint=folder)
    model = AdaptiveSparseGrid(INPUTS, budget=120).fit(second, checkpoint=folder)
    assert len(first.points) + len(second.points) == 120
    assert np.allclose(
        model.predict(QUERIES), fitted(f, comm=SELF).predict(QUERIES), rtol=0, atol=1e-13
    )
    with pytest.warns(hpcms.DataWarning, match="all runs came from the checkpoint"):
        AdaptiveSparseGrid(INPUTS, budget=120).fit(f, checkpoint=folder)
    with pytest.raises(ValueError, match="differs in its inputs"):
        AdaptiveSparseGrid([(0, 1)] * 3, budget=120).fit(f, checkpoint=folder)


@pytest.mark.parametrize("way", ["in memory", "checkpoint", "file"])
@pytest.mark.parametrize("f", [scalar, field])
def test_a_larger_budget_goes_on(f, way, folder):
    counted, checkpoint = Counted(f), folder / "runs" if way == "checkpoint" else None
    model = AdaptiveSparseGrid(INPUTS, budget=60).fit(counted, checkpoint=checkpoint)
    before = model.report_["estimated_error"]
    if way == "file":
        model.save(folder / "model.h5")
        model = hpcms.load(folder / "model.h5")
    model = AdaptiveSparseGrid(INPUTS) if checkpoint else model
    model.budget = 150
    model.fit(counted, checkpoint=checkpoint)
    assert len(counted.points) == 150
    assert are_distinct(counted.points)
    assert model.report_["estimated_error"] < before / 30


def test_a_finished_model_starts_afresh():
    model = fitted(scalar, 40).fit(lambda x: x[:, 1])
    assert np.allclose(model.predict(QUERIES), QUERIES[:, 1])


@pytest.mark.parametrize("f", [matrix, field])
def test_saving_loading_and_pickling(f, folder):
    model = AdaptiveSparseGrid(dict(zip("abc", INPUTS, strict=True)), budget=80).fit(f)
    model.save(folder / "model.h5")
    alone = hpcms.load(folder / "model.h5", comm=SELF)
    for other in hpcms.load(folder / "model.h5"), alone, pickle.loads(pickle.dumps(alone)):
        assert np.allclose(other.predict(QUERIES), model.predict(QUERIES), rtol=0, atol=1e-14)
        assert np.array_equal(other.sobol_indices(), model.sobol_indices())
        assert other.report_ == model.report_


def test_a_distribution_of_ones_own_is_saved_for_evaluation(folder):
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

        def _cdf(self, x):
            return x * x

        def _ppf(self, q):
            return np.sqrt(q)

    AdaptiveSparseGrid([Ramp(a=0, b=1)(), (0, 1)], budget=40).fit(lambda x: x.prod(axis=1)).save(
        folder / "m.h5"
    )
    model = hpcms.load(folder / "m.h5")
    assert np.allclose([model.mean(), *model.predict([[1, 0.5]])], [1 / 3, 0.5])
    with pytest.raises(ValueError, match="can only be evaluated"):
        model.ask()


def test_stored_files_of_this_format_open_and_go_on(folder):
    data, counted = ROOT / "tests" / "data", Counted(scalar)
    once(lambda: shutil.copytree(data / "checkpoint2-adaptive-grid", folder / "runs"))
    stored = hpcms.load(data / "format2-adaptive-grid.h5")
    assert np.allclose(stored.predict(QUERIES), scalar(QUERIES), atol=1e-2)
    stored.budget = 100
    resumed = AdaptiveSparseGrid(INPUTS, budget=100).fit(counted, checkpoint=folder / "runs")
    for model in stored.fit(counted), resumed:
        assert np.allclose(model.predict(QUERIES), scalar(QUERIES), atol=1e-4)
    assert len(counted.points) == 2 * (100 - 50)


def told_in_rounds(f, arrange, share=mine, comm=WORLD):
    model = AdaptiveSparseGrid(INPUTS, budget=100, comm=comm)
    while not model.finished:
        asked = np.concatenate(comm.allgather(model.ask(25)))
        for part in arrange(asked):
            model.tell(share(part), f(share(part)))
    return model


@pytest.mark.parametrize("f", [scalar, field])
def test_the_order_of_telling_changes_nothing(f, share):
    shuffled = told_in_rounds(
        f, lambda x: np.array_split(np.random.default_rng(0).permutation(x), 3), share
    )
    plain = told_in_rounds(f, lambda x: [x], lambda x: x, SELF)
    assert np.allclose(shuffled.predict(QUERIES), plain.predict(QUERIES), rtol=0, atol=1e-13)
    assert np.allclose(plain.predict(QUERIES), f(QUERIES), atol=1e-3)


def test_asking_ahead_and_telling_in_part_through_a_file(folder):
    model, asked = AdaptiveSparseGrid(INPUTS, budget=150), np.empty((0, 3))
    for count in (60, 30, 30, 100):
        asked = np.vstack([asked, new := gathered(model.ask(count))])
        model.save(folder / "model.h5")
        model, kept = hpcms.load(folder / "model.h5"), mine(np.delete(new, np.s_[::10], 0))
        model.tell(np.char.mod("%.6g", kept).astype(float), scalar(kept))
    assert len(asked) == 150
    assert are_distinct(asked)
    left = gathered(model.pending())
    assert len(left) == model.report_["pending"] == 15
    assert np.allclose(model.predict(QUERIES), scalar(QUERIES), atol=1e-2)
    model.tell(left, np.full(15, np.inf))  # every rank tells the same
    assert model.report_["failed"] == 15
    assert model.tell(mine(left), scalar(mine(left))).report_["failed"] == 0


@pytest.mark.parametrize("f", [scalar, field])
def test_a_wrong_result_can_be_replaced(f, share):
    model = told_in_rounds(f, lambda x: [x])
    before, point = model.predict(QUERIES), share(sorted_rows(gathered(model.runs()[0]))[50:51])
    model.tell(point, f(point) + 9, replace=True)
    assert not np.allclose(gathered(model.runs()[1]), f(gathered(model.runs()[0])))
    assert np.allclose(
        model.tell(mine(gathered(point)), f(mine(gathered(point))), replace=True).predict(QUERIES),
        before,
    )


def test_a_rank_that_only_fails_leaves_the_runs_to_the_others():
    if WORLD.size == 1:
        pytest.skip("there are no others")
    with pytest.warns(hpcms.DataWarning) as caught:
        model = fitted(lambda x: 1 / 0 if WORLD.rank == 1 else time.sleep(0.005) or scalar(x))
    assert "failed in all runs on rank 1" in str(caught[0].message)
    assert model.report_["failed"] == 8


def test_a_larger_budget_under_a_tolerance_that_is_met_repeats_nothing():
    model = fitted(scalar, 200, tolerance=1e-2)
    model.budget, counted = 400, Counted(scalar)
    with pytest.warns(hpcms.DataWarning, match="meets its limits"):
        model.fit(counted)
    assert not len(counted.points)


def test_bad_telling_records_nothing(share):
    model = AdaptiveSparseGrid(INPUTS, budget=50)
    asked = gathered(model.ask(10))
    model.tell(share(asked[:2]), scalar(share(asked[:2])))
    for points, values, message in [
        (np.vstack([asked, QUERIES[:1]]), np.ones(11), "unknown points, which ask has not handed"),
        (asked[2:, ::-1], np.ones(8), "unknown points"),
        (asked, np.full(10, 7.0), "two different results"),
        (asked[[4, 4]], np.array([1.0, 2.0]), "two different results"),
        (asked[2:], np.ones((8, 2)), r"the shape \(\) as before"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.tell(share(points), share(values))
    assert len(gathered(model.pending())) == 8


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ([(0, 1), (2, 2)], {}, "input 2: its bounds .* are empty"),
        ({"speed": (3, 1)}, {}, "input 'speed': its bounds .* are reversed"),
        ([(0, np.inf)], {}, "must be finite"),
        ([], {}, "inputs must list"),
        ((0, 1), {}, "inputs must list"),
        ([stats.poisson(3)], {}, "discrete"),
        ([stats.norm(0, -1)], {}, "no spread"),
        ([stats.gamma(-1)], {}, "invalid parameters"),
        ([stats.gamma], {}, "frozen"),
        ([(0, 1)] * 5, {"budget": 10}, "below the first grid, which has 11 points"),
        ([(0, 1)], {"tolerance": 0}, "tolerance must be"),
        ([(0, 1)], {}, "needs a budget"),
    ],
)
def test_bad_settings(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveSparseGrid(inputs, **options).fit(scalar)


@pytest.mark.parametrize("budget", [7, 10_000])
def test_a_simulator_that_always_fails_stops_early_and_can_be_mended(budget, folder, scheduling):
    broken = Counted(lambda x: {}["licence"])
    with pytest.raises(ValueError, match=r"failed in all \d+ runs.*KeyError: 'licence'"):
        AdaptiveSparseGrid(INPUTS, budget=budget).fit(broken, checkpoint=folder)
    assert len(broken.points) < 100
    assert (
        AdaptiveSparseGrid(INPUTS, budget=100).fit(scalar, checkpoint=folder).report_["failed"] == 0
    )


def test_a_simulator_that_breaks_does_not_burn_the_budget():
    model, counted = AdaptiveSparseGrid(INPUTS, budget=60).fit(scalar), Counted(lambda x: 1 / 0)
    model.budget = 3000
    with pytest.raises(ValueError, match=r"failed in its last \d+ runs"):
        model.fit(counted)
    assert len(counted.points) < 400  # fifty in a row, and those that were under way by then


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x[0], "one row of values"),
        (lambda x: x[:, :2] if x[0, 0] > 0.5 else x, "shape|number of values"),
        (lambda x: x[:, 0] * 1j, "real numbers"),
    ],
)
def test_a_wrong_result_is_an_error_on_all_ranks(f, message):
    with pytest.raises(ValueError, match=message):
        fitted(f)


def test_zeros_say_nothing_of_the_error():
    with pytest.warns(hpcms.FitWarning, match="error is unknown"):
        assert fitted(lambda x: 0 * x[:, 0], 40).report_["estimated_error"] is None
