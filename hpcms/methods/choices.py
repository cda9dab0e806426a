"""The choice of kernel and smoothing for each column of the values.

Columns that make the same choices form a group, and share their matrices.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..geometry.footprints import coarse_to_fine, nearest_earlier
from ..kernels import Matern
from ..linalg.local import LocalFunctions
from ..parallel import bounds_of, column_norms
from .column_sets import ColumnSet
from .model import Header
from .samples import Samples

_FEW_COLUMNS = 12  # each choice costs trial fits, so beyond this many, similar columns share one
_SAMPLE, _NEIGHBOURS = 200, 16  # both small, since roughness is needed only to a factor of two


def split_by_choices(
    whole: ColumnSet, choose: Callable[[Indices], list[Header]]
) -> Iterator[tuple[ColumnSet, Header]]:
    """Split a set of columns by their choices, and yield each group with its choices. Collective.

    `choose` returns the choices, as plain data, for each of the given columns of the set. It is not
    called if the set's checkpoint already holds the choices.
    """

    def chosen() -> Header:
        deciding, of_column = np.unique(_representatives(whole.samples), return_inverse=True)
        choices = choose(deciding)
        groups: dict[str, dict[str, Any]] = {}
        for column, choice in enumerate(choices[index] for index in of_column):
            groups.setdefault(repr(choice), {**choice, "columns": []})["columns"].append(column)
        return choices[0] if len(groups) == 1 else {"groups": list(groups.values())}

    remembered = whole.checkpoint.remembered("choices", chosen)
    whole.phases.end("choose")
    for choice in remembered.get("groups", [remembered]):
        yield whole.only(np.array(choice["columns"])) if "columns" in choice else whole, choice


def _representatives(samples: Samples) -> Indices:
    """Return, for each column, the column that chooses on its behalf. Collective.

    Up to `_FEW_COLUMNS` varying columns choose for themselves. More are sorted into classes whose
    roughness agrees to a factor of two, and the median column of a class chooses for all of it. A
    constant column follows the first varying one.
    """
    spreads = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
    varying = np.flatnonzero(spreads)
    representatives = np.full(len(spreads), varying[0] if len(varying) else 0)
    representatives[varying] = varying
    if len(varying) > _FEW_COLUMNS:
        roughness = _roughness(samples, np.where(spreads > 0, spreads, 1.0))
        ranked = varying[np.argsort(roughness[varying], kind="stable")]
        while len(ranked):
            count = np.sum(roughness[ranked] <= 2 * roughness[ranked[0]])
            alike, ranked = np.split(ranked, [count])
            representatives[alike] = alike[len(alike) // 2]
    return representatives


def _roughness(samples: Samples, spreads: Floats) -> Floats:
    """Return the norm of each column's Vecchia innovations, relative to its range. Collective.

    The kernel is smooth and as wide as the data, so that smooth columns have small innovations. The
    tiny nugget only keeps its matrices positive definite.
    """
    sites = samples.sites
    rows, kernel = sites.sample(_SAMPLE), Matern(2.5, sites.partition.diameter)
    keys = coarse_to_fine(sites)
    footprints = nearest_earlier(sites, _NEIGHBOURS, keys, rows)
    basis = LocalFunctions.solve(footprints, kernel, "newton", 1e-9, 1e-9)
    lowest = bounds_of(samples.comm, samples.values)[0]
    innovations = basis.combined((footprints.spread(samples.values, rows) - lowest) / spreads)
    # Rounding to single precision hides the order in which the ranks' sums were added.
    return column_norms(samples.comm, innovations).astype(np.float32)
