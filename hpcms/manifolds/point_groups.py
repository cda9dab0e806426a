"""The eleven proper crystallographic point groups, as arrays of unit quaternions.

The main axis is z, and a twofold axis across it is x, as in orix. Longer symbols name the other
settings of the monoclinic and the trigonal groups.
"""

import re
from functools import cache
from math import pi

import numpy as np

from ..arrays import Floats

_X, _Y, _Z, _DIAGONAL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)
# For each group its generators, as the order and the axis of a rotation, and its other names:
# the Laue class and the Schoenflies symbols.
_GROUPS: dict[str, tuple[list[tuple[int, tuple[int, int, int]]], str]] = {
    "1": ([], "-1 C1 Ci S2"),
    "2": ([(2, _Z)], "2/m 112 112/m C2 C2h"),
    "121": ([(2, _Y)], "12/m1"),
    "211": ([(2, _X)], "2/m11"),
    "222": ([(2, _Z), (2, _X)], "mmm 2/m2/m2/m 22 D2 D2h"),
    "4": ([(4, _Z)], "4/m C4 C4h"),
    "422": ([(4, _Z), (2, _X)], "4/mmm 4/m2/m2/m 42 D4 D4h"),
    "3": ([(3, _Z)], "-3 C3 C3i S6"),
    "32": ([(3, _Z), (2, _X)], "-3m 321 -3m1 -32/m D3 D3d"),
    "312": ([(3, _Z), (2, _Y)], "-31m"),
    "6": ([(6, _Z)], "6/m C6 C6h"),
    "622": ([(6, _Z), (2, _X)], "6/mmm 6/m2/m2/m 62 D6 D6h"),
    "23": ([(2, _Z), (3, _DIAGONAL)], "m-3 m3 2/m-3 T Th"),
    "432": ([(4, _Z), (3, _DIAGONAL)], "m-3m m3m 4/m-32/m 43 O Oh"),
}
_SETTINGS = ("121", "211", "312")
_SYMBOL_OF = {
    name: symbol
    for symbol, (_, others) in _GROUPS.items()
    for name in (symbol, *others.lower().split())
}


def checked_symbol(name: object) -> str:
    """Return the symbol of the proper point group that a name or a Laue class stands for."""
    plain = re.sub(r"(\d)[\u0304\u0305]", r"-\1", str(name).lower().replace("\u2212", "-"))
    if symbol := _SYMBOL_OF.get(re.sub(r"[\s_]", "", plain)):
        return symbol
    known = ", ".join(
        f"{symbol} ({others.split()[0]})"
        for symbol, (_, others) in _GROUPS.items()
        if symbol not in _SETTINGS
    )
    raise ValueError(
        f"{name!r} is not a known symmetry. The proper point groups, with their Laue classes, are "
        f"{known}; {', '.join(_SETTINGS)} turn the twofold axis of 2 or 32. For a group with "
        "mirrors, give its Laue class"
    )


@cache
def elements_of(symbol: str) -> Floats:
    """Return the group's rotations as quaternions with the scalar last, the identity first."""
    from scipy.spatial.transform import Rotation  # SciPy is slow to import

    generators = [
        Rotation.from_rotvec(2 * pi / order * np.divide(axis, np.linalg.norm(axis)))
        for order, axis in _GROUPS[symbol][0]
    ]
    found = [np.array([0.0, 0.0, 0.0, 1.0])]
    for element in found:  # the list grows until it is closed under the generators
        for generator in generators:
            product = (Rotation.from_quat(element) * generator).as_quat()
            if np.abs(np.array(found) @ product).max() < 0.99:
                found.append(np.where(np.abs(product) < 1e-9, 0.0, product))
    return np.array(found)


def least_angle(symbol: str) -> float:
    """Return the least angle by which an element of the group turns, or 2π if none does."""
    return 2 * pi / max((order for order, _ in _GROUPS[symbol][0]), default=1)
