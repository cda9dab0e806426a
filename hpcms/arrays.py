"""Array types, and the few array helpers that all packages share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # always float64, which NumPy's stubs do not always infer
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Array = NDArray[Any]


def offsets_of(counts: Any) -> Indices:
    """Return the CSR-style offsets of segments of the given lengths: 0, then the prefix sums."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """Return the concatenation of `arange(start, start + length)` for each start and length."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def group_by(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """Return the stable permutation that sorts keys in `range(count)`, and each key's count."""
    # Short integers get NumPy's radix sort.
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return order, np.bincount(keys, minlength=count)


def sum_by(keys: Indices, rows: Floats, count: int) -> Floats:
    """Return, for each key in `range(count)`, the sum of the rows that have that key."""
    return np.column_stack([np.bincount(keys, column, count) for column in rows.T]).astype(float)


def evenly_chosen(items: Indices, most: int) -> Indices:
    """Return at most `most` of the items, at equal steps from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(np.intp)]


def root_mean_square(numbers: Any) -> float:
    """Return the root mean square of the numbers without overflow, or 0 if there are none."""
    return float(np.hypot.reduce(numbers, initial=0.0) / np.sqrt(max(1, len(numbers))))


def skipping_missing(points: Floats, evaluate: Callable[[Floats], Floats]) -> Floats:
    """Return `evaluate(points)`, with a row of NaN for each point that has a NaN coordinate."""
    if not np.isnan(points.min(initial=0.0)):
        return evaluate(points)
    is_known = ~np.isnan(points).any(axis=1)
    known_results = evaluate(points[is_known])
    results = np.full((len(points), *known_results.shape[1:]), np.nan)
    results[is_known] = known_results
    return results


def unpermute(rows: Array, order: Indices) -> Array:
    """Undo `rows = original[order]`."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return rows.take(inverse, axis=0)


def scramble(numbers: Array) -> NDArray[np.uint64]:
    """Hash 64-bit integers with the output function of SplitMix64, which is a bijection.

    The shifts and multipliers are those of the published generator.
    """
    mixed = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))
