"""The fitted function: a constant, which one level after the other improves."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree, ClusterTree, Partition, Patch
from ...kernels import describe, from_description
from ...linalg import KernelSum
from ...linalg.pattern import Pattern, sparse_pattern
from ...manifolds import catalogue
from ...manifolds.base import Averaging, Manifold, warn_of_unconverged
from ...parallel import Comm, reduce_sum
from ..estimator import require_shapes
from ..model import Arrays, Header
from .level import Level, Weighting


@dataclass(frozen=True, eq=False)
class Refinement:
    """Outside the supports of all levels, its value is the point `start`."""

    manifold: Manifold
    start: Floats
    levels: list[Level]
    how: Averaging

    def first_states(self, count: int) -> Floats:
        return np.tile(self.manifold._state_of(self.start), (count, 1))

    def states(self, targets: BoxTree) -> Floats:
        states = self.first_states(len(targets))
        for level in self.levels:
            level.improve(targets, states, self.how)
        return states

    def stages(self, targets: BoxTree) -> Iterator[Floats]:
        """The points of the manifold after each level. The next stage may overwrite them."""
        states = self.first_states(len(targets))
        for level in self.levels:
            level.improve(targets, states, self.how)
            yield self.manifold._points_of(states)

    def values(self, targets: BoxTree) -> Floats:
        return self.manifold._decode(self.manifold._points_of(self.states(targets)))

    def gradients(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), targets.dim, len(self.start)))
        for level in self.levels:
            level.add_gradients(targets, total)
        return total

    def coarsest(self, count: int) -> "Refinement":
        return replace(self, levels=self.levels[:count])

    def pattern(self, comm: Comm, index: int, report: Header) -> Pattern:
        """That of the weights at a level's own centres."""
        terms = self.levels[index].terms
        return sparse_pattern(Patch(ClusterTree.sort(comm, terms.own_terms()[0])[0], terms.radius))

    def warn_of_unconverged_means(self, comm: Comm, stacklevel: int) -> None:
        """Of those since the last call. Collective."""
        count, self.how.unconverged = reduce_sum(comm, self.how.unconverged), 0
        warn_of_unconverged(count, stacklevel + 1)

    def stored(self) -> tuple[Header, Arrays]:
        levels: list[Header] = []
        arrays: Arrays = {}
        for number, level in enumerate(self.levels, start=1):
            kernel, weighting = describe(level.terms.kernel), asdict(level.weighting)
            levels.append({"kernel": kernel, "weighting": weighting, "is_direct": level.is_direct})
            arrays |= dict(zip(_names(number), level.terms.own_terms(), strict=True))
        header = {
            "manifold": catalogue.describe(self.manifold),
            "start": self.start.tolist(),
            "is_exact": self.how.is_exact,
            "levels": levels,
        }
        return header, arrays

    @classmethod
    def restore(cls, partition: Partition, header: Header, arrays: Arrays) -> "Refinement":
        """Undo `stored`. Collective."""
        comm, dim = partition.comm, partition.bounds.shape[1]
        manifold, start = catalogue.from_description(header["manifold"]), np.array(header["start"])
        levels = []
        for number, level in enumerate(header["levels"], start=1):
            width = len(start) * (1 if level["is_direct"] else manifold._POINTS_IN_RESIDUAL)
            require_shapes(comm, arrays, dict(zip(_names(number), (dim, width), strict=True)))
            points, residuals = (arrays[name] for name in _names(number))
            centres, residuals = ClusterTree.build(comm, points, residuals, partition)
            kernel = from_description(level["kernel"])
            terms = KernelSum.over(Patch(centres, kernel.length_scale), kernel, residuals)
            levels.append(
                Level(manifold, terms, Weighting(**level["weighting"]), level["is_direct"])
            )
        return cls(manifold, start.astype(float), levels, Averaging(header["is_exact"]))


def _names(number: int) -> tuple[str, str]:
    return f"levels/{number}/centres", f"levels/{number}/residuals"
