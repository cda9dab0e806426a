from ..arrays import Floats
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Ragged

def winding_numbers(
    sites: Floats,
    targets: Floats,
    softenings: Floats,
    tree: EssentialTree,
    reaches: Floats,
    moments: Floats,
    dipoles: Ragged,
) -> Floats:
    """Return the winding number at each target, which lies near one of the tree's owned `sites`.

    A node is opened for the sites within its reach. Its `moments` are its centre, the sum of its
    area vectors, and their 3 by 3 first moments. A leaf's `dipoles` are six numbers for each point.
    """
