"""The sparse-grid estimator."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, skipping_missing
from ...inputs import (
    LARGEST_DIMENSION,
    checked_folder,
    checked_queries,
    require_choice,
    require_same,
    require_whole,
)
from ...io.atomic import PathLike
from ...parallel import (
    Comm,
    Phases,
    collectively,
    on_root,
    one_blas_thread,
    reduce_max,
    reduce_sum,
    require_memory,
    self_comm,
    share_of,
    world,
)
from ..embedding import Embedding
from ..identity import digest_of_list
from ..layout import Layout
from ..model import Arrays, Header, Model
from ..report import log_for
from . import files, queries
from .coefficients import warn_of_cancellation
from .estimate import ErrorEstimate, estimate_error
from .factor import Factor
from .fitting import Fitting, Source
from .grid import SparseGrid, Tensors
from .index_set import IndexSet, as_fraction, weights_for
from .plan import Plan
from .sketch import Sketch, Sketcher
from .store import require_disk

METHODS = ("combination", "surplus")

_MOST_ENTRIES = 2**53  # a file has tensors' numbers as floats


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
        method: "combination" works on each of the largest tensor grids by itself, so it can stream
            and be fitted in parts. "surplus" gives the same model with one evaluation of the
            function for each point.
        weights: w, scaled so that the largest is 1: a number or a text such as "2/3" for each
            factor, or a rule that evens out their "accuracy", their degrees of freedom ("dof") or
            their "cost-benefit". By default they are equal.
        scratch: a folder in which each rank keeps its numbers, in place of memory.
        verbose: whether to print progress on standard error.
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
        verbose: bool = False,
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
        self.scratch, self.verbose = scratch, verbose
        self._source_name: str | None = None  # what tells a job's function from another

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
            "evaluations": plan.listed,
            "entries": plan.points,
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

    def fit(
        self, f: Source, *, part: tuple[int, int] | None = None, checkpoint: PathLike | None = None
    ) -> "SparseGridInterpolator":
        """Fit a function from (n, d) points to n values; or else those at `points`. Collective.

        Each rank passes any run of the values, and the runs follow each other in rank order.

        `report_["estimated_error"]` is then the RMS error at unseen points over the values' RMS, as
        the last levels' surpluses predict it. A `FitWarning` tells if the last level did not lower
        the error, or if the fit predicts no better than the mean of the values.

        Args:
            part: (k, n) solves only the k-th of n shares of the combination technique. The model
                can then only be saved, for `hpcms sparse-grid merge`.
            checkpoint: a folder that keeps each finished batch. A fit goes on from what it holds.
        """
        comm, phases = self.comm, Phases(self.comm)
        with collectively(comm):
            part = self._checked_part(part)
        require_same(comm, (part, callable(f)))
        shares = part[1] if part else 1
        held = comm.size, shares, bool(self.scratch), not callable(f)
        self._prepare(lambda plan: plan.held(*held), shares)
        with one_blas_thread():
            fitting = self._fitting(f, checkpoint, phases, lambda: {"part": part})
            if self.method == "surplus":
                tensors = fitting.surpluses(self.scratch)
            else:
                tensors = fitting.combined(self.scratch, part or (1, 1))
            sketch, mean_of_one, ridge = self._evidence(fitting)
        report: Header = {"ridge": ridge, "resumed_entries": fitting.resumed}
        if part:
            estimate = ErrorEstimate()  # only `merge` has all blocks
            report |= {"part": list(part), "sketch": sketch.numbers.tolist()}
            report |= {"mean_of_one": mean_of_one}
        else:
            estimate = estimate_error(sketch, mean_of_one, self.factors, ridge)
        self._finish(tensors, report | {"estimated_error": estimate.error, **phases.summary()})
        estimate.warn(2)
        return self

    def stream(self, f: Source, x: ArrayLike, *, checkpoint: PathLike | None = None) -> Floats:
        """What `fit(f).predict(x)` gives by the combination technique, keeping nothing. Collective.

        Each subproblem is solved, evaluated at all ranks' points, and discarded. It warns of a
        poor fit as `fit` does.
        """
        values, estimate = self._stream(f, x, checkpoint)
        estimate.warn(2)
        return values

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives, shape (n, d), at this rank's n points `x`. Collective."""
        points = self._queries(x)
        return np.column_stack([self._at(points, axis) for axis in range(points.shape[1])])

    def predict_grid(self, axes: Sequence[ArrayLike]) -> Floats:
        """The values at all combinations of one point from each factor's set. Collective.

        All ranks pass the same sets, of shapes (n_i, d_i), and get the (n_1, …, n_m) values.
        """
        return queries.on_grid(self.comm, self.factors, self._whole, axes)

    def integrate(self) -> float:
        """The interpolant's integral over the product of the factors' boxes. Collective."""
        return queries.integral(self.comm, self.factors, self._whole)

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

    def _stream(
        self, f: Source, x: ArrayLike, checkpoint: PathLike | None
    ) -> tuple[Floats, ErrorEstimate]:
        if self.method != "combination":
            raise ValueError("only the method 'combination' can stream")
        comm = self.comm
        require_same(comm, callable(f))
        points = checked_queries(comm, x, sum(factor._dim for factor in self.factors))
        count = reduce_sum(comm, len(points))
        self._prepare(
            lambda plan: plan.of_values(comm.size) * (not callable(f)) + 8 * count * plan.table_rows
        )
        fitting = self._fitting(
            f, checkpoint, Phases(comm), lambda: {"queries": digest_of_list(comm, points)}
        )
        values = skipping_missing(
            points, lambda known: queries.at_own_points(comm, known, fitting.sums, max(count, 1))
        )
        with one_blas_thread():
            sketch, mean_of_one, ridge = self._evidence(fitting)
        return values, estimate_error(sketch, mean_of_one, self.factors, ridge)

    def _checked_part(self, part: Any) -> tuple[int, int] | None:
        if part is None:
            return None
        if self.method != "combination":
            raise ValueError("only the method 'combination' can be fitted in parts")
        if not (isinstance(part, Sequence) and len(part) == 2):
            raise ValueError(f"part must be a pair (k, n), not {part!r}")
        number = require_whole("a part's number", part[0], 1)
        return number, require_whole("the number of parts", part[1], number)

    def _prepare(self, held: Callable[[Plan], int], shares: int = 0) -> None:
        """Refuse what cannot fit, given the bytes that a rank would hold. Collective."""
        comm = self.comm
        require_same(comm, (self._settings(), self.scratch is None))
        with collectively(comm):
            plan = self._plan
        advice = "use a lower level, more nodes, a scratch folder" + ", parts or streaming" * (
            self.method == "combination"
        )
        require_memory(comm, plan.overhead + held(plan), str(plan), advice)
        if plan.listed > _MOST_ENTRIES:
            raise ValueError(f"{plan} has more entries than can be numbered: use a lower level")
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

    def _fitting(
        self, f: Source, checkpoint: PathLike | None, phases: Phases, task: Callable[[], Header]
    ) -> Fitting:
        def identity() -> Header:
            digest = files.digest_of(self._grid)
            return {**self._settings(), "grid": digest, **task(), "source": self._source_name}

        log, folder = log_for(self.comm, self.verbose), checked_folder(self.comm, checkpoint)
        sketcher = Sketcher(self._grid, self.factors)
        return Fitting(self.comm, self._grid, sketcher, f, folder, identity, log, phases)

    def _evidence(self, fitting: Fitting) -> tuple[Sketch, float, float]:
        """Return what `estimate_error` needs, the same on all ranks. Collective."""
        comm, directions = self.comm, self._grid.directions
        sketch = Sketch(reduce_sum(comm, fitting.sketch.numbers))
        mean_of_one = on_root(comm, fitting.sketcher.mean_of_one)
        ridges = [ridge for direction in directions for ridge in direction.ridges.values()]
        return sketch, mean_of_one, reduce_max(comm, max(ridges, default=0.0))

    def _finish(self, tensors: Tensors, of_the_run: Header) -> None:
        plan = self._plan
        report = {
            "method": self._METHOD,
            "points": plan.points,
            "subproblems": plan.subproblems,
            "entries": plan.listed,
            "factor_points": plan.factor_sizes,
            **of_the_run,
        }
        boxes = [f._levels.bounds if f._box is None else f._box for f in self.factors]
        embedding = Embedding(False, [1.0] * self._grid.dim)
        layout = Layout(
            embedding, (), None, None, [list(map(float, corner)) for corner in np.hstack(boxes)]
        )
        self._state = FittedGrid(layout, tensors, report)

    def _value_rows(self, x: Any) -> Floats:
        return self._at(self._queries(x), None)[:, None]

    def _at(self, points: Floats, derivative: int | None) -> Floats:
        at_points = partial(queries.at_points, self.comm, self._grid, self._whole)
        return skipping_missing(points, lambda known: at_points(known, derivative))

    def _settings(self) -> Header:
        return {
            "level": str(self.level),
            "method": self.method,
            "weights": list(map(str, self.weights)),
        }

    def _stored(self) -> tuple[Header, Arrays]:
        tensors = self._fitted.tensors
        function, arrays = files.stored(self.comm, self.factors, tensors)
        header = self._header(function)
        return header if tensors.tiling.is_combined else files.marked_as_surpluses(header), arrays

    @classmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "SparseGridInterpolator":
        if part := header["report"].get("part"):
            raise ValueError("{} is part {} of {}: merge all parts first".format(path, *part))
        with collectively(comm):
            function, settings = header["function"], header["settings"]
            settings = settings | {"method": function.get("fitted_by", settings["method"])}
            model = cls(files.read_factors(path, function), **settings, comm=comm)
        model._prepare(lambda plan: 0)
        layout, grid = Layout.from_description(header["layout"]), model._grid
        if files.digest_of(grid) != header["function"]["digest"] or layout.dim != grid.dim:
            raise TypeError("its grid is not the one that was stored")
        tiling = grid.subgrids if files.holds_coefficients(header) else grid.blocks
        tensors = files.read_tensors(comm, path, tiling)
        model._state = FittedGrid(layout, tensors, header["report"])
        if tiling.is_combined:
            warn_of_cancellation(comm, tensors, str(path))
        return model
