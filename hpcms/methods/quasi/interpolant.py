"""The fitted function: a constant that the levels correct one after another."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import BoxTree, ClusterTree, Halo
from ...kernels import describe, from_description
from ...linalg import KernelSum
from ...linalg.pattern import Pattern, sparse_pattern
from ...manifolds import catalogue
from ...manifolds.base import Averaging, Manifold, warn_of_unconverged
from ...parallel import Comm, reduce_sum
from ..model import Arrays, Header, stored_levels, taken_from
from ..records import LevelReport
from ..stored_terms import StoredSites, stored_terms
from .level import QuasiLevel, Weighting
from .region_map import RegionMap


@dataclass(frozen=True, eq=False)
class QuasiInterpolant:
    """A multiscale quasi-interpolant, which implements the protocol `fitted.Function`.

    Outside the supports of all levels, its value is the point `start`. If there are `regions`, the
    levels start from each one's own mean. See `manifolds.base` for the difference between states,
    points and values.
    """

    manifold: Manifold
    start: Floats
    levels: list[QuasiLevel]
    averaging: Averaging
    regions: RegionMap | None = None

    def initial(self, targets: BoxTree, is_left_out: bool = False) -> tuple[Floats, Indices | None]:
        """Return the targets' states before any level, and their regions if there are any.

        A site that `is_left_out` has no say in its own region.
        """
        if not (self.regions and len(targets)):
            states = np.tile(self.manifold._states_of(self.start[None]), (len(targets), 1))
            return states, np.empty(0, np.intp) if self.regions else None
        regions, means = self.regions.at(targets, self.start, is_left_out)
        return self.manifold._states_of(means), regions

    def states(self, targets: BoxTree, is_left_out: bool = False) -> Floats:
        states, regions = self.initial(targets, is_left_out)
        for level in self.levels:
            level.apply(targets, states, self.averaging, regions)
        return states

    def points_by_level(self, targets: BoxTree) -> Iterator[Floats]:
        """Yield the approximation after each level. The next level may overwrite the array."""
        states, regions = self.initial(targets)
        for level in self.levels:
            level.apply(targets, states, self.averaging, regions)
            yield self.manifold._points_of(states)

    def values(self, targets: BoxTree) -> Floats:
        return self.manifold._decode(self.manifold._points_of(self.states(targets)))

    def gradients(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), targets.dim, len(self.start)))
        _, regions = self.initial(targets)
        for level in self.levels:
            level.add_gradients(targets, total, regions)
        return total

    def coarsest(self, count: int) -> "QuasiInterpolant":
        return replace(self, levels=self.levels[:count], regions=self.regions if count else None)

    def pattern(self, comm: Comm, index: int, report: LevelReport) -> Pattern:
        """Return the sparsity pattern of a level's weights at its own centres. Collective."""
        terms = self.levels[index].terms
        return sparse_pattern(Halo(ClusterTree.sort(comm, terms.own_terms()[0])[0], terms.radius))

    def warn_of_unconverged_means(self, comm: Comm) -> None:
        """Warn of the means that have not converged since the last call. Collective."""
        count, self.averaging.unconverged = reduce_sum(comm, self.averaging.unconverged), 0
        warn_of_unconverged(count)

    def stored(self, sites: ClusterTree) -> tuple[Header, Arrays]:
        levels, arrays = stored_levels(stored_level(sites, level, True) for level in self.levels)
        header: Header = {
            "manifold": catalogue.describe(self.manifold),
            "start": self.start.tolist(),
            "is_exact": self.averaging.is_karcher,
            "levels": levels,
        }
        if self.regions:
            header["region_reaches"], of_regions = self.regions.stored(sites)
            arrays |= of_regions
        return header, arrays

    @classmethod
    def restore(cls, sites: StoredSites, header: Header, arrays: Arrays) -> "QuasiInterpolant":
        """Rebuild a function from the output of `stored`. Collective."""
        manifold, start = catalogue.from_description(header["manifold"]), np.array(header["start"])
        reaches = header.get("region_reaches")
        regions = RegionMap.restore(sites, reaches, arrays, len(start)) if reaches else None
        function = cls(manifold, start.astype(float), [], Averaging(header["is_exact"]), regions)
        for number, level in enumerate(header["levels"], start=1):
            function.restore_level(sites, level, taken_from(arrays, f"levels/{number}/"))
        return function

    def restore_level(self, sites: StoredSites, header: Header, arrays: Arrays) -> None:
        """Append a level from the output of `stored_level`. Collective."""
        manifold, is_direct = self.manifold, header["is_direct"]
        width = len(self.start) * (1 if is_direct else manifold._POINTS_IN_RESIDUAL)
        extras = 2 * header.get("has_factors", False), int(header.get("has_regions", False))
        centres, rows = sites.terms(arrays, "residuals", width + sum(extras))
        kernel = from_description(header["kernel"])
        halo, weighting = Halo(centres, kernel.length_scale), Weighting(**header["weighting"])
        columns = np.hsplit(rows, [width, width + extras[0]])
        residuals, factors, regions = map(np.ascontiguousarray, columns)
        level = QuasiLevel(manifold, KernelSum.over(halo, kernel, residuals), weighting, is_direct)
        if extras[0]:
            level = replace(level, factors=halo.extend(factors))
        if extras[1]:
            level = replace(level, regions=halo.extend(regions[:, 0].astype(np.intp)))
        self.levels.append(level)


def stored_level(
    sites: ClusterTree, level: QuasiLevel, is_indexed: bool = False
) -> tuple[Header, Arrays]:
    """Return a level's header, and this rank's rows of its arrays. Collective."""
    kernel, weighting = describe(level.terms.kernel), asdict(level.weighting)
    if not weighting["flatness"]:
        del weighting["flatness"], weighting["reach"]
    reach = level.terms.radius if is_indexed else None
    header = {"kernel": kernel, "weighting": weighting, "is_direct": level.is_direct}
    centres, rows = level.terms.own_terms()
    if level.factors is not None:
        header["has_factors"], rows = True, np.hstack([rows, level.factors[: len(rows)]])
    if level.regions is not None:
        header["has_regions"], rows = True, np.column_stack([rows, level.regions[: len(rows)]])
    return header, stored_terms(sites, (centres, rows), "residuals", reach)
