from ..arrays import Floats

def fit(offsets: Floats, rises: Floats, kept: int, directions: int, enough: float) -> Floats:
    """Return each site's (d, t) slope, given the (k, d) offsets and (k, t) rises of its neighbours.

    It fits at least `kept` of them, and leaves out those that lie beyond a jump. The search starts
    from the directions of the first few, unless a plain fit misses none by more than `enough`.
    """
