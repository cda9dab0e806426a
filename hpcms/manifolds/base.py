"""The interface of a manifold, and the Karcher means and residual corrections built on it.

This follows Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of scattered
scalar- and manifold-valued functions": the mean is (15), its iteration is (28), and the correction
is a step of Algorithm 2. Residuals are transported to the current approximation, where the paper
takes them through a fixed base function.

Three kinds of rows occur. A *value* has the caller's form, such as Euler angles. A *point* is the
manifold's own representation of it. A *state* is the approximation so far at one location: a point,
with anything else that the manifold needs to transport residuals there.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices, Mask
from ..errors import FitWarning, warn
from .stencils import Stencils

# The relative distance by which a value may miss the manifold. It allows rounding to two decimals.
SLACK = 0.02
TOLERANCE = 1e-11  # a mean's error as a distance: far below a fit's error, and above rounding
MAX_STEPS = 500  # bounds the time spent on a mean that converges slowly or does not exist
TINY = 1e-300  # replaces a zero divisor, so that 0 / 0 gives 0
_STAGNATION = 1e-6  # steps that are this short and no longer shrink consist of rounding errors


@dataclass
class Averaging:
    """The kind of mean to compute, with counters that the computations update.

    Attributes
    ----------
    is_karcher : bool
        Whether to iterate to the Karcher mean, or to take one exp-log step.
    steps : int
        The largest number of steps that a mean has taken.
    unconverged : int
        The number of Karcher means that have not converged.
    lowered : int
        The number of neighbourhoods in which the polynomial degree was lowered.
    """

    is_karcher: bool = True
    steps: int = 0
    unconverged: int = 0
    lowered: int = 0

    @property
    def max_steps(self) -> int:
        return MAX_STEPS if self.is_karcher else 1

    def count(self, steps: int, unconverged: int) -> None:
        self.steps = max(self.steps, steps)
        self.unconverged += unconverged * self.is_karcher


class Manifold(ABC):
    """The base class of Riemannian manifolds on which `QuasiInterpolator` can approximate values.

    A subclass implements `exp`, `log`, `distance` and `transport`, and may override `project` and
    `injectivity_radius`. Arrays hold one point of k entries, or one tangent vector of t entries, in
    each row. All methods are local: they do not communicate.

    A subclass with parameters must be a dataclass of plain numbers and strings. Model files store
    these fields and the name of the class, which must be defined before such a file is loaded.

    Attributes
    ----------
    injectivity_radius : float
        The distance up to which the shortest geodesic is unique. It is infinite by default.

    Examples
    --------
    On the positive numbers with the distance |log(b / a)|, the mean is the geometric mean.

    >>> import numpy as np
    >>> from hpcms.manifolds import Manifold
    >>> class Positive(Manifold):
    ...     def exp(self, bases, tangents):
    ...         return bases * np.exp(tangents)
    ...
    ...     def log(self, bases, points):
    ...         return np.log(points / bases)
    ...
    ...     def distance(self, a, b):
    ...         return np.abs(self.log(a, b))[:, 0]
    ...
    ...     def transport(self, starts, ends, tangents):
    ...         return tangents
    >>> Positive().mean([[1.0], [100.0]]).round(6)
    array([10.])
    """

    injectivity_radius: ClassVar[float] = inf
    _POINTS_IN_RESIDUAL: ClassVar[int] = 2  # the width of a row of `_residuals`, in points
    _certain_jump: ClassVar[float] = inf  # a step between adjacent sites that is always a jump
    _CLASSES: ClassVar[dict[str, type["Manifold"]]] = {}

    def __init_subclass__(cls) -> None:
        cls._CLASSES[cls._class_name()] = cls

    @abstractmethod
    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        """Return the exponential map Exp_p(v): where the geodesic from p with velocity v ends.

        The call is local.

        Parameters
        ----------
        bases : ndarray, shape (n, k)
            The points p.
        tangents : ndarray, shape (n, t)
            A tangent vector v at each base.

        Returns
        -------
        ndarray, shape (n, k)
            The points that the geodesics reach at time 1.
        """

    @abstractmethod
    def log(self, bases: Floats, points: Floats) -> Floats:
        """Return the logarithm Log_p(q): the shortest tangent vector v with Exp_p(v) = q.

        The call is local.

        Parameters
        ----------
        bases : ndarray, shape (n, k)
            The points p.
        points : ndarray, shape (n, k)
            The points q.

        Returns
        -------
        ndarray, shape (n, t)
            A tangent vector at each base.
        """

    @abstractmethod
    def distance(self, a: Floats, b: Floats) -> Floats:
        """Return the geodesic distance between corresponding rows of two arrays.

        The call is local.

        Parameters
        ----------
        a : ndarray, shape (n, k)
            The first point of each pair.
        b : ndarray, shape (n, k)
            The second point of each pair.

        Returns
        -------
        ndarray, shape (n,)
            The lengths of the shortest geodesics.
        """

    @abstractmethod
    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        """Return the parallel transport of tangent vectors along the shortest geodesics.

        The call is local.

        Parameters
        ----------
        starts : ndarray, shape (n, k)
            The points at which the geodesics start.
        ends : ndarray, shape (n, k)
            The points at which they end.
        tangents : ndarray, shape (n, t)
            A tangent vector at each start.

        Returns
        -------
        ndarray, shape (n, t)
            A tangent vector at each end.
        """

    def project(self, values: Floats) -> Floats:
        """Return the nearest point of the manifold for each value.

        The default returns the values unchanged. A fit projects its data, and refuses any value
        that this moves by more than 2 % of its norm. The call is local.

        Parameters
        ----------
        values : ndarray, shape (n, k)
            Rows that lie on or near the manifold.

        Returns
        -------
        ndarray, shape (n, k)
            The nearest points, with NaN in a row that has none.
        """
        return values

    def mean(self, points: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """Return the weighted Karcher mean, the point q that minimises Σ_i w_i dist(q, p_i)².

        The mean is found by iteration. If the points lie far apart on a positively curved manifold,
        it may be only a local minimum. The call is local.

        Parameters
        ----------
        points : array_like, shape (n, k)
            The points p_i.
        weights : array_like, shape (n,), optional
            The weights w_i, which are equal by default. Some may be negative, but their sum must be
            positive.

        Returns
        -------
        ndarray, shape (k,)
            The mean.

        Raises
        ------
        ValueError
            If the shapes do not match, or the sum of the weights is not positive.

        Warns
        -----
        FitWarning
            If the iteration has not converged after 500 steps.

        References
        ----------
        H. Karcher, "Riemannian center of mass and mollifier smoothing", 1977.
        """
        points = np.array(points, np.float64, order="C")
        weights = np.ones(len(points)) if weights is None else np.array(weights, np.float64)
        if points.ndim != 2 or weights.shape != points.shape[:1] or not weights.sum() > 0:
            raise ValueError("a mean needs (n, k) points, and n weights with a positive sum")
        stencil = Stencils.of_runs(np.array([len(points)]), weights / weights.sum())
        mean = self._means(stencil, points, averaging := Averaging())[0]
        warn_of_unconverged(averaging.unconverged)
        return mean

    def _with_value_shape(self, shape: tuple[int, ...]) -> "Manifold":
        """Return this manifold with its form inferred from, or checked against, a value's shape."""
        return self

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        """Return the points for (n, m) values, and a mask of the values within `SLACK` of them."""
        with np.errstate(all="ignore"):
            points = np.ascontiguousarray(self.project(values.copy()), np.float64)
            return points, norms(points - values) <= SLACK * norms(points)

    def _decode(self, points: Floats) -> Floats:
        """Return the points as (n, m) values in the caller's form."""
        return points

    def _requirement(self) -> str:
        """Return the words that complete the error message "the value is not ..."."""
        return f"on the manifold {type(self).__name__}"

    @classmethod
    def _class_name(cls) -> str:
        """Return the name under which model files store this class."""
        is_ours = cls.__module__.startswith(f"{__package__}.")
        return cls.__name__.lower() if is_ours else f"custom {cls.__name__}"

    def _means(self, stencils: Stencils, points: Floats, averaging: Averaging) -> Floats:
        """Return the weighted mean of each stencil's points."""
        # A single exp-log step from there would jump wherever another point becomes the heaviest.
        karcher = averaging if averaging.is_karcher else Averaging()
        starts = points[self._heaviest(stencils, points)]
        return self._iterate_means(stencils, points, starts, karcher)

    @staticmethod
    def _heaviest(stencils: Stencils, points: Floats) -> Indices:
        """Return the point that has the most weight in each stencil."""
        flat, rows, columns = stencils.flattened()
        tied = flat.weights == np.maximum.reduceat(flat.weights, flat.begins)[rows]
        rows, columns = rows[tied], columns[tied]
        # The order within a row depends on the number of ranks, and must not break a tie.
        order = np.lexsort((*points[columns].T, rows))
        return columns[order[np.cumsum(np.bincount(rows)) - 1]]

    def _iterate_means(
        self, stencils: Stencils, points: Floats, means: Floats, averaging: Averaging
    ) -> Floats:
        """Iterate each of the initial `means` in place until it converges, and return them."""
        active: Indices = np.arange(len(means))
        before: Floats = np.full(len(means), inf)
        steps = 0
        while len(active) and steps < averaging.max_steps:
            means[active], remaining = self._stepped(stencils.rows(active), points, means[active])
            is_done = (remaining <= TOLERANCE) | ((before <= remaining) & (remaining < _STAGNATION))
            active, before, steps = active[~is_done], remaining[~is_done], steps + 1
        averaging.count(steps, len(active))
        return means

    def _stepped(self, stencils: Stencils, points: Floats, means: Floats) -> tuple[Floats, Floats]:
        """Return the means after one step, and an estimate of the error that remains in each."""
        flat, rows, columns = stencils.flattened()
        stepped = self.exp(means, flat.sums(self.log(means[rows], points[columns])))
        return stepped, self.distance(means, stepped)

    def _states_of(self, points: Floats) -> Floats:
        return points

    def _points_of(self, states: Floats) -> Floats:
        return states

    def _misfits(self, states: Floats, points: Floats) -> Floats:
        """Return the distance from each state to the corresponding point."""
        return self.distance(self._points_of(states), points) if len(points) else np.empty(0)

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        """Return the residuals of the points at the states, in the form that a level stores."""
        return np.hstack([states, points])

    def _prepare_residuals(self, residuals: Floats) -> Any:
        """Return stored residuals in the form that `_corrected` takes."""
        bases, points = map(np.ascontiguousarray, np.hsplit(residuals, 2))
        return bases, self.log(bases, points) if len(bases) else bases

    def _corrected(
        self,
        states: Floats,
        stencils: Stencils,
        fades: Floats,
        residuals: Any,
        averaging: Averaging,
    ) -> Floats:
        """Return the states after one level's correction.

        The residuals in a state's stencil are transported to the state and averaged there. The
        state moves towards that mean by the fraction `fades`.
        """
        (bases, tangents), (flat, rows, columns) = residuals, stencils.flattened()
        transported = self.transport(bases[columns], states[rows], tangents[columns])
        points = self.exp(states[rows], transported)
        means = self._iterate_means(flat, points, states.copy(), averaging)
        return self._along_geodesics(states, means, fades)

    def _along_geodesics(self, starts: Floats, ends: Floats, fractions: Floats) -> Floats:
        """Return the points at these fractions of the way to `ends`, which is overwritten."""
        if len(rows := np.flatnonzero(fractions < 1)):
            tangents = fractions[rows, None] * self.log(starts[rows], ends[rows])
            ends[rows] = self.exp(starts[rows], tangents)
        return ends


def warn_of_unconverged(count: int) -> None:
    if count:
        warn(
            f"{count:,} means did not converge in {MAX_STEPS} steps: the values that they average "
            "lie too far apart on the manifold",
            FitWarning,
        )


def dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def norms(rows: Floats) -> Floats:
    return np.sqrt(dots(rows, rows))


def broadcast_rows(*arrays: ArrayLike, width: int | None = None) -> list[Floats]:
    """Return contiguous 2D arrays of one shape, in which a single row is repeated.

    The compiled loops do not check shapes, so the public methods pass their arguments through here.
    """
    rows = np.broadcast_arrays(*(np.atleast_2d(np.asarray(a, np.float64)) for a in arrays))
    if rows[0].ndim != 2 or rows[0].shape[1] != (width or rows[0].shape[1]):
        raise ValueError(f"expected an array of shape (n, {width or 'k'}), not {rows[0].shape}")
    return [np.ascontiguousarray(array) for array in rows]
