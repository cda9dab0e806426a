"""What only new processes under a real launcher can show."""

import os
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, franke, launch, uniform, write_table

from hpcms import load
from hpcms.cli.probe import mpi_libraries


@pytest.fixture
def data(tmp_path):
    points = uniform(3000)
    return write_table(tmp_path / "data.csv", np.c_[points, franke(points)])


def hpcms(*words, **options):
    return launch("-m", "hpcms", *words, **options)


def test_one_to_four_ranks_and_both_solvers_agree(data, tmp_path):
    grids = []
    for ranks in (1, 2, 3, 4):
        hpcms("fit", data, "-o", tmp_path / "m.h5", ranks=ranks).check_returncode()
        words = ["eval", tmp_path / "m.h5", "--grid", "40x30", "-o", tmp_path / "g.npy"]
        hpcms(*words, ranks=5 - ranks).check_returncode()
        grids.append(np.load(tmp_path / "g.npy"))
    assert_allclose(grids[1:], [grids[0]] * 3, atol=1e-7)
    hpcms("fit", data, "-o", tmp_path / "m.h5", "--operator", "sparse").check_returncode()
    expected = load(tmp_path / "m.h5").predict(x := uniform(500, seed=1))
    for ranks in (1, 2, 3, 4):
        words = ["fit", data, "-o", tmp_path / "m.h5", "--solver", "monolithic"]
        hpcms(*words, ranks=ranks).check_returncode()
        assert_allclose(load(tmp_path / "m.h5").predict(x), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("options", [[], ["--smoothing", "auto"], ["-log_view"]])
def test_more_ranks_than_trial_fits(options, tmp_path):
    points = uniform(3300)
    data = write_table(tmp_path / "data.csv", np.c_[points, franke(points)])
    done = hpcms("fit", data, "-o", tmp_path / "m.h5", *options, ranks=3)
    assert done.returncode == 0, done.stderr


def test_the_first_fit_may_be_on_some_ranks_only():
    program = """
import numpy as np
from mpi4py.MPI import COMM_WORLD as world
import hpcms
x = np.random.default_rng(world.rank).random((50, 2))
for comm in world.Split(world.rank // 2), world:
    if comm.size > 1:
        model = hpcms.MultiscaleInterpolator(comm=comm).fit(x, x.prod(axis=1))
        assert np.allclose(model.predict(x), x.prod(axis=1), atol=1e-6)
"""
    done = launch("-c", program, ranks=3)
    assert done.returncode == 0, done.stderr


def test_petsc_options_work_bare_and_prefixed(data, tmp_path):
    options = ["-log_view", "-multiscale_level3_pc_type", "jacobi", "-multiscale_level3_ksp_view"]
    done = hpcms("fit", "-ksp_monitor", data, "-o", tmp_path / "m.h5", *options, ranks=2)
    assert done.returncode == 0
    assert "KSP Residual norm" in done.stdout
    assert "MatMult" in done.stdout
    assert done.stdout.count("type: jacobi") == 1


def test_a_solve_that_fails_ends_with_status_one_and_one_message(data, tmp_path):
    done = hpcms("fit", data, "-o", tmp_path / "m.h5", "-ksp_max_it", 2, ranks=3)
    assert (done.returncode, done.stderr.count("hpcms: error: level")) == (1, 1)
    assert not (tmp_path / "m.h5").exists()


def test_a_usage_error_is_told_once():
    done = hpcms("fit", "--nonsense", ranks=3)
    assert (done.returncode, done.stderr.count("hpcms: error:")) == (2, 1)


def test_a_fault_on_one_rank_ends_all(data, tmp_path):
    program = """
import sys
from mpi4py import MPI
from hpcms.cli import main
from hpcms.methods.multiscale import openings
if MPI.COMM_WORLD.rank == 1:
    openings.are_smooth = lambda samples: bytearray(2**60)
sys.exit(main(sys.argv[1:]))
"""
    done = launch("-c", program, "fit", data, "-o", tmp_path / "m.h5", ranks=3)
    assert done.returncode == 1
    assert done.stderr.count("rank 1: hpcms: error: out of memory") == 1


@pytest.mark.parametrize("command", ["", "fit", "eval", "submit", "info", "plot", "doctor", "demo"])
def test_help_does_not_start_mpi(command):
    program = """
import atexit, sys
from hpcms.cli import main
atexit.register(lambda: print("started:", sys.modules["mpi4py.MPI"].Is_initialized()))
main(sys.argv[1:])
"""
    done = launch("-c", program, *command.split(), "--help")
    assert done.returncode == 0
    assert re.fullmatch(r"usage: hpcms.*started: False\n", done.stdout, re.DOTALL)


@pytest.mark.parametrize("ranks", [None, 2])
def test_doctor_reports_the_stack(ranks):
    done = hpcms("doctor", ranks=ranks)
    assert done.returncode == 0
    assert re.search(r"started 2 ranks\nPETSc .*-bit indices.*No problems", done.stdout, re.DOTALL)


def test_doctor_tells_root_how_to_launch(tmp_path):
    refusing = tmp_path / "mpirun"
    refusing.write_text("#!/bin/sh\necho detected an attempt to run as root. >&2\nexit 1")
    refusing.chmod(0o755)
    done = hpcms("doctor", env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert "export OMPI_ALLOW_RUN_AS_ROOT=1" in done.stdout


def test_a_launcher_of_another_mpi_is_caught(data, tmp_path):
    foreign = tmp_path / "mpirun"
    foreign.write_text('#!/bin/sh\nshift 2\nPMI_SIZE=2 exec "$@"\n')
    foreign.chmod(0o755)
    done = hpcms("doctor", env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert done.returncode == 1
    assert "use different MPIs" in done.stderr
    done = hpcms("fit", data, "-o", tmp_path / "m.h5", env={"PMI_SIZE": "2"})
    assert done.returncode == 1
    assert "each is alone" in done.stderr


@pytest.mark.parametrize("ranks", [None, 2])
def test_doctor_explains_a_numpy_that_does_not_match(ranks, tmp_path):
    message = "numpy.dtype size changed, may indicate binary incompatibility"
    (tmp_path / "petsc4py.py").write_text(f"raise ValueError({message!r})")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = hpcms("doctor", ranks=ranks, env={"PYTHONPATH": path})
    assert done.returncode == 1
    assert done.stderr.count(f"another NumPy than {np.__version__}") == 1


def test_a_fit_and_a_grid_import_no_library_for_plots_or_meshes(data, tmp_path):
    program = f"""
import sys
from hpcms.cli import main
assert main(["fit", {str(data)!r}, "-o", "m.h5"]) == 0
assert main(["eval", "m.h5", "--grid", "9", "-o", "grid.nc"]) == 0
print(*{{"matplotlib", "meshio", "orix", "skimage", "trimesh", "vtkmodules"}} & set(sys.modules))
"""
    done = launch("-c", program, cwd=tmp_path)
    assert (done.returncode, done.stdout.strip()) == (0, "")


def test_two_mpi_libraries_in_one_process_are_told_apart():
    names = ["libmpi.so.40.3", "libmpi_mpifh.so.40", "libmpich.so.12", "libmpi.so.40.3"]
    memory_map = "".join(f"7f00-7f01 r-xp 0 08:01 7 /lib/{name}\n" for name in names)
    assert mpi_libraries(memory_map) == ["/lib/libmpi.so.40.3", "/lib/libmpich.so.12"]


def test_demo(tmp_path):
    done = hpcms("demo", "-o", tmp_path / "demo.png", ranks=2)
    assert float(re.search(r"RMSE ([\d.]+)", done.stdout)[1]) < 10
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_on_one_rank_lets_all_end_after_petsc_has_started():
    program = """
from petsc4py import PETSc
from mpi4py import MPI
import hpcms
if MPI.COMM_WORLD.rank == 0:
    model = hpcms.MultiscaleInterpolator(comm=MPI.COMM_SELF).fit(range(9), [1, 5, 2] * 3)
    print(round(model.predict([4])[0], 6))
"""
    done = launch("-c", program, ranks=2)
    assert (done.returncode, done.stdout) == (0, "5.0\n")


def test_a_fit_inside_the_callers_own_solve_leaves_petscs_log_alone():
    program = """
from petsc4py import PETSc
import hpcms
class Product:
    def mult(self, _, x, y):
        hpcms.MultiscaleInterpolator().fit(range(9), [1, 5, 2] * 3)
        x.copy(y)
matrix = PETSc.Mat().createPython((3, 3), Product())
matrix.setUp()
matrix.mult(*matrix.createVecs())
from hpcms.linalg.startup import is_logging
print(is_logging())
"""
    done = launch("-c", program)
    assert (done.returncode, done.stdout) == (0, "False\n"), done.stderr


@pytest.mark.parametrize("apart", ["0", "1"])
@pytest.mark.parametrize(
    "start", ["", "from hpcms.cli.session import Session; Session().start([])"]
)
def test_jobs_are_drawn_while_rank_0_stays_out_of_mpi(start, apart, tmp_path):
    """In a script and in a command. MPICH can treat its ranks as if each had a node."""
    program = f"""
{start}
import time
from pathlib import Path
from hpcms.parallel import run_jobs, world
is_root, busy = world().rank == 0, Path("busy")
def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
def work(job):
    if is_root:
        busy.touch()
        wait_for(lambda: len(list(Path().glob("job-*"))) == 19)
    else:
        wait_for(busy.exists)
        Path(f"job-{{job}}").touch()
run_jobs(world(), 20, work)
"""
    done = launch("-c", program, ranks=3, cwd=tmp_path, env={"MPIR_CVAR_NOLOCAL": apart})
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("job-*"))) == 19


def test_a_sparse_grid_needs_no_one_sided_calls(tmp_path):
    """As between the nodes of a cluster with plain Ethernet."""
    ethernet = {"btl": "tcp,self", "btl_tcp_if_include": "lo", "osc": "^sm,rdma,ucx,pt2pt"}
    words, x = ["sparse-grid", "fit", ROOT / "jobs" / "space-time.toml", "-o"], uniform(20, 3)
    env = {f"OMPI_MCA_{name}": value for name, value in ethernet.items()}
    hpcms(*words, tmp_path / "a.h5", ranks=3, env=env).check_returncode()
    hpcms(*words, tmp_path / "b.h5").check_returncode()
    assert_allclose(*(load(tmp_path / name).predict(x) for name in ("a.h5", "b.h5")), atol=1e-9)
