"""The meaning of a set of coordinates, and the conversion of points from one set to another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..labels import Attributes, with_units
from . import units
from .crs import WGS84, checked_crs, crs_name, is_geographic, length_units, projection
from .geography import geographic_pair, horizontal_pair, is_depth, is_temporal, is_vertical

Convert = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Axes:
    """The coordinate axes of a model or of a table.

    Attributes
    ----------
    names : list of str
        The name of each axis.
    attributes : list of mapping
        The CF attributes of each axis, such as its `units`.
    crs : str or None
        The coordinate reference system of the two horizontal axes, as WKT.
    lonlat : bool
        Whether the first two axes are longitude and latitude, whatever their names are.
    may_be_degrees : bool
        False if the numbers are known to be beyond those of a longitude and a latitude.
    """

    names: list[str]
    attributes: Sequence[Attributes]
    crs: str | None = None
    lonlat: bool = False
    may_be_degrees: bool = True

    @classmethod
    def named(cls, names: list[str]) -> "Axes":
        return cls(names, [{}] * len(names))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def map_order(self) -> list[int]:
        """The axes in the order of a map: east, north, and then the others."""
        pair = None if self.lonlat else horizontal_pair(self.names, self.attributes)
        return [*(pair or ()), *(axis for axis in range(len(self)) if axis not in (pair or ()))]

    @property
    def is_geographic(self) -> bool:
        """Whether the horizontal axes are longitude and latitude in degrees."""
        if self.crs:
            return is_geographic(self.crs)
        is_named = geographic_pair(self.names, self.attributes) is not None
        return self.lonlat or (is_named and self.may_be_degrees)

    @property
    def map_crs(self) -> str | None:
        """The system for a map, on which longitude and latitude without one are on WGS 84."""
        return self.crs or (WGS84 if self.is_geographic else None)

    def permuted(self, order: Sequence[int]) -> "Axes":
        attributes = [self.attributes[axis] for axis in order]
        return replace(self, names=[self.names[axis] for axis in order], attributes=attributes)

    def in_system(self, crs: str | None) -> "Axes":
        """Return these axes in another reference system, or in this one if they have none."""
        if crs is None:
            return self
        if len(self) < 2:
            raise ValueError("a coordinate reference system needs two coordinates")
        stated = replace(self, crs=checked_crs(crs))
        if not self._projection_to(stated):
            return stated
        names, attributes = [*self.names], [*self.attributes]
        usual = ("longitude", "latitude") if stated.is_geographic else ("x", "y")
        for axis, name in zip(self.map_order, usual, strict=False):
            names[axis] = names[axis] if stated.is_geographic == self.is_geographic else name
            attributes[axis] = {}
        return Axes(names, attributes, stated.crs, self.lonlat and stated.is_geographic)

    def written_for(self, model: "Axes", has_own_names: bool) -> "Axes":
        """Return how results describe targets on these axes, with what only the model knows."""
        crs = self._crs_beside(model) or model.crs
        usual = model.in_system(crs) if crs != model.crs else model
        pairs = zip(usual.attributes, self.attributes, strict=True)
        names = self.names if has_own_names and all(self.names) else usual.names
        return replace(usual, names=names, attributes=[{**a, **b} for a, b in pairs])

    def places_in(self, other: "Axes") -> list[int] | None:
        """Return the other's axes that point as these do, whatever their names, or else None."""
        ours, theirs = self._roles, other._roles
        if len(set(ours)) < len(ours) or any(not r or theirs.count(r) != 1 for r in ours):
            return None
        places = [theirs.index(role) for role in ours]
        for axis, place in enumerate(places):
            senses = [
                each.get("positive") for each in (self.attributes[axis], other.attributes[place])
            ]
            if None in senses and "down" in senses:  # a plain z may point either way
                return None
        return places

    def conversion_to(self, other: "Axes") -> Convert | None:
        """Return the map of points to the other's units and system, or None if they are the same.

        Both must have the same axes in the same order.
        """
        project = self._projection_to(other)
        pair = other.map_order[:2]
        has_lengths = any(units.metres_in(self.attributes[k].get("units", "")) for k in pair)
        if has_lengths and other.is_geographic and not project:
            raise ValueError(f"the points are in {self}, and the model in degrees: give --crs")
        steps = np.array(list(map(units.conversion, self.attributes, other.attributes)))
        # Each side's lengths may be in another unit than its system is.
        crs, other_crs = self.crs or other.crs, other.crs or self.crs
        before, after = self._to_unit_of(crs, pair), other._to_unit_of(other_crs, pair)
        if crs:
            steps[pair] = [(factor, 0) for factor in (before if project else before / after)]
        if not project and (steps == [1, 0]).all():
            return None

        def convert(points: Floats) -> Floats:
            moved = points * steps[:, 0] + steps[:, 1]
            if project:
                moved[:, pair] = np.transpose(project(*moved[:, pair].T.copy())) / after
            return moved

        return convert

    def _to_unit_of(self, crs: str | None, pair: list[int]) -> Floats:
        """Return the factors that take two axes from their stated units to that of a system."""
        own = [self.attributes[axis].get("units", "") for axis in pair]
        unit = length_units(crs)[0] if crs and any(map(units.metres_in, own)) else None
        return np.array([units.length_factor(units.metres_in(each), unit) for each in own])

    def _projection_to(self, other: "Axes") -> Callable[[Floats, Floats], Floats] | None:
        if not (self.crs or other.crs) or len(self) < 2:
            return None
        source, target = self._crs_beside(other), other._crs_beside(self)
        return projection(source, target) if source and target else None

    def _crs_beside(self, other: "Axes") -> str | None:
        """Return the system. Degrees without one are on the other's datum if that has degrees."""
        if self.crs or not (self.is_geographic and other.crs):
            return self.crs
        return other.crs if other.is_geographic else WGS84

    @cached_property
    def _roles(self) -> list[str]:
        both = zip(self.names, self.attributes, strict=True)
        roles = ["time" if is_temporal(*each) else _vertical_role(*each) for each in both]
        if pair := (0, 1) if self.lonlat else horizontal_pair(self.names, self.attributes):
            roles[pair[0]], roles[pair[1]] = "east", "north"
        return roles

    def __str__(self) -> str:
        described = ", ".join(with_units(self.names, self.attributes))
        return described + (f" in {crs_name(self.crs)}" if self.crs else "")


def _vertical_role(name: str, attributes: Attributes) -> str:
    """Return "up" for a height, and for a depth that says so and can therefore be converted."""
    if is_depth(name) and "positive" not in attributes:
        return "down"
    return "up" if is_vertical(name, attributes) else ""
