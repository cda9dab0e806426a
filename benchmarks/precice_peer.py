"""preCICE's partition-of-unity RBF mapping as a job, which runs in preCICE's environment.

preCICE maps only between coupled programs. So a forked donor offers the sites and values over
the loopback interface, and the job maps them to its queries. The donor's time and memory are not
counted.
"""

import multiprocessing
import os
import sys
from ctypes import CDLL, RTLD_GLOBAL, Array, c_double
from pathlib import Path

import numpy as np
from curves import Run
from harness import Timer, relative_error
from numpy.ctypeslib import as_ctypes
from smooth_problems import PROBLEMS, Problem

# The field travels as initial data, so that it is mapped once and no time step is needed.
# Projecting the clusters' centres to the sites is for shells: in a volume it gains nothing.
COUPLING = """<?xml version="1.0"?>
<precice-configuration experimental="true">
  <log><sink filter="%Severity% >= error" output="stderr"/></log>
  <profiling mode="off"/>
  <data:scalar name="field"/>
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
    <max-time-windows value="1"/>
    <exchange data="field" mesh="sites" from="donor" to="mapper" initialize="true"/>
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


def donate(configuration: Path, problem: Problem, count: int) -> None:
    sites = problem.sites(count)
    library = join(b"donor", configuration)
    ids = define_mesh(library, b"sites", sites)
    library.precicec_requiresInitialData()
    library.precicec_writeData(b"sites", b"field", count, ids, as_ctypes(problem.field(sites)))
    library.precicec_initialize()
    library.precicec_finalize()


def map_stored(library: CDLL, queries: np.ndarray, found: np.ndarray) -> None:
    ids = define_mesh(library, b"queries", queries)
    library.precicec_initialize()
    library.precicec_readData(b"queries", b"field", len(ids), ids, c_double(0), as_ctypes(found))


def map_just_in_time(library: CDLL, queries: np.ndarray, found: np.ndarray) -> None:
    box = np.tile([-1.0, 2.0], queries.shape[1])
    library.precicec_setMeshAccessRegion(b"sites", as_ctypes(box))
    library.precicec_initialize()
    library.precicec_mapAndReadData(
        b"sites", b"field", len(queries), as_ctypes(queries), c_double(0), as_ctypes(found)
    )


def with_precice(name: str, count: int, folder: str, just_in_time: bool, **mapping: float) -> Run:
    """`mapping` has the rest of the fields of `COUPLING`.

    The caller owns `folder`, since preCICE ends the process at an error.
    """
    problem, configuration = PROBLEMS[name], Path(folder, "coupling.xml")
    meshes = JUST_IN_TIME if just_in_time else STORED
    configuration.write_text(COUPLING.format(dim=problem.dim, folder=folder, **meshes, **mapping))
    os.environ["PATH"] = f"{sys.prefix}/bin:{os.environ['PATH']}"  # preCICE starts its own MPI
    donor = multiprocessing.get_context("fork").Process(
        target=donate, args=(configuration, problem, count), daemon=True
    )
    donor.start()
    queries, found = problem.queries(count), np.empty(count)
    library = join(b"mapper", configuration)
    with Timer() as timer:
        (map_just_in_time if just_in_time else map_stored)(library, queries, found)
    library.precicec_finalize()
    donor.join()
    return {"seconds": timer.cpu_seconds, "error": relative_error(found, problem.field(queries))}
