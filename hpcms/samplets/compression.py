"""The settings of a compression, and how they follow from one accuracy."""

from dataclasses import asdict, dataclass
from math import ceil, inf, log10
from typing import Any

from ..inputs import require_between, require_whole

FINEST = 1e-14  # beyond this accuracy, rounding decides


@dataclass(frozen=True)
class Compression:
    """How a kernel matrix is compressed, for those who want more than one accuracy to set it.

    Args:
        moments: the samplets' vanishing moments, q + 1.
        admissibility: ρ. Samplets whose clusters are more than ρ times the larger diameter apart
            get no entry. That error falls like ρ^(-2 moments).
        degree: that of the polynomials which stand in for the kernel between such clusters. It is
            at least `moments`, and by default 2 `moments` - 1.
        threshold: the smallest entries are dropped for as long as their Frobenius norm stays within
            this fraction of the matrix's.
    """

    moments: int = 5
    admissibility: float = 2.0
    degree: int | None = None
    threshold: float = 1e-8

    def __post_init__(self) -> None:
        moments = require_whole("moments", self.moments, 1)
        checked = {
            "moments": moments,
            "admissibility": require_between("admissibility", self.admissibility, 0, inf),
            "degree": None
            if self.degree is None
            else require_whole("degree", self.degree, moments),
            "threshold": require_between("threshold", self.threshold, 0, 1, closed=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def _degree(self) -> int:
        return self.degree or 2 * self.moments - 1


def compression_for(accuracy: float, moments: int | None = None) -> Compression:
    """Settings that gave about this error for Matérn and Gaussian kernels in 1 to 3 dimensions."""
    accuracy = max(accuracy, FINEST)
    digits = -log10(accuracy)
    usual = int(digits / 2 + 1e-9) + 2
    moments = moments or usual
    # With fewer moments than usual, distance has to make up for them.
    admissibility = (0.8 + 0.08 * digits) * 4 ** max(0, usual / moments - 1)
    return Compression(moments, admissibility, max(moments, ceil(1.3 * digits - 0.5)), accuracy / 2)


def checked_compression(compression: Any) -> Compression | float:
    if isinstance(compression, Compression):
        return compression
    return require_between("compression, if not a Compression,", compression, FINEST, 1, True)


def described(compression: Compression | float | None) -> Any:
    """As plain data, for reports and model files."""
    return asdict(compression) if isinstance(compression, Compression) else compression


def from_described(description: Any) -> Any:
    return Compression(**description) if isinstance(description, dict) else description
