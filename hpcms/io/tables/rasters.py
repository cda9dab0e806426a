"""Rasters that GDAL reads: GeoTIFF, and the grids of ESRI, Surfer and GRASS."""

import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..crs import is_geographic
from ..extras import optional
from ..geography import LATITUDE, LONGITUDE
from ..grid import require_grid_size
from ..outputs.results import distinct
from .arrays import ArrayTable
from .table import ReadOptions, Table, UnreadableError, Words, damage_named
from .text_file import TextFile
from .variables import Variable

_HEADER_LINES = re.compile(
    rb"DSAA(?:\s+\S+){8}|(?:\s*(?!nan\b)[a-z_]{2,}[: \t]+\S+[ \t]*[\r\n])*", re.IGNORECASE
)
# The entries of a header that GDAL misreads without complaint.
_MISREAD = {
    rb"(?:north|south|east|west):\s*\S*(?:[:NSW]\S*|E)(?!\S)": "write it in signed decimal degrees",
    rb"multiplier:\s*(?!1(?:\.0*)?\s)\S+": "remove it, and scale the numbers",
    rb"(?s)[xy]llcenter(?=.*llcorner)|[xy]llcorner(?=.*llcenter)": "use that for both x and y",
}
_TEXT_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG")
_NUMBER_BYTES = b"0123456789+-.,eE \t\r\n\x1a"


class RasterTable(ArrayTable):
    """A raster, with a row for the centre of each pixel and a column of values for each band."""

    _is_cell_centred = True

    def __init__(self, path: Path, options: ReadOptions, driver: str) -> None:
        self.path, self._driver = path, driver
        with self._opened() as raster:
            require_grid_size(raster.shape[::-1], f"{path}: its grid")
            self.crs = raster.crs.to_wkt(version="WKT2_2019") if raster.crs else None
            is_placed, has_ties = not raster.transform.is_identity, raster.gcps[0] or raster.rpcs
            cells = raster.width * raster.height
        if has_ties and not is_placed:
            raise ValueError(f"{path} is placed by control points: rectify it with gdalwarp")
        self._stars = None
        if driver in _TEXT_DRIVERS:
            self._stars = _checked_text(path, cells, has_stars=driver == "GRASSASCIIGrid")
        super().__init__(path, options)
        if not is_placed:
            self.doubts.append(f"{path} is not georeferenced: its coordinates count pixels")

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> Table:
        bands = list(self._variables)[2:]
        return super().arranged(coords, bands if values is None else values, lonlat)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        rasterio = optional("rasterio", f"reading {self.path}")
        # Text would otherwise be rounded to single precision, or to the integers of its first rows.
        as_doubles = {f"{kind}_DATATYPE": "Float64" for kind in ("AAIGRID", "GRASSASCIIGRID")}
        with damage_named(self.path), warnings.catch_warnings(), rasterio.Env(**as_doubles):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with (
                _short_reads_raised(),
                rasterio.open(self.path.resolve(), driver=self._driver) as raster,
            ):
                yield raster

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        with self._opened() as raster:
            is_degrees = bool(self.crs and is_geographic(self.crs))
            axes = ("lon", "lat") if is_degrees else ("x", "y")
            numbers = [n for n in raster.indexes if raster.colorinterp[n - 1].name != "alpha"]
            titles = [
                raster.descriptions[n - 1] or (f"band_{n}" if len(numbers) > 1 else "z")
                for n in numbers
            ]
            arrays = [_Centres(raster, 0, axes), _Centres(raster, 1, axes)]
            arrays += [_Band(raster, n, axes, self._stars) for n in numbers]  # type: ignore[misc]
            yield dict(zip(distinct([*axes, *titles]), arrays, strict=True))

    def _describe(self, array: Any) -> Variable:
        return array.variable


@dataclass(frozen=True)
class _Centres:
    """One coordinate of the pixels' centres: an axis, or a full array if the raster is rotated."""

    raster: Any
    axis: int
    names: tuple[str, str]

    @property
    def variable(self) -> Variable:
        attributes = (LONGITUDE, LATITUDE)[self.axis] if self.names[0] == "lon" else {}
        if _is_rotated(self.raster):
            return Variable(self.raster.shape, np.dtype(float), ("row", "column"), attributes)
        size = self.raster.shape[1 - self.axis]
        return Variable((size,), np.dtype(float), (self.names[self.axis],), attributes)

    def __getitem__(self, box: Any) -> Array:
        spans = zip(box if isinstance(box, tuple) else (box,), self.variable.shape, strict=True)
        centres = [np.arange(*span.indices(size)) + 0.5 for span, size in spans]
        by_column, by_row, origin = tuple(self.raster.transform)[3 * self.axis :][:3]
        if len(centres) == 2:
            return origin + by_row * centres[0][:, None] + by_column * centres[1]
        return origin + (by_column, by_row)[self.axis] * centres[0]


@dataclass(frozen=True)
class _Band:
    """A band's numbers. `stars` tells for each cell whether the text has a * for it."""

    raster: Any
    number: int
    axes: tuple[str, str]
    stars: Array | None

    @property
    def variable(self) -> Variable:
        raster, place = self.raster, self.number - 1
        tags = raster.tags(self.number)
        attributes = {name: tags[name] for name in ("units", "standard_name") if name in tags}
        attributes |= {"units": raster.units[place]} if raster.units[place] else {}
        attributes["coordinates"] = " ".join(self.axes)
        if (nodata := raster.nodatavals[place]) is not None and self.stars is None:
            attributes["_FillValue"] = nodata
        if (raster.scales[place], raster.offsets[place]) != (1, 0):
            attributes |= {
                "scale_factor": raster.scales[place],
                "add_offset": raster.offsets[place],
            }
        dimensions = ("row", "column") if _is_rotated(raster) else self.axes[::-1]
        return Variable(raster.shape, np.dtype(raster.dtypes[place]), dimensions, attributes)

    def __getitem__(self, box: tuple[slice, slice]) -> Array:
        window = tuple((span.start, span.stop) for span in box)
        numbers = self.raster.read(self.number, window=window)
        if self.stars is not None:
            return np.where(self.stars.reshape(self.raster.shape)[box], np.nan, numbers)
        # GDAL itself takes an alpha band as the mask only for some types of integers.
        for alpha, role in enumerate(self.raster.colorinterp, start=1):
            if role.name == "alpha":
                numbers = np.where(self.raster.read(alpha, window=window), numbers, np.nan)
        if any(flag.name == "per_dataset" for flag in self.raster.mask_flag_enums[self.number - 1]):
            return np.where(self.raster.read_masks(self.number, window=window), numbers, np.nan)
        return numbers


@contextmanager
def _short_reads_raised() -> Iterator[None]:
    """Raise if a tag lies beyond the file's end. GDAL only logs that, and goes on without it."""
    logger, log = logging.getLogger("rasterio"), StringIO()
    logger.addHandler(handler := logging.StreamHandler(log))
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if failure := re.search("IO error.*", log.getvalue()):
        raise ValueError(failure[0])


def _is_rotated(raster: Any) -> bool:
    return bool(raster.transform.b or raster.transform.d)


def _checked_text(path: Path, cells: int, has_stars: bool) -> Array | None:
    """Check a text grid, as GDAL reads a word as 0 and ignores further numbers.

    Return which cells are a *, if that is the file's mark for a missing one.
    """
    count, stars = 0, []
    for block in TextFile(path, None).blocks():
        text = block.text
        if block.offset == 0 and (header := _HEADER_LINES.match(text)):
            _require_plain_header(path, header[0])
            has_stars &= not re.search(rb"(?i)null:\s*[^*\s]", header[0])
            text = text[header.end() :]
        words = text.replace(b"\x1a", b"").split()
        if text.translate(None, _NUMBER_BYTES):
            marks = (b"nan", b"-nan", *[b"*"] * has_stars)
            for word in words:
                if word.translate(None, _NUMBER_BYTES) and word.lower() not in marks:
                    shown = word[:40].decode(errors="replace")
                    raise UnreadableError(f"{path} has {shown!r} among its numbers")
        if has_stars:
            stars.append(np.fromiter(map(b"*".__eq__, words), bool, len(words)))
        count += len(words)
    if count != cells:
        raise UnreadableError(
            f"{path} is truncated or damaged: its header says {cells:,} cells, and it has {count:,}"
        )
    return np.concatenate(stars) if has_stars else None


def _require_plain_header(path: Path, header: bytes) -> None:
    for entry, remedy in _MISREAD.items():
        if found := re.search(entry, header, re.IGNORECASE):
            shown = found[0][:40].decode(errors="replace")
            raise UnreadableError(f"the header of {path} has {shown!r}: {remedy}")
