"""Counts on the critical path of a real fit, which do not depend on how many cores the ranks share.

Each rank logs its collective calls and the work between them. A call ends when the last member of
its communicator has arrived, so replaying the logs gives the longest chain for each count. Messages
between neighbours, sorting and searching are not counted.
"""

from collections import deque
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

# Collective calls among all ranks, and within smaller teams; those of either kind inside CG; matrix
# entries in products; kernel values; and the multiply-adds that form M(T).
COUNTS = ("global", "team", "in CG", "entries", "terms", "forming")
_COLLECTIVES = (
    *("Allreduce", "Scan", "Bcast", "Allgatherv", "Barrier", "Ibarrier"),
    *("bcast", "allgather", "Split", "Split_type", "Dup"),
)


class Trace:
    """One rank's log. An event has the members of a call, and the counts since the last one."""

    def __init__(self, world):
        self._world, self._events, self._counts = world, [], np.zeros(len(COUNTS))

    def add(self, name, count):
        self._counts[COUNTS.index(name)] += count

    def meet(self, comm, calls=1, is_in_cg=False):
        if comm.size > 1:
            self.add("global" if comm.size == self._world.size else "team", calls)
            self.add("in CG", calls * is_in_cg)
            own, whole = comm.Get_group(), self._world.Get_group()
            members = tuple(type(own).Translate_ranks(own, range(comm.size), whole))
            self._events.append((members, self._counts))
            self._counts = np.zeros(len(COUNTS))

    def longest(self):
        """The counts on the critical path. Collective, and only rank 0 gets them."""
        everyone = tuple(range(self._world.size))
        logs = self._world.gather([*self._events, (everyone, self._counts)])
        return dict(zip(COUNTS, replayed(logs).tolist(), strict=True)) if logs else {}


def replayed(logs):
    """Let each call happen once it is next for all its members, and return the latest clock."""
    queues, clocks = list(map(deque, logs)), np.zeros((len(logs), len(logs[0][0][1])))
    while any(queues):
        heads = [queue[0][0] if queue else None for queue in queues]
        ready = [team for team in set(heads) - {None} if all(heads[r] == team for r in team)]
        if not ready:
            raise RuntimeError("the ranks' logs do not match")
        for team in map(list, ready):
            clocks[team] = np.max([clocks[r] + queues[r].popleft()[1] for r in team], axis=0)
    return clocks.max(axis=0)


@contextmanager
def traced():
    """Give a communicator for a fit with sparse matrices, and the trace of what runs on it."""
    from mpi4py import MPI
    from scipy.sparse import csr_matrix

    from hpcms.geometry import BoxTree
    from hpcms.linalg import KernelSum
    from hpcms.methods.multiscale import lagrange
    from hpcms.methods.solver.operators.sparse import SparseOperator

    trace = Trace(MPI.COMM_WORLD)

    def observed(function, observe):
        def call(*arguments, **more):
            result = function(*arguments, **more)
            observe(result, *arguments)
            return result

        return call

    def summed(_, level, targets, *__):
        trace.add("terms", targets.count_pairs(level.centres, level.radius))

    def assembled(rows, _targets, _sources, _radius, profile=None, *_):
        trace.add("terms", len(rows.values) * (profile is not None))

    def factored(_, footprints, *__):
        sizes = np.diff(footprints.starts) + 1.0
        trace.add("terms", (sizes**2).sum() / 2)
        trace.add("forming", (sizes**3).sum() / 6)

    def masked(_, left, right, *__):
        trace.add("forming", np.diff(right.starts)[left.columns].sum())

    observers = [
        (KernelSum, "add_values", summed),
        (BoxTree, "pairs", assembled),
        (lagrange.LocalFunctions, "solve", factored),
        (lagrange, "masked_product", masked),
        (csr_matrix, "__matmul__", lambda _, matrix, __: trace.add("entries", matrix.nnz)),
    ]
    methods = {
        name: observed(getattr(MPI.Intracomm, name), lambda _, comm, *__: trace.meet(comm))
        for name in _COLLECTIVES
    }
    methods["__module__"] = MPI.__name__  # by which petsc4py knows a communicator of mpi4py's
    with ExitStack() as stack:
        for owner, name, observe in observers:
            stack.enter_context(patch.object(owner, name, observed(getattr(owner, name), observe)))
        stack.enter_context(patch.object(SparseOperator, "build", _traced_build(trace)))
        yield type("TracedComm", (MPI.Intracomm,), methods)(MPI.COMM_WORLD), trace


def _traced_build(trace):
    """A `SparseOperator.build` that logs its products, and the reductions in PETSc's own log."""
    from petsc4py import PETSc

    from hpcms.methods.solver.operators.sparse import SparseOperator

    build, event = SparseOperator.build, PETSc.Log.Event("critical path")

    @contextmanager
    def reductions(comm, is_in_cg):
        before = event.getPerfInfo()["numReductions"]
        trace.meet(comm, 0)
        event.begin()
        yield
        event.end()
        trace.meet(comm, event.getPerfInfo()["numReductions"] - before, is_in_cg)

    @contextmanager
    def traced_build(operator, ridge, ksp):
        sources, centres = operator.sources, operator.sources.centres
        entries = centres.local.count_pairs(sources.halo.points, sources.radius)

        def traced_solve(rhs, target):
            with reductions(centres.comm, True):
                solution = solve(rhs, target)
                trace.add("entries", entries * solution.iterations)
            return solution

        with ExitStack() as stack:
            with reductions(centres.comm, False):
                solve, report = stack.enter_context(build(operator, ridge, ksp))
            yield traced_solve, report

    return traced_build
