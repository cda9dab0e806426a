"""Calls from several threads take turns, or raise an error where they cannot be matched."""

import pytest
from support import launch, uniform

import hpcms


def test_first_calls_of_every_kind_may_come_from_a_pool(tmp_path):
    """Neither MPI nor PETSc has started before, and no part of hpcms has been imported."""
    program = """
import pickle, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, hpcms
sys.setswitchinterval(1e-5)
x = np.random.default_rng(0).random((300, 2))
def kernel(): return hpcms.Matern(0.5, 0.3)
def grid(): return hpcms.SparseGridInterpolator([hpcms.Factor.dyadic(kernel())] * 2, 3)
def stored(model, k):
    model.save(name := f"{type(model).__name__}{k}.h5")
    return pickle.loads(pickle.dumps(hpcms.load(name))).predict(x)
jobs = [
    lambda f, k: stored(hpcms.MultiscaleInterpolator().fit(x, f(x)), k),
    lambda f, k: stored(hpcms.KernelInterpolator(kernel()).fit(x, f(x)), k),
    lambda f, k: stored(hpcms.QuasiInterpolator().fit(x, f(x)), k),
    lambda f, k: stored(grid().fit(f), k),
    lambda f, k: hpcms.FastSum(kernel(), x).values(f(x), x),
    lambda f, k: hpcms.bases.LocalBasis(kernel(), x) @ f(x),
    lambda f, k: hpcms.bases.DualPairs(kernel(), x).solve(f(x)),
    lambda f, k: hpcms.samplets.SampletMatrix(kernel(), x) @ f(x),
]
def run(number):
    k, job = divmod(number, len(jobs))
    return jobs[job](lambda points: np.sin((k + 1) * points[:, 0]), k)
with ThreadPoolExecutor(8) as pool:
    results = list(pool.map(run, range(16)))
for number, result in enumerate(results):
    np.testing.assert_allclose(result, run(number), rtol=1e-9, atol=1e-9)
"""
    done = launch("-c", program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_callers_code_may_use_threads_and_blas_gets_its_threads_back():
    """The second fit begins while the first has limited BLAS, and ends after it."""
    program = """
from concurrent.futures import ThreadPoolExecutor
from threading import Event
import numpy as np, hpcms
from threadpoolctl import threadpool_info, threadpool_limits
def threads(): return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}
def grid(): return hpcms.SparseGridInterpolator([hpcms.Factor.dyadic(hpcms.Matern(1.5, 1))] * 2, 3)
x, pool, second = np.random.default_rng(0).random((50, 2)), ThreadPoolExecutor(2), []
model, has_begun, has_ended = grid().fit(lambda p: p[:, 0]), Event(), Event()
hpcms.MultiscaleInterpolator().fit(x, x[:, 0])  # NumPy, SciPy and PETSc may each load a BLAS
threadpool_limits(2, "blas")
def late(points):
    has_begun.set()
    assert has_ended.wait(30)
    return model.predict(points)
def early(points):
    if not second:
        second.append(pool.submit(grid().fit, f=late))
    assert has_begun.wait(30) and threads() == {1}
    return pool.submit(model.predict, points).result(30)
first = grid().fit(early)
has_ended.set()
for fitted in first, second[0].result(30):
    assert np.allclose(fitted.predict(x), model.predict(x))
levels = ((x[:n], pool.submit(model.predict, x[:n]).result(30), 20 / n) for n in (10, 50))
fitted = hpcms.MultiscaleInterpolator().fit_levels(levels)
assert np.allclose(fitted.predict(x), model.predict(x), atol=1e-6)
assert threads() == {2}
"""
    done = launch("-c", program)
    assert done.returncode == 0, done.stderr


def test_on_several_ranks_calls_that_overlap_raise_an_error_on_all():
    program = """
import time
from concurrent.futures import ThreadPoolExecutor
import numpy as np, hpcms, pytest
from mpi4py.MPI import COMM_SELF, COMM_WORLD as world
x, pool = np.random.default_rng(world.rank).random((200, 2)), ThreadPoolExecutor(3)
def misfit(k, comm):
    model = hpcms.MultiscaleInterpolator(comm=comm).fit(x, values := np.sin(k * x[:, 0]))
    return abs(model.predict(x) - values).max()
assert pool.submit(misfit, 1, world).result() < 1e-5
assert max(pool.map(misfit, range(1, 4), [COMM_SELF] * 3)) < 1e-5

def fit(k, comm):
    time.sleep(0.002 * (k if world.rank else 2 - k))  # the ranks begin with different ones
    hpcms.MultiscaleInterpolator(comm=comm).fit(x, np.sin(k * x[:, 0]))
for comms, least in ([world] * 3, 3), ([world.Dup() for _ in range(3)], 2):
    errors = [job.exception() for job in [pool.submit(fit, *pair) for pair in enumerate(comms)]]
    failed = ["overlap in different threads" in str(error) for error in errors]
    assert sum(failed) >= least and world.allgather(failed) == [failed] * 2, errors

model = hpcms.MultiscaleInterpolator().fit(x, x[:, 0] ** 2)
grid = hpcms.SparseGridInterpolator([hpcms.Factor.dyadic(hpcms.Matern(1.5, 1))] * 2, 3)
for f in model.predict, lambda points: pool.submit(model.predict, points).result():
    with pytest.raises(ValueError, match="runs on each rank alone"):
        grid.fit(f)
assert misfit(1, world) < 1e-5
"""
    done = launch("-m", "mpi4py", "-c", program, ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr


def test_the_script_may_end_while_a_daemon_thread_fits():
    program = """
import threading
import numpy as np, hpcms
x, has_fitted = np.random.default_rng(0).random((500, 2)), threading.Event()
def fit_for_ever():
    while hpcms.MultiscaleInterpolator().fit(x, x.prod(axis=1)):
        has_fitted.set()
threading.Thread(target=fit_for_ever, daemon=True).start()
assert has_fitted.wait(60)
"""
    done = launch("-c", program)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_guarded_calls_warning_names_the_callers_line():
    with pytest.warns(hpcms.DataWarning) as caught:
        hpcms.bases.LocalBasis(hpcms.Gaussian(100.0), uniform(50)).destroy()
    assert caught[0].filename == __file__
