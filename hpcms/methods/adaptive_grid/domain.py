"""The simulator's inputs, as the user gives them: bounds or SciPy distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, scramble
from .measures import Distribution, Measure, uniform

MOST_INPUTS = 2000  # all pairs of them are candidates, which then take some 200 MB

_LEAST_RELATIVE_WIDTH = 1e-10  # below it, neighbouring nodes would round to the same number
_EXPECTED = "(low, high) or a frozen scipy.stats distribution, such as scipy.stats.norm(0, 1)"


@dataclass(frozen=True, eq=False)
class Input:
    """One input x = location + scale · u, where u has the `measure`.

    Attributes
    ----------
    description : dict
        Plain data from which `Domain.from_description` makes the input again, unless it is a
        distribution of the user's own class.
    support : tuple of float
        The least and the greatest x, which may be infinite.
    """

    measure: Measure
    location: float
    scale: float
    support: tuple[float, float]
    description: dict[str, Any]

    def x_of(self, u: Floats) -> Floats:
        return np.minimum(
            np.maximum(self.location + self.scale * u, self.support[0]), self.support[1]
        )


class Domain:
    """All inputs, which are independent of each other.

    Attributes
    ----------
    names : list of str, or None
        The inputs' names, if they came in a dictionary.
    has_stand_ins : bool
        Whether it comes from a file that could not hold a distribution of the user's own class.
    """

    def __init__(self, inputs: Any) -> None:
        self._given, self.names = inputs, None
        if isinstance(inputs, Mapping):
            self.names, inputs = list(map(str, inputs)), list(inputs.values())
        if not (_is_list(inputs) and len(inputs)) or isinstance(inputs[0], Real):
            raise ValueError(f"inputs must list, for each input, {_EXPECTED}; not {inputs!r}")
        if len(inputs) > MOST_INPUTS:
            raise ValueError(f"there may be {MOST_INPUTS:,} inputs, not {len(inputs):,}")
        self.dim, self.inputs = len(inputs), []
        for number, given in enumerate(inputs):
            try:
                self.inputs.append(_bounded(given) if _is_list(given) else _distributed(given))
            except ValueError as error:
                label = repr(self.names[number]) if self.names else number + 1
                raise ValueError(f"input {label}: {error}") from None
        self.description = [each.description for each in self.inputs]
        self.has_stand_ins = False

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"description": self.description, "has_stand_ins": self.has_stand_ins}
        return Domain, (self._given,), state

    @classmethod
    def from_description(cls, inputs: list[dict[str, Any]], names: list[str] | None) -> "Domain":
        given = [each.get("bounds") or _frozen(each) for each in inputs]
        domain = cls(dict(zip(names, given, strict=True)) if names else given)
        domain.description = inputs
        domain.has_stand_ins = any("quantiles" in each for each in inputs)
        return domain

    @cached_property
    def box(self) -> Floats:
        """The lower and the upper corner of a box that holds nearly all of the probability."""
        tails = np.array([0.001, 0.999])
        columns = [
            np.where(
                np.isfinite(each.support), each.support, each.x_of(each.measure.quantiles(tails))
            )
            for each in self.inputs
        ]
        return np.column_stack(columns)

    @cached_property
    def limits(self) -> Floats:
        """The corners of the box in which a query needs no warning. It allows for six digits."""
        pairs = zip(self.description, self.inputs, strict=True)
        supports = (
            np.array([about.get("support", each.support) for about, each in pairs]).astype(float).T
        )
        return np.ascontiguousarray(
            (supports + np.outer([-1e-5, 1e-5], np.ptp(self.box, axis=0))).clip(-1e150, 1e150)
        )

    def nodes(self, counts: Indices) -> list[Floats]:
        pairs = zip(self.inputs, counts, strict=True)
        return [each.x_of(each.measure.nodes(count).u) for each, count in pairs]

    def random_draws(self, numbers: Indices) -> Floats:
        """Return these points, in u, of a fixed pseudo-random sequence with the inputs' law."""
        hashes = scramble(scramble(numbers)[:, None] + np.arange(self.dim, dtype=np.uint64))
        draws = ((hashes >> np.uint64(12)) + 0.5) / 2.0**52
        for measure, axes in self._axes_by_measure.items():
            draws[:, axes] = measure.quantiles(draws[:, axes]) if len(numbers) else 0
        return draws

    def random_points(self, numbers: Indices) -> Floats:
        draws = self.random_draws(numbers).T
        return np.column_stack([each.x_of(u) for each, u in zip(self.inputs, draws, strict=True)])

    @cached_property
    def _axes_by_measure(self) -> dict[Measure, list[int]]:
        found: dict[Measure, list[int]] = {}
        for axis, each in enumerate(self.inputs):
            found.setdefault(each.measure, []).append(axis)
        return found


def _is_list(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray) and given.ndim > 0
    return is_array or (isinstance(given, Sequence) and not isinstance(given, str | bytes))


def _bounded(bounds: Any) -> Input:
    if len(bounds) != 2 or not all(isinstance(each, Real) for each in bounds):
        raise ValueError(f"it must be {_EXPECTED}, not {bounds!r}")
    low, high = map(float, bounds)
    if not np.isfinite(high - low):
        raise ValueError(f"its bounds {low, high} must be finite; or give a distribution")
    if low > high:
        raise ValueError(f"its bounds {low, high} are reversed")
    if high - low <= _LEAST_RELATIVE_WIDTH * abs(high):
        raise ValueError(f"its bounds {low, high} are empty: keep a fixed input out of the list")
    half = (high - low) / 2
    return Input(uniform(), low + half, half, (low, high), {"bounds": [low, high]})


def _distributed(given: Any) -> Input:
    from scipy import stats  # slow to import, and bounds do without it

    if hasattr(given, "icdf") and hasattr(given, "pdf"):  # a random variable of SciPy 1.15 or later
        methods = {"ppf": given.icdf, "isf": given.iccdf, "sf": given.ccdf}
        return _custom(
            SimpleNamespace(**methods, cdf=given.cdf, pdf=given.pdf, support=given.support)
        )
    if isinstance(given, stats.rv_continuous) and not given.numargs:
        given = given()
    family = getattr(given, "dist", given)
    if isinstance(family, stats.rv_discrete):
        raise ValueError("its distribution is discrete: fit a surrogate for each of its values")
    if family is given or not isinstance(family, stats.rv_continuous):
        raise ValueError(f"it must be {_EXPECTED}, not {given!r}")
    name: str = given.dist.name
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1, **dict(zip(names, given.args, strict=False)), **given.kwds}
    if any(np.ndim(value) for value in values.values()):
        raise ValueError("its distribution has arrays as parameters: give one for each input")
    *shapes, location, scale = (float(values[key]) for key in names)
    if not (np.isfinite(location) and _LEAST_RELATIVE_WIDTH * abs(location) < scale < np.inf):
        raise ValueError(f"its distribution has loc {location:g} and scale {scale:g}, so no spread")
    if type(getattr(stats, name, None)) is not type(family):
        return _custom(given)
    if name == "uniform":
        return _bounded((location, location + scale))
    measure = _standard(name, *shapes)
    low, high = (location + scale * measure.support).tolist()
    description = {"name": name, "shapes": shapes, "loc": location, "scale": scale}
    return Input(measure, location, scale, (low, high), description)


@lru_cache(64)
def _standard(name: str, *shapes: float) -> Measure:
    """Return a measure that all inputs of one shape share, with its nodes and its bases."""
    from scipy import stats

    return Distribution(getattr(stats, name)(*shapes))


def _custom(frozen: Any) -> Input:
    measure = Distribution(frozen)
    quantiles = [f"{u:.9g}" for u in measure.quantiles(np.linspace(0.001, 0.999, 7))]
    low, high = measure.support.tolist()
    return Input(
        measure, 0.0, 1.0, (low, high), {"quantiles": quantiles, "support": [str(low), str(high)]}
    )


def _frozen(description: dict[str, Any]) -> Any:
    """Return the described distribution. The user's own class gets bounds as a mere stand-in."""
    from scipy import stats

    if "quantiles" in description:
        return [float(description["quantiles"][end]) for end in (0, -1)]
    if not isinstance(family := getattr(stats, description["name"], None), stats.rv_continuous):
        raise ValueError(f"this SciPy has no distribution {description['name']!r}")
    return family(*description["shapes"], loc=description["loc"], scale=description["scale"])
