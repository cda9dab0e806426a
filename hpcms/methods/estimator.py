"""What all estimators share: queries, files and pickles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__
from ..arrays import Array, Floats, Mask
from ..geometry import BoxTree, ClusterTree, Partition
from ..geometry.queries import evaluate_at
from ..geometry.spacing import is_within
from ..inputs import checked_comm, checked_queries, in_model_order, require_same
from ..io.atomic import PathLike
from ..linalg.pattern import Pattern
from ..parallel import (
    Comm,
    collectively,
    reduce_max,
    self_comm,
    world,
)
from .layout import Layout
from .samples import Samples

Header = dict[str, Any]
Arrays = dict[str, Array]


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


class Estimator(ABC):
    """A subclass supplies `fit`, its settings as plain data, and a way to restore its function."""

    _METHOD: ClassVar[str]

    def __init__(self, comm: Comm | None) -> None:
        self.comm = checked_comm(comm)
        self._state: Fitted | None = None

    @property
    def report_(self) -> dict[str, Any]:
        """What the fit did, as plain data that is the same on all ranks."""
        return self._fitted.report

    def predict(self, x: ArrayLike) -> Floats:
        """The values, shape (n, ...), at this rank's n points `x`. Collective."""
        rows = self._value_rows(x)
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives, shape (n, ..., d), at this rank's n points `x`. Collective."""
        fitted, points = self._fitted, self._queries(x)
        layout = fitted.layout
        shape = (fitted.samples.sites.local.dim, layout.columns)
        embedded = self._ask(points, fitted.function.gradients, shape)
        gradients = layout.embedding.pull_back(points, embedded)
        return gradients.transpose(0, 2, 1).reshape(len(points), *layout.value_shape, layout.dim)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which is either whole or left as it was. Collective."""
        from ..io.model_file import write_model

        write_model(self.comm, path, *self._stored())

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._settings())
        return f"{type(self).__name__}({settings})"

    def __getstate__(self) -> tuple[Header, Arrays]:
        if self._state is None:
            return {"settings": self._settings()}, {}
        if self.comm.size > 1:
            raise TypeError("a model that is spread over several ranks cannot be pickled: save it")
        return self._stored()

    def __setstate__(self, state: tuple[Header, Arrays]) -> None:
        header, arrays = state
        self._restore(self_comm() if arrays else world(), header, arrays)

    @abstractmethod
    def _settings(self) -> Header:
        """The constructor's arguments, but for `comm` and `verbose`, as plain data."""

    @abstractmethod
    def _configure(self, comm: Comm, settings: Header) -> None:
        """Undo `_settings`."""

    @abstractmethod
    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Function:
        """Undo `Function.stored`, given any share of the arrays' rows. Collective."""

    @property
    def _fitted(self) -> Fitted:
        if self._state is None:
            raise NotFittedError("the model has not been fitted yet: call fit first")
        return self._state

    def _require_same_settings(self) -> None:
        require_same(self.comm, self._settings())

    def _queries(self, x: Any) -> Floats:
        layout = self._fitted.layout
        points = checked_queries(self.comm, in_model_order(x, layout.coordinate_names), layout.dim)
        with collectively(self.comm):
            layout.embedding.require_valid(points)
        return points

    def _value_rows(self, x: Any) -> Floats:
        """Shape (n, m). Collective."""
        fitted = self._fitted
        return self._ask(self._queries(x), fitted.function.values, (fitted.layout.columns,))

    def _errors(self, x: Any, values: Floats) -> Floats:
        """How far the model is from (n, m) values: for each column, or in one. Collective."""
        return np.abs(self._value_rows(x) - values)

    def _name_columns(self, coordinates: list[str] | None, values: list[str] | None) -> None:
        layout = replace(self._fitted.layout, coordinate_names=coordinates, value_names=values)
        self._state = replace(self._fitted, layout=layout)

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
        header = {
            "method": self._METHOD,
            "hpcms_version": __version__,
            "settings": self._settings(),
            "layout": fitted.layout.described(),
            "function": function,
            "report": fitted.report,
        }
        data = {"data/points": fitted.samples.sites.points, "data/values": fitted.samples.values}
        return header, data | arrays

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


class NotFittedError(ValueError, AttributeError):
    """Also an `AttributeError`, so that `hasattr(model, "report_")` tells whether it is fitted."""
