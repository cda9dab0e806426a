"""Fits that are interrupted, and go on from their checkpoints on other ranks."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from support import (
    ROOT,
    SELF,
    WORLD,
    franke,
    gathered,
    mine,
    once,
    square_grid,
    uneven,
    uniform,
    write_table,
)

import hpcms
from hpcms import (
    Factor,
    KernelInterpolator,
    Matern,
    MultiscaleInterpolator,
    QuasiInterpolator,
    SparseGridInterpolator,
    Wendland,
)
from hpcms.io.checkpoint import Checkpoint
from hpcms.io.ledger import Ledger
from hpcms.io.model_file import VERSIONS, read_header, read_shares, write_model

POINTS, X = uniform(500), uniform(60, seed=1)
LINE = Factor.dyadic(Matern(1.5, 0.5))


class Interrupted(Exception):
    pass


@pytest.fixture
def interrupt(monkeypatch):
    """Runs an action, which must end once a record of that name is kept."""
    keep = Checkpoint.keep

    def run(name, action):
        def keep_and_stop(self, kept, *content):
            keep(self, kept, *content)
            if kept == name:
                raise Interrupted

        with monkeypatch.context() as patch, pytest.raises(Interrupted):  # noqa: PT012
            patch.setattr(Checkpoint, "keep", keep_and_stop)
            action()

    return run


def turns(x):
    return Rotation.from_rotvec(np.c_[3 * x, franke(x)]).as_matrix().reshape(-1, 3, 3)


FITS = {
    "multiscale": (MultiscaleInterpolator, franke, 4),
    "smoothing": (partial(MultiscaleInterpolator, Wendland(1), smoothing=1e-3), franke, 3),
    "monolithic": (partial(MultiscaleInterpolator, Wendland(0), solver="monolithic"), franke, 3),
    "thresholded": (
        partial(MultiscaleInterpolator, Wendland(0), solver="monolithic", threshold=1e3),
        franke,
        3,
    ),
    "kernel": (partial(KernelInterpolator, Matern(0.5), length_scale="auto"), franke, 1),
    "quasi": (QuasiInterpolator, franke, 3),
    "rotations": (partial(QuasiInterpolator, manifold="rotations"), turns, 3),
}


@pytest.mark.parametrize("case", FITS)
def test_a_fit_goes_on_with_other_ranks_and_rows_in_another_order(
    case, folder, interrupt, monkeypatch
):
    make, function, done = FITS[case]
    # The states of the second level are kept, and the third is applied to them again.
    monkeypatch.setattr("hpcms.methods.quasi.fitter._WORTH_KEEPING", 0)
    points, values = POINTS[:300], function(POINTS[:300])
    whole = make(comm=SELF).fit(points, values)
    interrupt(
        f"level-{done}", lambda: make().fit(uneven(points), uneven(values), checkpoint=folder / "a")
    )
    once(lambda: shutil.copytree(folder / "a", folder / "b") and None)
    alone = once(lambda: make(comm=SELF).fit(points, values, checkpoint=folder / "a"))
    together = make().fit(mine(points[::-1]), mine(values[::-1]), checkpoint=folder / "b")
    for model in (alone, together):
        assert model.report_["resumed_levels"] == done
        assert len(model.report_["levels"]) == len(whole.report_["levels"])
        assert_allclose(model.predict(X), whole.predict(X), rtol=0, atol=1e-6)


def test_finished_work_is_not_done_again(folder, interrupt, monkeypatch):
    levels = [(mine(x), franke(mine(x)), 3 / len(x) ** 0.5) for x in map(square_grid, range(1, 5))]
    interrupt("level-3", lambda: MultiscaleInterpolator().fit_levels(levels, checkpoint=folder))
    model = MultiscaleInterpolator().fit_levels(levels, checkpoint=folder)
    solved = [phase["phase"] for phase in model.report_["phases"] if "level" in phase["phase"]]
    assert solved == ["level 4"]
    assert_allclose(
        model.predict(X), MultiscaleInterpolator().fit_levels(levels).predict(X), atol=1e-10
    )

    fit = partial(
        MultiscaleInterpolator().fit, mine(POINTS), franke(mine(POINTS)), checkpoint=folder / "more"
    )
    expected = fit().predict(X)
    monkeypatch.delattr("hpcms.methods.solver.level_solver.LevelSolver.set_up")
    assert_allclose(fit().predict(X), expected, atol=1e-12)


def test_a_checkpoint_of_another_fit_is_refused_and_kept(folder):
    points, values = mine(X), franke(mine(X))
    MultiscaleInterpolator().fit(points, values, checkpoint=folder)
    before = once(lambda: {path: path.read_bytes() for path in folder.iterdir()})
    nudged = mine(franke(X) + 1e-15 * (np.arange(len(X)) == 7))
    cases = {
        "its data": (MultiscaleInterpolator(), points, nudged),
        "its data.": (MultiscaleInterpolator(), points[:, ::-1], values),
        r"its tolerance \(1e-08, not 1e-06\)": (
            MultiscaleInterpolator(tolerance=1e-6),
            points,
            values,
        ),
        "its petsc_options": (
            MultiscaleInterpolator(petsc_options={"ksp_rtol": 1e-3}),
            points,
            values,
        ),
        "its method": (QuasiInterpolator(), points, values),
    }
    for message, (model, *data) in cases.items():
        with pytest.raises(ValueError, match=f"another fit: it differs in {message}"):
            model.fit(*data, checkpoint=folder)
    assert before == once(lambda: {path: path.read_bytes() for path in folder.iterdir()})
    MultiscaleInterpolator(petsc_options={"ksp_max_it": 900}).fit(points, values, checkpoint=folder)

    once(lambda: (folder / "level-2.hpcms").write_bytes(before[folder / "level-2.hpcms"][:2000]))
    with pytest.raises(ValueError, match=r"level-2\.hpcms is truncated"):
        MultiscaleInterpolator().fit(points, values, checkpoint=folder)
    with pytest.raises(ValueError, match="not an hpcms model"):
        hpcms.load(folder / "level-1.hpcms")
    for bad, message in [(3, "name of a folder"), (folder / "level-1.hpcms", "not a folder")]:
        with pytest.raises(ValueError, match=message):
            MultiscaleInterpolator().fit(points, values, checkpoint=bad)


class Counted:
    """A function that fails once it has had so many points."""

    def __init__(self, limit=np.inf):
        self.points, self.limit = 0, limit

    def __call__(self, x):
        if self.points > self.limit:
            raise Interrupted
        self.points += len(x)
        return np.cos(x.sum(axis=1))


@pytest.mark.parametrize("task", ["fit", "stream", "part"])
def test_a_sparse_grid_redoes_only_unfinished_batches(task, grid_method, folder):
    if grid_method == "surplus" and task != "fit":
        pytest.skip("the surplus method can only fit")
    x = uniform(20, 3)

    def run(f, comm=None, checkpoint=None):
        model = SparseGridInterpolator([LINE] * 3, 5, method=grid_method, comm=comm)
        if task == "stream":
            own = x if comm else mine(x)
            values = model.stream(f, own, checkpoint=checkpoint)
            return values if comm else gathered(values)
        if task == "part":
            values = model.fit(f, part=(2, 3), checkpoint=checkpoint)._fitted.tensors.values
            return np.sort(values if comm else gathered(values))
        return model.fit(f, checkpoint=checkpoint).predict(x)

    def fail_alone():
        with pytest.raises(ValueError, match="Interrupted"):
            run(first := Counted(200), SELF, folder)
        return first.points

    expected, before = run(whole := Counted(), SELF), once(fail_alone)
    with pytest.raises(ValueError, match="Interrupted"):
        run(second := Counted(30), checkpoint=folder)
    assert_allclose(run(third := Counted(), checkpoint=folder), expected, atol=1e-12)
    assert before + WORLD.allreduce(second.points + third.points) == whole.points + 2 * 8
    with pytest.raises(ValueError, match="differs in its data"):
        run(lambda x: np.cos(1.001 * x.sum(axis=1)), checkpoint=folder)


def test_a_ledger_drops_what_is_cut_short_or_damaged(tmp_path):
    ledger = Ledger(Checkpoint(SELF, tmp_path))
    for start in (20, 0, 10):
        ledger.keep(start, start + 5, np.arange(start, start + 5.0))
    (path,) = tmp_path.glob("jobs-*")
    whole = path.read_bytes()
    ledger = Ledger(Checkpoint(SELF, tmp_path))
    assert ledger.pieces(np.array([2, 7, 12, 22])).tolist() == [
        [2, 5],
        [5, 7],
        [7, 10],
        [10, 15],
        [15, 20],
        [20, 22],
    ]
    assert_array_equal(ledger.recall(11, 14), [11, 12, 13])
    assert ledger.recall(5, 7) is None
    for size in range(len(whole)):
        flipped = whole[:size] + bytes([whole[size] ^ 1]) + whole[size + 1 :]
        for content in (whole[:size], flipped) if size >= 16 else (whole[:size],):
            path.write_bytes(content)
            assert Ledger(Checkpoint(SELF, tmp_path)).done == 5 * (max(size - 16, 0) // 68)
    path.write_bytes(whole[:12] + b"\2" + whole[13:])
    with pytest.raises(ValueError, match="upgrade hpcms"):
        Ledger(Checkpoint(SELF, tmp_path))


def test_a_checkpoint_lists_no_site_again_and_notices_another_order(folder):
    fit = partial(MultiscaleInterpolator(Wendland(1)).fit, mine(POINTS), mine(franke(POINTS)))
    levels = fit(checkpoint=folder).report_["levels"]
    for report in levels:
        arrays = read_shares(SELF, folder / f"level-{report['level']}.hpcms", "checkpoint")
        assert ("centres" in arrays) == (report["points"] < len(POINTS) / 32)
    header = read_header(first := folder / "level-1.hpcms", "checkpoint")
    header["order"][0] += 1e-6
    write_model(WORLD, first, header, read_shares(WORLD, first, "checkpoint"), "checkpoint")
    with pytest.raises(ValueError, match="another order"):
        fit(checkpoint=folder)


def stored_fits(**of_multiscale):
    """Those whose checkpoints of each format are in tests/data. Their data are exact in binary."""
    grid = square_grid(3)
    heights = grid[:, 0] ** 2 * grid[:, 1]

    def scattered(make):
        return lambda **more: make().fit(mine(grid), mine(heights), **more)

    return {
        "multiscale": scattered(partial(MultiscaleInterpolator, **of_multiscale)),
        "quasi": scattered(QuasiInterpolator),
        "sparse-grid": partial(SparseGridInterpolator([LINE] * 2, 2).fit, lambda x: x.prod(axis=1)),
    }


@pytest.mark.parametrize("method", stored_fits())
def test_stored_checkpoints_of_every_format_still_resume(method, folder):
    fit = afresh = stored_fits()[method]
    if method == "multiscale":  # a resumed fit keeps the kernel that its checkpoint has chosen
        afresh = stored_fits(kernel=hpcms.Wendland(1))[method]
    for version in range(1, VERSIONS["checkpoint"] + 1):
        stored = ROOT / "tests" / "data" / f"checkpoint{version}-{method}"
        model = fit(checkpoint=once(partial(shutil.copytree, stored, folder / str(version))))
        assert model.report_.get("resumed_levels") or model.report_["resumed_entries"]
        assert_allclose(model.predict(X), afresh().predict(X), atol=1e-7)


def test_a_stored_checkpoint_of_a_thin_cloud_keeps_the_trend_of_its_levels(folder):
    """The values are those of the release that wrote it, whose trend slopes across the line."""
    steps = mine(np.arange(33))
    points = np.c_[steps / 32, steps / 64 + (steps * 7 % 5) / 2**12]
    stored = ROOT / "tests" / "data" / "checkpoint1-thin-cloud"
    kept = once(partial(shutil.copytree, stored, folder / "kept"))
    model = MultiscaleInterpolator().fit(points, (steps / 32) ** 2, checkpoint=kept)
    assert model.report_["resumed_levels"] == 2
    found = model.predict([[0.3, 0.15], [0.7, 0.351], [0.5, 0.3]])
    assert_allclose(found, [0.0904772179, 0.4904953827, 0.2584641800], atol=1e-6)


def test_the_command_keeps_sets_aside_and_removes_its_checkpoint(cli, folder):
    data = write_table(folder / "data.csv", np.c_[POINTS, franke(POINTS)])
    fit = ["fit", data, "-o", folder / "m.h5", "--kernel", "wendland:1"]
    kept = folder / "m.h5.checkpoint"

    def fail_at_level_4(*more):
        from hpcms.linalg.petsc import options_under

        with options_under("multiscale_level4_", {"ksp_max_it": 1}):
            return cli(*fit, *more, status=1).err

    assert "nothing to resume" in fail_at_level_4("--resume")
    assert "differs in its overlap" in cli(*fit, "--overlap", 5, "--resume", status=2).err
    assert f"now in {kept / 'earlier-1'}" in fail_at_level_4("--overlap", 5)
    assert cli(*fit, "--resume", "--checkpoint", kept / "earlier-1").err.count("resumed") == 3
    cli(*fit, "--overlap", 5, "--resume", "--report", folder / "r.json")
    assert json.loads((folder / "r.json").read_text())["resumed_levels"] == 3
    fail_at_level_4("--no-checkpoint")
    cli(*fit, "--checkpoint", folder)
    assert {path.name for path in folder.iterdir()} == {"data.csv", "m.h5", "r.json"}
    assert "needs a checkpoint" in cli(*fit, "--resume", "--no-checkpoint", status=2).err
