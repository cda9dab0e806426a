"""The fitted function: a constant that the levels correct one after another."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from ...arrays import Floats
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


@dataclass(frozen=True, eq=False)
class QuasiInterpolant:
    """A multiscale quasi-interpolant, which implements the protocol `fitted.Function`.

    Outside the supports of all levels, its value is the point `start`. See `manifolds.base` for the
    difference between states, points and values.
    """

    manifold: Manifold
    start: Floats
    levels: list[QuasiLevel]
    averaging: Averaging

    def initial_states(self, count: int) -> Floats:
        return np.tile(self.manifold._state_of(self.start), (count, 1))

    def states(self, targets: BoxTree) -> Floats:
        states = self.initial_states(len(targets))
        for level in self.levels:
            level.apply(targets, states, self.averaging)
        return states

    def points_by_level(self, targets: BoxTree) -> Iterator[Floats]:
        """Yield the approximation after each level. The next level may overwrite the array."""
        states = self.initial_states(len(targets))
        for level in self.levels:
            level.apply(targets, states, self.averaging)
            yield self.manifold._points_of(states)

    def values(self, targets: BoxTree) -> Floats:
        return self.manifold._decode(self.manifold._points_of(self.states(targets)))

    def gradients(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), targets.dim, len(self.start)))
        for level in self.levels:
            level.add_gradients(targets, total)
        return total

    def coarsest(self, count: int) -> "QuasiInterpolant":
        return replace(self, levels=self.levels[:count])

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
        header = {
            "manifold": catalogue.describe(self.manifold),
            "start": self.start.tolist(),
            "is_exact": self.averaging.is_karcher,
            "levels": levels,
        }
        return header, arrays

    @classmethod
    def restore(cls, sites: StoredSites, header: Header, arrays: Arrays) -> "QuasiInterpolant":
        """Rebuild a function from the output of `stored`. Collective."""
        manifold, start = catalogue.from_description(header["manifold"]), np.array(header["start"])
        function = cls(manifold, start.astype(float), [], Averaging(header["is_exact"]))
        for number, level in enumerate(header["levels"], start=1):
            function.restore_level(sites, level, taken_from(arrays, f"levels/{number}/"))
        return function

    def restore_level(self, sites: StoredSites, header: Header, arrays: Arrays) -> None:
        """Append a level from the output of `stored_level`. Collective."""
        manifold, is_direct = self.manifold, header["is_direct"]
        width = len(self.start) * (1 if is_direct else manifold._POINTS_IN_RESIDUAL)
        has_factors = header.get("has_factors", False)
        centres, rows = sites.terms(arrays, "residuals", width + 2 * has_factors)
        kernel = from_description(header["kernel"])
        halo, weighting = Halo(centres, kernel.length_scale), Weighting(**header["weighting"])
        residuals, factors = map(np.ascontiguousarray, np.hsplit(rows, [width]))
        level = QuasiLevel(manifold, KernelSum.over(halo, kernel, residuals), weighting, is_direct)
        self.levels.append(replace(level, factors=halo.extend(factors)) if has_factors else level)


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
    return header, stored_terms(sites, (centres, rows), "residuals", reach)
