"""Evaluation at arbitrary points of a function that each rank knows only in its own cells."""

from collections.abc import Callable
from math import prod

import numpy as np

from ..arrays import Floats, skipping_missing, unpermute
from ..parallel import collectively, one_blas_thread
from .box_tree import BoxTree
from .partition import Partition

_NUMBERS_PER_CHUNK = 2**22  # 32 MiB of coordinates and results: larger chunks need fewer rounds


def evaluate_at(
    partition: Partition,
    points: Floats,
    evaluate: Callable[[BoxTree], Floats],
    shape: tuple[int, ...],
) -> Floats:
    """Evaluate a function at each point on the rank that owns its cell. Collective.

    `evaluate` returns a result of the given `shape` for each point of a tree. The points travel in
    chunks, which bounds the memory; a chunk has at least 64 points, so that large results do not
    take a round each. A point with a NaN coordinate gets NaN.
    """

    def answer(arrived: Floats) -> Floats:
        with collectively(partition.comm):
            targets, order = BoxTree.build(arrived)
            return unpermute(evaluate(targets), order)

    def ask(known: Floats) -> Floats:
        with collectively(partition.comm):
            answers = np.empty((len(known), *shape))
        chunk = max(64, _NUMBERS_PER_CHUNK // (known.shape[1] + prod(shape)))
        with one_blas_thread():
            partition.ask_owners(known, answer, answers, chunk)
        return answers

    return skipping_missing(points, ask)
