"""The adaptive sparse grid's public class."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._native.product_sums import is_inside
from ...arrays import Floats, Indices, skipping_missing
from ...errors import DataWarning, FitWarning, warn
from ...inputs import checked_folder, first_few, require_between, require_integer, require_same
from ...io.atomic import PathLike
from ...io.model_file import read_shares
from ...parallel import (
    Comm,
    collectively,
    on_root,
    one_blas_thread,
    reduce_sum,
    self_comm,
    share_of,
    world,
)
from ..embedding import Embedding
from ..layout import Layout
from ..model import Arrays, Header, Model, NotFittedError
from ..report import log_for
from . import files
from .campaign import Campaign
from .design import Design, Limits
from .domain import Domain
from .expansion import Expansion
from .findings import failure_message, report_of, warn_of_error, warn_of_failures
from .journal import Journal
from .runs import Runs, State
from .surrogate import Surrogate
from .telling import Teller
from .verdict import fitted_in_strips


class SobolIndices(NamedTuple):
    """Each input's share of the variance: by itself, and together with its interactions."""

    first_order: Floats
    total_order: Floats


class AdaptiveSparseGrid(Model[Surrogate]):
    """The best surrogate of a simulator for a budget of runs, on a dimension-adaptive sparse grid.

    The grid grows where it predicts the largest hierarchical surpluses. Each input takes the basis
    that suits its grid lines: polynomials, rational functions or a radial basis function (RBF). A
    few runs at random points check the error. If interpolation does not converge, as for a noisy
    function, the surrogate is a least-squares fit instead.

    `fit` makes the runs on all ranks. `ask` and `tell` are for runs that are made elsewhere. No
    point is run twice. The constructor is local, but all ranks must pass the same arguments.

    Parameters
    ----------
    inputs : sequence or dict
        For each of the d inputs, its bounds (low, high) or a frozen continuous distribution of
        `scipy.stats`. Bounds stand for a uniform distribution. A dictionary also names the inputs.
    budget : int, optional
        The most runs, including failed ones and checks. It must be at least 2 d + 1.
    tolerance : float, optional
        The estimated error at which to stop, relative to the root mean square of the values.
    verbose : bool, default False
        Whether to print progress on standard error.
    comm : mpi4py.MPI.Comm, optional
        The ranks that make the runs and hold the model. The default is all ranks.

    Raises
    ------
    ValueError
        If bounds are empty or reversed, a distribution is invalid, or the budget is too small.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> def simulator(x):
    ...     return np.exp(x[:, 0]) * x[:, 1] + 0.1 * x[:, 2]
    >>> model = hpcms.AdaptiveSparseGrid([(0, 1), (1, 3), (-1, 1)], budget=100).fit(simulator)
    >>> print(model.predict([[0.0, 2.0, 1.0]]).round(6), model.report_["runs"])
    [2.1] 100
    >>> print(f"{model.mean():.6f}", model.sobol_indices().total_order.round(3))
    3.436564 [0.515 0.523 0.002]
    """

    _METHOD = files.METHOD
    _design: Design
    _teller: Teller

    def __init__(
        self,
        inputs: Any,
        *,
        budget: int | None = None,
        tolerance: float | None = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(comm)
        self._start(Runs(Domain(inputs)))
        self.budget, self.tolerance, self.verbose = budget, tolerance, verbose
        self._source_name: str | None = None  # tells a job's simulator from others
        self._value_names: list[str] | None = None
        self._last_limits = self._checked_limits()  # under which the model has last grown

    @property
    def report_(self) -> dict[str, Any]:
        """The report on the runs so far: a dictionary of plain data, the same on all ranks."""
        if self._state:
            return self._state.report
        self._require_results()
        with one_blas_thread():
            return report_of(self._runs, self._design.verdict(len(self._runs)))

    @property
    def finished(self) -> bool:
        """Whether `ask` has no more points, since the budget is spent or the tolerance is met."""
        limits = self._checked_limits()
        if (self._runs.states[: limits.most_runs] == State.PLANNED).any():
            return False
        with one_blas_thread():
            return self._design.is_spent(limits, len(self._runs))

    def fit(
        self, f: Callable[[Floats], Any], *, checkpoint: PathLike | None = None
    ) -> "AdaptiveSparseGrid":
        """Run a simulator until the budget is spent or the tolerance is met. Collective.

        A model that has runs, and room for more, goes on from them: so raise its `budget` and fit
        again, also after `hpcms.load`. One that has finished under the same limits starts afresh.

        Parameters
        ----------
        f : callable
            It maps points of shape (n, d) to values of shape (n,) or (n, ...). Each call has one
            point, and is made by whichever rank is free. A call that raises an exception, or gives
            NaN or infinity, is a failed run, which is recorded and worked around.
        checkpoint : path-like, optional
            A folder that keeps each run as soon as it ends. The fit goes on from what it holds,
            also with a larger budget.

        Returns
        -------
        AdaptiveSparseGrid
            This model, fitted.

        Raises
        ------
        ValueError
            If there is neither a budget nor a tolerance, the simulator always fails or gives a
            wrong shape, or the checkpoint has other inputs.

        Warns
        -----
        DataWarning
            If runs have failed, or if all runs came from the checkpoint.
        FitWarning
            If the surrogate does not converge or misses the tolerance, or its error is unknown.
        """
        limits = self._agreed_limits()
        if reduce_sum(self.comm, not callable(f)):
            raise ValueError("fit needs a function: for values at hand, use ask and tell")
        if not (limits.budget or limits.tolerance):
            raise ValueError("fit needs a budget of runs, a tolerance, or both")
        is_repeated = limits.goal == self._last_limits.goal
        if is_repeated and self._is_complete():
            self._start(Runs(self._growing_runs.domain))
            self._value_names = None
        if not self._go_on(f, checked_folder(self.comm, checkpoint)):
            holder = f"checkpoint {checkpoint}" if checkpoint else "model, which meets its limits"
            warn(f"all runs came from the {holder}, and none from f", DataWarning)
        return self

    def ask(self, count: int | None = None) -> Floats:
        """Return this rank's share of the next points to run. Collective.

        No point is handed out twice, and each counts against the budget. The choice rests on all
        that has been told, so many small rounds give a better surrogate than few large ones.

        Parameters
        ----------
        count : int, optional
            The number of points for all ranks together. By default it is a batch as `fit` takes.

        Returns
        -------
        (n, d) ndarray
            The points. All ranks' together are fewer than `count` only if the model is `finished`.
        """
        with collectively(self.comm):
            wanted = 0 if count is None else require_integer("count", count, 0)
        require_same(self.comm, count and wanted)
        self._last_limits = limits = self._agreed_limits()
        runs = self._growing_runs

        def plan(missing: int) -> Indices:
            with one_blas_thread():
                return self._design.next_batch(limits, len(runs), missing)

        while True:
            numbers = np.flatnonzero(runs.states[: limits.most_runs] == State.PLANNED)
            if (missing := (1 if count is None else wanted) - len(numbers)) <= 0:
                break
            if not len(steps := on_root(self.comm, lambda: plan(missing))):
                break
            runs.extend(steps)
        runs.states[numbers := numbers[:count]] = State.ASKED
        if self._state:
            self._state.report["pending"] += len(numbers)
        return self._shared_points(numbers)

    def tell(
        self, points: ArrayLike, values: ArrayLike, *, replace: bool = False
    ) -> "AdaptiveSparseGrid":
        """Record the results at points that `ask` has handed out. Collective.

        They may come in any order, in part, and from any rank. The surrogate then uses all that has
        been told, and works around the rest.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's points, to six digits or more.
        values : (n, ...) array_like
            The results. A row with NaN records a failed run, which a later result may replace.
        replace : bool, default False
            Whether these results correct any that were told before.

        Returns
        -------
        AdaptiveSparseGrid
            This model.

        Raises
        ------
        ValueError
            If a point was not asked for, or has another result already. Nothing is then recorded.
        """
        require_same(self.comm, (self._growing_runs.domain.description, replace))
        if self._teller.tell(self.comm, points, values, replace):
            self._state = None
            self._design = Design(self._runs) if replace else self._design
        return self

    def pending(self) -> Floats:
        """Return the points that `ask` has handed out, and that have not been told. Collective.

        Returns
        -------
        (n, d) ndarray
            This rank's share of them.
        """
        return self._shared_points(np.flatnonzero(self._growing_runs.states == State.ASKED))

    def runs(self) -> tuple[Floats, Floats]:
        """Return this rank's share of the runs that have ended. Collective.

        Returns
        -------
        points : (n, d) ndarray
        values : (n, ...) ndarray
            NaN where a run has failed.
        """
        runs = self._growing_runs
        numbers, values = runs.own_results(self.comm, [State.DONE, State.FAILED])
        return runs.points(numbers), values.reshape(len(numbers), *runs.shape or ())

    def predict(self, x: ArrayLike) -> Floats:
        """Evaluate the surrogate. Collective.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points. One with a NaN or masked coordinate gives NaN.

        Returns
        -------
        (n, ...) ndarray
            The values, in the shape that the simulator's have.

        Warns
        -----
        FitWarning
            If a point lies outside the inputs' bounds, where the bases follow their tangents.
        """
        # An optimiser or a sampler asks for one point at a time, and the checks would cost most.
        if (state := self._state) and self.comm.size == 1 and self._is_plain_query(x):
            return state.expansion.evaluate(x).reshape(len(x), *state.layout.value_shape)
        return super().predict(x)

    def gradient(self, x: ArrayLike) -> Floats:
        """Return the surrogate's derivatives. Collective.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points.

        Returns
        -------
        (n, ..., d) ndarray
            The derivative of each value by each input.
        """
        found = self._at(x, self._fitted.expansion.gradients)
        return found.reshape(len(found), *self._fitted.layout.value_shape, found.shape[-1])

    def mean(self) -> Floats:
        """Return the surrogate's mean over the inputs' distribution. Collective.

        Returns
        -------
        float or ndarray
            The mean, in the shape of one value.
        """
        return self._fitted.moment(self.comm, 0)

    def variance(self) -> Floats:
        """Return the surrogate's variance over the inputs' distribution. Collective.

        Returns
        -------
        float or ndarray
            The variance, in the shape of one value.
        """
        return self._fitted.moment(self.comm, 1) ** 2

    def sobol_indices(self) -> SobolIndices:
        """Return the surrogate's Sobol indices, from its coefficients. Collective.

        Returns
        -------
        first_order, total_order : (..., d) ndarray
            A named tuple, with the shares of each value's variance that each input causes by itself
            and with all its interactions. They are NaN for a value that is constant.
        """
        indices = self._fitted.moment(self.comm, slice(2, None))
        return SobolIndices(*np.split(indices, 2, axis=-1))

    def __repr__(self) -> str:
        given = (f", {name}={value!r}" for name, value in self._settings().items() if value)
        return f"{type(self).__name__}(<{self._runs.domain.dim} inputs>{''.join(given)})"

    def __getstate__(self) -> dict[str, Any]:
        if len(self._runs) and self.comm.size > 1:
            raise TypeError("a model that is spread over several ranks cannot be pickled: save it")
        return {name: value for name, value in vars(self).items() if name != "comm"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=self_comm() if len(state["_runs"]) else world())

    def _start(self, runs: Runs) -> None:
        self._runs, self._design, self._teller = runs, Design(runs), Teller(runs)
        self._state = None

    def _checked_limits(self) -> Limits:
        budget, tolerance, first = self.budget, self.tolerance, 2 * self._runs.domain.dim + 1
        if isinstance(budget, float) and budget.is_integer():
            budget = int(budget)
        if budget is not None and (budget := require_integer("budget", budget, 1)) < first:
            raise ValueError(
                f"a budget of {budget:,} runs is below the first grid, which has {first:,} points: "
                "one in the middle, and two more for each input"
            )
        if tolerance is not None:
            tolerance = require_between("tolerance", tolerance, 0, 1)
        return Limits(budget, tolerance, self.comm.size)

    def _agreed_limits(self) -> Limits:
        with collectively(self.comm):
            limits = self._checked_limits()
        require_same(self.comm, (limits, self._runs.domain.description))
        return limits

    @property
    def _growing_runs(self) -> Runs:
        if self._runs.domain.has_stand_ins:
            raise ValueError(
                "this model's file cannot restore its inputs' distributions, so it can only be "
                "evaluated: go on from the fit's checkpoint"
            )
        return self._runs

    def _shared_points(self, numbers: Indices) -> Floats:
        return self._runs.points(numbers[share_of(self.comm, len(numbers))])

    def _go_on(
        self, f: Callable[[Floats], Any], folder: str | None, source: str | None = None
    ) -> int:
        """Make the runs that are left, and return their number. Collective."""
        comm, runs, start = self.comm, self._growing_runs, perf_counter()
        self._last_limits = limits = self._agreed_limits()
        self._state = None
        journal = Journal(comm, folder, runs, source)
        try:
            journal.restore(runs)
            runs.forget(self._design.failing_streak(len(runs)))
            campaign = Campaign(comm, self._design, limits, f, journal, log_for(comm, self.verbose))
            campaign.run()
        except ValueError:
            if len(set(comm.allgather((runs.shape, runs.outputs)))) > 1:
                self._start(Runs(runs.domain))  # no rank's results are better than another's
            raise
        seconds, made = perf_counter() - start, reduce_sum(comm, len(campaign.own))
        if len(streak := self._design.failing_streak(len(runs))):
            raise ValueError(failure_message(runs, streak))
        if len(retired := np.flatnonzero(comm.allgather(campaign.has_retired))):
            ranks = first_few(retired.tolist())
            warn(
                f"the simulator failed in all runs on rank {ranks}, which made no more", DataWarning
            )
        busy = reduce_sum(comm, campaign.busy_seconds) / (comm.size * seconds)
        cost = {"ranks": comm.size, "new_runs": made, "busy": busy}
        self._build(comm.bcast(cost | {"seconds": seconds}), warns=True)
        return made

    def _require_results(self) -> None:
        if State.DONE not in self._runs.states:
            if reasons := list(self._runs.reasons.values()):
                raise ValueError(f"all {len(reasons):,} runs have failed; the first: {reasons[0]}")
            raise NotFittedError("the model has no runs yet: call fit, or ask and tell")

    @property
    def _fitted(self) -> Surrogate:
        """The surrogate, which is built anew after `tell`. Collective."""
        if self._state:
            return self._state
        return self._build({}, warns=self._is_complete())

    def _is_complete(self) -> bool:
        """Whether no run is left to make, and a fit has not stopped at failures. Collective."""
        runs = self._runs
        is_open = State.ASKED in runs.states or len(self._design.failing_streak(len(runs)))
        return on_root(self.comm, lambda: not is_open and self.finished)

    def _build(self, cost: dict[str, Any], warns: bool) -> Surrogate:
        self._require_results()
        comm, runs = self.comm, self._runs
        with one_blas_thread():
            # Processors round differently, and all ranks must have the same terms.
            verdict = on_root(comm, lambda: self._design.verdict(len(runs)))
            columns = runs.own_columns(comm)
            with collectively(comm):
                terms, coefficients = fitted_in_strips(verdict.recipe, runs, columns)
                expansion = Expansion(terms.indices, terms.tables, coefficients)
                moments = terms.moments(coefficients)
        report = report_of(runs, verdict) | cost
        self._state = state = Surrogate(self._layout, expansion, moments, report)
        if warns:
            warn_of_failures(report)
            labels = state.layout.value_labels
            warn_of_error(verdict, self.tolerance, labels, state.statistics(comm))
        return state

    @property
    def _layout(self) -> Layout:
        domain, shape = self._runs.domain, self._runs.shape or ()
        embedding = Embedding(False, [1.0] * domain.dim)
        return Layout(embedding, shape, domain.names, self._value_names, domain.box.tolist())

    def _is_plain_query(self, x: Any) -> TypeGuard[Floats]:
        is_array = type(x) is np.ndarray and x.dtype == float and x.flags.c_contiguous
        return is_array and x.ndim == 2 and is_inside(x, self._runs.domain.limits)

    def _value_rows(self, x: Any) -> Floats:
        return self._at(x, self._fitted.expansion.evaluate)

    def _at(self, x: Any, evaluate: Callable[[Floats], Floats]) -> Floats:
        points, (low, high) = np.ascontiguousarray(self._queries(x)), self._runs.domain.limits
        is_outside = ((points < low) | (points > high)).any(axis=1)
        if count := reduce_sum(self.comm, np.count_nonzero(is_outside)):
            warn(
                f"{count:,} queries lie outside the inputs' bounds, and are extrapolated",
                FitWarning,
            )
        return skipping_missing(points, lambda known: self._fitted.at(self.comm, known, evaluate))

    def _settings(self) -> Header:
        limits = self._checked_limits()
        return {"budget": limits.budget, "tolerance": limits.tolerance}

    def _stored(self) -> tuple[Header, Arrays]:
        self._agreed_limits()
        surrogate = self._fitted if State.DONE in self._runs.states else None
        function, arrays = files.stored(self.comm, self._runs, surrogate)
        function["source"] = self._source_name
        function["statistics"] = surrogate and surrogate.statistics(self.comm)
        report = surrogate.report if surrogate else report_of(self._runs, None)
        return self._header_with(function, self._layout, report), arrays

    @classmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "AdaptiveSparseGrid":
        arrays, function = read_shares(comm, path), header["function"]
        runs = files.read_runs(comm, function, arrays)
        model = cls([(0, 1)] * runs.domain.dim, **header["settings"], comm=comm)
        model._start(runs)
        model._source_name, model._value_names = function["source"], header["layout"]["value_names"]
        model._state = files.read_surrogate(comm, header, arrays)
        return model
