"""The base class of the estimators for scattered data: the course of a fit, queries and files."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..geometry.queries import evaluate_at
from ..inputs import checked_folder, require_same
from ..io.atomic import PathLike
from ..io.checkpoint import Checkpoint
from ..manifolds import Manifold
from ..parallel import (
    Comm,
    Phases,
    collectively,
    one_blas_thread,
    release_free_memory,
    self_comm,
    world,
)
from . import diagnostics
from .bounds import Bounds, limits_of, require_within
from .column_sets import ColumnSet, SortAndMerge, column_sets_of
from .embedding import Embedding, Rescale
from .fitted import Fitted, Function, Group, Groups, joint_report, restored_groups
from .identity import digest_of_rows
from .layout import Layout
from .model import Arrays, Header, Model
from .observations import Observations
from .parameters import Tunable
from .records import FitReport
from .report import log_for
from .rescaling import embedding_for
from .samples import Samples
from .stored_terms import StoredSites


class Estimator(Tunable, Model[Fitted]):
    """A subclass supplies `fit`, its settings as plain data, and a way to restore its function."""

    lonlat: bool
    rescale: Rescale
    bounds: Bounds
    verbose: bool

    _checks_itself = True  # whether a fit estimates its error, and warns of a poor result
    _has_overshot = False

    def gradient(self, x: ArrayLike) -> Floats:
        """Evaluate the first derivatives of the fitted function. Collective.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points. They may lie anywhere, and a rank may have none.

        Returns
        -------
        (n, ..., d) ndarray
            The derivative of each value by each of the caller's coordinates. With `lonlat`, the
            first two are by degrees of longitude and latitude.

        Raises
        ------
        ValueError
            If the model is not fitted, or the queries have another dimension or are infinite.
        """
        layout, points = self._fitted.layout, self._queries(x)
        dim = layout.dim + layout.embedding.lonlat

        def of_group(group: Group, embedded: Floats) -> Floats:
            partition, shape = group.samples.sites.partition, (dim, len(group.columns))
            return evaluate_at(partition, embedded, group.function.gradients, shape)

        gradients = self._by_group(points, of_group, is_local=True)
        gradients = layout.embedding.pull_back(points, gradients)
        if self.bounds:
            (low, high), free = limits_of(self.bounds), self._unbounded_values(points)
            gradients = np.where(((free < low) | (free > high))[:, None], 0.0, gradients)
        return gradients.transpose(0, 2, 1).reshape(len(points), *layout.value_shape, layout.dim)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._settings())
        return f"{type(self).__name__}({settings})"

    def __getstate__(self) -> tuple[Header, Arrays]:
        if self._state is None:
            return {"settings": self._settings()}, {}
        self._require_picklable()
        return self._stored()

    def __setstate__(self, state: tuple[Header, Arrays]) -> None:
        header, arrays = state
        self._configure(self_comm() if arrays else world(), header["settings"])
        if arrays:
            groups = Groups(restored_groups(self.comm, header, self._restore_function, {**arrays}))
            layout = Layout.from_description(header["layout"])
            self._state = Fitted(layout, groups, header["report"])

    @abstractmethod
    def _configure(self, comm: Comm, settings: Header) -> None:
        """Undo `_settings`."""

    @staticmethod
    @abstractmethod
    def _restore_function(sites: StoredSites, header: Header, arrays: Arrays) -> Function:
        """Undo `Function.stored`, given any share of the arrays' rows. Collective."""

    def _require_same_settings(self) -> None:
        require_same(self.comm, self._settings())

    def _fit_parts(
        self,
        tables: list[Observations],
        folder: Any,
        phases: Phases,
        fit_part: Callable[[ColumnSet], Iterable[Group]],
        distinct: SortAndMerge = Samples.distinct,
        manifold: Manifold | None = None,
        has_own_scales: bool = False,
    ) -> None:
        """Fit each set of columns that have the same gaps, and check the result. Collective.

        The list of `tables` is emptied, to free their memory. `folder` is that of the checkpoint,
        if any. `distinct` sorts rows into a tree and merges repeated sites. `has_own_scales` says
        that the caller has chosen the length scales.
        """
        comm, missing = self.comm, tables[-1].missing
        if self.bounds and manifold:
            raise ValueError("bounds are for real values, and not for those on a manifold")
        require_within(comm, tables[-1].values, self.bounds)
        with one_blas_thread():
            kept = self._checkpoint(folder, tables)
            phases.end("sort")
            embedding = self._embedding(tables[-1], manifold, kept)
            phases.end("choose")
            layout = Layout.of(comm, tables[-1], embedding)
            parts = column_sets_of(
                tables, layout, distinct, kept, phases, log_for(comm, self.verbose)
            )
            found = (group for part in parts for group in fit_part(part))
            groups = Groups(sorted(found, key=lambda group: group.columns[0]))
            fitted = Fitted(layout, groups, report := groups[0].report)
            if fitted.is_split:
                sites = fitted.samples.sites.size if missing else report["points"]
                fitted = Fitted(layout, groups, report := joint_report(groups, sites))
            report["missing_values"] = missing
            if self.rescale == "fit" or (self.rescale is None and embedding.is_rescaled):
                report["rescale"] = embedding.principal_axes()
            self._state, self._has_overshot = fitted, False
            try:
                if self._checks_itself:
                    self._check(manifold, has_own_scales)
                    phases.end("validate")
            finally:  # the caller may have made errors of the warnings
                report.update(cast(FitReport, phases.summary()))

    def _embedding(
        self, table: Observations, manifold: Manifold | None, kept: Checkpoint
    ) -> Embedding:
        """Return the map to the space in which the kernels are isotropic. Collective."""
        return embedding_for(table, self.lonlat, self.rescale, manifold, kept)

    def _check(self, manifold: Manifold | None, has_own_scales: bool) -> None:
        """Put the estimated error in the report, and warn of all that looks wrong. Collective."""
        fitted = self._fitted
        release_free_memory(fitted.groups[0].samples.values.nbytes)
        check = diagnostics.SelfCheck(fitted, manifold)
        fitted.report.update(check.report())
        diagnostics.hint_at_lonlat(fitted.layout)
        if self.rescale == "auto":
            check.warn_of_inflated_axes()
        has_unlike_axes = self.rescale is None and check.warn_of_unlike_axes(has_own_scales)
        check.warn_unless_better_than_mean(has_unlike_axes)
        if manifold is None:
            self._values_at(diagnostics.probes_in_box(self.comm, fitted.layout))

    def _checkpoint(self, folder: Any, tables: list[Observations]) -> Checkpoint:
        """Open the checkpoint, which must belong to these data and settings. Collective."""

        def digest(table: Observations) -> str:
            extras = [np.c_[extra] for extra in table.extras if extra is not None]
            return digest_of_rows(self.comm, table.points, table.values, *extras)

        def identity() -> Header:
            data = [(digest(table), table.length_scale) for table in tables]
            # The bounds apply only after the fit.
            settings = {name: each for name, each in self._identity().items() if name != "bounds"}
            return {"method": self._METHOD, "data": data, **settings}

        return Checkpoint(self.comm, checked_folder(self.comm, folder), identity)

    def _identity(self) -> Header:
        """Return all settings on which the result of a fit depends."""
        return self._settings()

    def _value_rows(self, x: Any) -> Floats:
        return self._values_at(self._queries(x))

    def _values_at(self, points: Floats) -> Floats:
        return self._finished(points, self._unbounded_values(points))

    def _finished(self, points: Floats, rows: Floats) -> Floats:
        """Clip the values at checked points, and warn once of any far outside the data's range."""
        if self.bounds:
            rows.clip(*limits_of(self.bounds), out=rows)
        if not self._has_overshot:
            self._has_overshot = diagnostics.warn_of_overshoot(
                self.comm, self._fitted, points, rows
            )
        return rows

    def _unbounded_values(self, points: Floats) -> Floats:
        def of_group(group: Group, embedded: Floats) -> Floats:
            partition, shape = group.samples.sites.partition, (len(group.columns),)
            return evaluate_at(partition, embedded, group.function.values, shape)

        return self._by_group(points, of_group, is_local=True)

    def _by_group(
        self, points: Floats, answer: Callable[[Group, Floats], Floats], is_local: bool = False
    ) -> Floats:
        """Join the groups' answers at the embedded points along their last axis. Collective.

        An answer that `is_local` needs no more of a group than the terms that reach the points.
        """
        fitted = self._fitted
        with collectively(self.comm):
            embedded = fitted.layout.embedding(points)
        groups = fitted.groups.near(embedded) if is_local else fitted.groups
        joined = answer(groups[0], embedded)
        if fitted.is_split:
            first, joined = joined, np.full((*joined.shape[:-1], fitted.layout.columns), np.nan)
            for group in groups:
                is_first = group is groups[0]
                joined[..., group.columns] = first if is_first else answer(group, embedded)
        return joined

    def _stored(self) -> tuple[Header, Arrays]:
        function, arrays = self._fitted.stored()
        return self._header(function), arrays

    @classmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "Estimator":
        from .stored_groups import read_groups

        model, layout = cls.__new__(cls), Layout.from_description(header["layout"])
        model._configure(comm, header["settings"])
        restore = partial(restored_groups, comm, header, cls._restore_function)
        groups = read_groups(comm, path, restore, layout.dim + layout.embedding.lonlat)
        model._state = Fitted(layout, groups, header["report"])
        return model
