"""Hashes of the data, by which checkpoints recognise their fit and held-out sites are drawn."""

import numpy as np

from ..arrays import Array, Floats, scramble
from ..parallel import Comm, first_row, reduce_sum


def row_hashes(*tables: Floats) -> Array:
    """Return a 64-bit hash of each row of the tables, taken side by side."""
    hashes: Array = np.zeros(len(tables[0]), np.uint64)
    for table in tables:
        for column in table.T:
            hashes = scramble(hashes ^ (column + 0.0).view(np.uint64))
    return hashes


def digest_of_rows(comm: Comm, *tables: Floats) -> str:
    """Return a hash that depends on neither the rows' order nor their distribution. Collective."""
    own = int(row_hashes(*tables).sum(dtype=np.uint64))
    high, low = reduce_sum(comm, divmod(own, 2**32)).tolist()
    return f"{(high * 2**32 + low) % 2**64:016x}"


def digest_of_list(comm: Comm, rows: Floats) -> str:
    """Return a hash that depends on the rows' order, but not on their distribution. Collective."""
    numbers = first_row(comm, len(rows)) + np.arange(len(rows), dtype=float)
    return digest_of_rows(comm, numbers[:, None], rows)
