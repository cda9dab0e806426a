"""A fixed sparse grid calls its function once for each point, and says how often it does."""

import json
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SELF, WORLD, gathered, mine, once, uniform

from hpcms import Factor, Matern, SparseGridInterpolator
from hpcms.methods.sparse_grid import distinct_points, resources
from hpcms.methods.sparse_grid.resources import GridResources

LINE, X = Factor.dyadic(Matern(1.5, 1.0)), uniform(20, 4)
PROBES = 7  # of the eight points that identify a function, two coincide on the grid of level 4


def wave(x, columns=1):
    return np.exp(x.mean(axis=1)[:, None] * np.arange(1, columns + 1))


class Recorded:
    """A function that keeps its points, and fails once it has had more than `limit`."""

    def __init__(self, columns=1, limit=np.inf):
        self.columns, self.limit, self.own = columns, limit, [np.empty((0, 4))]

    def __call__(self, x):
        if sum(map(len, self.own)) > self.limit:
            raise RuntimeError("out of time")
        assert x.flags.f_contiguous
        self.own.append(x.copy())
        return wave(x, self.columns)

    @property
    def points(self):
        return gathered(np.concatenate(self.own))


def model_of(level=4, **settings):
    return SparseGridInterpolator([LINE] * 4, level, **settings)


def expected(columns=1, level=4):
    """The combination technique on a list of values shares no sampling with the fits here."""
    model = model_of(level, comm=SELF)
    return model.fit(wave(model.points(), columns)).predict(X)


@pytest.mark.parametrize("level", [0, 2, 4])
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("extra", [None, "scratch", "checkpoint", "stream", "rounds"])
def test_each_point_is_evaluated_once(extra, columns, level, folder, monkeypatch):
    f, model = Recorded(columns), model_of(level, scratch=folder if extra == "scratch" else None)
    if extra == "rounds":
        monkeypatch.setattr(distinct_points, "_ROUND_NUMBERS", 2 + 20 * level)
    if extra == "stream":
        values = gathered(model.stream(f, mine(X)))
    else:
        values = model.fit(f, checkpoint=folder if extra == "checkpoint" else None).predict(X)
        assert model.report_["evaluations"] == model.report_["entries"] == len(f.points)
    assert len(f.points) == len(np.unique(f.points, axis=0)) == model.plan()["evaluations"]
    assert len(f.points) == model.plan()["points"]
    assert_allclose(values, expected(columns, level), atol=1e-11)


@pytest.mark.usefixtures("short_of_memory")
def test_the_counts_are_true_with_too_little_memory():
    model, f = model_of(), Recorded()
    report, plan = model.fit(f).report_, model.plan()
    assert len(f.points) == report["evaluations"] == plan["evaluations"] > 3 * plan["points"]
    assert plan["evaluations"] == plan["evaluations_by_subgrids"] == report["entries"] + PROBES


def test_the_plan_follows_the_memory(cli, folder, monkeypatch):
    job = folder / "job.toml"
    text = 'level = 8\n[[factor]]\nrepeat = 14\nkernel = "matern:1.5"\nlength_scale = 1\n'
    once(lambda: job.write_text(text))
    target = "hpcms.methods.sparse_grid.interpolator.memory_per_rank"
    monkeypatch.setattr(target, lambda _: 6 * 10**8)
    few, many = (
        json.loads(cli("sparse-grid", "plan", job, "--json", "--ranks", ranks).out)
        for ranks in (2, 64)
    )
    assert few["evaluations"] == many["evaluations_by_subgrids"] > 5 * few["points"]
    assert many["evaluations"] == many["points"]
    assert max(few["memory_per_rank"], many["memory_per_rank"]) < 6 * 10**8
    lines = cli("sparse-grid", "plan", job, "--ranks", 64).out
    assert f"evaluations  {many['points']:,}\n{'':13}{few['evaluations']:,} in parts" in lines


def test_a_large_stream_holds_no_grid(monkeypatch):
    monkeypatch.setattr(resources, "_STREAMED_AT_ONCE", 500)
    model, f = model_of(), Recorded()
    assert_allclose(gathered(model.stream(f, mine(X))), expected(), atol=1e-11)
    assert len(f.points) == model.plan()["evaluations_by_subgrids"]


@pytest.mark.skipif(WORLD.size == 1, reason="one rank has no other to help it")
def test_free_ranks_take_the_batches_of_a_slow_one():
    f = Recorded()

    def slow_on_the_last_rank(x):
        time.sleep(0.1 * (WORLD.rank == WORLD.size - 1 and len(x) > 1))
        return f(x)

    model = model_of().fit(slow_on_the_last_rank)
    counts = WORLD.allgather(sum(map(len, f.own)))
    assert counts[-1] < sum(counts) / WORLD.size / 2
    assert_allclose(model.predict(X), expected(), atol=1e-11)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("task", ["fit", "stream"])
@pytest.mark.parametrize(
    "is_short", [(False, True, False), (False, True, True), (True, False, False)]
)
def test_a_resumed_fit_keeps_its_work_on_other_ranks_and_memory(
    is_short, task, columns, folder, monkeypatch
):
    monkeypatch.setattr(distinct_points, "_WIDEST_GAP", 20)

    def run(stage, f, comm=None):
        with monkeypatch.context() as patch:
            if is_short[stage]:
                patch.setattr(GridResources, "_at_once_within", lambda self, *_: self)
            model = model_of(comm=comm)
            if task == "stream":
                values = model.stream(f, X if comm else mine(X), checkpoint=folder)
                return values if comm else gathered(values)
            report = model.fit(f, checkpoint=folder).report_
            assert report["evaluations"] == len(f.points)
            assert 0 <= len(f.points) - (report["entries"] - report["resumed_entries"]) <= PROBES
            return model.predict(X)

    def fail_alone():
        with pytest.raises(ValueError, match="out of time"):
            run(0, f := Recorded(columns, 300), SELF)
        return np.concatenate(f.own)

    first = once(fail_alone)
    with pytest.raises(ValueError, match="out of time"):
        run(1, second := Recorded(columns, 200))
    assert_allclose(run(2, third := Recorded(columns)), expected(columns), atol=1e-11)
    later = np.concatenate([second.points, third.points])
    if is_short[0]:
        assert len(first) + len(later) == model_of().plan()["evaluations_by_subgrids"] + 2 * PROBES
    else:
        kept = set(map(tuple, first[PROBES:]))
        assert not kept & set(map(tuple, later))
    run(2, last := Recorded(columns))
    assert len(last.points) == PROBES


def test_a_function_may_squeeze_its_result_and_reuse_its_arrays():
    buffer = np.empty(1000)

    def careless(x):
        buffer[: len(x)], x[:] = wave(x)[:, 0], np.nan
        return buffer[: len(x)].squeeze()

    assert_allclose(model_of().fit(careless).predict(X), expected(), atol=1e-11)
