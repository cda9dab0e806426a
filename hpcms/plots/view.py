"""The part of a model that a picture shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, scramble
from ..io.grid import Grid
from ..methods.estimator import Estimator
from ..methods.evaluation import Quantity, result_rows
from ..methods.inspection import at_mean_covariates, layout_of, samples_of
from ..parallel import allgather_rows, reduce_sum, share_of
from .drawing import Plane

_SLAB_FRACTION = 0.1  # a slice shows the sites in this part of the volume; more would blur it


@dataclass(frozen=True)
class View:
    """One value column of a model, in the box from `lower` to `upper`.

    Beyond two dimensions, the view is the slice through the middle of the box. A model with
    covariates is shown at their means. `values`, `evaluated` and `data` are collective, and return
    the same small arrays on every rank.
    """

    model: Estimator
    lower: Sequence[float]
    upper: Sequence[float]
    column: int = 0
    mask: float | None = None

    @property
    def plane(self) -> Plane:
        layout = layout_of(self.model)
        return Plane(self.lower, self.upper, layout.coordinate_labels, layout.embedding.lonlat)

    @property
    def label(self) -> str:
        return layout_of(self.model).value_labels[self.column]

    @property
    def slice_label(self) -> str:
        """What is held fixed, as the end of a title: three coordinates at most, and covariates."""
        layout = layout_of(self.model)
        fixed = zip(layout.coordinate_labels[2:], self._middle, strict=True)
        label = "".join(f", {name} = {value:.4g}" for name, value in list(fixed)[:3])
        return label + ", at the covariates' means" * bool(layout.covariate_names)

    @property
    def _middle(self) -> Floats:
        return np.add(self.lower, self.upper)[2:] / 2

    def grid(self, nodes: int) -> Grid:
        """Return a grid of `nodes` a side. A curve, being cheap, gets four times as many."""
        counts = [4 * nodes] if len(self.lower) == 1 else [nodes, nodes, *[1] * len(self._middle)]
        return Grid([*self.lower[:2], *self._middle], [*self.upper[:2], *self._middle], counts)

    def values(self, points: Floats, model: Estimator | None = None) -> Floats:
        """Evaluate `model`, by default the view's own, at points that are the same on all ranks."""
        return self.evaluated(points, model=model)[:, 0]

    def evaluated(
        self, points: Floats, further: Quantity | None = None, model: Estimator | None = None
    ) -> Floats:
        """Return what `values` does as a first column, and then those of `further`."""
        comm, width = self.model.comm, layout_of(self.model).columns
        own = points[share_of(comm, len(points))]
        rows = result_rows(
            at_mean_covariates(model or self.model), own, mask=self.mask, further=further
        )
        return allgather_rows(comm, rows[:, self.column :: width])

    def data(self, most: int, at_means: bool = False) -> tuple[Floats, Floats]:
        """Return a random sample of up to about `most` sites in view, and their values.

        With `at_means`, the values are those that the sites would have at the covariates' means.
        """
        samples, embedding = samples_of(self.model), layout_of(self.model).embedding
        points = embedding.inverse(samples.sites.points)
        middle, reach = np.add(self.lower, self.upper) / 2, np.subtract(self.upper, self.lower) / 2
        if embedding.lonlat:
            points[:, 0] = (points[:, 0] - middle[0] + 180) % 360 + middle[0] - 180
        reach[2:] *= _SLAB_FRACTION ** (1 / max(1, len(reach) - 2))
        reach += 1e-12 * (reach + np.abs(middle))  # keeps sites on the boundary despite rounding
        rows = np.flatnonzero((np.abs(points - middle) <= reach).all(axis=1))
        draws = scramble(samples.sites.numbers[rows]) / 2.0**64
        rows = rows[draws * reduce_sum(samples.comm, len(rows)) < most]
        values = samples.values[rows, self.column]
        if at_means and samples.covariates is not None:
            own = result_rows(self.model, points[rows], covariates=samples.covariates[rows])
            mean = result_rows(at_mean_covariates(self.model), points[rows])
            values = values - (own - mean)[:, self.column]
        return allgather_rows(samples.comm, points[rows]), allgather_rows(samples.comm, values)
