"""Recognition of a grid among arrays that do not name their dimensions."""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...inputs import first_few
from ..geography import horizontal_pair, is_vertical
from .cf import Variables
from .table import UnreadableError
from .variables import Variable

_MOST_AXES = 4  # each order of the axes is tried

Read = Callable[[str], Array]


def with_inferred_dimensions(path: Path, variables: Variables, read: Read) -> Variables:
    """Name the dimensions of arrays that have none, if their names and shapes show a grid."""
    if any(each.dimensions for each in variables.values()):
        return variables
    numeric = {name: each for name, each in variables.items() if each.is_numeric and each.shape}
    return {**variables, **(_on_meshgrid(numeric, read) or _on_axes(path, numeric, read))}


def is_monotonic(axis: Array) -> bool:
    steps = np.diff(axis.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _on_meshgrid(variables: Variables, read: Read) -> dict[str, Variable]:
    """Return the arrays whose coordinates are full arrays of their own shape, if there are any."""
    names = list(variables)
    pair = [names[place] for place in horizontal_pair(names, [{}] * len(names)) or ()]
    if not pair or len(shape := variables[pair[0]].shape) < 2 or variables[pair[1]].shape != shape:
        return {}
    alike = [name for name in names if variables[name].shape[: len(shape)] == shape]
    # x and y alone may as well be a regression's inputs and outputs.
    if len(alike) == 2 and not any((array == array[0]).all() for array in map(read, pair)):
        return {}
    heights = [name for name in alike if len(shape) > 2 and is_vertical(name, {})]
    coordinates = {"coordinates": " ".join(pair + heights[:1])}
    return {
        name: replace(
            each,
            dimensions=tuple(f"axis {number}" for number in range(len(each.shape))),
            attributes={**each.attributes, **coordinates},
        )
        for name, each in variables.items()
        if name in alike
    }


def _on_axes(path: Path, variables: Variables, read: Read) -> dict[str, Variable]:
    """Return the arrays whose lengths are those of monotonic vectors, with these as their axes."""
    vectors = [name for name, each in variables.items() if len(each.shape) == 1 and each.size > 1]
    found = {}
    for name, each in variables.items():
        if not 1 < len(each.shape) <= _MOST_AXES:
            continue
        axes = [n for n in vectors if variables[n].size in each.shape][: 2 * _MOST_AXES]
        if not set(each.shape) <= {variables[axis].size for axis in axes}:
            continue  # as for a plain table, whose long columns are then not read
        axes = [axis for axis in axes if is_monotonic(read(axis))]
        orders = [
            order
            for order in permutations(axes, len(each.shape))
            if tuple(variables[axis].size for axis in order) == each.shape
        ]
        if len(orders) > 1:
            raise UnreadableError(
                f"{name} in {path} may be a grid over {first_few(axes)}, but nothing says which of "
                "its axes is which: store the coordinates as meshgrid gives them"
            )
        for order in orders:
            found[name] = replace(each, dimensions=order)
            found |= {axis: replace(variables[axis], dimensions=(axis,)) for axis in order}
    return found
