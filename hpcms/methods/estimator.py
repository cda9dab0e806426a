"""What the estimators for scattered data share: queries, files and pickles."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..geometry import BoxTree, ClusterTree, Partition
from ..geometry.queries import evaluate_at
from ..geometry.spacing import is_within
from ..inputs import checked_folder, checked_samples, require_same
from ..io.atomic import PathLike
from ..io.checkpoint import Checkpoint
from ..linalg.pattern import Pattern
from ..parallel import (
    Comm,
    collectively,
    reduce_max,
    self_comm,
    world,
)
from .identity import digest_of_rows
from .layout import Layout
from .model import Arrays, Header, Model
from .samples import Samples


class Function(Protocol):
    """A fitted function, which a rank evaluates in its own cells without communication."""

    def values(self, targets: BoxTree) -> Floats:
        """Shape (len(targets), m)."""

    def gradients(self, targets: BoxTree) -> Floats:
        """Shape (len(targets), d, m)."""

    def coarsest(self, count: int) -> "Function":
        """The function as it was after its first `count` levels."""

    def pattern(self, comm: Comm, index: int, report: Header) -> Pattern:
        """That of one level's matrix, given the level's report. Collective."""

    def stored(self) -> tuple[Header, Arrays]:
        """Plain data, and this rank's rows of each array."""


@dataclass(frozen=True, eq=False)
class Fitted:
    layout: Layout
    samples: Samples
    function: Function
    report: dict[str, Any]


class Estimator(Model[Fitted]):
    """A subclass supplies `fit`, its settings as plain data, and a way to restore its function."""

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives, shape (n, ..., d), at this rank's n points `x`. Collective."""
        fitted, points = self._fitted, self._queries(x)
        layout = fitted.layout
        shape = (fitted.samples.sites.local.dim, layout.columns)
        embedded = self._ask(points, fitted.function.gradients, shape)
        gradients = layout.embedding.pull_back(points, embedded)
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
        self._restore(self_comm() if arrays else world(), header, arrays)

    @abstractmethod
    def _configure(self, comm: Comm, settings: Header) -> None:
        """Undo `_settings`."""

    @abstractmethod
    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Function:
        """Undo `Function.stored`, given any share of the arrays' rows. Collective."""

    def _require_same_settings(self) -> None:
        require_same(self.comm, self._settings())

    def _checkpoint(
        self, folder: Any, tables: Iterable[tuple[Any, Any, float | None]]
    ) -> Checkpoint:
        """Given the caller's points, values and any length scale, for each table. Collective."""

        def identity() -> Header:
            data = [
                (digest_of_rows(self.comm, *checked_samples(self.comm, points, values)[:2]), scale)
                for points, values, scale in tables
            ]
            return {"method": self._METHOD, "data": data, **self._identity()}

        return Checkpoint(self.comm, checked_folder(self.comm, folder), identity)

    def _identity(self) -> Header:
        """All but the data that shapes a fit."""
        return self._settings()

    def _value_rows(self, x: Any) -> Floats:
        """Shape (n, m). Collective."""
        fitted = self._fitted
        return self._ask(self._queries(x), fitted.function.values, (fitted.layout.columns,))

    def _errors(self, x: Any, values: Floats) -> Floats:
        """How far the model is from (n, m) values: for each column, or in one. Collective."""
        return np.abs(self._value_rows(x) - values)

    def _coarsest(self, count: int) -> "Estimator":
        """The model as it was after its first `count` levels."""
        stage = object.__new__(type(self))
        function = self._fitted.function.coarsest(count)
        vars(stage).update(vars(self), _state=replace(self._fitted, function=function))
        return stage

    def _pattern(self, index: int) -> Pattern:
        """That of one level's matrix. Collective."""
        return self._fitted.function.pattern(self.comm, index, self.report_["levels"][index])

    def _is_near_data(self, points: Floats, distance: float) -> Mask:
        """Which points have a site within the distance, in the model's own measure. Collective."""
        embedding = self._fitted.layout.embedding
        return is_within(self._fitted.samples.sites, embedding(points), embedding.chord(distance))

    def _ask(
        self, points: Floats, evaluate: Callable[[BoxTree], Floats], shape: tuple[int, ...]
    ) -> Floats:
        """Collective."""
        fitted = self._fitted
        with collectively(self.comm):
            embedded = fitted.layout.embedding(points)
        return evaluate_at(fitted.samples.sites.partition, embedded, evaluate, shape)

    def _stored(self) -> tuple[Header, Arrays]:
        fitted = self._fitted
        function, arrays = fitted.function.stored()
        data = {"data/points": fitted.samples.sites.points, "data/values": fitted.samples.values}
        return self._header(function), data | arrays

    @classmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "Estimator":
        from ..io.model_file import read_shares

        model = cls.__new__(cls)
        model._restore(comm, header, read_shares(comm, path))
        model.report_  # noqa: B018 - a file without arrays is not a fitted model
        return model

    def _restore(self, comm: Comm, header: Header, arrays: Arrays) -> None:
        self._configure(comm, header["settings"])
        if arrays:
            layout = Layout.from_description(header["layout"])
            dim = layout.dim + layout.embedding.lonlat
            require_shapes(comm, arrays, {"data/points": dim, "data/values": layout.columns})
            sites, values = ClusterTree.build(comm, arrays["data/points"], arrays["data/values"])
            self._state = Fitted(
                layout,
                Samples(sites, values),
                self._restore_function(sites.partition, header["function"], arrays),
                header["report"],
            )


def require_shapes(comm: Comm, arrays: Arrays, widths: dict[str, int]) -> None:
    """Stored arrays have these widths and equal lengths, as compiled loops trust. Collective."""
    rows = len(arrays[next(iter(widths))])
    if reduce_max(comm, any(arrays[name].shape != (rows, widths[name]) for name in widths)):
        raise TypeError(f"{' and '.join(widths)} have the wrong shapes")
