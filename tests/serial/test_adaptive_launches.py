"""Adaptive grids in processes of their own: kills, simulators that use MPI, and the job script."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
from support import ROOT, launch, run_alone, sorted_rows, wait_for

import hpcms

INPUTS = "[[input]]\nrepeat = 2\nbounds = [0, 1]\n"
LOGGING = """
echo "$@" >> started
if [ -e slow ] && [ "$(wc -l < started)" -gt 40 ]; then echo $$ >> waiting; sleep 60; fi
awk "BEGIN { printf \\"%.17g\\", exp($1 * $2) }"
"""


def is_alive(process):
    try:
        return "State:\tZ" not in Path(f"/proc/{process}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_kill_loses_no_run_and_leaves_no_simulator(tmp_path):
    (tmp_path / "job.toml").write_text(f'budget = 80\ncommand = ["sh", "run.sh"]\n{INPUTS}')
    (tmp_path / "run.sh").write_text(LOGGING)
    (tmp_path / "slow").touch()
    words, waiting = (
        ["-m", "hpcms", "sparse-grid", "fit", "job.toml", "--resume", "-o"],
        tmp_path / "waiting",
    )
    with subprocess.Popen(
        [sys.executable, *words, "killed.h5"], cwd=tmp_path, env=dict(os.environ)
    ) as job:
        try:
            wait_for(lambda: waiting.exists() and waiting.read_text().strip(), 60)
        finally:
            job.send_signal(signal.SIGKILL)
    wait_for(lambda: not is_alive(waiting.read_text().strip()), 10)
    (tmp_path / "slow").unlink()
    assert launch(*words, "killed.h5", ranks=2, cwd=tmp_path).returncode == 0
    assert len((tmp_path / "started").read_text().splitlines()) == 80 + 1  # the one that was killed
    assert launch(*words, "whole.h5", cwd=tmp_path).returncode == 0
    killed, whole = (hpcms.load(tmp_path / name) for name in ("killed.h5", "whole.h5"))
    assert np.array_equal(sorted_rows(killed.runs()[0]), sorted_rows(whole.runs()[0]))
    assert killed.mean() == whole.mean()


def test_a_simulator_that_uses_mpi_is_a_job_of_its_own(tmp_path):
    command = [sys.executable, "-c", "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"]
    (tmp_path / "job.toml").write_text(
        f"budget = 4\ntimeout = 30\ncommand = {command}\n[[input]]\nbounds = [0, 1]"
    )
    done = launch(
        "-m", "hpcms", "sparse-grid", "fit", "job.toml", "-o", "m.h5", ranks=2, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert hpcms.load(tmp_path / "m.h5").runs()[1].tolist() == [1] * 4


def test_the_script_for_ask_and_tell(tmp_path):
    (tmp_path / "job.toml").write_text(f"budget = 30\n{INPUTS}")
    runner = """awk -F, '{ print $0 "," (NR > 1 ? $1 + 2 * $2 : "y") }' "$1" > "$2" """
    words = [
        shutil.which("bash"),
        ROOT / "jobs" / "ask-and-tell.sh",
        "job.toml",
        "my model.h5",
        "30",
    ]
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = run_alone([*words, "sh", "-c", runner, "sh"], path, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert np.isclose(hpcms.load(tmp_path / "my model.h5").mean(), 1.5, atol=1e-4)
    assert {each.name for each in tmp_path.iterdir()} == {"job.toml", "my model.h5"}
