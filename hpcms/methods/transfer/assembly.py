"""The set-up of a transfer, whose stencils are made at the sites and kept at the targets."""

from typing import TypedDict

import numpy as np

from ..._native import stencils as native
from ..._native.runs import take_runs
from ...arrays import Array, Floats, Indices, offsets_of
from ...geometry import BoxTree, ClusterTree
from ...parallel import (
    Comm,
    Exchange,
    reduce_max,
    reduce_min,
    reduce_sum,
    require_memory,
)
from .anchors import Anchors
from .matrix import Correction, RowBlock, TransferMatrix
from .selection import StencilSelection, pilots_among
from .sites import SourceSites
from .stencils import Scheme, Stencils

_BYTES_PER_ENTRY = 14  # a weight and a column, and a share of the batch that is being made


class StencilSizes(TypedDict):
    least: int
    mean: float
    most: int


class TransferReport(TypedDict):
    """The keys of `Transfer.report_`."""

    sources: int
    repeated_sources: int
    targets: int
    order: int
    stencil_sizes: StencilSizes
    largest_weight_sum: float
    lowered_targets: int
    far_targets: int
    largest_correction: float
    inexact_targets: int
    largest_defect: float


class _Rows:
    """The finished rows of this rank's own targets, and a few figures on each."""

    def __init__(self, comm: Comm, shape: tuple[int, ...], rounding: float) -> None:
        self._comm, self.rounding = comm, rounding
        self.blocks: list[tuple[RowBlock, Indices]] = []
        self.sizes = np.zeros(shape[0], np.intp)
        self.amplifications, self.defects = np.zeros(shape[0]), np.zeros(shape)

    def deliver(self, stencils: Stencils, ranks: Indices, rows: Indices) -> None:
        """Send each stencil to the rank that has its target in the given row. Collective."""
        has_defect = stencils.gaps > self.rounding
        defects = stencils.defects * has_defect[:, None]
        per_row: tuple[Array, ...] = rows, stencils.sizes, stencils.amplifications, defects
        # An exchange would copy this rank's own entries twice, and they are most of the memory.
        own = np.flatnonzero(ranks == self._comm.rank)
        runs = stencils.starts[own], stencils.sizes[own]
        entries = take_runs(stencils.sites, *runs), take_runs(stencils.weights, *runs)
        self._keep(*entries, *(array[own] for array in per_row))

        foreign = np.flatnonzero(ranks != self._comm.rank)
        plan = Exchange(self._comm, ranks[foreign], foreign)
        sites, _ = plan.forward_runs(stencils.sites, stencils.starts, stencils.sizes)
        weights, _ = plan.forward_runs(stencils.weights, stencils.starts, stencils.sizes)
        self._keep(sites, weights, *map(plan.forward, per_row))

    def _keep(
        self,
        sites: Indices,
        weights: Floats,
        rows: Indices,
        sizes: Indices,
        amplifications: Floats,
        defects: Floats,
    ) -> None:
        if len(rows):
            sites, columns = native.renumber(sites)
            self.blocks.append((RowBlock(rows, offsets_of(sizes), columns, weights), sites))
            self.sizes[rows], self.amplifications[rows] = sizes, amplifications
            self.defects[rows] = defects


def assemble(
    comm: Comm, source: Floats, target: Floats, scheme: Scheme
) -> tuple[TransferMatrix, TransferReport]:
    """Return the matrix from the source points to the targets, and its report. Collective."""
    sites = SourceSites.of(comm, source)
    tree, rounding = sites.tree, sites.rounding

    route = tree.partition.route(target)
    arrived, order = BoxTree.build(route.forward(target))
    owners, places = route.senders[order], route.forward(np.arange(len(target)))[order]
    selection = StencilSelection(tree, scheme, pilots_among(comm, arrived.points), rounding)
    needed = _BYTES_PER_ENTRY * len(target) * min(selection.size, tree.size)
    require_memory(comm, needed, "the transfer matrix", "use a lower order or more nodes")

    rows, lowered, far = _Rows(comm, target.shape, rounding), 0, 0
    for batch, stencils, is_far in selection.batches(arrived.points):
        rows.deliver(stencils, owners[batch], places[batch])
        lowered += np.count_nonzero(stencils.degrees < scheme.degree)
        far += np.count_nonzero(is_far)

    correction = _anchored(tree, rows) if scheme.order else None
    corrections = correction.amplifications() if correction else np.zeros(len(target))
    gaps = np.linalg.norm(rows.defects, axis=1)
    sources, targets = reduce_sum(comm, len(source)), reduce_sum(comm, len(target))
    report = TransferReport(
        sources=sources,
        repeated_sources=sources - tree.size,
        targets=targets,
        order=scheme.order,
        stencil_sizes=StencilSizes(
            least=reduce_min(comm, rows.sizes.min(initial=tree.size * bool(targets))),
            mean=reduce_sum(comm, rows.sizes.sum()) / max(1, targets),
            most=reduce_max(comm, rows.sizes.max(initial=0)),
        ),
        largest_weight_sum=reduce_max(comm, (rows.amplifications + corrections).max(initial=0.0)),
        lowered_targets=reduce_sum(comm, lowered),
        far_targets=reduce_sum(comm, far),
        largest_correction=reduce_max(comm, corrections.max(initial=0.0)),
        inexact_targets=reduce_sum(comm, np.count_nonzero(gaps > rounding)),
        largest_defect=reduce_max(comm, gaps.max(initial=0.0)),
    )
    return TransferMatrix(sites, (len(target), len(source)), rows.blocks, correction), report


def _anchored(tree: ClusterTree, rows: _Rows) -> Correction | None:
    """Return the correction of this rank's defects, if any, and take it off them. Collective."""
    if not reduce_max(tree.comm, rows.defects.any()):
        return None
    anchors = Anchors.among(tree)
    steps = anchors.steps_for(rows.defects)
    steps[np.linalg.norm(steps, axis=1) <= rows.rounding] = 0
    if not steps.any():
        return None
    rows.defects -= steps @ anchors.axes
    return Correction(steps, anchors.slopes, anchors.sites)
