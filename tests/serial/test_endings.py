"""However a script ends, and whatever it leaves alive, its exit status is its own."""

import gc
import weakref

import pytest
from support import launch, uniform

import hpcms

# Every kind of object that calls back into Python, with every kind of holder.
LEFT_ALIVE = """
import atexit, gc, sys, threading
import numpy as np
{imports}
import hpcms

def solver(points, kind):
    kernel = hpcms.Matern(0.5, 0.3)
    source = hpcms.FastSum if kind == "sum" else hpcms.samplets.SampletMatrix
    matrix, basis = source(kernel, points).to_petsc(), hpcms.bases.LocalBasis(kernel, points)
    from petsc4py import PETSc
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    basis.precondition(ksp)
    if kind == "sum":  # the ranks' shares of the samplets are not those of the points
        c, f = matrix.createVecs()
        f.set(1)
        ksp.solve(f, c)
        assert ksp.getConvergedReason() > 0
    return ksp, matrix, basis

def last_words():
    if not MPI.Is_finalized():
        assert ksp.getPC().getType() == "python"
        globals()["late"] = solver(x, "sum")
    print("last words")

atexit.register(last_words)
x = np.random.default_rng(MPI.COMM_WORLD.rank).random((12, 2))
model = hpcms.MultiscaleInterpolator().fit(x, x[:, 0] ** 2)
ksp, matrix, basis = solver(x, "sum")
from petsc4py import PETSc
snes = PETSc.SNES().create(matrix.comm)
snes.setKSP(solver(x, "samplets")[0])
for is_collected in True, False:
    cycle = [solver(x, "samplets")]
    cycle.append(cycle)
    del cycle
    if is_collected and MPI.COMM_WORLD.rank == 0:
        collector = threading.Thread(target=gc.collect)
        collector.start()
        collector.join()
print("all made")
{ending}
"""
MPI_FIRST = "from mpi4py import MPI"
BOTH = "from mpi4py import MPI; from petsc4py import PETSc"
PETSC_FIRST = "from petsc4py import PETSc; from mpi4py import MPI"


@pytest.mark.parametrize(
    ("imports", "ending", "ranks", "status"),
    [
        (MPI_FIRST, "", None, 0),
        (PETSC_FIRST, "", 3, 0),
        (BOTH, "sys.exit(7)", 2, 7),
        (PETSC_FIRST, "raise KeyError", None, 1),
        (MPI_FIRST, "assert MPI.COMM_WORLD.rank == 0", 2, 1),
        (MPI_FIRST, "with basis: MPI.Finalize()", 2, 0),
        (BOTH, "MPI.Finalize()", None, 0),
        (PETSC_FIRST, "MPI.Finalize()", 2, 0),
    ],
)
def test_objects_may_be_left_alive(imports, ending, ranks, status):
    done = launch("-c", LEFT_ALIVE.format(imports=imports, ending=ending), ranks=ranks)
    assert done.returncode == status, done.stderr
    assert "all made" in done.stdout
    assert "last words" in done.stdout
    assert not any(word in done.stderr for word in ("PETSC ERROR", "Signal", "Exception ignored"))


def test_after_the_end_of_mpi_each_call_raises_and_petsc_has_printed_its_log():
    program = """
import pickle
import numpy as np, hpcms, pytest
from mpi4py import MPI
x, kernel = np.random.default_rng(0).random((50, 2)), hpcms.Matern(0.5, 0.3)
model = hpcms.MultiscaleInterpolator().fit(x, x[:, 0] ** 2)
basis, sums = hpcms.bases.LocalBasis(kernel, x), hpcms.FastSum(kernel, x)
MPI.Finalize()
for call in (
    lambda: model.predict(x), lambda: model.fit(x, x[:, 0]), lambda: model.save("never.h5"),
    lambda: pickle.dumps(model), lambda: hpcms.load("never.h5"), hpcms.QuasiInterpolator,
    lambda: basis @ x, basis.to_petsc, lambda: sums.values(x, x), lambda: hpcms.halton(5),
    lambda: hpcms.halton(5, comm=MPI.COMM_SELF), lambda: hpcms.Factor.from_cloud(x, kernel),
    lambda: hpcms.reconstruct_surface(x, x, comm=MPI.COMM_SELF),
    lambda: hpcms.samplets.SampletMatrix(kernel, x, comm=MPI.COMM_SELF),
):
    with pytest.raises(RuntimeError, match="MPI, which has ended"):
        call()
assert model.report_["ranks"] == 1
"""
    done = launch("-c", program, env={"PETSC_OPTIONS": "-log_view"})
    assert done.returncode == 0, done.stderr
    assert "KSPSolve" in done.stdout


def test_mpi4pys_runner_ends_all_ranks_when_one_fails():
    program = """
import hpcms
model = hpcms.MultiscaleInterpolator().fit(range(9), [1, 5, 2] * 3)
assert model.comm.rank == 0
model.predict([4])
"""
    done = launch("-m", "mpi4py", "-c", program, ranks=2, timeout=60)
    assert done.returncode == 1
    assert "AssertionError" in done.stderr


def test_a_fit_leaves_the_signal_handlers_alone():
    program = """
import contextlib, io, os, signal
import hpcms, pytest
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append(True))
with contextlib.redirect_stderr(io.StringIO()):
    hpcms.MultiscaleInterpolator().fit(range(9), [1, 5, 2] * 3)
    reading, writing = os.pipe()
    os.close(reading)
    with pytest.raises(BrokenPipeError):
        os.write(writing, b"x")
    signal.raise_signal(signal.SIGTERM)
assert caught
"""
    done = launch("-c", program)
    assert done.returncode == 0, done.stderr


def test_a_ksp_that_outlives_its_basis_raises_an_error():
    from hpcms.linalg.petsc import PETSc, destroying

    if PETSc.Sys.getVersion() < (3, 16):
        pytest.skip("this petsc4py aborts at any exception in a callback")
    points, kernel = uniform(50), hpcms.Matern(0.5, 0.3)
    with (
        destroying(hpcms.FastSum(kernel, points).to_petsc()) as matrix,
        destroying(PETSc.KSP().create()) as ksp,
    ):
        ksp.setOperators(matrix)
        with hpcms.bases.LocalBasis(kernel, points) as basis:
            basis.precondition(ksp)
        c, f = matrix.createVecs()
        f.set(1)
        with pytest.raises((ValueError, PETSc.Error)) as raised:
            ksp.solve(f, c)
    assert "has been destroyed" in str(raised.value.__cause__ or raised.value)


@pytest.mark.parametrize("end", ["destroy", "convert"])
def test_a_shell_matrix_lets_go_of_its_sum_when_it_ends(end):
    from hpcms.linalg.petsc import PETSc

    if end == "convert" and PETSc.Sys.getVersion() < (3, 16):
        pytest.skip("this PETSc cannot convert a Python matrix")
    sums = hpcms.FastSum(hpcms.Matern(0.5, 0.3), uniform(50))
    matrix, watched = sums.to_petsc(), weakref.ref(sums)
    del sums
    assert watched()
    assert matrix.getRefCount() == 1
    if end == "convert":
        matrix.convert("dense")
        assert (matrix.getRefCount(), matrix[3, 3]) == (1, pytest.approx(1))
    else:
        matrix.destroy()
    gc.collect()
    assert not watched()
