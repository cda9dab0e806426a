"""Test data, and ways to spread it over ranks."""

import os
import shutil
import subprocess
import sys
import time
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
ROOT = Path(__file__).parents[1]
Outcome = namedtuple("Outcome", "out err")


def mine(array):
    return np.array_split(array, WORLD.size)[WORLD.rank]


def uneven(array):
    """Rank 0 has nothing, and each later rank has more than the one before."""
    cuts = len(array) * np.arange(WORLD.size) ** 2 // max(1, WORLD.size - 1) ** 2
    return np.split(array, cuts[:-1])[WORLD.rank]


SHARES = {
    "even": mine,
    "last rank": lambda array: array if WORLD.rank == WORLD.size - 1 else array[:0],
    "uneven": uneven,
}


def gathered(rows):
    """All ranks get all rows, so that an assertion fails on all of them together."""
    return np.concatenate(WORLD.allgather(rows))


def once(action):
    """Run on rank 0, before any rank goes on."""
    WORLD.Barrier()
    return WORLD.bcast(action() if WORLD.rank == 0 else None)


def sorted_rows(rows):
    return rows[np.lexsort(rows.T[::-1])]


def franke(points):
    x, y = 9 * points[:, 0], 9 * points[:, 1]
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def wave(points):
    """Smooth, in any dimension."""
    return np.sin(points @ (2 + np.arange(points.shape[1]) % 2) / np.sqrt(points.shape[1]))


def uniform(count, dim=2, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def square_grid(level):
    axis = np.linspace(0, 1, 2**level + 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def cloud(kind, count=1200):
    """Point sets that are hard on trees and levels."""
    random = np.random.default_rng(1)
    along = random.random(count)
    if kind == "tracks":
        starts, ends = random.random((2, 6, 2))[:, random.integers(6, size=count)]
        return starts + along[:, None] * (ends - starts)
    if kind == "clusters":
        sizes = 10.0 ** -random.integers(1, 6, size=(8, 1))
        which = random.integers(8, size=count)
        return random.random((8, 2))[which] + sizes[which] * random.normal(size=(count, 2))
    if kind == "line":
        return along[:, None] * [1.0, 2.0, -1.0]
    if kind == "sphere":
        directions = random.normal(size=(count, 3))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if kind == "pairs":
        points = random.random((count, 2))
        points[:10] = points[10:20] + 10.0 ** -np.arange(3, 13)[:, None]
        return points
    if kind == "grid":
        return random.permutation(square_grid(5))
    return random.random((count, int(kind[0])))


CLOUDS = ["1d", "2d", "3d", "5d", "tracks", "clusters", "line", "sphere", "pairs", "grid"]


def real_data(name):
    path = Path(os.environ.get("HPCMS_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} belongs to its authors: set HPCMS_DATA to a folder that has it")
    return path


def public_objects():
    """Every public name of the package with its object, and those of each class's members."""
    import hpcms

    def with_members(name, thing):
        yield name, thing
        if isinstance(thing, type) and not issubclass(thing, Exception):
            for member in dir(thing):
                if not member.startswith("_"):
                    yield from with_members(f"{name}.{member}", getattr(thing, member))

    for module in hpcms, hpcms.bases, hpcms.manifolds, hpcms.samplets:
        for name in module.__all__:
            yield from with_members(f"{module.__name__}.{name}", getattr(module, name))


def launch(*words, ranks=None, **options):
    """Run Python in new processes, under mpirun if `ranks` is given."""
    launcher = [shutil.which("mpirun"), "-n", str(ranks)] if ranks else []
    return run_alone([*launcher, sys.executable, *map(str, words)], **options)


def run_alone(command, env=None, timeout=100, **options):
    # os.environ is from before this process started MPI, which adds variables of its own.
    return subprocess.run(
        command,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def wait_for(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"nothing has happened in {seconds} s"
        time.sleep(0.05)


def write_table(path, rows, header="x,y,z"):
    once(lambda: np.savetxt(path, rows, "%.17g", ",", header=header, comments=""))
    return path


def transform_of(basis, points, share=mine):
    """The samplet transform as a dense matrix, with a column for each point."""
    return gathered(basis.forward(share(np.eye(len(points)))))


def dense_of(matrix):
    """All rows of a PETSc matrix, which is then destroyed."""
    from hpcms.linalg.petsc import rows_of

    rows = gathered(rows_of(matrix).toarray())
    matrix.destroy()
    return rows


def dense_multiscale(kernel, levels, queries, ridge=0.0):
    fitted = []

    def evaluate(x):
        return sum(kernel(cdist(x, p) / scale, p.shape[1]) @ c for p, scale, c in fitted)

    for points, values, scale in levels:
        matrix = kernel(cdist(points, points) / scale, points.shape[1])
        residual = values - evaluate(points)
        fitted.append(
            (points, scale, np.linalg.solve(matrix + ridge * np.eye(len(points)), residual))
        )
    return evaluate(queries)
