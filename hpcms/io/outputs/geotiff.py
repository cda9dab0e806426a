"""The GeoTIFF writer: a band of doubles for each value and each derivative."""

import errno
import os
import warnings
from pathlib import Path

import numpy as np

from ... import __version__
from ..crs import crs_name
from ..extras import optional
from ..grid import Grid
from .raw import Slot, Slots, fields_of
from .results import Results, fit_for_xml

_MOST_BANDS = 65_535  # the format's limit
_HEADER_BYTES, _BAND_BYTES, _STRIP_BYTES = 2**16, 2**10, 16  # ample for all that is not pixels


def lay_out_geotiff(path: Path, results: Results) -> Slots:
    """Create the file for a grid whose first axis runs east, and whose second runs south."""
    rasterio, grid = optional("rasterio", "writing a GeoTIFF"), _checked_grid(results)
    (width, height), (east, south), names = grid.counts[:2], grid.steps[:2], results.field_names
    slot = Slot("<f8", fields_of, range(len(names)))
    headers = _HEADER_BYTES + _BAND_BYTES * len(names) + _STRIP_BYTES * height
    _reserve(path, 2 * headers + slot.row_bytes * grid.size)
    # A node is the centre of its pixel.
    corner = rasterio.Affine(east, 0, grid.lower[0] - east / 2, 0, south, grid.lower[1] - south / 2)
    crs = results.axes.map_crs
    layout = {"blockysize": 1, "interleave": "pixel", "endianness": "little", "dtype": "float64"}
    # Without PAM, GDAL keeps nothing in a second file, which would not be renamed with this one.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # With a no-data value, GDAL would fill all pixels. Without, it only extends the file.
        rasterio.open(path, "w", "GTiff", width, height, len(names), crs, corner, **layout).close()
        with rasterio.open(path, "r+", driver="GTiff") as raster:
            raster.nodata = np.nan
            raster.update_tags(TIFFTAG_SOFTWARE=f"hpcms {__version__}")
            for band, described in enumerate(results.field_attributes, start=1):
                raster.set_band_description(band, fit_for_xml(names[band - 1]))
                raster.set_band_unit(band, described.get("units", ""))
                raster.update_tags(band, **described)
        with rasterio.open(path, driver="GTiff") as written:
            if crs and not written.crs:
                raise ValueError(f"GeoTIFF cannot state the system {crs_name(crs)}: write .nc")
            tags = (f"BLOCK_OFFSET_0_{row}" for row in range(height))
            offsets = [int(written.get_tag_item(tag, "TIFF", 1) or 0) for tag in tags]
    if not offsets[0] or (np.diff(offsets) != width * slot.row_bytes).any():
        raise OSError(f"GDAL {rasterio.__gdal_version__} has not put the rows in order: write .nc")
    return [(offsets[0], slot)]


def _checked_grid(results: Results) -> Grid:
    grid = results.grid
    if not grid:
        raise ValueError("a GeoTIFF holds a grid along east and north, and the targets are points")
    if results.dim < 2 or min(grid.counts[:2]) < 2 or max(grid.counts[2:], default=1) > 1:
        raise ValueError(
            "a GeoTIFF has two axes of at least two nodes: fix any others, as in --grid 800x600x1 "
            "with --region, or write .nc"
        )
    if not (grid.is_even and grid.steps[:2].all()):
        raise ValueError("a GeoTIFF has even steps above zero, and this grid has not: write .nc")
    if len(results.field_names) > _MOST_BANDS:
        raise ValueError(f"a GeoTIFF has at most {_MOST_BANDS:,} bands: write .nc")
    return grid


def _reserve(path: Path, size: int) -> None:
    """Try whether the file will fit. GDAL only prints the errors of the writes that close it."""
    with path.open("wb") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except (AttributeError, OSError) as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
    path.unlink()
