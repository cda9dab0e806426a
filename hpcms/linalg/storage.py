"""The memory that the entries of a sparse matrix take."""


def sparse_bytes(entries: float, index_bytes: int = 4) -> float:
    """Return the bytes of that many entries in CSR form: a double and a column index for each."""
    return entries * (8 + index_bytes)
