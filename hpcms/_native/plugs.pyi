from ..arrays import Array, Floats, Indices

def keep_plugs(
    size: int, starts: Indices, nodes: Indices, values: Floats, is_filled: Array
) -> None:
    """Clear the marks in `is_filled`, which are bytes, but for those of nodes that plug a tunnel.

    Each range of `starts` lists nodes of one cube with `size` nodes to a side, by their numbers in
    C order. No node on a face of its cube may be marked.
    """
