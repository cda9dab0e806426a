"""Jobs that lose a rank or run out of disk, and are then resumed."""

import json
import shlex
import shutil
import subprocess
import sys
from signal import SIGKILL, SIGTERM, SIGUSR1

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from support import ROOT, franke, launch, run_alone, uniform, write_table

import hpcms
from hpcms.io.outputs import SUFFIXES

X = uniform(200, 4, seed=1)
GRID = """
level = 7
method = "{}"
function = "counted.py:f"
[[factor]]
repeat = 4
kernel = "matern:1.5"
length_scale = 0.5
"""
COUNTED = """
import numpy as np
def f(x):
    with open(__file__ + ".calls", "a") as log:
        print(len(x), file=log)
    return np.cos(x @ [1, 2, 3, 4])
"""
SOLVING = {"multiscale": "_solve", "combination": "_sample", "surplus": "_sample"}


class Job:
    """A command, and what it does when nothing goes wrong."""

    def __init__(self, kind, home):
        self.kind, self.home = kind, home
        if kind == "multiscale":
            points = uniform(6000)
            data = write_table(home / "data.csv", np.c_[points, franke(points)])
            self.words = ["fit", data, "--kernel", "wendland:1"]
        else:
            (home / "job.toml").write_text(GRID.format(kind))
            (home / "counted.py").write_text(COUNTED)
            self.words = ["sparse-grid", "fit", home / "job.toml"]
        done = self.run(home / "whole.h5", rank=0, during=[SOLVING[kind], "save"])
        assert done.returncode == 0, done.stderr
        self.calls, self.whole = json.loads(done.stdout), hpcms.load(home / "whole.h5")

    def run(self, model, **plan):
        victim = ROOT / "tests" / "victim.py"
        return launch(victim, json.dumps(plan), *self.words, "-o", model, ranks=2)

    def resume(self, model, ranks):
        """Also checks that the result is right, and that nothing else is left."""
        (self.home / "counted.py.calls").write_text("")
        done = launch("-m", "hpcms", *self.words, "-o", model, "--resume", ranks=ranks)
        assert done.returncode == 0, done.stderr
        assert list(model.parent.iterdir()) == [model]
        return self.checked(model)

    def checked(self, path):
        model, x = hpcms.load(path), X[:, : self.whole._fitted.layout.dim]
        assert_allclose(model.predict(x), self.whole.predict(x), rtol=0, atol=1e-8)
        return model.report_


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    made = {}
    return lambda kind: (
        made.get(kind) or made.setdefault(kind, Job(kind, tmp_path_factory.mktemp(kind)))
    )


def assert_none_is_taken_for_whole(job, folder):
    """A draft that is complete but for its name may load; it must then be right."""
    for draft in folder.glob(".*.partial"):
        try:
            job.checked(draft)
        except ValueError as error:
            assert draft.name in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("kind", "signal", "rank", "ranks_later", "seed"),
    [
        ("multiscale", SIGKILL, 0, 3, 1),
        ("multiscale", SIGTERM, 1, 1, 2),
        ("multiscale", SIGUSR1, 0, 2, 3),
        ("combination", SIGKILL, 1, 3, 4),
        ("surplus", SIGKILL, 0, 3, 5),
    ],
)
def test_a_rank_dies_while_solving(kind, signal, rank, ranks_later, seed, jobs, tmp_path):
    job, model = jobs(kind), tmp_path / "m.h5"
    # Other ranks write no files, and so make fewer calls.
    call = int(job.calls[SOLVING[kind]] * np.random.default_rng(seed).uniform(0.2, 0.4))
    done = job.run(model, rank=rank, during=[SOLVING[kind]], call=call, signal=signal)
    if signal == SIGUSR1 and MPI.get_vendor()[0] == "MPICH":
        # MPICH catches it, as its launcher's notice of a failed rank. The job must then finish.
        assert done.returncode == 0, done.stderr
        assert list(tmp_path.iterdir()) == [model]
        job.checked(model)
        return
    assert done.returncode != 0
    assert not model.exists()
    kept = len(list(tmp_path.glob("*/level-*")))
    report = job.resume(model, ranks_later)
    if kind == "multiscale":
        assert 0 < kept == report["resumed_levels"] < len(report["levels"])
    else:
        sampled = sum(map(int, (job.home / "counted.py.calls").read_text().split()))
        assert report["resumed_entries"] > 0
        assert sampled == report["evaluations"]
        # Eight points identify f, and the checkpoint may have had some of them.
        assert 0 <= sampled - (report["points"] - report["resumed_entries"]) <= 8


@pytest.mark.parametrize(
    ("kind", "rank", "seed"), [("multiscale", 0, 1), ("multiscale", 1, 2), ("combination", 0, 3)]
)
def test_a_rank_dies_while_saving(kind, rank, seed, jobs, tmp_path):
    job, model = jobs(kind), tmp_path / "m.h5"
    model.write_bytes(b"the last model")
    call = int(job.calls["save"] * np.random.default_rng(seed).uniform(0.4, 0.7))
    done = job.run(model, rank=rank, during=["save"], call=call, signal=SIGKILL)
    assert done.returncode != 0
    assert model.read_bytes() == b"the last model"
    assert list(tmp_path.glob(".m.h5.*.partial"))
    assert_none_is_taken_for_whole(job, tmp_path)
    report = job.resume(model, 3)
    if kind == "multiscale":
        assert report["resumed_levels"] == len(report["levels"])
    else:
        assert report["resumed_entries"] == report["entries"]


@pytest.mark.parametrize(
    ("kind", "during"), [("multiscale", "_solve"), ("multiscale", "save"), ("surplus", "_sample")]
)
def test_the_quota_runs_out(kind, during, jobs, tmp_path):
    job, model = jobs(kind), tmp_path / "m.h5"
    done = job.run(model, rank=0, during=[during], quota=40_000)
    assert (done.returncode, done.stderr.count("hpcms: error:")) == (1, 1)
    assert f"hpcms: error: {model}" in done.stderr
    assert "File too large" in done.stderr
    assert not model.exists()
    assert not list(tmp_path.glob("**/.*.partial"))
    report = job.resume(model, 1)
    assert report.get("resumed_levels") or report["resumed_entries"]


def test_the_disk_fills(jobs, tmp_path):
    """On a small file system, in a mount namespace that ends with the test's shell."""
    job, disk = jobs("multiscale"), tmp_path / "disk"
    disk.mkdir()
    private = ["unshare", "--map-root-user", "--mount"]
    mount = f"mount -t tmpfs -o size=200k tmpfs {shlex.quote(str(disk))}"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mount]).returncode:
        pytest.skip("this user may not mount a file system")
    words = ["timeout", "60", "mpirun", "-n", "2", sys.executable, "-m", "hpcms", *job.words]
    fit = shlex.join(map(str, [*words, "-o", "m.h5", "--resume"]))
    script = f"""{mount} && cd disk
        for size in 200k 500k 9m; do
            mount -o remount,size=$size . && {fit}
            echo $? $(ls -A)
        done
        cp m.h5 .."""
    done = run_alone([*private, "sh", "-c", script], cwd=tmp_path)
    assert done.stdout.splitlines() == ["1 m.h5.checkpoint", "1 m.h5.checkpoint", "0 m.h5"]
    assert ".hpcms: No space left" in done.stderr
    assert "error: m.h5: No space left" in done.stderr
    report = job.checked(tmp_path / "m.h5")
    assert report["resumed_levels"] == len(report["levels"])


def test_no_format_of_results_outlives_a_full_quota(jobs, tmp_path):
    program = """
import resource, sys
from mpi4py import MPI
from hpcms.cli import main
from hpcms.io.outputs import SUFFIXES
import hpcms.plots.results
for quota in (300, 5000, 20_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (quota, resource.RLIM_INFINITY))
    for suffix in (*SUFFIXES, ".png"):
        assert main(["eval", sys.argv[1], "--grid", "90x90", "-o", "out" + suffix]) == 1
"""
    done = launch("-B", "-c", program, jobs("multiscale").home / "whole.h5", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("File too large") == 3 * (len(SUFFIXES) + 1)
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
