"""What a manifold supplies, and the means and corrections that follow from it."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices, Mask
from ..errors import FitWarning
from .stencils import Stencils

# How far, relative to its size, a value may be off: two decimals in a text file stay within it.
SLACK = 0.02
TOLERANCE = 1e-11  # of a mean, as a distance
MOST_STEPS = 500
# Steps that are this short and no longer shrink consist of rounding errors.
_NOISE = 1e-6


@dataclass
class Averaging:
    """Whether to iterate to Karcher means or take one exp-log step, and what that has cost."""

    is_exact: bool = True
    steps: int = 0
    unconverged: int = 0
    lowered: int = 0  # neighbourhoods that fell to a lower degree

    @property
    def most_steps(self) -> int:
        return MOST_STEPS if self.is_exact else 1

    def count(self, steps: int, unconverged: int) -> None:
        self.steps = max(self.steps, steps)
        self.unconverged += unconverged * self.is_exact


class Manifold(ABC):
    """A Riemannian manifold. Arrays hold a point or a tangent vector in each row.

    A subclass supplies `exp`, `log`, `distance` and `transport`, and maybe `project` and the
    `injectivity_radius`. If it has parameters, it is a dataclass of plain numbers and text, which
    model files store beside the name of the class.
    """

    injectivity_radius: ClassVar[float] = inf
    """The distance up to which a shortest path is unique."""

    _POINTS_IN_RESIDUAL: ClassVar[int] = 2  # the width of `_residuals`, in points
    _CLASSES: ClassVar[dict[str, type["Manifold"]]] = {}

    def __init_subclass__(cls) -> None:
        cls._CLASSES[cls._class_name()] = cls

    @abstractmethod
    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        """The ends of the geodesics that leave the bases with these velocities."""

    @abstractmethod
    def log(self, bases: Floats, points: Floats) -> Floats:
        """The shortest tangents that `exp` takes to the points."""

    @abstractmethod
    def distance(self, a: Floats, b: Floats) -> Floats:
        """Shape (n,)."""

    @abstractmethod
    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        """Tangents at the starts, moved in parallel along the shortest paths to the ends."""

    def project(self, values: Floats) -> Floats:
        """The nearest points, or NaN where there is none. Values that move far are refused."""
        return values

    def mean(self, points: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """The point with the least weighted sum of squared distances to the (n, k) points."""
        points = np.array(points, np.float64, order="C")
        weights = np.ones(len(points)) if weights is None else np.array(weights, np.float64)
        if points.ndim != 2 or weights.shape != points.shape[:1] or not weights.sum() > 0:
            raise ValueError("a mean needs (n, k) points, and n weights with a positive sum")
        stencil = Stencils.of_runs(np.array([len(points)]), weights / weights.sum())
        mean = self._means(stencil, points, how := Averaging())[0]
        warn_of_unconverged(how.unconverged, stacklevel=2)
        return mean

    # The caller's values, and the points that stand for them.

    def _for_values(self, shape: tuple[int, ...]) -> "Manifold":
        """This manifold, with what it left open settled by the shape of one value."""
        return self

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        """The points, and which of them are near their values."""
        with np.errstate(all="ignore"):
            points = np.ascontiguousarray(self.project(values.copy()), np.float64)
            return points, norms(points - values) <= SLACK * norms(points)

    def _decode(self, points: Floats) -> Floats:
        return points

    def _expected(self) -> str:
        return f"on the manifold {type(self).__name__}"

    @classmethod
    def _class_name(cls) -> str:
        is_ours = cls.__module__.startswith(f"{__package__}.")
        return cls.__name__.lower() if is_ours else f"custom {cls.__name__}"

    # Means.

    def _means(self, stencils: Stencils, points: Floats, how: Averaging) -> Floats:
        listed, rows, columns = stencils.spread_out()
        # The order within a row depends on the number of ranks, and must not break a tie.
        heaviest = np.lexsort((*points[columns].T, listed.weights, rows))[listed.ends - 1]
        # One step from there would jump wherever another point becomes the heaviest.
        exactly = how if how.is_exact else Averaging()
        return self._iterate(stencils, points, points[columns[heaviest]], exactly)

    def _iterate(self, stencils: Stencils, points: Floats, means: Floats, how: Averaging) -> Floats:
        """Improve the means in place."""
        active: Indices = np.arange(len(means))
        before: Floats = np.full(len(means), inf)
        steps = 0
        while len(active) and steps < how.most_steps:
            means[active], remaining = self._step(stencils.rows(active), points, means[active])
            is_done = (remaining <= TOLERANCE) | ((before <= remaining) & (remaining < _NOISE))
            active, before, steps = active[~is_done], remaining[~is_done], steps + 1
        how.count(steps, len(active))
        return means

    def _step(self, stencils: Stencils, points: Floats, means: Floats) -> tuple[Floats, Floats]:
        """Better means, and about how far they are from the true ones."""
        listed, rows, columns = stencils.spread_out()
        better = self.exp(means, listed.sums(self.log(means[rows], points[columns])))
        return better, self.distance(means, better)

    # The steps of a multiscale fit. A state is the approximation so far at one place, with what
    # else the manifold needs to carry residuals there.

    def _state_of(self, point: Floats) -> Floats:
        return point

    def _points_of(self, states: Floats) -> Floats:
        return states

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        """What a level stores of how the points differ from the states."""
        return np.hstack([states, points])

    def _prepared(self, residuals: Floats) -> Any:
        """The residuals as `_corrected` takes them."""
        bases, points = map(np.ascontiguousarray, np.hsplit(residuals, 2))
        return bases, self.log(bases, points) if len(bases) else bases

    def _corrected(
        self, states: Floats, stencils: Stencils, shares: Floats, residuals: Any, how: Averaging
    ) -> Floats:
        """Each state, moved by its share of the mean of the residuals that are carried to it."""
        (bases, tangents), (listed, rows, columns) = residuals, stencils.spread_out()
        carried = self.transport(bases[columns], states[rows], tangents[columns])
        means = self._iterate(listed, self.exp(states[rows], carried), states.copy(), how)
        return self._part_way(states, means, shares)

    def _part_way(self, starts: Floats, ends: Floats, shares: Floats) -> Floats:
        """Changes `ends`."""
        if len(rows := np.flatnonzero(shares < 1)):
            tangents = shares[rows, None] * self.log(starts[rows], ends[rows])
            ends[rows] = self.exp(starts[rows], tangents)
        return ends


def warn_of_unconverged(count: int, stacklevel: int) -> None:
    if count:
        warnings.warn(
            f"{count:,} means did not converge in {MOST_STEPS} steps: the values that they average "
            "lie too far apart on the manifold",
            FitWarning,
            stacklevel=stacklevel + 1,
        )


def dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def norms(rows: Floats) -> Floats:
    return np.sqrt(dots(rows, rows))


def paired(*arrays: ArrayLike, width: int | None = None) -> list[Floats]:
    """Arrays of equally many rows, as compiled loops trust; a single row is repeated."""
    rows = np.broadcast_arrays(*(np.atleast_2d(np.asarray(a, np.float64)) for a in arrays))
    if rows[0].ndim != 2 or rows[0].shape[1] != (width or rows[0].shape[1]):
        raise ValueError(f"expected an array of shape (n, {width or 'k'}), not {rows[0].shape}")
    return [np.ascontiguousarray(array) for array in rows]
