"""Length scales that do not suit their factors' bounds, found without a value of the function.

A length scale is suspect if it is far from the usual multiple of its factor's side. It is reported
only if it also does measurable harm to a known function: a constant, or a smooth wave.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from ...arrays import Floats
from ...inputs import first_few
from ...kernels import Gaussian, Wendland
from .direction import Direction, FactorQuery
from .factor import Factor
from .gaps import WIDE_GAPS, gap_losses
from .grid import SparseGrid
from .index_set import IndexSet
from .sketch import Sketcher

# The kernels do not reach, a matrix is singular, or the function varies too fast for the kernels.
Fault = Literal["short", "long", "rough"]

GAPS = "the kernels do not reach between the points"

_SIDES, _USUAL_SIDES = {Wendland: 4.0, Gaussian: 0.5}, 2.0  # length scales for smooth functions
_SUSPECT = 4  # a length scale within this factor of the usual one is left to the error estimate
_FAR_OFF = 10  # from this factor on, it is also blamed for lost digits and for coarse levels' gaps
_UNEVEN = 100  # the ratio of two sides from which no length scale suits both
_FLAT = 1e-12  # a cloud's side below this share of its coordinates is only their rounding error
_SINGULAR = 1e-13  # a Cholesky pivot below this has at most three digits
_LOST_DIGITS = 100  # the growth of the wave's error that is worth a warning
_NEGLIGIBLE = 1e-4  # an error of the wave that is not worth one, however it has grown
_WAVE_PROBES = 64
_MOST_POINTS = 2**20  # in one factor: a larger one is left to the error estimate, to save time


def unsuited_scales(
    factors: Sequence[Factor], index_set: IndexSet, build_grid: Callable[[], SparseGrid]
) -> tuple[set[Fault], str]:
    """Return the faults of the length scales, and the text of a warning, which may be empty. Local.

    The grid is built only if a length scale is suspect.
    """
    uneven = [axis for axis, factor in enumerate(factors) if _is_uneven(factor)]
    pairs = zip(factors, index_set.depths, strict=True)
    is_small = all(factor._levels.size(depth) <= _MOST_POINTS for factor, depth in pairs)
    ratios = {
        axis: factor.kernel.length_scale / _suitable_scale(factor, side)
        for axis, factor in enumerate(factors)
        if is_small and axis not in uneven and (side := longest_side(factor))
    }
    short, long = _too_short(factors, ratios, build_grid), _too_long(factors, ratios, build_grid)
    faults: set[Fault] = {"short", "long", "rough"} if uneven else set()
    sentences = []
    if short:
        faults.add("short")
        sentences.append(
            f"{GAPS}, whatever the function. A length scale is too short for the bounds: "
            f"{_advice(factors, short)}"
        )
    if long:
        faults.add("long")
        sentences.append(
            "a kernel matrix is singular to rounding, so the fit loses digits. A length scale is "
            f"too long for the bounds: {_advice(factors, long)}"
        )
    if uneven:
        sentences.append(
            "no length scale suits sides that differ so much, unless the function barely changes "
            f"along the short ones: {first_few(uneven, lambda axis: _of_sides(factors, axis))}. "
            "Give such coordinates factors of their own, or rescale them"
        )
    later = [sentence[0].upper() + sentence[1:] for sentence in sentences[1:]]
    return faults, ". ".join(sentences[:1] + later)


def longest_side(factor: Factor) -> float:
    return float(np.ptp(factor._extent, axis=0).max())


def scale_on_side(factors: Sequence[Factor], axis: int) -> str:
    scale, side = factors[axis].kernel.length_scale, longest_side(factors[axis])
    return f"factor {axis + 1} has {scale:.3g} on a side of {side:.3g}"


def _suitable_scale(factor: Factor, side: float) -> float:
    return side * _SIDES.get(type(factor.kernel), _USUAL_SIDES)


def _suggested(factor: Factor, side: float) -> str:
    """Return a suitable length scale, with two digits."""
    return format(float(f"{_suitable_scale(factor, side):.2g}"), "g")


def _too_short(
    factors: Sequence[Factor], ratios: dict[int, float], build_grid: Callable[[], SparseGrid]
) -> list[int]:
    """Return the factors whose kernels lose a constant between the points, worst first."""
    if not (suspects := [axis for axis, ratio in ratios.items() if ratio < 1 / _SUSPECT]):
        return []
    grid = build_grid()
    directions = [grid.directions[axis] for axis in suspects]
    losses = gap_losses([factors[axis] for axis in suspects], directions)[0]
    found = {axis: loss for axis, loss in zip(suspects, losses, strict=True) if loss > WIDE_GAPS}
    # Most blocks of a sparse grid are coarse in most factors, so the finest levels are not enough.
    far = [axis for axis in suspects if ratios[axis] < 1 / _FAR_OFF]
    if far and (found or Sketcher(grid, tuple(factors)).mean_of_one() < 1 - WIDE_GAPS):
        found = dict.fromkeys(far, 0.0) | found
    return sorted(found, key=lambda axis: (-round(found[axis], 2), ratios[axis]))


def _too_long(
    factors: Sequence[Factor], ratios: dict[int, float], build_grid: Callable[[], SparseGrid]
) -> list[int]:
    """Return the factors whose rounding errors spoil a smooth wave, longest length scale first."""
    if not (suspects := [axis for axis, ratio in ratios.items() if ratio > _FAR_OFF]):
        return []
    directions = build_grid().directions
    distinct = {directions[axis]: factors[axis] for axis in suspects}
    harmed = {each for each, factor in distinct.items() if _loses_digits(factor, each)}
    return sorted(
        (axis for axis in suspects if directions[axis] in harmed), key=lambda a: -ratios[a]
    )


def _loses_digits(factor: Factor, direction: Direction) -> bool:
    """Compare the wave's error on the finest dense level with that for a suitable length scale."""
    is_singular = (
        direction.least_pivot < _SINGULAR or direction.dense_levels - 1 in direction.ridges
    )
    if not is_singular or (error := _wave_error(factor, direction)) < _NEGLIGIBLE:
        return False
    scale = _suitable_scale(factor, longest_side(factor))
    kernel = factor.kernel._at_scale(scale)
    suitable = Direction(kernel, direction.points, direction.sizes, direction.box)
    return error > _LOST_DIGITS * _wave_error(factor, suitable)


def _wave_error(factor: Factor, direction: Direction) -> float:
    """Return the median error for half a period of a cosine, which leaves out that at the faces."""

    def wave(points: Floats) -> Floats:
        fractions = (points - factor._extent[0]) / longest_side(factor)
        return np.cos(1 + np.pi * fractions.mean(axis=1, keepdims=True))

    level, probes = direction.dense_levels - 1, factor._sites(_WAVE_PROBES)
    coefficients = direction.solve(level, wave(direction.points[: direction.dense_size]))
    errors = direction.sums(level, coefficients, FactorQuery(probes)) - wave(probes)
    return float(np.median(np.abs(errors)))


def _sides(factor: Factor) -> Floats:
    """Return the sides along which the region extends, longest first."""
    sides = np.ptp(factor._extent, axis=0)
    sides = sides[sides > _FLAT * np.abs(factor._extent).max(axis=0)]
    return np.sort(sides)[::-1][: factor.dimension]


def _is_uneven(factor: Factor) -> bool:
    sides = _sides(factor)
    return len(sides) > 1 and sides[0] >= _UNEVEN * sides[-1]


def _advice(factors: Sequence[Factor], axes: list[int]) -> str:
    def of_factor(axis: int) -> str:
        scale = _suggested(factors[axis], longest_side(factors[axis]))
        return f"{scale_on_side(factors, axis)} ({scale} would suit it)"

    return first_few(axes, of_factor)


def _of_sides(factors: Sequence[Factor], axis: int) -> str:
    factor = factors[axis]
    longest, shortest = _sides(factor)[[0, -1]].tolist()
    return (
        f"factor {axis + 1} has {factor.kernel.length_scale:.3g} on sides of {longest:.3g} and "
        f"{shortest:.3g} ({_suggested(factor, longest)} and "
        f"{_suggested(factor, shortest)} would suit them)"
    )
