"""The columns of a table that hold a scan's points and any normals."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..io.tables import Selection, Table
from ..io.tables.lookup import find_all, hint, matches, require_distinct
from ..io.tables.roles import numeric_columns
from ..parallel import Comm, reduce_sum

_NORMALS = ("n{}", "normal_{}", "normal{}", "n_{}")
_UNIT_TOLERANCE = 0.02  # normals that were written with two decimals are this near to length 1


def select_for_scan(
    table: Table, coords: Sequence[str] | None, normals: Sequence[str] | None
) -> Selection:
    """Select three coordinates and any normal, by their usual names or as six unnamed columns."""

    def named(*patterns: str) -> list[int]:
        triples = ([pattern.format(axis) for axis in "xyz"] for pattern in patterns)
        found = (names for names in triples if all(matches(table, name) for name in names))
        return find_all(table, next(found, []), "the scan")

    chosen = find_all(table, coords, "--coords") if coords else named("{}")
    normal_columns = find_all(table, normals, "--normals") if normals else named(*_NORMALS)
    is_unnamed = not all(column.name for column in table.columns)
    if not chosen or (is_unnamed and not normal_columns):
        others = [each for each in numeric_columns(table) if each not in chosen + normal_columns]
        if is_unnamed and not normal_columns and len(others) == 6 - len(chosen):
            normal_columns = others[-3:]
        chosen = chosen or others[:3]
    if len(chosen) != 3 or len(normal_columns) not in (0, 3):
        raise ValueError(
            "a surface needs three coordinates of each point, and three components of any normal. "
            f"Name their columns with --coords and --normals. {hint(table)}"
        )
    require_distinct(table, chosen + normal_columns)
    return Selection(table, chosen, normal_columns)


def are_colours(comm: Comm, triples: Floats) -> bool:
    """Tell whether no triple has a negative entry, and most are no unit vectors. Collective."""
    is_unit = abs(np.hypot.reduce(triples, axis=1) - 1) < _UNIT_TOLERANCE
    negative, unit, total = reduce_sum(comm, [(triples < 0).sum(), is_unit.sum(), len(triples)])
    return bool(not negative and 2 * unit < total)
