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
    """Where each of several runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """Several runs of consecutive numbers, one after the other."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def group_by(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """The stable order that sorts keys in `range(count)`, and how often each key occurs."""
    # Short integers get NumPy's radix sort.
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return order, np.bincount(keys, minlength=count)


def sum_by(keys: Indices, rows: Floats, count: int) -> Floats:
    """For each key in `range(count)`, the sum of its rows."""
    return np.column_stack([np.bincount(keys, column, count) for column in rows.T]).astype(float)


def evenly_chosen(items: Indices, most: int) -> Indices:
    """All the items, or that many at equal steps from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(np.intp)]


def hypot_mean(numbers: Any) -> float:
    """The root mean square of a few numbers, whose squares might overflow; 0 if there are none."""
    return float(np.hypot.reduce(numbers, initial=0.0) / np.sqrt(max(1, len(numbers))))


def skipping_missing(points: Floats, answer: Callable[[Floats], Floats]) -> Floats:
    """The answers, one in each row, with NaN for the points that have a NaN coordinate."""
    if not np.isnan(points.min(initial=0.0)):
        return answer(points)
    is_known = ~np.isnan(points).any(axis=1)
    known = answer(points[is_known])
    answers = np.full((len(points), *known.shape[1:]), np.nan)
    answers[is_known] = known
    return answers


def unpermute(rows: Array, order: Indices) -> Array:
    """Undo `rows = original[order]`."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return rows.take(inverse, axis=0)


def scramble(numbers: Array) -> NDArray[np.uint64]:
    """A fixed, random-looking, one-to-one map of 64-bit integers (the SplitMix64 mixer)."""
    mixed = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))
