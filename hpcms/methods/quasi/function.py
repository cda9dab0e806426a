"""The fitted function: a constant, which one level after the other improves."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree, ClusterTree, Halo, Partition
from ...kernels import describe, from_description
from ...linalg import KernelSum
from ...linalg.pattern import Pattern, sparse_pattern
from ...manifolds import catalogue
from ...manifolds.base import Averaging, Manifold, warn_of_unconverged
from ...parallel import Comm, reduce_sum
from ..fitted import require_shapes
from ..model import Arrays, Header, stored_levels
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
        return sparse_pattern(Halo(ClusterTree.sort(comm, terms.own_terms()[0])[0], terms.radius))

    def warn_of_unconverged_means(self, comm: Comm, stacklevel: int) -> None:
        """Of those since the last call. Collective."""
        count, self.how.unconverged = reduce_sum(comm, self.how.unconverged), 0
        warn_of_unconverged(count, stacklevel + 1)

    def stored(self) -> tuple[Header, Arrays]:
        levels, arrays = stored_levels(self.levels, stored_level)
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
        manifold, start = catalogue.from_description(header["manifold"]), np.array(header["start"])
        function = cls(manifold, start.astype(float), [], Averaging(header["is_exact"]))
        for number, level in enumerate(header["levels"], start=1):
            function.restore_level(partition, level, arrays, f"levels/{number}/")
        return function

    def restore_level(
        self, partition: Partition, header: Header, arrays: Arrays, group: str = ""
    ) -> None:
        """Add one that `stored_level` has given. Collective."""
        comm, manifold, is_direct = partition.comm, self.manifold, header["is_direct"]
        width = len(self.start) * (1 if is_direct else manifold._POINTS_IN_RESIDUAL)
        widths = {f"{group}centres": partition.bounds.shape[1], f"{group}residuals": width}
        require_shapes(comm, arrays, widths)
        points, residuals = (arrays[name] for name in widths)
        centres, residuals = ClusterTree.build(comm, points, residuals, partition)
        kernel = from_description(header["kernel"])
        terms = KernelSum.over(Halo(centres, kernel.length_scale), kernel, residuals)
        self.levels.append(Level(manifold, terms, Weighting(**header["weighting"]), is_direct))


def stored_level(level: Level, group: str = "") -> tuple[Header, Arrays]:
    kernel, weighting = describe(level.terms.kernel), asdict(level.weighting)
    if not weighting["flatness"]:
        del weighting["flatness"], weighting["reach"]
    names = f"{group}centres", f"{group}residuals"
    header = {"kernel": kernel, "weighting": weighting, "is_direct": level.is_direct}
    return header, dict(zip(names, level.terms.own_terms(), strict=True))
