"""Tests in collective/ run on 1, 2 and 3 ranks. Those in serial/ run once."""

import os
import re
import sys

import pytest
from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # orix would take a minute to compile itself

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# On fewer ranks, these ways to share the rows are the same as an earlier one.
RANKS_FOR_SHARE = {"even": (1, 2, 3), "last rank": (2, 3), "uneven": (3,)}


def pytest_addoption(parser):
    parser.addoption("--part", choices=["first", "rest"], help="of make test, or of make test-rest")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "collective" in item.path.parts:
            item.add_marker(pytest.mark.mpi)
        if item.get_closest_marker("costly") and MPI.COMM_WORLD.size != 2:
            item.add_marker(pytest.mark.skip("runs on two ranks"))
    if part := config.getoption("part"):
        kept, left = [], []
        for turn, item in enumerate(items):
            (kept if is_in_first_part(item, turn) == (part == "first") else left).append(item)
        config.hook.pytest_deselected(items=left)
        items[:] = kept


def is_in_first_part(item, turn):
    """The collective cases are dealt out to 1, 2 and 3 ranks, so that each file meets all three."""
    if item.get_closest_marker("rest"):
        return False
    if "collective" not in item.path.parts:
        return True
    share = getattr(item, "callspec", None) and item.callspec.params.get("share")
    choices = (2,) if item.get_closest_marker("costly") else RANKS_FOR_SHARE.get(share, (1, 2, 3))
    return MPI.COMM_WORLD.size == choices[turn % len(choices)]


def pytest_runtest_logreport(report):
    """The other ranks would wait for one that has left a test early."""
    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:
        message = f"\nFAILED on rank {world.rank} of {world.size}: {report.nodeid}"
        print(report.longreprtext, report.capstderr, message, file=sys.__stderr__, flush=True)
        world.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """One folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()


@pytest.fixture(params=list(RANKS_FOR_SHARE))
def share(request):
    """A function that gives this rank its rows of an array. Two of them leave ranks empty."""
    from support import SHARES

    if MPI.COMM_WORLD.size < min(RANKS_FOR_SHARE[request.param]):
        pytest.skip("an earlier share gives the ranks the same rows")
    return SHARES[request.param]


# Open MPI 5 reports the transports that it has tried and will not use, on every rank.
OPEN_MPI_CHATTER = re.compile(r"^\[.*(osc_ucx_component|btl_tcp_proc)\.c:\d+.*\n\s*", re.MULTILINE)


@pytest.fixture
def cli(capfd):
    """Runs a command in this process. All ranks learn what rank 0 has printed."""
    from support import Outcome

    from hpcms.cli import main

    def run(*words, status=0):
        capfd.readouterr()
        MPI.COMM_WORLD.Barrier()
        code = main([str(word) for word in words])
        out, err = capfd.readouterr()
        printed = MPI.COMM_WORLD.allgather((out, OPEN_MPI_CHATTER.sub("", err)))
        assert code == status, printed[0]
        assert all(streams == ("", "") for streams in printed[1:]), printed[1:]
        return Outcome(*printed[0])

    return run


@pytest.fixture(scope="module")
def plane_model(tmp_path_factory):
    """The file of a model of the plane that most files in the cases hold."""
    from files import CASES

    from hpcms.cli import main

    path = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("plane")) / "plane.h5"
    assert main(["fit", str(CASES / "plane.csv"), "-o", str(path)]) == 0
    return path


@pytest.fixture
def short_of_memory(monkeypatch):
    """Grids as small as a test's would always be taken at once, and never by subgrids."""
    target = "hpcms.methods.sparse_grid.resources.GridResources._at_once_within"
    monkeypatch.setattr(target, lambda self, *_: self)


@pytest.fixture(params=["combination", "combination by subgrids", "surplus"])
def grid_method(request):
    """A sparse grid's method, for each way in which a function is fitted."""
    if "subgrids" in request.param:
        request.getfixturevalue("short_of_memory")
    return request.param.split()[0]


@pytest.fixture
def always_multipoles(monkeypatch):
    """Sums as small as a test's would go term by term."""
    monkeypatch.setattr("hpcms.linalg.sources._TERMS_PER_TARGET", (0, 0, 0))
    monkeypatch.setattr("hpcms.linalg.multipoles._LEAF_SIZES", (8, 8, 8))
