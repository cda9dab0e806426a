"""`QuasiInterpolator`, the public estimator for multiscale quasi-interpolation."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import inf
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...geometry import BoxTree, ClusterTree
from ...inputs import require_between, require_choice, require_integer
from ...io.atomic import PathLike
from ...kernels import Wendland, describe, from_description
from ...manifolds import Manifold, catalogue
from ...manifolds.euclidean import Euclidean
from ...parallel import Comm, Phases, collectively, reduce_max
from ..bounds import Bounds, checked_bounds
from ..embedding import Rescale, checked_rescale
from ..estimator import Estimator
from ..fitted import Function, Group
from ..model import Arrays, Header
from ..observations import RawTable, checked_tables, checked_triples
from ..stored_terms import StoredSites
from .anomalies import Anomalies, AnomalyScorer, join_groups, residuals_at
from .groups import GroupFitter
from .interpolant import QuasiInterpolant
from .values import as_array, as_given, distinct_on, encoded, infer_manifold, require_on, value_name

MEANS = ("karcher", "exp-log")
_PLAIN_SETTINGS = (
    "degree", "multiscale", "ratio", "overlap", "mean", "denoise", "lonlat", "rescale", "bounds",
    "jumps",
)  # fmt: skip
_Comparison = Callable[[BoxTree, Floats], Floats]


class QuasiInterpolator(Estimator):
    """Multiscale quasi-interpolation of scattered numbers, or of values on a manifold.

    Starting from the mean s_0 of the data, level l adds a local weighted mean of the residuals at
    its centres x_j::

        s_l(x) = s_(l-1)(x) + Σ_j a_j(x) (f(x_j) - s_(l-1)(x_j)).

    The weights a_j are those of Shepard's method or of moving least squares (MLS), built on a
    compactly supported radial basis function (RBF) whose support shrinks from level to level. On a
    manifold, a Karcher mean replaces the sum. No global linear system is solved, and the result
    approximates the data without interpolating them.

    Fitting and evaluating are collective: each rank of `comm` passes its own rows, possibly none.

    Parameters
    ----------
    degree : {0, 1, 2, 3}, default 0
        The degree of the polynomials that the weights reproduce: 0 is Shepard's method, and 1 to 3
        are MLS.
    manifold : {"rotations", "spd", "sphere"} or hpcms.manifolds.Manifold, optional
        The manifold on which the values lie. By default they are real numbers, unless they are
        given as a SciPy `Rotation`.
    kernel : Wendland, optional
        The weight function, by default `Wendland(1)`. Each level sets its own support radius.
    multiscale : bool, default True
        Whether `fit` builds nested levels, or a single level of all sites.
    ratio : float, default 0.5
        The ratio μ of a level's spacing to that of the level before, from 0.05 to 0.99.
    overlap : float, optional
        A level's support radius divided by its spacing. By default it is 4, 4, 5 or 6 for the
        degrees 0 to 3. Beyond two dimensions and on a single level, a count of neighbours sets the
        default.
    mean : {"karcher", "exp-log"}, default "karcher"
        Whether a mean on a manifold is iterated to convergence, or approximated by one step.
    denoise : float, optional
        A threshold t between 0 and 1 that turns denoising on. Spikes are left out of every level.
        On noisy data, later levels also leave out the centres whose residual exceeds t times the
        largest, and `fit` leaves out levels that only follow the noise.
    jumps : "auto", float or None, default "auto"
        Where the values jump, as at faults or grain boundaries, `fit` divides the sites into
        regions, and no mean takes values from two of them. "auto" does so if the data show clear
        jumps. A number is the least step that is one, as a distance on the manifold or in the
        values' unit. None keeps the function continuous. Regions need the nested levels of `fit`.
    lonlat : bool, default False
        Whether the first two coordinates are longitude and latitude, in degrees.
    rescale : sequence of float or {"auto", "fit"}, optional
        A unit by which to divide each coordinate. "auto" takes the extents of the data, and "fit"
        learns the lengths and the rotation of the axes from the values.
    bounds : (float or None, float or None), optional
        The least and the greatest value, such as ``(0, None)`` for rain. Predictions are clipped to
        them, and data beyond them are refused.
    verbose : bool, default False
        Whether to print a line for each level on standard error.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the model, by default all.

    Raises
    ------
    ValueError
        If an argument is out of range, or `denoise` or a size of `jumps` is combined with
        `multiscale=False`.

    See Also
    --------
    MultiscaleInterpolator : Interpolates numbers, and is more accurate on smooth data.

    References
    ----------
    N. Sharon, R. Sherbu Cohen and H. Wendland, "On multiscale quasi-interpolation of scattered
    scalar- and manifold-valued functions", Algorithms 1 and 2.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> points = hpcms.halton(500)
    >>> model = hpcms.QuasiInterpolator(degree=1).fit(points, np.sin(points.sum(axis=1)))
    >>> model.predict([[0.5, 0.5]]).round(2)
    array([0.84])
    """

    _METHOD = "quasi"

    def __init__(
        self,
        *,
        degree: int = 0,
        manifold: Manifold | Literal["rotations", "spd", "sphere"] | None = None,
        kernel: Wendland | None = None,
        multiscale: bool = True,
        ratio: float = 0.5,
        overlap: float | None = None,
        mean: Literal["karcher", "exp-log"] = "karcher",
        denoise: float | None = None,
        jumps: Literal["auto"] | float | None = "auto",
        lonlat: bool = False,
        rescale: Rescale = None,
        bounds: Bounds = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(comm)
        self.degree = require_integer("degree", degree, 0)
        require_choice("degree", self.degree, range(4))
        require_choice("mean", mean, MEANS)
        if not isinstance(kernel, Wendland | None):
            raise ValueError(f"the weights need a Wendland kernel, not {kernel!r}")
        if denoise is not None and not multiscale:
            raise ValueError("denoising needs several levels, not a single scale")
        self.manifold = catalogue.checked_manifold(manifold)
        self.kernel = kernel or Wendland(1)
        self.multiscale = bool(multiscale)
        self.ratio = require_between("ratio", ratio, 0.05, 0.99, closed=True)
        self.overlap = None if overlap is None else require_between("overlap", overlap, 0, inf)
        self.mean = mean
        self.denoise = None if denoise is None else require_between("denoise", denoise, 0, 1)
        self.jumps = _checked_jumps(jumps, self.manifold, self.multiscale)
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.bounds = checked_bounds(bounds)
        self.verbose = verbose

    def fit(
        self,
        points: ArrayLike,
        values: Any,
        *,
        weights: ArrayLike | None = None,
        checkpoint: PathLike | None = None,
    ) -> "QuasiInterpolator":
        """Fit the model to scattered data, on levels that are chosen automatically.

        Repeated sites are merged by their weighted mean. The call is collective.

        Parameters
        ----------
        points : array_like, shape (n, d)
            This rank's sites.
        values : array_like of shape (n, ...), or scipy.spatial.transform.Rotation
            The values at the sites, in the manifold's form. NaN or masked values are missing.
        weights : array_like, shape (n,), optional
            The reciprocal of each row's variance, up to a common factor. It multiplies the row's
            kernel value in every mean. A weight of 2 is the same as the row given twice, and 0
            drops the row.
        checkpoint : str or path-like, optional
            A folder in which finished levels are kept. A later fit with the same data and settings
            resumes from it, on any number of ranks.

        Returns
        -------
        QuasiInterpolator
            This model, fitted.

        Raises
        ------
        ValueError
            If the shapes do not match, a coordinate is not finite, a value is infinite or off the
            manifold, a weight is negative or not finite, or the degree has more than 500 monomials
            in this dimension.

        Warns
        -----
        DataWarning
            If repeated sites have conflicting values, or the data look suspicious.
        FitWarning
            If means do not converge, the values turn too fast for the sites, or the fit's own check
            finds it poor.
        """
        return self._fit([(points, values, None)], checkpoint, weights)

    def fit_levels(
        self, levels: Iterable[tuple[ArrayLike, Any, float]], *, checkpoint: PathLike | None = None
    ) -> "QuasiInterpolator":
        """Fit the model on the caller's own levels, which need not be nested.

        These levels do not fade out, so the function jumps where a level's supports end. The call
        is collective.

        Parameters
        ----------
        levels : iterable of (points, values, support)
            The levels from coarse to fine. `points` and `values` are this rank's rows, as in `fit`.
            `support` is the level's support radius, and must be the same on all ranks.
        checkpoint : str or path-like, optional
            A folder in which finished levels are kept. A later fit with the same data and settings
            resumes from it, on any number of ranks.

        Returns
        -------
        QuasiInterpolator
            This model, fitted.

        Raises
        ------
        ValueError
            If there are no levels, the ranks disagree on them, or `fit` would refuse one.

        Warns
        -----
        DataWarning
            If repeated sites have conflicting values, or the data look suspicious.
        FitWarning
            If means do not converge, the values turn too fast for the sites, or the fit's own check
            finds it poor.
        """
        _checked_jumps(self.jumps, None, is_nested=False)
        return self._fit(checked_triples(self.comm, levels), checkpoint)

    def predict(self, x: ArrayLike) -> Any:
        """Evaluate the model at this rank's query points.

        A query with a NaN or masked coordinate gives NaN. In a SciPy `Rotation` that is a NaN
        quaternion, on which some of SciPy's methods raise an error. The call is collective.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The query points.

        Returns
        -------
        ndarray of shape (n, ...), or scipy.spatial.transform.Rotation
            The values, in the form of the data. A rank without queries always gets an array.

        Raises
        ------
        ValueError
            If the model is not fitted, or `x` has the wrong shape or an infinite coordinate.

        Warns
        -----
        FitWarning
            If means do not converge, or the values lie far outside the range of the data.
        """
        return as_given(self._function.manifold, super().predict(x))

    def gradient(self, x: ArrayLike) -> Floats:
        """Evaluate the gradient of a model of real numbers at this rank's query points.

        A query with a NaN or masked coordinate gives NaN. The call is collective.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The query points.

        Returns
        -------
        ndarray, shape (n, ..., d)
            The derivatives of each entry of the values with respect to each coordinate.

        Raises
        ------
        ValueError
            If the values lie on a manifold, the model is not fitted, or `x` has the wrong shape or
            an infinite coordinate.
        """
        if not isinstance(self._function.manifold, Euclidean):
            raise ValueError("a model with values on a manifold has no gradient")
        return super().gradient(x)

    def anomalies(self, points: ArrayLike | None = None, values: Any = None) -> Anomalies:
        """Score how far values depart from what their neighbours suggest.

        A score is the residual after one level, divided by the median such residual at the model's
        sites. An ordinary site scores about 1. A model with regions is fitted again without them,
        so that the scores outline its jumps. The call is collective.

        Parameters
        ----------
        points : array_like, shape (n, d), optional
            This rank's points, which the model need not have seen. By default the model's own
            distinct sites are scored, and each rank gets those that it owns.
        values : array_like of shape (n, ...), or scipy.spatial.transform.Rotation, optional
            The values at `points`, in the form of the data. Give both arguments or neither.

        Returns
        -------
        Anomalies
            A record of this rank's `points` (n, d), `scores` (n,) and `residuals` (n, levels), and
            of the scored `level`. A row that lacks a coordinate or its values gets NaN.
            `hpcms.write_anomalies` writes the record as a table or a picture.

        Raises
        ------
        ValueError
            If the model is not fitted, the shapes do not match it, or a value is off the manifold.

        References
        ----------
        N. Sharon, R. Sherbu Cohen and H. Wendland, "On multiscale quasi-interpolation of scattered
        scalar- and manifold-valued functions", Section 6.4.
        """
        fitted, comm = self._fitted, self.comm
        if reduce_max(comm, points is not None or values is not None):
            where = self._queries(points)
            embedded = fitted.layout.embedding(where)
            rows = self._checked_values(values, len(where))
        else:
            samples = fitted.samples
            embedded, rows = samples.sites.points, samples.values
            where = fitted.layout.embedding.inverse(embedded)
        tables, levels = [], []
        for group in fitted.groups:
            group = self._fitter(self._function.manifold).continuous(group)
            scorer = AnomalyScorer.of(group)
            tables.append(self._compare_at(group, embedded, rows, scorer.rows))
            levels.append(scorer.level)
        scores, residuals = join_groups(tables)
        self._function.warn_of_unconverged_means(comm)
        return Anomalies(where, residuals, scores, levels[0], fitted.layout, comm)

    @property
    def _function(self) -> QuasiInterpolant:
        """The function of the first group, as far as it is in memory. A manifold has no other."""
        return cast(QuasiInterpolant, self._fitted.groups.at_hand[0].function)

    def _fit(
        self, given: Sequence[RawTable], checkpoint: PathLike | None, weights: Any = None
    ) -> "QuasiInterpolator":
        phases, comm = Phases(self.comm), self.comm
        self._require_same_settings()
        curved = infer_manifold(comm, self.manifold, given[-1][1])
        arrays = [(points, as_array(curved, values), scale) for points, values, scale in given]
        tables = checked_tables(comm, arrays, is_whole=curved is not None, weights=weights)
        manifold = (curved or Euclidean())._with_value_shape(tables[-1].value_shape)
        if curved:
            require_on(comm, manifold, tables[-1])
        self._fit_parts(
            tables, checkpoint, phases, self._fitter(manifold).groups,
            partial(distinct_on, manifold), curved and manifold, given[-1][2] is not None,
        )  # fmt: skip
        self._function.warn_of_unconverged_means(comm)
        return self

    def _fitter(self, manifold: Manifold) -> GroupFitter:
        ratio = self.ratio if self.multiscale else None
        return GroupFitter(
            manifold, self.kernel, self.degree, self.overlap, ratio, self.mean == "karcher",
            self.denoise, self.jumps,
        )  # fmt: skip

    def _identity(self) -> Header:
        """Leave out the default of `jumps`, which the checkpoints of the first release lack."""
        return {k: v for k, v in self._settings().items() if (k, v) != ("jumps", "auto")}

    def _checked_values(self, values: Any, count: int) -> Floats:
        return super()._checked_values(as_array(self._function.manifold, values), count)

    def _compare_at(
        self, group: Group, embedded: Floats, values: Floats, compare: _Comparison
    ) -> Floats:
        """Apply `compare` to a group's columns on the ranks that own the points. Collective.

        The rows return in the caller's order. A row that lacks a coordinate or a value gets NaN.
        """
        comm, manifold, values = self.comm, self._function.manifold, values[:, group.columns]
        known = np.flatnonzero(~np.isnan(np.hstack([embedded, values])).any(axis=1))
        data = encoded(comm, manifold, values[known], partial(value_name, comm, known))
        targets, sorting = ClusterTree.sort(comm, embedded[known], group.samples.sites.partition)
        data = sorting.forward(data)
        with collectively(comm):
            found = compare(targets.local, data)
        rows = np.full((len(values), found.shape[1]), np.nan)
        rows[known] = sorting.backward(found)
        return rows

    def _value_rows(self, x: Any) -> Floats:
        rows = super()._value_rows(x)
        self._function.warn_of_unconverged_means(self.comm)
        return rows

    def _errors(self, x: Any, values: Floats) -> Floats:
        if isinstance(self._function.manifold, Euclidean):
            return super()._errors(x, values)
        embedded = self._fitted.layout.embedding(self._queries(x))
        group = self._fitted.groups.near(embedded)[0]
        compare = partial(residuals_at, self._function)
        return self._compare_at(group, embedded, values, compare)[:, -1:]

    def _deviations(self, points: Floats, values: Floats, errors: Floats) -> Floats:
        manifold, start = self._function.manifold, self._function.coarsest(0)
        if isinstance(manifold, Euclidean):
            return super()._deviations(points, values, errors)

        def compare(targets: BoxTree, data: Floats) -> Floats:
            if not len(data):
                return np.empty((0, 1))
            return manifold._misfits(start.states(targets), data)[:, None]

        embedded = self._fitted.layout.embedding(points)
        return self._compare_at(self._fitted.groups.at_hand[0], embedded, values, compare)

    def _settings(self) -> Header:
        return {
            "manifold": self.manifold and catalogue.describe(self.manifold),
            "kernel": describe(self.kernel),
            **{name: getattr(self, name) for name in _PLAIN_SETTINGS},
        }

    def _configure(self, comm: Comm, settings: Header) -> None:
        objects = {
            "manifold": settings["manifold"] and catalogue.from_description(settings["manifold"]),
            "kernel": from_description(settings["kernel"]),
        }
        type(self).__init__(self, **{**settings, **objects}, comm=comm)

    @staticmethod
    def _restore_function(sites: StoredSites, header: Header, arrays: Arrays) -> Function:
        return QuasiInterpolant.restore(sites, header, arrays)


def _checked_jumps(jumps: Any, manifold: Manifold | None, is_nested: bool) -> Any:
    if jumps is None or (isinstance(jumps, str) and jumps == "auto"):
        return jumps
    if isinstance(jumps, bool | str):
        raise ValueError(f'jumps must be "auto", None or the least size of a jump, not {jumps!r}')
    if not is_nested:
        raise ValueError("jumps need the nested levels of fit, not a single scale or given levels")
    size = require_between("jumps", jumps, 0, inf)
    if manifold and size >= manifold.injectivity_radius:
        raise ValueError(
            f"jumps is a distance on the manifold, which for an angle is in radians, and must be "
            f"below {manifold.injectivity_radius:.3g}, not {size:g}"
        )
    return size
