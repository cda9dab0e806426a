"""Each column of the values makes its own choices, and columns that agree share their matrices."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..geometry.footprints import coarse_to_fine, nearest_earlier
from ..kernels import Matern
from ..linalg.local import LocalFunctions
from ..parallel import bounds_of, reduce_sum
from .column_sets import ColumnSet
from .model import Header
from .samples import Samples

_FEW_COLUMNS = 12
_SAMPLE, _NEIGHBOURS = 200, 16


def chosen_parts(
    part: ColumnSet, choose: Callable[[Indices], list[Header]]
) -> Iterator[tuple[ColumnSet, Header]]:
    """Split a part by what its columns choose, or by what its checkpoint remembers. Collective.

    Args:
        choose: gives the choices, as plain data, for each of some of the part's columns.
    """

    def chosen() -> Header:
        deciding, of_column = np.unique(_representatives(part.samples), return_inverse=True)
        choices = choose(deciding)
        groups: dict[str, dict[str, Any]] = {}
        for column, choice in enumerate(choices[index] for index in of_column):
            groups.setdefault(repr(choice), {**choice, "columns": []})["columns"].append(column)
        return choices[0] if len(groups) == 1 else {"groups": list(groups.values())}

    remembered = part.checkpoint.remembered("choices", chosen)
    part.phases.end("choose")
    for choice in remembered.get("groups", [remembered]):
        yield part.only(np.array(choice["columns"])) if "columns" in choice else part, choice


def _representatives(samples: Samples) -> Indices:
    """For each column, the column that chooses on its behalf.

    Each of a few columns chooses for itself. Among many, one chooses for all that are as rough as
    itself, to within a factor of two. A constant column goes along with any other.
    """
    spreads = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
    varying = np.flatnonzero(spreads)
    representatives = np.full(len(spreads), varying[0] if len(varying) else 0)
    representatives[varying] = varying
    if len(varying) > _FEW_COLUMNS:
        roughness = _roughness(samples, np.where(spreads > 0, spreads, 1.0))
        ranked = varying[np.argsort(roughness[varying], kind="stable")]
        while len(ranked):
            alike, ranked = np.split(
                ranked, [np.sum(roughness[ranked] <= 2 * roughness[ranked[0]])]
            )
            representatives[alike] = alike[len(alike) // 2]
    return representatives


def _roughness(samples: Samples, spreads: Floats) -> Floats:
    """Each column's error of local prediction with a smooth kernel, over its spread."""
    sites = samples.sites
    rows, kernel = sites.sample(_SAMPLE), Matern(2.5, sites.partition.diameter)
    turns = coarse_to_fine(sites)
    footprints = nearest_earlier(sites, _NEIGHBOURS, turns, rows)
    basis = LocalFunctions.solve(footprints, kernel, "newton", 1e-9, 1e-9)
    lowest = bounds_of(samples.comm, samples.values)[0]
    innovations = basis.combined((footprints.spread(samples.values, rows) - lowest) / spreads)
    # Rounding hides the order of the ranks' sums.
    return np.sqrt(reduce_sum(samples.comm, np.square(innovations).sum(axis=0))).astype(np.float32)
