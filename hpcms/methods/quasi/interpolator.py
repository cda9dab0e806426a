"""The estimator that solves no system."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import inf
from typing import Any, Literal, cast

from numpy.typing import ArrayLike

from ...arrays import Floats
from ...geometry import BoxTree, ClusterTree, Partition
from ...geometry.repeats import Repeats
from ...inputs import checked_rows, require_between, require_choice, require_whole
from ...io.atomic import PathLike
from ...kernels import Wendland, describe, from_description, shape_of
from ...manifolds import Manifold, catalogue
from ...manifolds.euclidean import Euclidean
from ...parallel import Comm, Phases, collectively, one_blas_thread, reduce_max
from ..embedding import Rescale, checked_rescale
from ..estimator import Estimator, Fitted
from ..given_levels import checked_triples, sorted_levels
from ..journal import Journal
from ..layout import Layout
from ..model import Arrays, Header
from ..report import LEVEL_HEADING, log_for
from ..samples import Samples
from .anomalies import Anomalies, Scoring, residuals_at
from .descent import Descent, Plan
from .function import Refinement
from .plans import Planner
from .values import as_array, as_given, distinct_on, encoded, for_objects

MEANS = ("karcher", "exp-log")
_PLAIN_SETTINGS = (
    "degree", "multiscale", "ratio", "overlap", "mean", "denoise", "lonlat", "rescale",
)  # fmt: skip


class QuasiInterpolator(Estimator):
    """Approximates scattered data by local weighted means, of numbers or on a manifold.

    Each level averages what the levels before it have left, over ever smaller neighbourhoods. The
    result is near the data, but does not go through them.

    Args:
        degree: 0 is Shepard's method; 1 to 3 is moving least squares, which reproduces polynomials.
        manifold: "rotations", "spd", "sphere" or a `manifolds.Manifold`; None for plain numbers.
        kernel: the weights' shape, by default `Wendland(1)`. Each level sets its own support.
        multiscale: whether `fit` makes many levels, or one of all sites.
        ratio: μ, each level's spacing and support over those of the level before.
        overlap: a level's support over its spacing. By default it suits the degree.
        mean: "karcher" iterates to the mean; "exp-log" takes one step towards it.
        denoise: a threshold t. From the second level on, a centre is left out if its residual is
            above t times the level's largest. `fit` also leaves out levels that only follow noise.

    The other arguments are those of `MultiscaleInterpolator`.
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
        lonlat: bool = False,
        rescale: Rescale = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(comm)
        self.degree = require_whole("degree", degree, 0)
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
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.verbose = verbose

    def fit(
        self, points: ArrayLike, values: Any, *, checkpoint: PathLike | None = None
    ) -> "QuasiInterpolator":
        """Fit (n, ...) values, or a SciPy `Rotation`, at (n, d) points. Collective."""

        def plans(planner: Planner, *_: Any) -> Iterable[Plan]:
            return planner.nested(self.ratio) if self.multiscale else [planner.single()]

        return self._fit([(points, values, None)], plans, checkpoint)

    def fit_levels(
        self, levels: Iterable[tuple[ArrayLike, Any, float]], *, checkpoint: PathLike | None = None
    ) -> "QuasiInterpolator":
        """Fit the caller's own `(points, values, support)`, coarse first. Collective."""
        triples = checked_triples(self.comm, levels)

        def plans(planner: Planner, layout: Layout, manifold: Manifold) -> Iterable[Plan]:
            arrays = [(points, as_array(manifold, values), s) for points, values, s in triples]
            given = sorted_levels(arrays, layout, planner.samples, partial(distinct_on, manifold))
            return [planner.given(level, support) for level, support in given]

        return self._fit(triples, plans, checkpoint)

    def predict(self, x: ArrayLike) -> Any:
        """The values at this rank's n points `x`, in the form of the data. Collective."""
        return as_given(self._function.manifold, super().predict(x))

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives, shape (n, ..., d), of a model of plain numbers. Collective."""
        if not isinstance(self._function.manifold, Euclidean):
            raise ValueError("a model with values on a manifold has no gradient")
        return super().gradient(x)

    def anomalies(self, points: ArrayLike | None = None, values: Any = None) -> Anomalies:
        """Residuals and scores of this rank's rows, by default of the sites. Collective."""
        fitted, function, comm = self._fitted, self._function, self.comm
        scoring = Scoring.of(function, fitted.samples, fitted.report["levels"])
        if reduce_max(comm, points is not None or values is not None):
            where = self._queries(points)
            rows = self._compared(where, values, scoring.rows)
        else:
            sites = fitted.samples.sites
            where = fitted.layout.embedding.inverse(sites.points)
            with collectively(comm):
                data, _ = function.manifold._encode(fitted.samples.values)
                rows = scoring.rows(sites.local, data)
        function.warn_of_unconverged_means(comm, stacklevel=2)
        return Anomalies(where, rows[:, 1:], rows[:, 0], scoring.level, fitted.layout, comm)

    @property
    def _function(self) -> Refinement:
        return cast(Refinement, self._fitted.function)

    def _fit(
        self,
        tables: Sequence[tuple[Any, Any, float | None]],
        plans: Callable[[Planner, Layout, Manifold], Iterable[Plan]],
        checkpoint: PathLike | None,
    ) -> "QuasiInterpolator":
        phases, comm, log = Phases(self.comm), self.comm, log_for(self.comm, self.verbose)
        self._require_same_settings()
        with one_blas_thread():
            layout, manifold, samples, repeats = self._sorted(*tables[-1][:2])
            planner = Planner(samples, self.kernel, self.degree, self.overlap)
            planned = plans(planner, layout, manifold)
            arrays = ((points, as_array(manifold, values), s) for points, values, s in tables)
            journal = Journal(samples.sites, log, phases, self._checkpoint(checkpoint, arrays))
            phases.end("sort")
            descent = Descent(samples, manifold, self.mean == "karcher", self.denoise, journal)
            log(LEVEL_HEADING)
            descent.descend(planned)
            data = Samples(samples.sites, manifold._decode(samples.values))
        report = {
            "method": self._METHOD,
            "kernel": shape_of(self.kernel),
            "degree": self.degree,
            "manifold": None if isinstance(manifold, Euclidean) else catalogue.describe(manifold),
            **journal.summary(repeats, descent.misfit()),
        }
        self._state = Fitted(layout, data, descent.function, report)
        descent.function.warn_of_unconverged_means(comm, stacklevel=3)
        return self

    def _sorted(self, points: Any, values: Any) -> tuple[Layout, Manifold, Samples, Repeats]:
        manifold = for_objects(self.comm, self.manifold, values)
        layout, points, values = Layout.of(
            self.comm, points, as_array(manifold, values), self.lonlat, self.rescale
        )
        manifold = (manifold or Euclidean())._for_values(layout.value_shape)
        return layout, manifold, *distinct_on(manifold, self.comm, points, values, None)

    def _compared(
        self, points: Floats, values: Any, compare: Callable[[BoxTree, Floats], Floats]
    ) -> Floats:
        """The rows that `compare` makes of the points and values, on the ranks that own them."""
        fitted, function, comm = self._fitted, self._function, self.comm
        values, _ = checked_rows(comm, as_array(function.manifold, values), len(points), "values")
        if values.shape[1] != fitted.layout.columns and reduce_max(comm, len(values)):
            raise ValueError(f"each value must have the shape {fitted.layout.value_shape}")
        data = encoded(comm, function.manifold, values.reshape(-1, fitted.layout.columns))
        partition = fitted.samples.sites.partition
        targets, sorting = ClusterTree.sort(comm, fitted.layout.embedding(points), partition)
        data = sorting.forward(data)
        with collectively(comm):
            rows = compare(targets.local, data)
        return sorting.backward(rows)

    def _value_rows(self, x: Any) -> Floats:
        rows = super()._value_rows(x)
        self._function.warn_of_unconverged_means(self.comm, stacklevel=4)
        return rows

    def _errors(self, x: Any, values: Floats) -> Floats:
        if isinstance(self._function.manifold, Euclidean):
            return super()._errors(x, values)
        residuals = self._compared(self._queries(x), values, partial(residuals_at, self._function))
        return residuals[:, -1:]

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

    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Refinement:
        return Refinement.restore(partition, header, arrays)
