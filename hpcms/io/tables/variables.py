"""The variables of a dataset, and the decoding of their numbers by the CF conventions."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...labels import carried
from ..units import DAYS, days_of

# What NetCDF stores where nothing was written. Bytes have no such value, as all may be data.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Variable:
    """The description of a stored array. `dimensions` names its axes, if the file does."""

    shape: tuple[int, ...]
    dtype: np.dtype
    dimensions: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "fiub"

    @property
    def described(self) -> dict[str, str]:
        """The attributes that go with its numbers into a model."""
        return {"units": DAYS} if self.dtype.kind == "M" else carried(self.attributes)

    def converted(self, factor: float, units: str) -> "Variable":
        """Return the variable whose decoded numbers are so many times these, in other units."""
        packing = {
            "scale_factor": self._packing[0] * factor,
            "add_offset": self._packing[1] * factor,
        }
        return replace(self, attributes={**self.attributes, **packing, "units": units})

    def listed(self, attribute: str) -> list[str]:
        """Return the names in an attribute such as `coordinates`."""
        return text.split() if isinstance(text := self.attributes.get(attribute), str) else []

    def decoded(self, stored: Array, out: Floats | None = None) -> Floats:
        """Return stored numbers or dates as doubles, with NaN for those missing or not valid."""
        out = np.empty(stored.shape) if out is None else out
        raw = stored.view(stored.dtype.str.replace("i", "u")) if self._is_unsigned else stored
        out[...] = days_of(raw) if raw.dtype.kind == "M" else raw
        if raw.dtype.kind not in "fiu":
            return out
        if self._packing != (1, 0):
            out *= self._packing[0]
            out += self._packing[1]
        tests = [np.isinf(raw)] if raw.dtype.kind == "f" else []
        for is_bad, number, is_unpacked in self._rules:
            bound = number if is_unpacked else self._as_stored(number, raw.dtype)
            tests.append(is_bad(out if is_unpacked else raw, bound))
        for test in filter(np.any, tests):
            np.copyto(out, np.nan, where=test)
        return out

    def is_plain(self, stored: Array) -> bool:
        """Return whether stored numbers mean just what they are."""
        return np.array_equal(self.decoded(stored), stored.astype(float))

    @cached_property
    def _packing(self) -> tuple[float, float]:
        scales, offsets = self._numbers("scale_factor"), self._numbers("add_offset")
        return float([*scales, 1][0]), float([*offsets, 0][0])

    @cached_property
    def _rules(self) -> list[tuple[np.ufunc, Any, bool]]:
        """Each test for a bad number, with its operand and whether it applies after unpacking."""
        marks = [*self._numbers("_FillValue"), *self._numbers("missing_value")]
        lows = [*self._numbers("valid_min"), *self._numbers("valid_range")[:1]]
        highs = [*self._numbers("valid_max"), *self._numbers("valid_range")[1:]]
        rules: list[tuple[np.ufunc, Any, bool]] = [(np.equal, m, False) for m in marks if m == m]
        for limits, is_beyond in (lows, np.less), (highs, np.greater):
            # A limit in floating point on packed integers is meant for the unpacked numbers.
            rules += [(is_beyond, n, n.dtype.kind == "f" != self.dtype.kind) for n in limits]
        return rules

    @property
    def _is_unsigned(self) -> bool:
        return self.dtype.kind == "i" and str(self.attributes.get("_Unsigned")).lower() == "true"

    def _numbers(self, attribute: str) -> Array:
        with suppress(ValueError):
            numbers = np.ravel(self.attributes.get(attribute, []))
            return numbers if numbers.dtype.kind in "fiu" else numbers.astype(float)
        return np.empty(0)

    def _as_stored(self, number: Any, dtype: np.dtype) -> Any:
        """Return an attribute's number as the variable would hold it."""
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return dtype.type(number)
        return int(number) % 2 ** (8 * dtype.itemsize) if self._is_unsigned else number


def netcdf_variable(
    shape: tuple[int, ...], dtype: np.dtype, dimensions: tuple[str, ...], attributes: dict[str, Any]
) -> Variable:
    """Return a variable that has NetCDF's default fill value, unless it names its own."""
    if dtype == "S1" and len(shape) > 1 and shape[-1]:  # the last dimension spells a text
        return Variable(shape[:-1], np.dtype(f"S{shape[-1]}"), dimensions[:-1], attributes)
    default = _DEFAULT_FILL.get(dtype.str[1:])
    # Read as unsigned, the default would lie in the middle of the range.
    if default is not None and str(attributes.get("_Unsigned")).lower() != "true":
        attributes = {"_FillValue": dtype.type(default), **attributes}
    return Variable(shape, dtype, dimensions, attributes)
