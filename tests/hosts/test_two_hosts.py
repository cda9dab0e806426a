"""Runs whose ranks are on two hosts, and talk over TCP."""

import json
import runpy
from signal import SIGKILL

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, franke, square_grid, uniform, write_table

import hpcms

POINTS, QUERIES = uniform(20_000), uniform(200, seed=1)
FIT = "--kernel", "wendland:1"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("data") / "a.csv", np.c_[POINTS, franke(POINTS)])


@pytest.fixture(scope="module")
def alone():
    return hpcms.MultiscaleInterpolator(hpcms.Wendland(1)).fit(POINTS, franke(POINTS))


def test_the_ranks_are_on_two_hosts(hosts):
    program = """
import socket
from mpi4py import MPI
node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
if found := MPI.COMM_WORLD.gather(f"{socket.gethostname()} {node.size}"):
    print(*found, sep=",")
"""
    assert hosts.python("-c", program).stdout == "first 1,second 2,second 2\n"


@pytest.mark.parametrize("disk", ["shared", "local"])
def test_a_fit_and_its_grid(hosts, data, alone, tmp_path, disk):
    folder = tmp_path if disk == "shared" else hosts.local
    hosts.hpcms("fit", data, *FIT, "-o", folder / "m.h5")
    assert_allclose(hpcms.load(folder / "m.h5").predict(QUERIES), alone.predict(QUERIES), atol=1e-7)
    alone.save(tmp_path / "m.h5")
    words = "--grid", 33, "--region", "0/1/0/1", "-o", folder / "out.nc"
    hosts.hpcms("eval", tmp_path / "m.h5", *words)
    assert_allclose(hpcms.read(folder / "out.nc")[1], alone.predict(square_grid(5)), atol=1e-12)


def test_a_file_that_one_host_lacks(hosts, tmp_path):
    data = write_table(hosts.local / "a.csv", np.c_[POINTS, franke(POINTS)])
    done = hosts.hpcms("fit", data, "-o", tmp_path / "m.h5", status=2)
    assert "rank 1 on second cannot open" in done.stderr


def test_a_sparse_grid_in_parts(hosts, tmp_path):
    parts = [tmp_path / f"{number}.h5" for number in (1, 2)]
    for number, part in enumerate(parts, start=1):
        job = ROOT / "jobs" / "space-time.toml"
        hosts.hpcms("sparse-grid", "fit", job, "--part", f"{number}/2", "-o", part)
    hosts.hpcms("sparse-grid", "merge", *parts, "-o", tmp_path / "m.h5")
    cooling, x = runpy.run_path(str(ROOT / "jobs" / "examples.py"))["cooling"], uniform(50, 3)
    assert_allclose(hpcms.load(tmp_path / "m.h5").predict(x), cooling(x), atol=0.01)


def test_an_adaptive_grid_of_a_command(hosts, tmp_path):
    hosts.hpcms("sparse-grid", "fit", ROOT / "jobs" / "surrogate.toml", "-o", tmp_path / "m.h5")
    assert_allclose(hpcms.load(tmp_path / "m.h5").mean()[1], 120 * 1000 * 2 / (0.08 * 0.12))


def test_a_rank_on_the_second_host_is_killed_while_it_saves(hosts, data, alone, tmp_path):
    plan = {"rank": 2, "during": ["save"], "call": 200, "signal": SIGKILL}
    words = "fit", data, *FIT, "-o", (model := tmp_path / "m.h5")
    assert hosts.python(ROOT / "tests" / "victim.py", json.dumps(plan), *words).returncode
    assert not model.exists()
    hosts.hpcms(*words, "--resume", slots=(1, 1))
    resumed = hpcms.load(model)
    assert resumed.report_["resumed_levels"] == len(resumed.report_["levels"])
    assert_allclose(resumed.predict(QUERIES), alone.predict(QUERIES), atol=1e-7)
    assert list(tmp_path.iterdir()) == [model]
