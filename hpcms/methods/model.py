"""The base class of all models, with what each offers: queries, a report, and a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from inspect import getattr_static, isfunction
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast

from numpy.typing import ArrayLike

from .. import __version__
from ..arrays import Array, Floats
from ..inputs import checked_comm, checked_queries
from ..io.atomic import PathLike
from ..io.checkpoint import Header
from ..parallel import Comm, collective_call, collectively, local_call
from .layout import Layout

Arrays = dict[str, Array]

# The methods that all ranks always call. Any other public method is taken to be local.
_COLLECTIVE = {
    "anomalies", "fit", "fit_levels", "gradient", "integrate", "leave_one_out", "points", "predict",
    "predict_grid", "save", "standard_deviation", "stream",
}  # fmt: skip
_PICKLING = {"__getstate__", "__setstate__"}


class State(Protocol):
    """A frozen dataclass with all that a fit has found."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def layout(self) -> Layout: ...

    @property
    def report(self) -> Mapping[str, Any]: ...


Found = TypeVar("Found", bound=State)


class Model(ABC, Generic[Found]):
    _METHOD: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        """Make every public method safe in threads, so that no estimator can forget one."""
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("hpcms."):
            return  # a caller's own method may wait for threads that use hpcms
        for name in dir(cls):
            # A method that is guarded already is not a plain function.
            method = getattr_static(cls, name, None)
            if isfunction(method) and (name in _PICKLING or not name.startswith("_")):
                setattr(cls, name, (collective_call if name in _COLLECTIVE else local_call)(method))

    def __init__(self, comm: Comm | None) -> None:
        self.comm = checked_comm(comm)
        self._state: Found | None = None

    @property
    def report_(self) -> dict[str, Any]:
        """The report of the fit: a dictionary of plain data that is the same on all ranks."""
        return cast(dict[str, Any], self._fitted.report)

    def predict(self, x: ArrayLike) -> Floats:
        """Evaluate the fitted function. Collective.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points. They may lie anywhere, and a rank may have none.

        Returns
        -------
        (n, ...) ndarray
            The values, in the shape that the fitted values had. A query with a NaN or masked
            coordinate gives NaN.

        Raises
        ------
        ValueError
            If the model is not fitted, or the queries have another dimension or are infinite.

        Warns
        -----
        FitWarning
            If a fit of scattered data leaves the range of its values by far, inside their box.
        """
        rows = self._value_rows(x)
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    @abstractmethod
    def gradient(self, x: ArrayLike) -> Floats:
        """Return the derivatives, of shape (n, ..., d), at this rank's n points. Collective."""

    def save(self, path: PathLike) -> None:
        """Write the model to an HDF5 file, which `hpcms.load` reads on any ranks. Collective.

        Parameters
        ----------
        path : str or path-like
            The file. It is replaced atomically, so a failed write leaves the old one as it was.

        Raises
        ------
        ValueError
            If the model is not fitted, or the path is a folder or lies in none.
        OSError
            If writing fails.
        """
        from ..io.model_file import write_model

        write_model(self.comm, path, *self._stored())

    @abstractmethod
    def _value_rows(self, x: Any) -> Floats:
        """Evaluate at the caller's queries, and return (n, m) rows. Collective."""

    @abstractmethod
    def _settings(self) -> Header:
        """Return the constructor's arguments that shape the model, as plain data."""

    @abstractmethod
    def _stored(self) -> tuple[Header, Arrays]:
        """Return the file's header, and this rank's rows of each array."""

    @classmethod
    @abstractmethod
    def _read(cls, comm: Comm, path: PathLike, header: Header) -> "Model[Found]":
        """Undo `save`. Collective."""

    @property
    def _fitted(self) -> Found:
        if self._state is None:
            raise NotFittedError("the model has not been fitted yet: call fit first")
        return self._state

    def _header(self, function: Header) -> Header:
        return {
            "method": self._METHOD,
            "hpcms_version": __version__,
            "settings": self._settings(),
            "layout": self._fitted.layout.described(),
            "function": function,
            "report": self._fitted.report,
        }

    def _queries(self, x: Any) -> Floats:
        layout = self._fitted.layout
        points = checked_queries(self.comm, layout.ordered_points(self.comm, x), layout.dim)
        with collectively(self.comm):
            layout.embedding.require_valid(points)
        return points

    def _require_picklable(self) -> None:
        if self._state is not None and self.comm.size > 1:
            raise TypeError("a model that is spread over several ranks cannot be pickled: save it")


class NotFittedError(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr(model, "report_")` works."""


def stored_levels(
    levels: Iterable[Any], stored: Callable[[Any, str], tuple[Header, Arrays]]
) -> tuple[list[Header], Arrays]:
    """Return the levels' headers, and their arrays in one HDF5 group for each."""
    parts = [stored(level, f"levels/{number}/") for number, level in enumerate(levels, start=1)]
    arrays = {name: array for _, own in parts for name, array in own.items()}
    return [header for header, _ in parts], arrays
