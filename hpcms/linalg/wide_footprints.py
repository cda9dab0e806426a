"""The systems of wide footprints, of which those of nearby points share most of their members.

One factorisation for each footprint of k points costs k³/3 operations. Here the points are bisected
into groups, and each group evaluates one kernel matrix, on the union of its footprints.

- For the Cholesky factor, a group eliminates the members that all its footprints have, and hands
  the Schur complement to its two halves. That costs O(k^(3/2)) operations a point in the plane.
- For the inverse square root, each footprint runs the Lanczos method, and all of a group's products
  are one matrix product. That costs O(k²) operations for each point and step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from .._native import sums as native
from ..arrays import Array, Floats, Indices
from ..geometry.footprints import Footprints
from ..kernels import Kernel

# A group's union has at most this many times the points of its widest footprint. A larger one
# shares more of the eliminations, but the Lanczos method pays for all of it in each product.
_WIDEST_UNION = {"cholesky": 2.0, "root": 1.5}
_LARGEST_GROUP = {"cholesky": 1024, "root": 64}  # dgemm is near its full speed with 64 columns
_PIVOT_NOISE = 4e-16  # as in the compiled code: times the size, the rounding level of a pivot
_LANCZOS_ACCURACY = 1e-7  # of the residual; the root's own error is about a hundredth of that
_LANCZOS_SHARE = 0.3  # with more steps for each member, a full tridiagonalisation is cheaper


@dataclass(frozen=True, eq=False)
class FootprintGroup:
    """The footprints of some nearby points.

    Attributes
    ----------
    rows : ndarray of shape (g,)
        The points, as rows of the halo.
    union : ndarray of shape (u,)
        The points themselves, and then all other members of their footprints.
    owners, places : ndarray
        For each coefficient, the position of its footprint in `rows` and of its RBF in `union`.
    entries : ndarray
        For each coefficient, its position among those of all this rank's footprints.
    """

    rows: Indices
    union: Indices
    owners: Indices
    places: Indices
    entries: Indices

    def masks(self) -> Array:
        """Return which points of the union each footprint has, in the shape (g, u)."""
        masks = np.zeros((len(self.rows), len(self.union)), bool)
        masks[self.owners, self.places] = True
        return masks


def solve_in_groups(
    footprints: Footprints, kernel: Kernel, ridge: Floats, is_root: bool
) -> tuple[Floats, Indices]:
    """Return L⁻ᵀ e or A^(-1/2) e for the footprint of each owned point, with that point last.

    `ridge` is the nugget of each point of the halo. The second result lists the footprints that
    were left unsolved, since their group's matrix was too ill-conditioned.
    """
    points = footprints.halo.points.points
    profile = kernel._profile(points.shape[1])
    values = np.empty(len(footprints.members) + len(footprints.targets))
    unsolved = [np.empty(0, np.int64)]
    for group in _groups(footprints, "root" if is_root else "cholesky"):
        near = points[group.union]
        matrix = native.matrix(profile, near, near.T.copy())
        matrix.flat[:: len(near) + 1] += ridge[group.union]
        floor = _PIVOT_NOISE * len(near)
        try:
            if is_root:
                solutions = _inverse_roots(matrix, group.masks(), floor)
            else:
                solutions = _newton_functions(matrix, group.masks(), floor)
        except LinAlgError:
            unsolved.append(group.rows)
        else:
            values[group.entries] = solutions[group.owners, group.places]
    return values, np.concatenate(unsolved)


def _groups(footprints: Footprints, method: str) -> Iterator[FootprintGroup]:
    """Bisect the owned points until the footprints of each part overlap enough."""
    starts, members = footprints.starts, footprints.members
    place = np.empty(len(footprints.halo.points), np.int64)
    pending = [np.arange(len(footprints.targets))] if len(footprints.targets) else []
    while pending:
        rows = pending.pop()
        if len(rows) <= _LARGEST_GROUP[method]:
            rows = _in_bisection_order(footprints.targets, rows)
            listed = np.concatenate(
                [np.append(members[starts[i] : starts[i + 1]], i) for i in rows]
            )
            # Each distinct point keeps the number of one of its occurrences.
            place[listed], place[rows] = np.arange(len(listed)), -1
            union = np.append(rows, listed[place[listed] == np.arange(len(listed))])
            sizes = starts[rows + 1] - starts[rows] + 1
            if len(union) <= _WIDEST_UNION[method] * sizes.max():
                place[union] = np.arange(len(union))
                owners = np.arange(len(rows)).repeat(sizes)
                shifts = starts[rows] + rows - (sizes.cumsum() - sizes)
                entries = np.arange(len(listed)) + shifts[owners]
                yield FootprintGroup(rows, union, owners, place[listed], entries)
                continue
        pending += _halves(footprints.targets, rows)


def _halves(points: Floats, rows: Indices) -> list[Indices]:
    """Split the rows at the median of their widest coordinate."""
    chosen = points[rows]
    rows = rows[np.argsort(chosen[:, np.ptp(chosen, axis=0).argmax()])]
    return [rows[: len(rows) // 2], rows[len(rows) // 2 :]]


def _in_bisection_order(points: Floats, rows: Indices) -> Indices:
    """Order the rows so that each half, quarter and so on of them is compact."""
    if len(rows) <= 2:
        return rows
    return np.concatenate([_in_bisection_order(points, half) for half in _halves(points, rows)])


def _cholesky(matrix: Floats, floor: float) -> Floats:
    """Return the lower Cholesky factor, in place, unless a pivot is at the rounding level."""
    factor, info = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if info or not factor.diagonal().min() ** 2 > floor:
        raise LinAlgError("a footprint's matrix is singular to rounding")
    return factor


def _newton_functions(matrix: Floats, masks: Array, floor: float, first: int = 0) -> Floats:
    """Return L⁻ᵀ e for each footprint, as a row over the columns of `masks`.

    The footprints belong to the consecutive points from `first` on. L⁻ᵀ e is a multiple of A⁻¹ e,
    so it does not depend on the order in which the other members are eliminated.
    """
    count, solutions = len(masks), np.zeros(masks.shape)
    if count == 1:
        kept = masks[0].nonzero()[0]
        kept[kept == first], kept[-1] = kept[-1], first
        unit = np.zeros(len(kept))
        unit[-1] = 1
        factor = _cholesky(matrix.take(kept, 0).take(kept, 1), floor)
        solutions[0, kept] = blas.dtrsv(factor, unit, lower=True, trans=1)
        return solutions
    is_shared = masks.all(axis=0)
    is_shared[first : first + count] = False
    shared, rest = is_shared.nonzero()[0], (masks.any(axis=0) & ~is_shared).nonzero()[0]
    rows = matrix.take(rest, 0)
    schur = rows.take(rest, 1)
    if len(shared):
        factor = _cholesky(matrix.take(shared, 0).take(shared, 1), floor)
        coupling = blas.dtrsm(1.0, factor, rows.take(shared, 1).T, lower=True, overwrite_b=True)
        schur = blas.dgemm(-1.0, coupling, coupling, 1.0, schur.T, trans_a=1, overwrite_c=True).T
    del rows
    half, masks, first = count // 2, masks.take(rest, 1), int(rest.searchsorted(first))
    solutions[:, rest] = reduced = np.concatenate(
        [
            _newton_functions(schur, masks[:half], floor, first),
            _newton_functions(schur, masks[half:], floor, first + half),
        ]
    )
    if len(shared):
        solutions[:, shared] = blas.dtrsm(-1.0, factor, coupling @ reduced.T, lower=1, trans_a=1).T
    return solutions


def _inverse_roots(matrix: Floats, masks: Array, floor: float) -> Floats:
    """Return A^(-1/2) e for each footprint, as a row, by Lanczos with full reorthogonalisation.

    The footprints belong to the first points. The method stops on the residual of A x = e, whose
    error in the energy norm bounds those of all the shifted systems that make up the root.
    """
    (count, size), own = masks.shape, np.arange(len(masks))
    steps = int(_LANCZOS_SHARE * masks.sum(axis=1).max()) + 1
    basis = np.empty((steps + 1, count, size)).swapaxes(0, 1)  # unused steps touch no memory
    basis[:, 0] = np.eye(count, size)
    diagonal, lower = np.zeros((2, count, steps + 1))
    pivots, residuals = np.ones(count), np.ones(count)
    lengths = np.zeros(count, np.int64)  # the step at which each footprint converged
    for step in range(steps):
        known, last = basis[:, : step + 1], basis[:, step]
        vectors = np.where(masks, last @ matrix, 0.0)
        diagonal[:, step] = np.einsum("ij,ij->i", vectors, last)
        vectors -= (
            diagonal[:, step, None] * last + lower[:, step, None] * basis[:, max(step - 1, 0)]
        )
        vectors -= ((known @ vectors[:, :, None]).transpose(0, 2, 1) @ known)[:, 0]
        pivots = np.where(lengths, 1, diagonal[:, step] - lower[:, step] ** 2 / pivots)
        if not pivots.min() > floor:
            break
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        residuals *= norms / pivots
        lengths[(lengths == 0) & (residuals <= _LANCZOS_ACCURACY)] = step + 1
        if lengths.all():
            weights = np.zeros((count, 1, step + 1))
            for i, length in zip(own, lengths, strict=True):
                eigenvalues, modes, info = lapack.dstev(
                    diagonal[i, :length], lower[i, 1 : max(length, 2)]
                )
                if info or not eigenvalues[0] > floor:
                    raise LinAlgError("a footprint's matrix is singular to rounding")
                weights[i, 0, :length] = modes @ (modes[0] / np.sqrt(eigenvalues))
            return (weights @ known)[:, 0]
        lower[:, step + 1] = norms
        basis[:, step + 1] = vectors / np.where(lengths, np.inf, norms)[:, None]
    raise LinAlgError("the Lanczos method did not converge")
