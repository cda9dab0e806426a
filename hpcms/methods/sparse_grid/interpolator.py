"""The sparse-grid estimator, after Griebel, Harbrecht and Multerer (sections 3.2 and 3.5)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, skipping_missing
from ...errors import FitWarning, warn
from ...inputs import LARGEST_DIMENSION, checked_queries, require_choice, require_same
from ...io.atomic import PathLike
from ...parallel import (
    Comm,
    Phases,
    collectively,
    memory_per_rank,
    on_root,
    one_blas_thread,
    reduce_sum,
    self_comm,
    world,
)
from ..embedding import Embedding
from ..identity import digest_of_list
from ..layout import Layout
from ..model import Arrays, Header, Model
from ..report import log_for
from . import files, queries
from .combination import checked_part
from .estimate import GridErrorEstimate, estimate_error
from .factor import Factor
from .fitting import GridFit, Source
from .grid import SparseGrid, Tensors
from .index_set import IndexSet, as_fraction, weights_for
from .legacy import warn_of_cancellation
from .length_scales import Fault, unsuited_scales
from .record import GridReport
from .resources import GridResources
from .store import require_disk

METHODS = ("combination", "surplus")


@dataclass(frozen=True, eq=False)
class FittedGrid:
    """The result of a fit: this rank's tensors, with the layout and the report of all ranks."""

    layout: Layout
    tensors: Tensors
    record: GridReport

    @property
    def report(self) -> dict[str, Any]:
        return cast(dict[str, Any], self.record)


class SparseGridInterpolator(Model[FittedGrid]):
    """Interpolation with a product kernel, on a sparse (Smolyak) grid over a product of point sets.

    The kernel is the product of one radial basis function (RBF) for each of the m factors. The grid
    is the union of the tensor grids X_j1 × … × X_jm over all multi-indices j with j · w ≤ J, where
    X_ji is level j_i of factor i. With I_j the RBF interpolant on one tensor grid, the combination
    technique gives the interpolant on the whole grid as::

        s = Σ_j c_j I_j f,    c_j = Σ (-1)^|e| over the e in {0, 1}^m with (j + e) · w ≤ J.

    A point lists the coordinates of all factors in turn, d in total. The constructor is local, but
    all ranks must pass the same arguments.

    Parameters
    ----------
    factors : sequence of Factor
        The nested point sets and the kernel of each group of variables. There may be 1 to 64.
    level : float, Fraction or str
        The level J ≥ 0. It may be a fraction, such as "14/3".
    method : {"combination", "surplus"}, default "combination"
        Both give the same model. "combination" can stream and be fitted in parts, by working on
        each tensor grid with c_j ≠ 0 by itself. Where memory allows, it evaluates the function only
        once at each point, on whichever rank is free. "surplus" always evaluates it once, and each
        rank takes a fixed share of the points.
    weights : str or sequence of float, Fraction or str, optional
        The weights w, which are scaled so that the largest is 1. Give a positive number or a text
        such as "2/3" for each factor, or a rule that balances the factors' "accuracy", their
        degrees of freedom ("dof") or their "cost-benefit" ratio. By default they are equal.
    scratch : path-like, optional
        A folder in which each rank keeps its surpluses, in place of memory.
    verbose : bool, default False
        Whether to print progress on standard error.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the model. The default is all ranks.

    Raises
    ------
    ValueError
        If an argument is invalid, or if "accuracy" or "cost-benefit" is asked of a Gaussian kernel,
        which has no finite order of convergence.

    References
    ----------
    Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids": equation (3.9) for the
    combination technique, and section 3.3 for the weight rules.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms import Factor, Matern, SparseGridInterpolator
    >>> line = Factor.dyadic(Matern(2.5, 3.0), boundary=True)
    >>> model = SparseGridInterpolator([line] * 3, 4).fit(lambda x: np.cos(x.sum(axis=1)))
    >>> model.report_["points"]
    1505
    >>> print(model.predict([[0.2, 0.3, 0.4]]).round(3), np.cos(0.9).round(3))
    [0.622] 0.622
    >>> print(f"{model.integrate():.3f}")
    0.062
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
        self._source_name: str | None = None  # tells a job's function or values from others

    # These are read-only, since the grid is built once.
    factors = property(attrgetter("_factors"), doc="The factors, as a tuple.")
    level = property(attrgetter("_level"), doc="The level J, as a `Fraction`.")
    method = property(attrgetter("_method"), doc="The name of the method of fitting.")
    weights = property(attrgetter("_weights"), doc="The weights w, as fractions of the largest.")

    def plan(self) -> dict[str, Any]:
        """Count what a fit on these ranks will need, without building the grid. Local.

        Returns
        -------
        dict
            It has the points of each factor's finest level ("factor_points"), the grid's distinct
            "points", the number of tensors to transform ("subproblems"), the "evaluations" of the
            function, and the surpluses to store ("entries"). "memory_per_rank",
            "memory_without_entries" and "disk" are estimates in bytes, for one output. There is one
            evaluation for each point if this node's memory allows it. "evaluations_by_subgrids"
            counts those of a fit that lacks the memory; all parts together take about as many.

        Raises
        ------
        ValueError
            If a factor has too few levels, or the weights need too large a common denominator.
        """
        return self._plan(self.comm.size)

    def points(self) -> Floats:
        """Return this rank's share of the grid's distinct points. Collective.

        Returns
        -------
        ndarray of shape (n, d)
            The ranks' shares, joined in rank order, list the points in the order in which `fit`
            expects their values.

        Raises
        ------
        ValueError
            If a factor has too few levels, or the points do not fit in memory.

        Warns
        -----
        FitWarning
            If a factor's length scale does not suit its bounds.
        """
        grid = self._prepare(lambda needs: 8 * self._dim * needs.points // self.comm.size)
        self._warn_of_scales()
        return grid.share_of_points(self.comm, 0, grid.size)

    def fit(
        self, f: Source, *, part: tuple[int, int] | None = None, checkpoint: PathLike | None = None
    ) -> "SparseGridInterpolator":
        """Interpolate a function, or its values at the grid's points. Collective.

        Afterwards `report_["estimated_error"]` is the RMS error at unseen points divided by the RMS
        of the values, as extrapolated from the surpluses of the last levels. It is None if the grid
        cannot tell, as below level 1 or if all values are zero. With several outputs,
        `report_["estimated_rmse"]` has the RMS error of each.

        Parameters
        ----------
        f : callable, array_like of shape (n, ...), or None
            A function that maps an array of shape (k, d) to finite values of shape (k, ...). Or
            else the values in the order of `points`: each rank passes any consecutive range of
            them, or None, and the ranges follow each other in rank order. The shape (k, 1) counts
            as (k,).
        part : (int, int), optional
            The pair (k, n) computes only the k-th of n shares of the combination technique, counted
            from 1. Such a model can only be saved, for `hpcms sparse-grid merge`.
        checkpoint : path-like, optional
            A folder that keeps each finished batch. The fit resumes from what it holds.

        Returns
        -------
        SparseGridInterpolator
            This model, fitted.

        Raises
        ------
        ValueError
            If the function fails, the values are invalid, a factor has too few levels, the grid is
            too large for the memory or the disk, or the checkpoint is from another fit.
        ConvergenceError
            If a factor's kernel matrix cannot be factored, even with a tiny ridge (nugget).

        Warns
        -----
        FitWarning
            Before the function is called, if a factor's length scale does not suit its bounds.
            Afterwards, if the last level did not lower the error, or if the fit predicts little or
            no better than the mean of the values.
        """
        comm, phases = self.comm, Phases(self.comm)
        with collectively(comm):
            part = checked_part(part, self.method)
        require_same(comm, (part, callable(f)))
        parts = part[1] if part else 1
        case = comm.size, parts, bool(self.scratch), not callable(f)

        def fit_bytes(needs: GridResources) -> int:
            return needs.fit_bytes(*case)

        def cheapest(needs: GridResources) -> GridResources:
            if part or not callable(f):
                return needs
            return needs.for_fit(comm.size, bool(self.scratch), memory_per_rank(comm))

        self._prepare(fit_bytes, parts)
        faults = self._warn_of_scales()
        with one_blas_thread():
            fitting = self._start_fit(f, checkpoint, phases, lambda: {"part": part})
            resources = self._chosen_resources(fitting, cheapest, fit_bytes, parts)
            if resources.at_once:
                tensors = fitting.by_hierarchisation(self.scratch)
            else:
                tensors = fitting.by_combination(self.scratch, part or (1, 1))
            sketch, mean_of_one, losses, ridge = fitting.error_indicators()
        report: GridReport = {
            "method": self._METHOD,
            "points": resources.points,
            "subproblems": resources.subproblems,
            "entries": resources.entries,
            "evaluations": fitting.evaluations(),
            "factor_points": resources.factor_sizes,
            "ridge": ridge,
            "resumed_entries": fitting.resumed,
        }
        if part:
            estimate = GridErrorEstimate()  # only `merge` sees all blocks
            report["part"], report["sketch"] = list(part), sketch.numbers.tolist()
            report["mean_of_one"], report["gap_losses"] = mean_of_one, losses.tolist()
        else:
            sketches = sketch.split(fitting.columns)
            estimate = estimate_error(sketches, mean_of_one, losses, ridge, self.factors, faults)
        report.update(estimate.reported())
        report.update(cast(GridReport, phases.summary()))
        layout = Layout(
            Embedding(False, [1.0] * self._dim), fitting.value_shape, None, None, self._box
        )
        self._state = FittedGrid(layout, tensors, report)
        estimate.warn()
        return self

    def stream(self, f: Source, x: ArrayLike, *, checkpoint: PathLike | None = None) -> Floats:
        """Return `fit(f).predict(x)` without storing a model. Collective.

        Each subproblem of the combination technique is solved, evaluated at the points of all
        ranks, and discarded. The method must be "combination". A grid of up to 2²² points is held
        for the call if memory allows, so that the function is evaluated only once at each point.

        Parameters
        ----------
        f : callable, array_like or None
            The function or this rank's values, as for `fit`.
        x : array_like of shape (n, d)
            This rank's query points.
        checkpoint : path-like, optional
            A folder that keeps the sums of each finished batch. The call resumes from what it
            holds.

        Returns
        -------
        ndarray of shape (n, ...)
            The interpolant's values, with NaN where a point has a NaN or masked coordinate.

        Raises
        ------
        ValueError, ConvergenceError
            As for `fit`. A `ValueError` is also raised if the method is "surplus".

        Warns
        -----
        FitWarning
            As for `fit`.
        """
        values, estimate = self._stream(f, x, checkpoint)
        estimate.warn()
        return values

    def gradient(self, x: ArrayLike) -> Floats:
        """Return the interpolant's gradient at this rank's query points. Collective.

        Parameters
        ----------
        x : array_like of shape (n, d)
            This rank's query points.

        Returns
        -------
        ndarray of shape (n, ..., d)
            The partial derivatives, with a row of NaN where a point has a NaN or masked coordinate.

        Raises
        ------
        ValueError
            If `x` has the wrong shape, or the model is not fitted or is only a part.
        """
        rows = self._at(self._queries(x), range(self._dim))
        return rows.reshape(len(rows), *self._fitted.layout.value_shape, self._dim)

    def predict_grid(self, axes: Sequence[ArrayLike]) -> Floats:
        """Evaluate the interpolant on a tensor product of point sets. Collective.

        Parameters
        ----------
        axes : sequence of array_like of shape (n_i, d_i)
            One set of finite points for each factor. All ranks pass the same sets.

        Returns
        -------
        ndarray of shape (n_1, …, n_m, ...)
            The values at all combinations of one point from each set. Every rank gets all of them.

        Raises
        ------
        ValueError
            If the sets do not match the factors, the result does not fit in memory, or the model is
            not fitted or is only a part.

        References
        ----------
        Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", algorithm 4.
        """
        tensors, shape = self._complete_tensors, self._fitted.layout.value_shape
        return queries.on_grid(self.comm, self.factors, tensors, axes, shape)

    def integrate(self) -> Any:
        """Integrate the interpolant over the product of the factors' boxes. Collective.

        Returns
        -------
        float or ndarray
            The integral, which is the same on all ranks. Several outputs give an array in the shape
            of one value.

        Raises
        ------
        ValueError
            If a factor has no `bounds` or more than three coordinates, or the model is not fitted
            or is only a part.
        """
        integrals = queries.integral(self.comm, self.factors, self._complete_tensors)
        shape = self._fitted.layout.value_shape
        return integrals.reshape(shape) if shape else float(integrals[0])

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}(<{len(self.factors)} factors>{settings})"

    def __getstate__(self) -> dict[str, Any]:
        self._require_picklable()
        return {name: value for name, value in vars(self).items() if name != "comm"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=self_comm() if state["_state"] else world())
        vars(self).pop("_resources", None)  # an earlier release's counts have other fields

    @property
    def _dim(self) -> int:
        return sum(factor._dim for factor in self.factors)

    @property
    def _box(self) -> list[list[float]]:
        return np.hstack([factor._extent for factor in self.factors]).tolist()

    @cached_property
    def _index_set(self) -> IndexSet:
        return IndexSet.of(self.weights, self.level)

    @cached_property
    def _resources(self) -> GridResources:
        return GridResources.of(self.factors, self._index_set, self.method)

    @cached_property
    def _grid(self) -> SparseGrid:
        return SparseGrid.over(self.factors, self._index_set)

    @property
    def _complete_tensors(self) -> Tensors:
        if part := self._fitted.record.get("part"):
            raise ValueError("this is part {} of {}: save and merge all parts".format(*part))
        return self._fitted.tensors

    def _stream(
        self, f: Source, x: ArrayLike, checkpoint: PathLike | None
    ) -> tuple[Floats, GridErrorEstimate]:
        if self.method != "combination":
            raise ValueError("only the method 'combination' can stream")
        comm = self.comm
        require_same(comm, callable(f))
        points = checked_queries(comm, x, self._dim)
        count = reduce_sum(comm, len(points))

        def stream_bytes(needs: GridResources) -> int:
            return needs.stream_bytes(comm.size, count, not callable(f))

        def cheapest(needs: GridResources) -> GridResources:
            if not (count and callable(f)):
                return needs
            return needs.for_stream(comm.size, count, memory_per_rank(comm))

        self._prepare(stream_bytes)
        faults = self._warn_of_scales()
        with one_blas_thread():
            fitting = self._start_fit(
                f, checkpoint, Phases(comm), lambda: {"queries": digest_of_list(comm, points)}
            )
            if self._chosen_resources(fitting, cheapest, stream_bytes, 0).at_once:
                evaluate = partial(
                    queries.at_points, comm, fitting.by_hierarchisation(None), [None]
                )
            else:
                evaluate = partial(queries.at_own_points, comm, fitting.stream)
            values = skipping_missing(points, evaluate).reshape(len(points), *fitting.value_shape)
            sketch, mean_of_one, losses, ridge = fitting.error_indicators()
        sketches = sketch.split(fitting.columns)
        return values, estimate_error(sketches, mean_of_one, losses, ridge, self.factors, faults)

    def _plan(self, ranks: int) -> dict[str, Any]:
        """Return the plan for so many ranks, if each has the memory of this one. Local."""
        own = self._resources
        resources = own.for_fit(ranks, bool(self.scratch), memory_per_rank(self_comm()))
        return {
            "factor_points": resources.factor_sizes,
            "points": resources.points,
            "subproblems": resources.subproblems,
            "evaluations": resources.evaluations,
            "evaluations_by_subgrids": None if own.at_once else own.evaluations,
            "entries": resources.points,
            "memory_per_rank": resources.memory(ranks),
            "memory_without_entries": resources.overhead,
            "disk": resources.disk,
        }

    def _warn_of_scales(self) -> set[Fault]:
        """Warn of unsuitable length scales, and return their faults. Collective."""
        with one_blas_thread():
            faults, message = on_root(
                self.comm,
                lambda: unsuited_scales(self.factors, self._index_set, lambda: self._grid),
            )
        if message:
            warn(message, FitWarning)
        return faults

    def _chosen_resources(
        self,
        fitting: GridFit,
        cheapest: Callable[[GridResources], GridResources],
        rank_bytes: Callable[[GridResources], int],
        parts: int,
    ) -> GridResources:
        """Choose the way to fit, now that the outputs and the checkpoint are known. Collective."""
        resources = replace(self._resources, columns=fitting.columns)
        if not fitting.has_batches():
            resources = cheapest(resources)
        self._require_room(resources, rank_bytes, parts)
        return resources

    def _require_room(
        self, resources: GridResources, rank_bytes: Callable[[GridResources], int], parts: int
    ) -> None:
        comm = self.comm
        resources.require_feasible(comm, rank_bytes(resources), self.method)
        with collectively(comm):
            if self.scratch and parts:
                require_disk(self.scratch, resources.disk // parts // comm.size, str(resources))

    def _prepare(self, rank_bytes: Callable[[GridResources], int], parts: int = 0) -> SparseGrid:
        """Return the grid, after checking that it fits and that all ranks agree on it. Collective.

        `rank_bytes` gives the memory that a rank needs beyond the overhead. A fit also passes its
        number of `parts`, so that the scratch folder's free space is checked.
        """
        comm = self.comm
        require_same(comm, (self._settings(), self.scratch is None))
        with collectively(comm):
            resources = self._resources
        self._require_room(resources, rank_bytes, parts)
        with collectively(comm):
            digest = self._grid.digest
        require_same(comm, digest)
        return self._grid

    def _start_fit(
        self, f: Source, checkpoint: PathLike | None, phases: Phases, task: Callable[[], Header]
    ) -> GridFit:
        def identity() -> Header:
            return {**self._settings(), "grid": grid.digest, **task(), "source": self._source_name}

        grid, log = self._grid, log_for(self.comm, self.verbose)
        return GridFit(
            self.comm, grid, self.factors, self.method, f, checkpoint, identity, log, phases
        )

    def _value_rows(self, x: Any) -> Floats:
        return self._at(self._queries(x), [None])

    def _at(self, points: Floats, derivatives: Sequence[int | None]) -> Floats:
        at_points = partial(queries.at_points, self.comm, self._complete_tensors, derivatives)
        return skipping_missing(points, at_points)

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
        report: GridReport = header["report"]
        if part := report.get("part"):
            raise ValueError("{} is part {} of {}: merge all parts first".format(path, *part))
        with collectively(comm):
            function, settings = header["function"], header["settings"]
            settings = settings | {"method": function.get("fitted_by", settings["method"])}
            model = cls(files.read_factors(path, function), **settings, comm=comm)
        grid, layout = model._prepare(lambda _: 0), Layout.from_description(header["layout"])
        if grid.digest != function["digest"] or layout.dim != grid.dim:
            raise TypeError("its grid is not the one that was stored")
        tiling = grid.subgrids if files.holds_coefficients(header) else grid.blocks
        tensors = files.read_tensors(comm, path, tiling, layout.columns)
        model._state = FittedGrid(layout, tensors, report)
        if tiling.is_combined:
            warn_of_cancellation(comm, tensors, str(path))
        return model
