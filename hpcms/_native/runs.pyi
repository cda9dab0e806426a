from ..arrays import Array, Indices

def take_runs(array: Array, starts: Indices, lengths: Indices) -> Array:
    """Return the `lengths[i]` rows from `starts[i]` on, for each i in turn, as one array."""
