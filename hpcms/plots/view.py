"""The part of a model that a picture shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, scramble
from ..io.grid import Grid
from ..methods.estimator import Estimator
from ..methods.evaluation import result_rows
from ..parallel import gather_everywhere, reduce_sum, share_of
from .drawing import Plane

_SLAB = 0.05  # of the region's depth, on each side of a slice


@dataclass(frozen=True)
class View:
    """One value in a region; beyond two dimensions, on the slice through the region's middle.

    The methods are collective, and return the same small arrays on every rank.
    """

    model: Estimator
    lower: Sequence[float]
    upper: Sequence[float]
    column: int = 0
    mask: float | None = None

    @property
    def plane(self) -> Plane:
        layout = self.model._fitted.layout
        return Plane(self.lower, self.upper, layout.coordinate_labels, layout.embedding.lonlat)

    @property
    def label(self) -> str:
        return self.model._fitted.layout.value_labels[self.column]

    @property
    def where(self) -> str:
        """The slice, as the end of a title."""
        fixed = zip(self.model._fitted.layout.coordinate_labels[2:], self._middle, strict=True)
        return "".join(f", {name} = {value:.4g}" for name, value in list(fixed)[:3])

    @property
    def _middle(self) -> Floats:
        return np.add(self.lower, self.upper)[2:] / 2

    def grid(self, nodes: int) -> Grid:
        counts = [4 * nodes] if len(self.lower) == 1 else [nodes, nodes, *[1] * len(self._middle)]
        return Grid([*self.lower[:2], *self._middle], [*self.upper[:2], *self._middle], counts)

    def values(self, points: Floats, model: Estimator | None = None) -> Floats:
        """Of the model, or of another in its place, at points that all ranks know."""
        comm = self.model.comm
        rows = result_rows(model or self.model, points[share_of(comm, len(points))], mask=self.mask)
        return gather_everywhere(comm, rows[:, self.column])

    def data(self, most: int) -> tuple[Floats, Floats]:
        """A sample of the sites in view, and their values."""
        fitted, comm = self.model._fitted, self.model.comm
        points = fitted.layout.embedding.inverse(fitted.samples.sites.points)
        middle, reach = np.add(self.lower, self.upper) / 2, np.subtract(self.upper, self.lower) / 2
        if fitted.layout.embedding.lonlat:
            points[:, 0] = (points[:, 0] - middle[0] + 180) % 360 + middle[0] - 180
        reach[2:] *= (2 * _SLAB) ** (1 / max(1, len(reach) - 2))
        rows = np.flatnonzero(
            (np.abs(points - middle) <= reach + 1e-12 * (reach + np.abs(middle))).all(axis=1)
        )
        draws = scramble(fitted.samples.sites.numbers[rows]) / 2.0**64
        rows = rows[draws * reduce_sum(comm, len(rows)) < most]
        values = fitted.samples.values[rows, self.column]
        return gather_everywhere(comm, points[rows]), gather_everywhere(comm, values)
