"""Kernel matrices of compact support, in as little memory as they are given.

In tree order nearly all neighbours of a point are close in the list too, so two bytes tell a
column. The entries take eight more, and those that find no room are computed in each product.
"""

from dataclasses import dataclass

import numpy as np

from .._native import packed
from ..arrays import Array, Floats, Indices
from ..geometry import Halo
from ..kernels import Kernel, Profile
from ..parallel import collectively
from .contexts import PythonContext
from .petsc import PETSc, require_indexable

_BAND = 2**16 - 1  # in the plane, about 1 % of the entries lie farther from the diagonal


@dataclass(frozen=True, eq=False)
class Band:
    """The entries just below the diagonal: each row's count, and each one's distance from it."""

    points: Floats
    profile: Profile
    lengths: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class PackedContext(PythonContext):
    """The Python context of the MatShell. PETSc calls its methods by name.

    Attributes
    ----------
    stored : ndarray
        The first entries of the band.
    far, across : (rows, columns, values)
        The entries below the band, and those with the halo's ghosts.
    """

    halo: Halo
    band: Band
    stored: Floats
    far: tuple[Indices, Indices, Floats]
    across: tuple[Indices, Indices, Floats]
    diagonal: float | Floats

    @property
    def entries(self) -> int:
        """The number of entries in this rank's rows, mirrored ones included."""
        below = len(self.band.offsets) + len(self.far[2])
        return 2 * below + len(self.band.lengths) + len(self.across[2])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, out, (rows, columns, values) = x.array_r, y.array, self.far
        ghosts = self.halo.scatter_forward(given)
        np.multiply(given, self.diagonal, out=out)
        packed.add_product(self.band, self.stored, given, out)
        packed.add_listed(rows, columns, values, given, out)
        packed.add_listed(columns, rows, values, given, out)
        packed.add_listed(*self.across, ghosts, out)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array[:] = self.diagonal


def packed_kernel_matrix(
    centres: Halo, kernel: Kernel, diagonal: float | Floats, room: float
) -> PETSc.Mat:
    """Return the matrix of `sparse_kernel_matrix`, which offers only products and its diagonal.

    It takes `room` bytes on this rank, or what its pattern alone needs if that is more. Collective.
    """
    tree, radius = centres.tree, float(centres.radius)
    own, profile = tree.local, kernel._profile(tree.local.dim).cut_at(radius)
    require_indexable(tree.size, f"the matrix of {tree.size:,} points")
    with collectively(tree.comm):
        expected = own.estimate_pairs(own, radius) * 5 // 8 + 2**16  # as in `BoxTree.pairs`
        lengths, offsets, pairs = packed.find_pattern(own, radius, _BAND, expected)
        band, (rows, columns) = Band(own.points, profile, lengths, offsets), pairs.T
        far = rows, columns, profile(np.linalg.norm(own.points[rows] - own.points[columns], axis=1))
        outer = centres.ghosts.pairs(own, radius, profile)
        ghosts = np.arange(len(centres.ghosts)).repeat(np.diff(outer.starts))
        across = outer.columns, ghosts, outer.values
        room -= sum(array.nbytes for array in (lengths, offsets, *far, *across))
        stored = packed.first_entries(band, int(np.clip(room / 8, 0, len(offsets))))
    context = PackedContext(centres, band, stored, far, across, 1 + diagonal)
    matrix = PETSc.Mat().createPython(((len(own), tree.size),) * 2, context, comm=tree.comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix
