"""The estimator that solves no system."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from math import inf
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...geometry import BoxTree, ClusterTree, Partition
from ...inputs import checked_rows, require_between, require_choice, require_whole
from ...io.atomic import PathLike
from ...kernels import Wendland, describe, from_description, shape_of
from ...manifolds import Manifold, catalogue
from ...manifolds.euclidean import Euclidean
from ...parallel import Comm, Phases, collectively, reduce_max
from ..choices import chosen_parts
from ..column_sets import ColumnSet
from ..embedding import Rescale, checked_rescale
from ..estimator import Estimator
from ..fitted import Group
from ..model import Arrays, Header
from ..observations import Given, checked_tables, checked_triples
from ..report import LEVEL_HEADING
from ..samples import Samples
from .anomalies import Anomalies, Scoring, joined, residuals_at
from .descent import Descent, Plan
from .function import Refinement
from .plans import Planner
from .values import as_array, as_given, distinct_on, encoded, for_objects, require_on, value_name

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
        denoise: a threshold t. Spikes are left out of every level. On noisy data, later levels
            also leave out the centres whose residual is above t times their largest, and `fit`
            leaves out levels that only follow noise.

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
        return self._fit([(points, values, None)], checkpoint)

    def fit_levels(
        self, levels: Iterable[tuple[ArrayLike, Any, float]], *, checkpoint: PathLike | None = None
    ) -> "QuasiInterpolator":
        """Fit the caller's own `(points, values, support)`, coarse first. Collective."""
        return self._fit(checked_triples(self.comm, levels), checkpoint)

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
        fitted, comm = self._fitted, self.comm
        if reduce_max(comm, points is not None or values is not None):
            where = self._queries(points)
            embedded, rows = (
                fitted.layout.embedding(where),
                self._checked_values(values, len(where)),
            )
        else:
            samples = fitted.samples
            embedded, rows = samples.sites.points, samples.values
            where = fitted.layout.embedding.inverse(embedded)
        tables, levels = [], []
        for group in fitted.groups:
            function = cast(Refinement, group.function)
            scoring = Scoring.of(function, group.samples, group.report["levels"])
            tables.append(self._compared(group, embedded, rows, scoring.rows))
            levels.append(scoring.level)
        scores, residuals = joined(tables)
        self._function.warn_of_unconverged_means(comm, stacklevel=2)
        return Anomalies(where, residuals, scores, levels[0], fitted.layout, comm)

    @property
    def _function(self) -> Refinement:
        """The first group's. Values on a manifold are always one group."""
        return cast(Refinement, self._fitted.function)

    def _fit(self, given: Sequence[Given], checkpoint: PathLike | None) -> "QuasiInterpolator":
        phases, comm = Phases(self.comm), self.comm
        self._require_same_settings()
        curved = for_objects(comm, self.manifold, given[-1][1])
        arrays = [(points, as_array(curved, values), scale) for points, values, scale in given]
        tables = checked_tables(comm, arrays, is_whole=curved is not None)
        manifold = (curved or Euclidean())._for_values(tables[-1].value_shape)
        if curved:
            require_on(comm, manifold, tables[-1])
        self._fit_parts(
            tables, checkpoint, phases, partial(self._fit_part, manifold),
            partial(distinct_on, manifold), curved and manifold, given[-1][2] is not None,
        )  # fmt: skip
        self._function.warn_of_unconverged_means(comm, stacklevel=3)
        return self

    def _fit_part(self, manifold: Manifold, whole: ColumnSet) -> Iterator[Group]:
        """Columns of numbers choose their own spikes, and their own polynomials on thin clouds."""
        columns = np.arange(len(whole.columns))
        is_joint = len(columns) == 1 or not isinstance(manifold, Euclidean)
        parts: Iterable[ColumnSet] = [whole]
        # A checkpoint may have levels of all columns together.
        if not (is_joint or whole.checkpoint.recall("level-1")):
            if self.denoise:
                parts = map(whole.only, columns[:, None])
            elif self.degree:
                parts = (part for part, _ in chosen_parts(whole, partial(self._weightings, whole)))
        return (self._fit_group(manifold, part) for part in parts)

    def _weightings(self, part: ColumnSet, columns: Indices) -> list[Header]:
        first, recorder, choices = next(iter(self._plans(part))), part.recorder(), []
        for column in columns[:, None]:
            descent = Descent(part.samples.only(column), Euclidean(), True, None, recorder)
            own = replace(first, centres=first.centres.only(column))
            choices.append(asdict(descent.first_weighting(own)))
        return choices

    def _plans(self, part: ColumnSet) -> Iterable[Plan]:
        planner = Planner(part.samples, self.kernel, self.degree, self.overlap)
        if part.levels:
            return [planner.given(level, support) for level, support in part.levels]
        return planner.nested(self.ratio) if self.multiscale else [planner.single()]

    def _fit_group(self, manifold: Manifold, part: ColumnSet) -> Group:
        samples, plans, recorder = part.samples, self._plans(part), part.recorder()
        descent = Descent(samples, manifold, self.mean == "karcher", self.denoise, recorder)
        part.announce(LEVEL_HEADING)
        descent.descend(plans)
        report = {
            "method": self._METHOD,
            "kernel": shape_of(self.kernel),
            "degree": self.degree,
            "manifold": None if isinstance(manifold, Euclidean) else catalogue.describe(manifold),
            **recorder.summary(part.repeats, descent.misfit()),
            **descent.error_report(are_thinned=not part.levels),
        }
        data = Samples(samples.sites, manifold._decode(samples.values))
        return Group(part.columns, data, descent.function, report)

    def _checked_values(self, values: Any, count: int) -> Floats:
        """The caller's values at that many points, as (n, m) rows. Collective."""
        layout, values = self._fitted.layout, as_array(self._function.manifold, values)
        values = layout.ordered_values(self.comm, values)
        rows, _ = checked_rows(self.comm, values, count, "values", may_miss=True)
        if rows.shape[1] != layout.columns and reduce_max(self.comm, len(rows)):
            raise ValueError(f"each value must have the shape {layout.value_shape}")
        return rows.reshape(-1, layout.columns)

    def _compared(
        self,
        group: Group,
        embedded: Floats,
        values: Floats,
        compare: Callable[[BoxTree, Floats], Floats],
    ) -> Floats:
        """The rows that `compare` makes of a group's columns, on the ranks that own the points.

        A row that lacks a coordinate or a value gets NaN.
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
        self._function.warn_of_unconverged_means(self.comm, stacklevel=4)
        return rows

    def _errors(self, x: Any, values: Floats) -> Floats:
        if isinstance(self._function.manifold, Euclidean):
            return super()._errors(x, values)
        embedded = self._fitted.layout.embedding(self._queries(x))
        compare = partial(residuals_at, self._function)
        return self._compared(self._fitted.groups[0], embedded, values, compare)[:, -1:]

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
