"""The base class of all models, with what each offers: queries, a report, and a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from inspect import getattr_static, isfunction
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__
from ..arrays import Array, Floats
from ..inputs import checked_comm, checked_queries, checked_rows
from ..io.atomic import PathLike
from ..io.checkpoint import Header
from ..parallel import Comm, collective_call, collectively, local_call, reduce_max, reduce_sum
from .layout import Layout
from .scores import r_squared

if TYPE_CHECKING:
    import xarray

Arrays = dict[str, Array]

# The methods that all ranks always call. Any other public method is taken to be local.
_COLLECTIVE = {
    "anomalies", "ask", "fit", "fit_levels", "gradient", "grid", "integrate", "leave_one_out",
    "mean", "pending", "points", "predict", "predict_grid", "runs", "save", "score",
    "sobol_indices", "standard_deviation", "stream", "tell", "variance",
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

    def grid(
        self,
        shape: int | Sequence[int] | None = None,
        *,
        region: Sequence[Any] | None = None,
        spacing: float | str | Sequence[float | str] | None = None,
        mask: float | None = None,
    ) -> "xarray.Dataset":
        """Evaluate the fitted function on a regular grid. Collective.

        The ranks share the work, and each gets the whole grid. Without `shape` and `spacing`, it
        has about as many nodes as the model has sites.

        Parameters
        ----------
        shape : int or sequence of int, optional
            The number of nodes along each coordinate, in the order of the fit's coordinates:
            (800, 600) gives 800 nodes in x and 600 in y, and so arrays of shape (600, 800).
        region : sequence of float, optional
            The least and the greatest value of each coordinate, as in (west, east, south, north).
            The default is the data's bounding box. A time may be an ISO date.
        spacing : float, str or a sequence of them, optional
            The exact step along each coordinate, in place of `shape`. For degrees, "5m" and "30s"
            are minutes and seconds of arc.
        mask : float, optional
            The distance from the nearest site beyond which a node gets NaN.

        Returns
        -------
        xarray.Dataset
            A variable for each column of the values, with the names, units and reference system
            of the data. Its `to_netcdf` writes a file that GDAL and GMT can put on a map.

        Raises
        ------
        ValueError
            If the model is not fitted, an argument is not valid, the grid does not fit in a rank's
            memory, or xarray is not installed.

        Examples
        --------
        >>> import hpcms
        >>> points = hpcms.halton(500)
        >>> model = hpcms.MultiscaleInterpolator().fit(points, points[:, 0] * points[:, 1])
        >>> grid = model.grid(spacing=0.25, region=(0, 1, 0, 0.5))
        >>> grid["value"].dims, round(grid["value"].sel(x=0.5, y=0.5).item(), 3)
        (('y', 'x'), 0.25)
        """
        from .gridded import gridded

        return gridded(self, shape, region, spacing, mask)

    def score(self, points: ArrayLike, values: Any) -> float:
        """Return the coefficient of determination R² on data, best held out. Collective.

        R² = 1 − Σ (y − s(x))² / Σ (y − ȳ)², as in scikit-learn. It is 1 for a perfect prediction,
        and 0 for one that is no better than the mean ȳ. With several columns it is their average.
        On a manifold the differences are distances, and ȳ is the mean of the fitted data.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's points.
        values : (n, ...) array_like
            The true values there. Those that are NaN or masked are left out.

        Returns
        -------
        float
            The score of all ranks' rows together.

        Raises
        ------
        ValueError
            If the model is not fitted, the shapes do not fit it, or no value is known.
        """
        queries = self._queries(points)
        rows = self._checked_values(values, len(queries))
        return self._r_squared(queries, rows, self._errors(queries, rows))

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
        return self._header_with(function, self._fitted.layout, self._fitted.report)

    def _header_with(self, function: Header, layout: Layout, report: Mapping[str, Any]) -> Header:
        return {
            "method": self._METHOD,
            "hpcms_version": __version__,
            "settings": self._settings(),
            "layout": layout.described(),
            "function": function,
            "report": report,
        }

    def _queries(self, x: Any) -> Floats:
        layout = self._fitted.layout
        points = checked_queries(self.comm, layout.ordered_points(self.comm, x), layout.dim)
        with collectively(self.comm):
            layout.embedding.require_valid(points)
        return layout.wrapped(points)

    def _checked_values(self, values: Any, count: int) -> Floats:
        """Return the caller's values at `count` points as checked (n, m) rows. Collective."""
        layout = self._fitted.layout
        values = layout.ordered_values(self.comm, values)
        rows, _ = checked_rows(self.comm, values, count, "values", may_miss=True)
        if rows.shape[1] != layout.columns and reduce_max(self.comm, len(rows)):
            raise ValueError(f"each value must have the shape {layout.value_shape}")
        return rows.reshape(-1, layout.columns)

    def _errors(self, x: Any, values: Floats) -> Floats:
        """Return the errors against (n, m) values; on a manifold, one distance each. Collective."""
        return np.abs(self._value_rows(x) - values)

    def _r_squared(self, points: Floats, values: Floats, errors: Floats) -> float:
        sizes = values if values.shape == errors.shape else np.ones_like(errors)
        return r_squared(self.comm, errors, self._deviations(points, values, errors), sizes)

    def _deviations(self, points: Floats, values: Floats, errors: Floats) -> Floats:
        """Return the values' distances from their mean where the errors are known. Collective."""
        known = np.where(np.isnan(errors), np.nan, values)
        counts = reduce_sum(self.comm, np.count_nonzero(~np.isnan(known), axis=0))
        return known - reduce_sum(self.comm, np.nansum(known, axis=0)) / np.maximum(counts, 1)

    def _require_picklable(self) -> None:
        if self._state is not None and self.comm.size > 1:
            raise TypeError("a model that is spread over several ranks cannot be pickled: save it")


class NotFittedError(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr(model, "report_")` works."""


def stored_levels(levels: Iterable[tuple[Header, Arrays]]) -> tuple[list[Header], Arrays]:
    """Return the levels' headers, and their arrays in one HDF5 group for each."""
    headers = []
    arrays: Arrays = {}
    for number, (header, own) in enumerate(levels, start=1):
        headers.append(header)
        arrays |= {f"levels/{number}/{name}": array for name, array in own.items()}
    return headers, arrays


def taken_from(arrays: Arrays, folder: str) -> Arrays:
    """Remove the arrays of an HDF5 group, so that they are freed after use, and return them."""
    names = [name for name in arrays if name.startswith(folder)]
    return {name.removeprefix(folder): arrays.pop(name) for name in names}
