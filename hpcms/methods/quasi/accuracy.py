"""The estimated error of a quasi-interpolant, for the report of its fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...parallel import bounds_of, collectively, column_norms, reduce_sum
from ..recorder import LevelRecorder
from ..records import FitReport
from ..samples import Samples
from .interpolant import QuasiInterpolant

_SAMPLE = 512  # sites for an RMS error; more would give a steadier figure, at more cost
_MANY = 8192  # sites, of which enough lie at a boundary between regions


@dataclass(frozen=True, eq=False)
class QuasiAccuracy:
    """Measures a fit's errors where `is_inlier` is set, since missing a spike is no error.

    Errors have one column for each column of numbers, or one column of distances on a manifold. All
    methods are collective. `shares` are the weights of the sites' squared errors, if they differ.
    """

    samples: Samples
    manifold: Manifold
    is_inlier: Mask
    shares: Floats | None = None

    def at_sites(self, states: Floats, distances: Floats) -> Floats:
        """Return the errors at the sites, given the states and their distances to the data."""
        is_distance = len(self._units) == 1
        errors = (distances[:, None] if is_distance else states - self.samples.values) / self._units
        errors[~self.is_inlier] = 0
        return errors

    def report(
        self,
        function: QuasiInterpolant,
        recorder: LevelRecorder,
        misfits: Floats,
        are_thinned: bool,
    ) -> FitReport:
        """Return the report's entries on the error, given the final errors from `at_sites`."""
        sites, errors = self.samples.sites, recorder.estimated_errors(are_thinned)
        rows = sites.sample(_SAMPLE)
        rows = rows[self.is_inlier[rows]]
        if errors is None and sites.size > 1:  # no site is left unseen, so cross-validate
            first = replace(function.levels[0], leaves_one_out=True)
            left_out = replace(function, levels=[first], averaging=Averaging(is_karcher=False))
            errors = self._rms_at(left_out, rows)
        if function.regions and errors is not None:
            # The levels' errors are those within the regions, and not those of their outlines.
            many = sites.sample(_MANY)
            errors = np.hypot(errors, self._rms_at(function, many, is_left_out=True))
        estimates = recorder.estimated_rmse(errors, self._rms(misfits, slice(None)), self._units)
        report: FitReport = {"estimated_rmse": estimates}
        if not isinstance(self.manifold, Euclidean):
            report["rms_spread"] = float(self._rms_at(function.coarsest(0), rows)[0])
        return report

    @cached_property
    def _units(self) -> Floats:
        """The unit of each column of errors: the range of its values, or 1 on a manifold."""
        if not isinstance(self.manifold, Euclidean):
            return np.ones(1)
        spreads = np.ptp(bounds_of(self.samples.comm, self.samples.values), axis=0)
        return np.where(spreads > 0, spreads, 1.0)

    def _rms_at(
        self, function: QuasiInterpolant, rows: Indices, is_left_out: bool = False
    ) -> Floats:
        """Return a function's root-mean-square errors at a few sites."""
        values, manifold = self.samples.values[rows], self.manifold
        errors = np.empty((0, len(self._units)))
        with collectively(self.samples.comm):
            if len(rows):
                probes = BoxTree.of_single_points(self.samples.sites.points[rows])
                states = function.states(probes, is_left_out)
                is_real = isinstance(manifold, Euclidean)
                errors = states - values if is_real else manifold._misfits(states, values)[:, None]
        return self._rms(errors / self._units, rows)

    def _rms(self, errors: Floats, rows: Indices | slice) -> Floats:
        comm = self.samples.comm
        if self.shares is not None:
            total = reduce_sum(comm, (shares := self.shares[rows]).sum()) or 1.0
            return column_norms(comm, errors * np.sqrt(shares / total)[:, None])
        return column_norms(comm, errors) / np.sqrt(max(1, reduce_sum(comm, len(errors))))
