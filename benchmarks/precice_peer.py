"""preCICE's partition-of-unity RBF mapping as a job, which runs in preCICE's environment.

preCICE maps only between coupled programs. So a forked donor offers the sites and values over
the loopback interface, and the job maps them to its queries. The donor's time and memory are not
counted.
"""

import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, RTLD_GLOBAL, Array, c_double
from pathlib import Path
from signal import SIGKILL
from statistics import median

import numpy as np
from curves import Run
from harness import Timer, relative_error
from numpy.ctypeslib import as_ctypes
from smooth_problems import PROBLEMS, Problem, Surface

PR_SET_PDEATHSIG = 1  # Linux: the signal that a process gets when its parent ends
STEPS = 5  # of a coupled run; the first two map nothing or fill the caches

# Projecting the clusters' centres to the sites gains nothing in a volume. On a surface, it leaves
# some queries in no cluster.
COUPLING = """<?xml version="1.0"?>
<precice-configuration experimental="true">
  <log><sink filter="%Severity% >= error" output="stderr"/></log>
  <profiling mode="off"/>
  <data:scalar name="field" waveform-degree="0"/>
  <mesh name="sites" dimensions="{dim}"><use-data name="field"/></mesh>
  <mesh name="queries" dimensions="{dim}"><use-data name="field"/></mesh>
  <participant name="donor">
    <provide-mesh name="sites"/>
    <write-data name="field" mesh="sites"/>
  </participant>
  <participant name="mapper">
    {meshes}
    <mapping:rbf-pum-direct from="sites" {target} direction="read" constraint="consistent"
        vertices-per-cluster="{vertices}" relative-overlap="{overlap}" project-to-input="false">
      <basis-function:compact-polynomial-c{smoothness} support-radius="{radius}"/>
    </mapping:rbf-pum-direct>
  </participant>
  <m2n:sockets acceptor="donor" connector="mapper" network="lo" exchange-directory="{folder}"/>
  <coupling-scheme:parallel-explicit>
    <participants first="donor" second="mapper"/>
    <time-window-size value="1"/>
    <max-time-windows value="{steps}"/>
    <exchange data="field" mesh="sites" from="donor" to="mapper" initialize="{initialize}"/>
  </coupling-scheme:parallel-explicit>
</precice-configuration>
"""
STORED = {
    "meshes": """<receive-mesh name="sites" from="donor"/>
    <provide-mesh name="queries"/>
    <read-data name="field" mesh="queries"/>""",
    "target": 'to="queries"',
}
JUST_IN_TIME = {
    "meshes": """<receive-mesh name="sites" from="donor" api-access="true"/>
    <read-data name="field" mesh="sites"/>""",
    "target": "",
}


def join(participant: bytes, configuration: Path) -> CDLL:
    library = CDLL(str(Path(sys.prefix, "lib", "libprecice.so")), RTLD_GLOBAL)
    library.precicec_createParticipant(participant, bytes(configuration), 0, 1)
    return library


def define_mesh(library: CDLL, mesh: bytes, points: np.ndarray) -> Array:
    ids = as_ctypes(np.empty(len(points), np.intc))
    library.precicec_setMeshVertices(mesh, len(points), as_ctypes(points), ids)
    return ids


def donate(configuration: Path, problem: Problem | Surface, count: int, steps: int) -> None:
    CDLL(None).prctl(
        PR_SET_PDEATHSIG, SIGKILL
    )  # it would wait for ever for a mapper that has failed
    sites = problem.sites(count)
    library = join(b"donor", configuration)
    ids = define_mesh(library, b"sites", sites)
    field = b"sites", b"field", count, ids, as_ctypes(problem.field(sites))
    if library.precicec_requiresInitialData():
        library.precicec_writeData(*field)
    library.precicec_initialize()
    for _ in range(steps):
        library.precicec_writeData(*field)
        library.precicec_advance(c_double(1))
    library.precicec_finalize()


@contextmanager
def coupled(name: str, count: int, folder: str, steps: int, **settings: object) -> Iterator[CDLL]:
    """Start the donor, and join it as the mapper. `settings` has the other fields of `COUPLING`.

    Without `steps`, the field travels as initial data, so that it is mapped once. The caller owns
    `folder`, since preCICE ends the process at an error.
    """
    problem, configuration = PROBLEMS[name], Path(folder, "coupling.xml")
    settings["initialize"] = "false" if steps else "true"
    text = COUPLING.format(dim=problem.dim, folder=folder, steps=max(1, steps), **settings)
    configuration.write_text(text)
    os.environ["PATH"] = f"{sys.prefix}/bin:{os.environ['PATH']}"  # preCICE starts its own MPI
    donor = multiprocessing.get_context("fork").Process(
        target=donate, args=(configuration, problem, count, steps), daemon=True
    )
    donor.start()
    library = join(b"mapper", configuration)
    yield library
    library.precicec_finalize()
    donor.join()


def read_field(library: CDLL, ids: Array, found: np.ndarray) -> None:
    library.precicec_readData(b"queries", b"field", len(ids), ids, c_double(0), as_ctypes(found))


def map_stored(library: CDLL, queries: np.ndarray, found: np.ndarray) -> None:
    ids = define_mesh(library, b"queries", queries)
    library.precicec_initialize()
    read_field(library, ids, found)


def map_just_in_time(library: CDLL, queries: np.ndarray, found: np.ndarray) -> None:
    box = np.tile([-1.0, 2.0], queries.shape[1])
    library.precicec_setMeshAccessRegion(b"sites", as_ctypes(box))
    library.precicec_initialize()
    library.precicec_mapAndReadData(
        b"sites", b"field", len(queries), as_ctypes(queries), c_double(0), as_ctypes(found)
    )


def with_precice(name: str, count: int, folder: str, just_in_time: bool, **mapping: float) -> Run:
    """Map one field."""
    problem, meshes = PROBLEMS[name], JUST_IN_TIME if just_in_time else STORED
    with coupled(name, count, folder, 0, **meshes, **mapping) as library:
        queries, found = problem.queries(count), np.empty(count)
        with Timer() as timer:
            (map_just_in_time if just_in_time else map_stored)(library, queries, found)
    return {"seconds": timer.cpu_seconds, "error": relative_error(found, problem.field(queries))}


def stepping_precice(name: str, count: int, folder: str, **mapping: float) -> Run:
    """Set a mapping up, and map a field at each time step. A step includes receiving the field."""
    problem, steps = PROBLEMS[name], []
    with coupled(name, count, folder, STEPS, **STORED, **mapping) as library:
        queries, found = problem.queries(count), np.empty(count)
        with Timer() as set_up:
            ids = define_mesh(library, b"queries", queries)
            library.precicec_initialize()
        for _ in range(STEPS):
            with Timer() as step:
                read_field(library, ids, found)
                library.precicec_advance(c_double(1))
            steps.append(step.cpu_seconds)
    error = relative_error(found, problem.field(queries))
    return {"seconds": set_up.cpu_seconds, "step": median(steps[2:]), "error": error}
