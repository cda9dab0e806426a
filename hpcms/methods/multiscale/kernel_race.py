"""The choice of a wide kernel by successive halving: ever fewer candidates on ever more sites."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...kernels import Gaussian, Kernel, Matern


class Candidate(NamedTuple):
    """A kernel and a nugget. The least is far enough above the factor's rounding errors."""

    kernel: Kernel
    nugget: float = 1e-10

    @property
    def is_smooth(self) -> bool:
        return not isinstance(self.kernel, Matern) or self.kernel.nu > 2


class Winner(NamedTuple):
    candidate: Candidate
    error: float


# Length scales over the sites' radius. The smoother a kernel is, the more its scale matters.
ROUGH = tuple(Candidate(Matern(0.5, 4.0**k)) for k in range(-1, 3))
# These are nearly polyharmonic splines. They overtake narrow kernels only once the sites resolve
# the function, so they take part in every round.
_SPLINES = Candidate(Matern(1.5, 16.0)), Candidate(Matern(2.5, 8.0))
_CANDIDATES = (
    *_SPLINES,
    *ROUGH,
    *(Candidate(Matern(1.5, 4.0**k)) for k in range(-1, 2)),
    *(Candidate(Matern(2.5, 2.0**k)) for k in range(-2, 3)),
    *(Candidate(Gaussian(2 ** (k / 2))) for k in range(-5, 6)),
    # These are for noisy values, whose noise the next level takes.
    *(Candidate(Gaussian(2.0**k), nugget) for k in (0, 1) for nugget in (1e-8, 1e-6, 1e-4, 1e-2)),
)
_NUMBERS = np.c_[: len(_CANDIDATES)]
_IS_SPLINE, _IS_ROUGH = (np.c_[[c in some for c in _CANDIDATES]] for some in (_SPLINES, ROUGH))
_WITH_LEAST_NUGGET = np.array([_CANDIDATES.index(Candidate(each.kernel)) for each in _CANDIDATES])

# Each round tries this many of the best candidates on this share of the sites. Together the rounds
# cost about as much as the final solve.
_ROUNDS = ((len(_CANDIDATES), 1 / 8), (6, 1 / 4), (2, 1 / 2))
SMALLEST_TRIAL = 250  # sites; a smaller trial would save only microseconds
_NUGGET_GAIN = 0.95  # the share of its error that a kernel may keep with a larger nugget
_SETBACK = 1.5  # an error that more sites raise by this factor is no chance

# It takes a candidate, a number of sites and a mask of the columns, and returns their errors.
Trial = Callable[[Candidate, int, Mask], Floats]


def race(trial: Trial, sites: int, columns: int, must_be_smooth: bool) -> list[Winner | None]:
    """Return each column's best candidate, or None if that must be smooth and is not."""
    table = _Standings(trial, np.zeros((len(_CANDIDATES), columns)))
    tried, is_running = 0, np.ones(columns, bool)
    for kept, share in _ROUNDS:
        if (count := min(sites, max(SMALLEST_TRIAL, int(share * sites)))) > tried:
            table.try_on(tried := count, ((table.places() < kept) | _IS_SPLINE) & is_running)
        if must_be_smooth:
            is_running &= [_CANDIDATES[leader].is_smooth for leader in table.best_of(True)]
    table.try_on(sites, is_final := (table.places() == 0) & is_running)

    # Sites that lie close together with unlike values may show only among all of them.
    is_upset = np.where(is_final, table.errors, 0).max(axis=0) > _SETBACK * table.errors.min(axis=0)
    is_reserve = (_IS_SPLINE | (table.best_of(_IS_ROUGH) == _NUMBERS)) & is_upset & ~is_final
    table.try_on(sites, is_reserve)
    return [
        Winner(_CANDIDATES[number], table.errors[number, column]) if is_running[column] else None
        for column, number in enumerate(table.best_of(is_final | is_reserve))
    ]


@dataclass(frozen=True, eq=False)
class _Standings:
    """The error of each candidate in each column, on the most sites that it has been tried on."""

    trial: Trial
    errors: Floats

    def try_on(self, count: int, is_tried: Mask) -> None:
        for number in np.flatnonzero(is_tried.any(axis=1)):
            columns = is_tried[number]
            self.errors[number, columns] = self.trial(_CANDIDATES[number], count, columns)

    def places(self) -> Indices:
        # A larger nugget that gains nothing would only crowd out other kernels.
        has_larger = _WITH_LEAST_NUGGET[:, None] != _NUMBERS
        is_idle = has_larger & (self.errors > _NUGGET_GAIN * self.errors[_WITH_LEAST_NUGGET])
        return np.where(is_idle, inf, self.errors).argsort(axis=0, kind="stable").argsort(axis=0)

    def best_of(self, is_eligible: Mask | bool) -> Indices:
        return np.where(is_eligible, self.errors, inf).argmin(axis=0)
