"""The settings of a samplet compression, and the accuracy that a solve needs of it.

The compression rule is that of Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data
analysis in samplet coordinates", section 5.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import ceil, inf, log10, sqrt
from typing import Any

import numpy as np

from ..arrays import Floats
from ..geometry import ClusterTree
from ..inputs import require_between, require_integer
from ..kernels import Kernel
from ..parallel import reduce_min
from .sampling import estimate_norm

FINEST = 1e-14  # beyond this accuracy, rounding decides
_COARSEST = 1e-3  # the least eigenvalue is only estimated, so no solve trusts a coarser matrix
_BLOCKS, _BLOCK_SIZE = 32, 64  # their eigenvalues take milliseconds, and sample the whole cloud


@dataclass(frozen=True)
class Compression:
    """The settings of a samplet compression, for finer control than one accuracy gives.

    Parameters
    ----------
    moments : int, default 5
        The number q + 1 of the samplets' vanishing moments.
    admissibility : float, default 2.0
        The admissibility parameter ρ. Two samplets get no entry if their clusters are more than ρ
        times the larger diameter apart. The error of that falls like ρ^(-2 moments).
    degree : int, optional
        The total degree of the polynomials that interpolate the kernel between such clusters. It
        is at least `moments`, and by default 2 `moments` - 1.
    threshold : float, default 1e-8
        The smallest entries are dropped, and the others rounded, for as long as the Frobenius norm
        of that change stays within this fraction of the matrix's. From 3e-6 on, the entries are
        computed in single precision.

    Raises
    ------
    ValueError
        If a setting is out of its range.

    References
    ----------
    Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
    coordinates", section 5.

    Examples
    --------
    >>> import hpcms
    >>> settings = hpcms.samplets.Compression(moments=3, threshold=1e-5)
    >>> kernel, points = hpcms.Matern(0.5, 0.2), hpcms.halton(500)
    >>> with hpcms.samplets.SampletMatrix(kernel, points, compression=settings) as matrix:
    ...     print(matrix.error < 1e-4)
    True
    """

    moments: int = 5
    admissibility: float = 2.0
    degree: int | None = None
    threshold: float = 1e-8

    def __post_init__(self) -> None:
        moments = require_integer("moments", self.moments, 1)
        checked = {
            "moments": moments,
            "admissibility": require_between("admissibility", self.admissibility, 0, inf),
            "threshold": require_between("threshold", self.threshold, 0, 1, closed=True),
        }
        if self.degree is not None:
            checked["degree"] = require_integer("degree", self.degree, moments)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def _degree(self) -> int:
        return self.degree or 2 * self.moments - 1


def compression_for(accuracy: float | Compression, moments: int | None = None) -> Compression:
    """Return settings that give about this relative error; given settings pass through.

    The formulas are fitted to Matérn and Gaussian kernels in one to three dimensions.
    """
    if isinstance(accuracy, Compression):
        return accuracy
    accuracy = max(accuracy, FINEST)
    digits = -log10(accuracy)
    usual = int(digits / 2 + 1e-9) + 2
    moments = moments or usual
    # With fewer moments than usual, distance has to make up for them.
    admissibility = (0.8 + 0.08 * digits) * 4 ** max(0, usual / moments - 1)
    return Compression(moments, admissibility, max(moments, ceil(1.3 * digits - 0.5)), accuracy / 2)


def accuracy_for_solving(
    margin: float, tree: ClusterTree, kernel: Kernel, ridge: float | Floats
) -> float:
    """Return the accuracy whose error is about `margin` times the least eigenvalue. Collective.

    Dropped entries act like noise, whose 2-norm is twice its Frobenius norm over √N.
    """
    from scipy.spatial.distance import cdist  # slow to import

    profile = kernel._profile(tree.local.dim)
    ridge = np.broadcast_to(ridge, len(tree.local))
    smallest = np.inf
    # Neighbours in the tree lie close together, so diagonal blocks bear the small eigenvalues.
    for row in tree.sample(_BLOCKS):
        rows = slice(row, row + _BLOCK_SIZE)
        block = profile(cdist(tree.points[rows], tree.points[rows])) + np.diag(ridge[rows])
        smallest = min(smallest, np.linalg.eigvalsh(block)[0])
    allowed = margin * reduce_min(tree.comm, smallest) * sqrt(tree.size) / 2
    return float(np.clip(allowed / estimate_norm(tree, tree, profile), FINEST, _COARSEST))


def tighter_accuracies(accuracy: float, factor: float = 100) -> Iterator[float]:
    """Yield the accuracy and ever finer ones, down to the finest.

    Two digits are one more vanishing moment, so by default each step adds one.
    """
    while accuracy > FINEST:
        yield accuracy
        accuracy /= factor
    yield FINEST


def checked_compression(compression: Any) -> Compression | float:
    if isinstance(compression, Compression):
        return compression
    return require_between("compression, if not a Compression,", compression, FINEST, 1, True)


def described(compression: Compression | float | None) -> Any:
    """Return the setting as plain data, for reports and model files."""
    return asdict(compression) if isinstance(compression, Compression) else compression


def from_described(description: Any) -> Any:
    return Compression(**description) if isinstance(description, dict) else description
