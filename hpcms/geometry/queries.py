"""Evaluating a function that each rank knows in its own cells."""

from collections.abc import Callable
from math import prod

import numpy as np

from ..arrays import Floats, skipping_missing, unpermute
from ..parallel import collectively, one_blas_thread
from .box_tree import BoxTree
from .partition import Partition

_NUMBERS_PER_CHUNK = 2**22


def evaluate_at(
    partition: Partition,
    points: Floats,
    evaluate: Callable[[BoxTree], Floats],
    shape: tuple[int, ...],
) -> Floats:
    """Have each point's owner give an answer of that shape, a chunk at a time. Collective.

    A point with a NaN coordinate gets NaN.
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
