"""The distributed cluster tree, neighbours across ranks, and nested subsets."""

from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .nesting import Nesting, nest
from .partition import Partition
from .patch import Patch

__all__ = ["BoxTree", "ClusterTree", "Nesting", "Partition", "Patch", "nest"]
