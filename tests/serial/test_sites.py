"""What a cluster brings: its scheduler's signals and variables, and its own HDF5 and PETSc."""

import os
import subprocess
import sys
from signal import SIGKILL, SIGTERM

import h5py
import numpy as np
import pytest
from support import SELF, franke, launch, uniform, wait_for, write_table

import hpcms
from hpcms.parallel import memory_per_rank

POINTS = uniform(500)
MODEL = hpcms.KernelInterpolator(hpcms.Wendland(1, 0.3), comm=SELF)


@pytest.fixture
def data(tmp_path):
    return write_table(tmp_path / "data.csv", np.c_[POINTS, franke(POINTS)])


def test_a_requeued_job_resumes(cli, data, tmp_path, monkeypatch):
    with monkeypatch.context() as failing:
        failing.setattr("hpcms.io.model_file._write_header", unless_checkpoint())
        cli("fit", data, "-o", tmp_path / "m.h5", status=1)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    cli("fit", data, "-o", tmp_path / "m.h5")
    report = hpcms.load(tmp_path / "m.h5").report_
    assert report["resumed_levels"] == len(report["levels"])


def unless_checkpoint():
    from hpcms.io.model_file import _write_header

    def write(kind, *rest):
        if kind != "checkpoint":
            raise OSError("the node has failed")
        _write_header(kind, *rest)

    return write


def test_tasks_that_are_alone_are_stopped(cli, data, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert "--mpi=pmix" in cli("fit", data, "-o", tmp_path / "m.h5", status=1).err
    assert list(tmp_path.iterdir()) == [data]


@pytest.mark.parametrize("signal", [SIGTERM, SIGKILL])
def test_the_draft_of_a_killed_evaluation_goes(cli, data, tmp_path, signal):
    cli("fit", data, "-o", tmp_path / "m.h5")
    words = "eval", str(tmp_path / "m.h5"), "-o", str(tmp_path / "out.h5"), "--grid"
    with subprocess.Popen([sys.executable, "-m", "hpcms", *words, "9000"], env=os.environ) as job:
        wait_for(lambda: list(tmp_path.glob(".*.partial")), 60)
        job.send_signal(signal)
        assert job.wait(10) == -signal
    assert len(list(tmp_path.glob(".*.partial"))) == (signal == SIGKILL)
    cli(*words, 5)
    assert not list(tmp_path.glob(".*.partial"))


def test_a_rank_shares_its_node_with_those_outside_its_communicator(monkeypatch):
    whole = memory_per_rank(SELF)
    # One write for each rank, or their numbers may run into each other.
    program = "from hpcms.parallel import *; print(end=f'{memory_per_rank(self_comm())} ')"
    assert launch("-c", program, ranks=3).stdout.split() == [str(whole // 3)] * 3
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "8(x2),5,2(x3)")
    for node, tasks in [(1, 8), (2, 5), (5, 2)]:
        monkeypatch.setenv("SLURM_NODEID", str(node))
        assert memory_per_rank(SELF) == whole // tasks


def test_an_hdf5_without_options_for_locking(tmp_path, monkeypatch):
    class OldFile(h5py.File):
        def __init__(self, *words, locking=None):
            if locking is not None:
                raise ValueError("HDF5 version >= 1.12.1 required for file locking options.")
            super().__init__(*words)

    MODEL.fit(POINTS, franke(POINTS)).save(tmp_path / "m.h5")
    monkeypatch.setattr(h5py, "File", OldFile)
    assert hpcms.load(tmp_path / "m.h5").report_["points"] == 500


def test_a_complex_petsc_is_named(monkeypatch):
    from hpcms.linalg.petsc import PETSc

    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match="complex128, and hpcms needs real double"):
        MODEL.fit(POINTS, franke(POINTS))


def test_the_advice_on_the_workspace_of_mumps_works():
    from hpcms.linalg.petsc import has_package

    if not has_package("mumps"):
        pytest.skip("this PETSc has no MUMPS")

    def fit(margin):
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options |= {"mat_mumps_icntl_14": margin}
        model = hpcms.KernelInterpolator(MODEL.kernel, operator="sparse", petsc_options=options)
        return model.fit(points := uniform(3000), franke(points))

    with pytest.raises(ValueError, match="too little workspace") as caught:
        fit(-90)
    assert fit(str(caught.value).split()[-1]).report_["max_misfit"] < 1e-8
