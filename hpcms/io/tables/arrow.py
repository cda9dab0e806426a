"""Conversion of Arrow columns to a NumPy array of rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...arrays import Floats


def float_rows(columns: Sequence[pa.ChunkedArray]) -> Floats:
    """Return float64 columns side by side in one array, with NaN for nulls."""
    rows = np.empty((len(columns[0]), len(columns)))
    for place, column in enumerate(columns):
        start = 0
        # Arrow's own conversion imports pandas, which takes longer than reading most files.
        for chunk in filter(len, column.chunks):
            validity, numbers = chunk.buffers()
            span = slice(chunk.offset, chunk.offset + len(chunk))
            part = rows[start : start + len(chunk), place]
            part[:] = np.frombuffer(numbers, np.float64, span.stop)[span]
            if chunk.null_count:
                is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
                part[is_valid[span] == 0] = np.nan
            start += len(chunk)
    return rows
