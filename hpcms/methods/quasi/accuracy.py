"""The estimated error of a quasi-interpolant. All methods are collective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...parallel import bounds_of, collectively, reduce_sum
from ..recorder import LevelRecorder
from ..samples import Samples
from .function import Refinement

_SAMPLE = 512


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Errors have a column for each column of numbers, or one of distances on a manifold.

    Attributes:
        is_sound: which sites are no spikes. Missing a spike is no error.
    """

    samples: Samples
    manifold: Manifold
    is_sound: Mask

    def at_sites(self, states: Floats, distances: Floats) -> Floats:
        """The errors in units of the values' spread, given the states and their distances."""
        is_distance = len(self._units) == 1
        errors = (distances[:, None] if is_distance else states - self.samples.values) / self._units
        errors[~self.is_sound] = 0
        return errors

    def report(
        self, function: Refinement, recorder: LevelRecorder, misfits: Floats, are_thinned: bool
    ) -> dict[str, Any]:
        """The entries of a group's report, given the final errors `at_sites`."""
        sites, errors = self.samples.sites, recorder.estimated_errors(are_thinned)
        rows = sites.sample(_SAMPLE)
        rows = rows[self.is_sound[rows]]
        if errors is None and sites.size > 1:  # the first level has all sites already
            first = replace(function.levels[0], leaves_one_out=True)
            errors = self._of(replace(function, levels=[first], how=Averaging(False)), rows)
        report: dict[str, Any] = {"estimated_rmse": [None] * len(self._units)}
        if errors is not None:
            report["estimated_rmse"] = (
                self._units * np.maximum(errors, self._rms(misfits))
            ).tolist()
        if not isinstance(self.manifold, Euclidean):
            report["rms_spread"] = float(self._of(function.coarsest(0), rows)[0])
        return report

    @cached_property
    def _units(self) -> Floats:
        if not isinstance(self.manifold, Euclidean):
            return np.ones(1)
        spreads = np.ptp(bounds_of(self.samples.comm, self.samples.values), axis=0)
        return np.where(spreads > 0, spreads, 1.0)

    def _of(self, function: Refinement, rows: Indices) -> Floats:
        """A function's root-mean-square errors at a few sites."""
        values, manifold = self.samples.values[rows], self.manifold
        errors = np.empty((0, len(self._units)))
        with collectively(self.samples.comm):
            if len(rows):
                states = function.states(BoxTree.of_single_points(self.samples.sites.points[rows]))
                errors = (
                    states - values
                    if isinstance(manifold, Euclidean)
                    else manifold.distance(manifold._points_of(states), values)[:, None]
                )
        return self._rms(errors / self._units)

    def _rms(self, errors: Floats) -> Floats:
        comm = self.samples.comm
        squares = reduce_sum(comm, np.einsum("ij,ij->j", errors, errors))
        return np.sqrt(squares / max(1, reduce_sum(comm, len(errors))))
