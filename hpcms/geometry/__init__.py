"""The distributed cluster tree (a k-d tree), halos, neighbour searches and nested subsets."""

from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo
from .nesting import Nesting, nest
from .partition import Partition
