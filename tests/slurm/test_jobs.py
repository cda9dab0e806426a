"""Every script in jobs/, and hpcms submit, under sbatch and srun."""

import json
import re
import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, franke, square_grid, uniform, wait_for, write_table

import hpcms

HOSTILE = """a b'c"d $(touch x) `touch x`;#%j"""


@pytest.fixture
def sbatch(slurm, tmp_path):
    def submit(script, *words, options=("--nodes=1", "--ntasks-per-node=2"), log="%j.log"):
        words = [f"--output={tmp_path}/{log}", *options, ROOT / "jobs" / script, *words]
        return slurm.run("sbatch", "--parsable", *words)

    return submit


def survey(path, count):
    points = uniform(count)
    return write_table(path, np.c_[points, franke(points)])


def test_no_script_is_left_out():
    source = (ROOT / "tests" / "slurm" / "test_jobs.py").read_text()
    assert set(re.findall(r'"([\w-]+\.sbatch)"', source)) == {
        script.name for script in (ROOT / "jobs").glob("*.sbatch")
    }


def test_a_fit_and_then_its_grid(slurm, sbatch, tmp_path):
    data, model = survey(tmp_path / f"{HOSTILE}.csv", 20_000), tmp_path / "the model.h5"
    fit = sbatch("fit.sbatch", data, model, "--holdout", 0.1)
    words = model, "33x33", tmp_path / "grid.npy", "--region", "0/1/0/1"
    grid = sbatch("grid.sbatch", *words, options=[f"--dependency=afterok:{fit}", "--ntasks=3"])
    assert slurm.wait(fit) == slurm.wait(grid) == {"COMPLETED"}
    assert_allclose(np.load(tmp_path / "grid.npy").ravel(), franke(square_grid(5)), atol=2e-3)
    report = json.loads((tmp_path / "the model.h5.json").read_text())
    assert (report["ranks"], report["holdout"]["rmse"] < 1e-4) == (2, True)
    log = (tmp_path / f"{fit}.log").read_bytes()
    assert log.count(b"fitted in") == 1
    assert not re.search(rb"[\r\x1b]", log)


def test_a_surrogate_and_then_a_larger_budget(slurm, sbatch, tmp_path):
    words = ROOT / "jobs" / "surrogate.toml", tmp_path / f"{HOSTILE}.h5"
    for options in ("--budget", 40), ():
        assert slurm.wait(sbatch("surrogate.sbatch", *words, *options)) == {"COMPLETED"}
    report = hpcms.load(words[1]).report_
    assert (report["ranks"], report["new_runs"], report["estimated_error"] < 1e-6) == (2, 60, True)


def test_an_array_and_its_merge(slurm, sbatch, tmp_path):
    words = ROOT / "jobs" / "space-time.toml", 3, tmp_path / "parts"
    array = ["--array=1-3", "--ntasks=2"]
    parts = sbatch("sparse-grid-parts.sbatch", *words, options=array, log="%A-%a.log")
    after = [f"--dependency=afterok:{parts}"]
    merge = sbatch("sparse-grid-merge.sbatch", words[2], tmp_path / "m.h5", options=after)
    assert slurm.wait(parts) == slurm.wait(merge) == {"COMPLETED"}
    model, x = hpcms.load(tmp_path / "m.h5"), uniform(50, 3)
    cooling = runpy.run_path(str(ROOT / "jobs" / "examples.py"))["cooling"]
    assert_allclose(model.predict(x), cooling(x), atol=0.01)
    assert model.report_["ranks"] == 6


@pytest.mark.parametrize("signal", [[], ["--signal=USR1"]], ids=["cancelled", "warned"])
def test_a_job_that_was_stopped_is_resumed(signal, slurm, sbatch, tmp_path):
    data, model = survey(tmp_path / "data.csv", 400_000), tmp_path / "m.h5"
    words = data, model, "--kernel", "wendland:1"  # which gives many levels, and no patches
    first = sbatch("fit.sbatch", *words)
    wait_for((tmp_path / "m.h5.checkpoint" / "level-6.hpcms").exists, 90)
    slurm.run("scancel", *signal, first)
    assert slurm.wait(first) <= {"CANCELLED", "FAILED"}
    assert not model.exists()
    assert slurm.wait(sbatch("fit.sbatch", *words, options=["--ntasks=3"])) == {"COMPLETED"}
    resumed, points, x = hpcms.load(model), uniform(400_000), uniform(500, seed=1)
    whole = hpcms.MultiscaleInterpolator(hpcms.Wendland(1)).fit(points, franke(points))
    assert 6 <= resumed.report_["resumed_levels"] < len(resumed.report_["levels"])
    assert_allclose(resumed.predict(x), whole.predict(x), rtol=0, atol=1e-7)
    assert not (tmp_path / "m.h5.checkpoint").exists()


@pytest.mark.parametrize(
    ("kind", "sizes"), [("strong", [8000] * 3), ("weak", [8000, 16000, 32000])]
)
def test_the_scaling_study(kind, sizes, slurm, sbatch, tmp_path):
    job = sbatch("scaling.sbatch", kind, 8000, options=["--ntasks=4"])
    assert slurm.wait(job) == {"COMPLETED"}
    log = (tmp_path / f"{job}.log").read_text().replace(",", "")
    lines = np.array(re.findall(r"(\d+) ranks +(\d+) points.*misfit (\S+)", log), float)
    assert lines[:, :2].T.tolist() == [[1, 2, 4], sizes]
    assert lines[:, 2].max() < 1e-5


@pytest.mark.parametrize("name", [HOSTILE, "back\\slash %j é"])
def test_submit_keeps_names_as_text(name, slurm, tmp_path):
    data = survey(tmp_path / f"{name}\n#SBATCH --hold\r\n#PBS -h.csv", 3000)
    options = ["--tasks", 2, "--time", 5, "--partition", "tests", "--account", "a b#c"]
    names = ["--name", name, "--log", f"{name}.log"]
    command = ["fit", data.name, "-o", f"{name}.h5", "-ksp_converged_reason"]
    job = slurm.run("hpcms", "submit", *options, *names, *command, cwd=tmp_path)
    assert slurm.wait(job) == {"COMPLETED"}
    told = slurm.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%j|%a|%l")
    assert told == f"{name}|a b#c|5:00"
    assert {path.name for path in tmp_path.iterdir()} == {data.name, f"{name}.log", f"{name}.h5"}
    assert "converged due to" in (tmp_path / f"{name}.log").read_text()
    assert hpcms.load(tmp_path / f"{name}.h5").report_["ranks"] == 2


def test_a_job_knows_the_memory_that_it_was_given(slurm, tmp_path):
    words = "fit", survey(tmp_path / "data.csv", 100), "-o", "m.h5", "--dry-run"
    options = "--tasks", 2, "--memory", "1000M"
    job = slurm.run("hpcms", "submit", *options, *words, cwd=tmp_path)
    assert slurm.wait(job) == {"COMPLETED"}
    assert "0.524 GB on each rank here" in (tmp_path / f"hpcms-fit-{job}.log").read_text()


def test_a_refusal_is_passed_on(slurm, tmp_path):
    with pytest.raises(AssertionError, match=r"SLURM has refused the job: .*invalid partition"):
        slurm.run("hpcms", "submit", "--partition", "none", "doctor", cwd=tmp_path)


def test_a_requeued_job_resumes(slurm, tmp_path):
    points = uniform(400_000)
    write_table(tmp_path / "data.csv", np.c_[points, np.abs(points - 0.5).sum(axis=1) ** 0.5])
    words = "fit", "data.csv", "-o", "m.h5", "--kernel", "wendland:1"
    job = slurm.run("hpcms", "submit", "--tasks", 2, *words, cwd=tmp_path)
    wait_for((tmp_path / "m.h5.checkpoint" / "level-3.hpcms").exists, 90)
    slurm.run("scontrol", "requeue", job)
    wait_for(lambda: slurm.run("squeue", "-h", "-j", job, "-o", "%T") == "PENDING", 60)
    slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now")
    assert slurm.wait(job) == {"COMPLETED"}
    assert hpcms.load(tmp_path / "m.h5").report_["resumed_levels"] >= 3


def test_tasks_that_are_alone_are_stopped(slurm, tmp_path):
    words = "fit", survey(tmp_path / "data.csv", 100), "-o", "m.h5"
    job = slurm.run("hpcms", "submit", "--tasks", 2, "--mpi", "none", *words, cwd=tmp_path)
    assert slurm.wait(job) == {"FAILED"}
    assert not (tmp_path / "m.h5").exists()
