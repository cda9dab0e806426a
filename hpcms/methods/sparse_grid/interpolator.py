"""The sparse-grid estimator."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from hashlib import sha256
from math import prod
from operator import attrgetter
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import (
    LARGEST_DIMENSION,
    checked_queries,
    require_choice,
    require_same,
    require_whole,
)
from ...io.atomic import PathLike
from ...parallel import (
    Comm,
    collectively,
    one_blas_thread,
    reduce_max,
    reduce_sum,
    require_memory,
    self_comm,
    share_of,
    world,
)
from ..embedding import Embedding
from ..layout import Layout
from ..model import Arrays, Header, Model
from . import files
from .combination import solve_all
from .direction import Probe
from .evaluation import Scattered, on_tensor_grid
from .factor import Factor
from .grid import SparseGrid, Tensors
from .index_set import IndexSet, as_fraction, weights_for
from .integrals import MOST_DIMENSIONS
from .plan import Plan
from .queries import at_own_points, probes_at
from .sampling import checked_values, redistributed, sampler_among, sampler_of
from .store import Store, require_disk, room_for
from .surplus import Surpluses

METHODS = ("combination", "surplus")

Source = Callable[[Floats], ArrayLike] | ArrayLike | None


@dataclass(frozen=True, eq=False)
class FittedGrid:
    layout: Layout
    tensors: Tensors
    report: dict[str, Any]


class SparseGridInterpolator(Model[FittedGrid]):
    """Interpolation with a product of kernels, on a sparse grid over a product of point sets.

    The grid is the union of X_j1 × … × X_jm over all j with j · w ≤ J, where X_ji is level j_i of
    factor i. A point has the coordinates of all factors in turn. All ranks pass the same arguments.

    Args:
        level: J; it may be a fraction.
        method: "combination" solves a Kronecker system on each of the largest tensor grids.
            "surplus" gives the same function, with one evaluation and one number for each point.
        weights: w, scaled so that the largest is 1: a number or a text such as "2/3" for each
            factor, or a rule that evens out their "accuracy", their degrees of freedom ("dof") or
            their "cost-benefit". By default they are equal.
        scratch: a folder in which each rank keeps its numbers, in place of memory.
        comm: the ranks that hold the model; by default all.
    """

    _METHOD = files.METHOD

    def __init__(
        self,
        factors: Sequence[Factor],
        level: float | Fraction | str,
        *,
        method: Literal["combination", "surplus"] = "combination",
        weights: str | Sequence[float | Fraction | str] | None = None,
        scratch: PathLike | None = None,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(comm)
        require_choice("method", method, METHODS)
        listed = tuple(factors) if isinstance(factors, Iterable) else ()
        if not (listed and all(isinstance(factor, Factor) for factor in listed)):
            raise ValueError(f"factors must be a list of Factor objects, not {factors!r}")
        if len(listed) > LARGEST_DIMENSION:
            raise ValueError(f"there may be {LARGEST_DIMENSION} factors, not {len(listed)}")
        self._factors, self._level, self._method = listed, as_fraction("level", level), method
        self._weights = tuple(weights_for(listed, weights))
        self.scratch = scratch

    # These cannot be set, since the grid is made once.
    factors = property(attrgetter("_factors"))
    level = property(attrgetter("_level"))
    method = property(attrgetter("_method"))
    weights = property(attrgetter("_weights"))

    def plan(self) -> dict[str, Any]:
        """What a fit on these ranks will take, in counts and bytes, without making the grid."""
        plan = self._plan
        return {
            "factor_points": plan.factor_sizes,
            "points": plan.points,
            "subproblems": plan.subproblems,
            "entries": plan.entries,
            "memory_per_rank": plan.memory(self.comm.size),
            "memory_without_entries": plan.overhead,
            "disk": plan.disk,
        }

    def points(self) -> Floats:
        """This rank's run of the grid's distinct points, shape (n, d). Collective."""
        dim = sum(factor._dim for factor in self.factors)
        self._prepare(lambda plan: 8 * dim * plan.points // self.comm.size)
        (points,) = self._pieces(self._plan.points)
        return points

    def fit(self, f: Source, *, part: tuple[int, int] | None = None) -> "SparseGridInterpolator":
        """Fit a function from (n, d) points to n values; or else those at `points`. Collective.

        Each rank passes any run of the values, and the runs follow each other in rank order.

        Args:
            part: (k, n) solves only the k-th of n shares of the combination technique. The model
                can then only be saved, for `hpcms sparse-grid merge`.
        """
        start, comm = perf_counter(), self.comm
        with collectively(comm):
            part = self._checked_part(part)
        require_same(comm, (part, callable(f)))
        shares = part[1] if part else 1
        self._prepare(lambda plan: self._bytes_held(plan, callable(f), shares), shares)
        with one_blas_thread():
            if self.method == "surplus":
                tensors = self._surpluses(f)
            else:
                with collectively(comm):
                    store = Store(self._grid.subgrids, self.scratch)
                self._combine(f, store.add, part or (1, 1))
                with collectively(comm):
                    tensors = store.finished()
        self._finish(tensors, start, part)
        return self

    def stream(self, f: Source, x: ArrayLike) -> Floats:
        """What `fit(f).predict(x)` gives by the combination technique, keeping nothing. Collective.

        Each subproblem is solved, evaluated at all ranks' points, and discarded.
        """
        if self.method != "combination":
            raise ValueError("only the method 'combination' can stream")
        require_same(self.comm, callable(f))
        points = checked_queries(self.comm, x, sum(factor._dim for factor in self.factors))
        count = reduce_sum(self.comm, len(points))
        self._prepare(lambda plan: 8 * (plan.points * (not callable(f)) + count * plan.table_rows))

        def streamed(everywhere: Floats) -> Floats:
            sums = Scattered(self._grid.subgrids, probes_at(self._grid, everywhere), True)
            self._combine(f, sums.add, (1, 1))
            return sums.sums

        return at_own_points(self.comm, points, streamed, max(count, 1))

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives, shape (n, d), at this rank's n points `x`. Collective."""
        points = self._queries(x)
        return np.column_stack([self._at(points, axis) for axis in range(points.shape[1])])

    def predict_grid(self, axes: Sequence[ArrayLike]) -> Floats:
        """The values at all combinations of one point from each factor's set. Collective.

        All ranks pass the same sets, of shapes (n_i, d_i), and get the (n_1, …, n_m) values.
        """
        tensors = self._whole
        with collectively(self.comm):
            if not isinstance(axes, Sized) or len(axes) != len(self.factors):
                raise ValueError(
                    f"axes must have a point set for each of {len(self.factors)} factors"
                )
        pairs = zip(axes, self.factors, strict=True)
        sets = [checked_queries(self.comm, points, factor._dim) for points, factor in pairs]
        require_same(self.comm, [sha256(points.tobytes()).digest() for points in sets])
        shape = tuple(map(len, sets))
        require_memory(self.comm, 32 * prod(shape), f"a grid of shape {shape}", "use fewer points")
        if not prod(shape):
            return np.empty(shape)
        with one_blas_thread(), collectively(self.comm):
            sums = on_tensor_grid(tensors, list(map(Probe, sets)))
        return reduce_sum(self.comm, sums).reshape(shape)

    def integrate(self) -> float:
        """The interpolant's integral over the product of the factors' boxes. Collective."""
        tensors = self._whole
        for number, factor in enumerate(self.factors, start=1):
            if factor._box is None or factor._dim > MOST_DIMENSIONS:
                raise ValueError(
                    f"factor {number} needs bounds, and at most {MOST_DIMENSIONS} coordinates, "
                    "to be integrated over"
                )
        sums = Scattered(tensors.tiling, [Probe(None)] * len(self.factors))
        with one_blas_thread(), collectively(self.comm):
            sums.add(tensors)
        return reduce_sum(self.comm, sums.sums[0])

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}(<{len(self.factors)} factors>{settings})"

    def __getstate__(self) -> dict[str, Any]:
        self._require_picklable()
        return {name: value for name, value in vars(self).items() if name != "comm"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=self_comm() if state["_state"] else world())

    @cached_property
    def _index_set(self) -> IndexSet:
        return IndexSet.of(self.weights, self.level)

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(self.factors, self._index_set, self.method)

    @cached_property
    def _grid(self) -> SparseGrid:
        return SparseGrid.over(self.factors, self._index_set)

    @property
    def _whole(self) -> Tensors:
        if part := self.report_.get("part"):
            raise ValueError("this is part {} of {}: save and merge all parts".format(*part))
        return self._fitted.tensors

    def _checked_part(self, part: Any) -> tuple[int, int] | None:
        if part is None:
            return None
        if self.method != "combination":
            raise ValueError("only the method 'combination' can be fitted in parts")
        if not (isinstance(part, Sequence) and len(part) == 2):
            raise ValueError(f"part must be a pair (k, n), not {part!r}")
        number = require_whole("a part's number", part[0], 1)
        return number, require_whole("the number of parts", part[1], number)

    def _bytes_held(self, plan: Plan, has_function: bool, shares: int) -> int:
        entries = 0 if self.scratch else plan.entries // shares // self.comm.size
        values = plan.points // (self.comm.size if self.method == "surplus" else 1)
        return 8 * (entries + 3 * values * (not has_function))

    def _prepare(self, held: Callable[[Plan], int], shares: int = 0) -> None:
        """Refuse what cannot fit, given the bytes that a rank would hold. Collective."""
        comm = self.comm
        require_same(comm, (self._settings(), self.scratch is None))
        with collectively(comm):
            plan = self._plan
        advice = (
            "use a lower level, more nodes, a scratch folder"
            + ", streaming or the method 'surplus'" * (self.method == "combination")
        )
        require_memory(comm, plan.overhead + held(plan), str(plan), advice)
        with collectively(comm):
            if self.scratch and shares:
                require_disk(self.scratch, plan.disk // shares // comm.size, str(plan))
            digest = files.digest_of(self._grid)
        require_same(comm, digest)

    def _pieces(self, size: int) -> Iterator[Floats]:
        """This rank's part of each run of that many points."""
        total = self._plan.points
        for start in range(0, total, size):
            share = share_of(self.comm, min(size, total - start))
            yield self._grid.points(start + share.start, start + share.stop)

    def _surpluses(self, f: Source) -> Tensors:
        values = None if callable(f) else checked_values(self.comm, f, self._plan.points)
        surpluses = Surpluses(self.comm, self._grid, partial(room_for, folder=self.scratch))
        if values is not None:
            surpluses.own.values[:] = redistributed(self.comm, values, surpluses.edges)
        elif callable(f):
            with collectively(self.comm):
                sampler_of(f)(surpluses.own)
        surpluses.transform()
        return surpluses.own

    def _combine(self, f: Source, use: Callable[[Tensors], object], part: tuple[int, int]) -> None:
        comm, grid = self.comm, self._grid
        if callable(f):
            sample = sampler_of(f)
        else:
            sample = sampler_among(comm, grid, checked_values(comm, f, self._plan.points))
        solve_all(comm, grid, sample, use, part)
        for direction in grid.directions:
            direction.release()

    def _finish(self, tensors: Tensors, start: float, part: tuple[int, int] | None) -> None:
        plan, directions = self._plan, self._grid.directions
        ridges = [ridge for direction in directions for ridge in direction.ridges.values()]
        report = {
            "method": self._METHOD,
            "points": plan.points,
            "subproblems": plan.subproblems,
            "entries": plan.entries,
            "factor_points": plan.factor_sizes,
            "ridge": reduce_max(self.comm, max(ridges, default=0.0)),
            "ranks": self.comm.size,
            "seconds": reduce_max(self.comm, perf_counter() - start),
        } | ({"part": list(part)} if part else {})
        boxes = [f._levels.bounds if f._box is None else f._box for f in self.factors]
        embedding = Embedding(False, [1.0] * self._grid.dim)
        layout = Layout(
            embedding, (), None, None, [list(map(float, corner)) for corner in np.hstack(boxes)]
        )
        self._state = FittedGrid(layout, tensors, report)

    def _value_rows(self, x: Any) -> Floats:
        return self._at(self._queries(x), None)[:, None]

    def _at(self, points: Floats, derivative: int | None) -> Floats:
        tensors = self._whole

        def partial_sums(everywhere: Floats) -> Floats:
            sums = Scattered(tensors.tiling, probes_at(self._grid, everywhere, derivative))
            with collectively(self.comm):
                sums.add(tensors)
            return sums.sums

        return at_own_points(self.comm, points, partial_sums)

    def _settings(self) -> Header:
        return {
            "level": str(self.level),
            "method": self.method,
            "weights": list(map(str, self.weights)),
        }

    def _stored(self) -> tuple[Header, Arrays]:
        function, arrays = files.stored(self.comm, self.factors, self._fitted.tensors)
        return self._header(function), arrays

    @classmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "SparseGridInterpolator":
        if part := header["report"].get("part"):
            raise ValueError("{} is part {} of {}: merge all parts first".format(path, *part))
        with collectively(comm):
            model = cls(
                files.read_factors(path, header["function"]), **header["settings"], comm=comm
            )
        model._prepare(lambda plan: 0)
        layout, grid = Layout.from_description(header["layout"]), model._grid
        if files.digest_of(grid) != header["function"]["digest"] or layout.dim != grid.dim:
            raise TypeError("its grid is not the one that was stored")
        tiling = grid.blocks if model.method == "surplus" else grid.subgrids
        model._state = FittedGrid(layout, files.read_tensors(comm, path, tiling), header["report"])
        return model
