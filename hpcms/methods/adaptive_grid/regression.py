"""Least squares at random points, for a function whose grid interpolant does not converge.

Interpolation on a sparse grid needs bounded mixed derivatives. Noise, and a kink or a jump across
the axes, make its surpluses grow with the number of inputs that interact. Least squares in
orthonormal polynomials still converges to the best approximation (a polynomial chaos expansion).
Its terms are found greedily, by their correlation with the residual.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...arrays import Floats, Indices, offsets_of
from .bases import NewtonBasis, Polynomials, usable_basis
from .decay import NEGLIGIBLE
from .expansion import Terms
from .index_set import GrowingSet, IndexSet, axis_steps
from .measures import Measure
from .runs import Runs

_RUNS_PER_TERM = 3  # at least: with fewer, the fit begins to follow its own points
_MOST_TERMS = 1024  # the work grows with their square
_MOST_NODES = 64
_GROWTH, _CANDIDATES_PER_TERM = 1.5, 3
_ENTRIES_AT_ONCE = 2**22  # of the design matrix: 32 MiB
_LEAST_SEEN = 0.04  # so the fit's L² norm is at most five times its RMS at the points


@dataclass(frozen=True, eq=False)
class Regression:
    """A least-squares fit of the terms with these `steps` to the runs with these `numbers`."""

    steps: Indices
    numbers: Indices

    @property
    def size(self) -> int:
        return len(self.steps) + 1

    def described(self, runs: Runs) -> dict[str, Any]:
        counts = GrowingSet(runs.domain.dim, self.steps).first(self.size).node_counts
        return {"bases": [str(Polynomials())] * len(counts), "degrees": (counts - 1).tolist()}

    def fitted(self, runs: Runs, values: Floats) -> tuple[Terms, Floats]:
        """Return the terms and their coefficients, given the values of all runs."""
        indices = GrowingSet(runs.domain.dim, self.steps).first(len(self.steps) + 1)
        design = _DesignMatrix(runs, indices, self.numbers)
        return design.terms, design.solve(values[self.numbers])


def regressions(
    runs: Runs, numbers: Indices, values: Floats
) -> Iterator[tuple[Regression, Terms, Floats]]:
    """Yield ever larger fits to the `values` of the runs `numbers`, with their coefficients."""
    dim, most = runs.domain.dim, min(_MOST_TERMS, len(numbers) // _RUNS_PER_TERM)
    steps = axis_steps(dim)
    resolved = _resolved_degrees(runs, numbers) if len(steps) < most else 0
    while len(steps) < most:
        grown = GrowingSet(dim, steps)
        design = _DesignMatrix(runs, indices := grown.first(len(grown)), numbers)
        yield Regression(steps, numbers), design.terms, (coefficients := design.solve(values))
        if indices.size == most:
            return
        norms = np.linalg.norm(coefficients, axis=1) + np.exp(NEGLIGIBLE)
        norms[0] = np.linalg.norm(norms[1:])
        reach = np.minimum(indices.node_counts + 2 + indices.node_counts // 3, resolved)
        rates = np.where(np.arange(_MOST_NODES) < reach[:, None], -1.0, -np.inf)
        sizes = indices.enveloped(np.log(norms))
        grown.compiled.grow(_CANDIDATES_PER_TERM * indices.size, sizes, rates, 0)
        candidates = _DesignMatrix(runs, grown.first(len(grown)), numbers)
        gains = np.linalg.norm(candidates.means(values - design.times(coefficients)), axis=1)
        gains[: indices.size], gains[: 1 + dim] = norms, np.inf
        steps = _largest(candidates.terms.indices, gains, min(most, int(_GROWTH * indices.size)))
        if len(steps) < indices.size:
            return


def _resolved_degrees(runs: Runs, numbers: Indices) -> Indices:
    """Return how many of each input's polynomials are still nearly orthonormal at these runs."""
    counts = []
    for each, u in zip(runs.domain.inputs, runs.domain.random_draws(numbers).T, strict=True):
        _, _, table = _orthonormal(each.measure, _MOST_NODES, u)
        shifted = table @ table.T / len(u) - 2 * _LEAST_SEEN * np.eye(_MOST_NODES)
        failure = lapack.dpotrf(shifted)[1]
        counts.append(max(3, failure - 1) if failure else _MOST_NODES)
    return np.array(counts)


def _orthonormal(measure: Measure, count: int, u: Floats) -> tuple[NewtonBasis, Floats, Floats]:
    """Return a Newton basis, the mixing that makes it orthonormal, and that basis's rows at u."""
    basis = usable_basis(Polynomials(), measure, count)
    mixing = solve_triangular(basis.gram_factor[:count, :count], np.eye(count))
    return basis, mixing, mixing.T @ basis(measure.at(u))[:, :count].T


def _largest(indices: IndexSet, sizes: Floats, count: int) -> Indices:
    """Return the steps of the downward closed subset with the `count` largest members."""
    kept = np.sort(np.argsort(-indices.enveloped(sizes), kind="stable")[:count])
    steps = indices.steps[kept[1:] - 1]
    steps[:, 0] = np.searchsorted(kept, steps[:, 0])
    return steps


class _DesignMatrix:
    """The orthonormal polynomials of an index set at some runs, formed a few runs at a time."""

    def __init__(self, runs: Runs, indices: IndexSet, numbers: Indices) -> None:
        domain, counts = runs.domain, indices.node_counts
        measures = [each.measure for each in domain.inputs]
        found = map(_orthonormal, measures, counts, domain.random_draws(numbers).T)
        bases, mixings, tables = zip(*found, strict=True)
        self.terms, self._table = Terms(domain, indices, bases, mixings), np.vstack(tables)
        rows = offsets_of(counts)[indices.axes] + indices.levels
        self._factors = np.column_stack([indices.roots, rows])[indices.last_edges].tolist()

    def solve(self, values: Floats) -> Floats:
        """Fit the combinations of the terms that the points can see, and leave out the others.

        The Gram matrix would be the identity at infinitely many points. A small eigenvalue belongs
        to a polynomial that is large only where no point lies, as in the tails of a normal input.
        """
        gram = reduce(np.add, (block @ block.T for _, block in self._blocks())) / len(values)
        seen, directions = np.linalg.eigh(gram)
        shares = np.where(seen > _LEAST_SEEN, 1 / np.maximum(seen, _LEAST_SEEN), 0)
        mean = values.mean(axis=0)  # a constant must not be spread over other terms
        coefficients = directions * shares @ (directions.T @ self.means(values - mean))
        coefficients[0] += mean
        return coefficients

    def means(self, values: Floats) -> Floats:
        """Return the mean product of each term with each column of values."""
        sums = reduce(np.add, (block @ values[runs] for runs, block in self._blocks()))
        return sums / len(values)

    def times(self, coefficients: Floats) -> Floats:
        return np.vstack([block.T @ coefficients for _, block in self._blocks()])

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        size = self.terms.indices.size
        for start in range(0, self._table.shape[1], step := 1 + _ENTRIES_AT_ONCE // size):
            table = self._table[:, start : start + step]
            block = np.ones((size, table.shape[1]))
            for member, (root, row) in enumerate(self._factors, start=1):
                np.multiply(block[root], table[row], out=block[member])
            yield slice(start, start + step), block
