"""The picture of an orientation map: inverse pole figure colours, and misorientations."""

from collections.abc import Callable
from math import sqrt
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Mask
from ..inputs import checked_suffix, require_choice
from ..io.atomic import PathLike
from ..io.extras import optional
from ..manifolds import Rotations
from ..methods.orientations import OrientationMap
from ..methods.orientations.orientation_map import (
    LOW_ANGLE,
    comm_of,
    manifolds_of,
    quaternions_of,
    suffixes_of,
)
from ..methods.orientations.pixels import Pixels, misorientations, rounds
from ..parallel import allgather_rows, bounds_of, local_call, on_root, share_of
from .drawing import FORMATS, save

_DOTS = 700_000  # of an image, about as many as a panel shows
_KEY_DOTS = 400  # across the stereographic projection of a colour key
_REACH = 2.5  # of a pixel, in least steps; the other step may be longer
_BLANK = 0.85  # the grey of what is not indexed
# The turn of the crystal's axes that takes a setting to the one for which orix has colours.
_TURNS = {"121": ("x", 90), "211": ("y", 90), "312": ("z", 30)}
_POLES: dict[str, dict[str, tuple[float, float, float]]] = {  # in the axes of a colour key
    "432": {"[001]": (0, 0, 1), "[101]": (1, 0, 1), "[111]": (1, 1, 1)},
    "622": {"[0001]": (0, 0, 1), "[2-1-10]": (1, 0, 0), "[10-10]": (sqrt(3), 1, 0)},
    "422": {"[001]": (0, 0, 1), "[100]": (1, 0, 0), "[110]": (1, 1, 0)},
    "222": {"[001]": (0, 0, 1), "[100]": (1, 0, 0), "[010]": (0, 1, 0)},
    "121": {"[010]": (0, 0, 1)},
    "211": {"[100]": (0, 0, 1)},
}
_ORIX_NAMES = {
    "1": "Ci", "2": "C2h", "121": "C2h", "211": "C2h", "222": "D2h", "4": "C4h", "422": "D4h",
    "3": "S6", "32": "D3d", "312": "D3d", "6": "C6h", "622": "D6h", "23": "Th", "432": "Oh",
}  # fmt: skip


def require_colours(scan: OrientationMap) -> None:
    """Check that a picture of the map can be drawn. Collective."""
    on_root(comm_of(scan), lambda: bool(optional("orix.plot", "a picture of orientations")))


@local_call
def plot_orientations(
    path: PathLike, scan: OrientationMap, direction: Literal["x", "y", "z"] = "z"
) -> None:
    """Draw an orientation map in inverse pole figure (IPF) colours, and its misorientations.

    The first panel colours each pixel by the crystal direction that lies along a direction of the
    sample, with a key for each phase. The second shows the kernel average misorientation, and in
    black the boundaries of phases and those above 5°. Pixels that are not indexed are grey. Of a
    map in three dimensions, the first slice is shown.

    The call is collective over the ranks of the map. The file is written whole or not at all.

    Parameters
    ----------
    path : str or path-like
        The file, whose suffix is ".png", ".pdf", ".svg" or ".jpg".
    scan : OrientationMap
        This rank's part of the map.
    direction : {"x", "y", "z"}, default "z"
        The direction of the sample, in the frame of the Euler angles.

    Raises
    ------
    ValueError
        If the suffix or the direction is unknown, or orix is not installed.
    """
    checked_suffix(path, FORMATS)
    require_choice("direction", direction, ("x", "y", "z"))
    require_colours(scan)
    image, extent = _image_of(scan)
    remark = ", in the first slice" * (scan.points.shape[1] > 2)
    along = np.eye(3)["xyz".index(direction)]

    def draw() -> Figure:
        phases, quaternions, averages = image[..., 0], image[..., 1:5], image[..., 5]
        figure, (first, second), keys = _layout(image.shape[:2], len(scan.report_["phases"]))
        colours = np.full((*phases.shape, 3), _BLANK)
        for axes, (number, phase) in zip(keys, scan.report_["phases"].items(), strict=True):
            if (is_own := phases == number).any():
                directions = Rotation.from_quat(quaternions[is_own]).inv().apply(along)
                colours[is_own] = ipf_colours(directions, phase["symmetry"], suffixes_of(scan)[0])
            _draw_key(axes, phase["name"], phase["symmetry"])
        first.imshow(colours, extent=extent)
        first.set_title(f"Inverse pole figure colours, along {direction}{remark}")

        known = averages[averages > 0]
        scale = ScalarMappable(Normalize(0, np.quantile(known, 0.99) if len(known) else 1))
        scale.set_cmap(colormaps["viridis"].with_extremes(bad=str(_BLANK)))
        colours = scale.to_rgba(averages)
        colours[_boundaries(manifolds_of(scan), image[..., :5]), :3] = 0
        second.imshow(colours, extent=extent)
        second.set_title(f"Misorientation to neighbours, and boundaries above {LOW_ANGLE:g}°")
        second.figure.colorbar(
            scale, ax=second, location="bottom", shrink=0.6, aspect=40, label="KAM (°)"
        )
        for axes in first, second:
            axes.set(xlabel="x (µm)", ylabel="y (µm)")
            axes.locator_params(nbins="auto", min_n_ticks=1)
        return figure

    save(comm_of(scan), path, draw)


def ipf_colours(directions: Floats, symmetry: str, suffix: str) -> Floats:
    """Return the (n, 3) colours of directions in the crystal's axes, as a file format sets them."""
    turn = _TURNS.get(symmetry)
    if suffix == ".ctf" and symmetry in ("3", "6", "622"):
        turn = "z", 30  # these files have x along a*, and orix has it along a
    if turn:
        directions = Rotation.from_euler(*turn, degrees=True).apply(directions)
    return _key_of(symmetry)[1](directions)


def _key_of(symmetry: str) -> tuple[Any, Callable[[Floats], Floats]]:
    """Return orix's Laue group, and its function from directions to colours."""
    from orix.plot import DirectionColorKeyTSL
    from orix.quaternion import symmetry as groups
    from orix.vector import Vector3d

    group = getattr(groups, _ORIX_NAMES[symmetry])
    key = DirectionColorKeyTSL(group)
    return group, lambda directions: key.direction2color(Vector3d(directions)).clip(0, 1)


def _draw_key(axes: Any, name: str, symmetry: str) -> None:
    """Draw the colours of the fundamental sector, in stereographic projection."""
    from orix.vector import Vector3d

    group, colours_of = _key_of(symmetry)
    x, y = np.meshgrid(*[np.linspace(-1, 1, _KEY_DOTS + 1)] * 2)
    directions = np.dstack([2 * x, 2 * y, 1 - x**2 - y**2]) / (1 + x**2 + y**2)[..., None]
    is_inside = (Vector3d(directions) <= group.fundamental_sector) & (directions[..., 2] >= 0)
    colours = np.ones(directions.shape)
    colours[is_inside] = colours_of(directions[is_inside])
    axes.imshow(colours, origin="lower", extent=(-1, 1, -1, 1))
    axes.set(
        xlim=(x[is_inside].min(), x[is_inside].max()), ylim=(y[is_inside].min(), y[is_inside].max())
    )
    axes.set_axis_off()
    for label, direction in _POLES.get(symmetry, {"[001]": (0, 0, 1)}).items():
        place = np.divide(direction[:2], np.linalg.norm(direction) + direction[2])
        shift, side = (3, "left") if place.any() else (-3, "right")
        style = {"textcoords": "offset points", "annotation_clip": False, "fontsize": "small"}
        axes.annotate(label, place, (shift, -8), ha=side, **style)
    axes.set_title(f"{name[:30]}, {group.name}", fontsize="medium")


def _layout(shape: tuple[int, ...], phases: int) -> tuple[Figure, list[Any], list[Any]]:
    """Return a figure with two panels for images of this shape, and a row of keys below."""
    aspect = np.clip(shape[0] / shape[1], 0.1, 2)
    is_wide = aspect < 0.6
    height = 1 + (2 * (11 * aspect + 1) if is_wide else min(5.2 * aspect, 8) + 1)
    figure = Figure((13, height + 1.8), layout="constrained")
    maps, keys = figure.subfigures(2, 1, height_ratios=[height, 1.8])
    panels = maps.subplots(*((2, 1) if is_wide else (1, 2)))
    return figure, list(panels), list(keys.subplots(1, phases, squeeze=False)[0])


def _image_of(scan: OrientationMap) -> tuple[Floats, tuple[float, ...]]:
    """Return the phase, quaternion and misorientation at each dot, and the extent. Collective.

    A dot shows the nearest pixel, so that a hexagonal grid has hexagons.
    """
    comm, table = comm_of(scan), np.c_[scan.phases, quaternions_of(scan), scan.misorientations()]
    pixels = Pixels.of(comm, scan.points, table)
    step, (lower, upper) = pixels.step, bounds_of(comm, scan.points)
    corner, sides = lower[:2] - step / 2, (upper - lower)[:2] + step
    # Whole dots for each pixel of a square grid keep its image free of moiré.
    per_step = sqrt(_DOTS / sides.prod()) * step
    counts = np.ceil(sides / step * (round(per_step) if per_step >= 1 else per_step)).astype(int)
    share, found = share_of(comm, int(counts.prod())), []
    for dots in rounds(comm, np.arange(share.start, share.stop)):
        queries = np.tile(lower, (len(dots), 1))
        queries[:, :2] = corner + (np.c_[np.divmod(dots, counts[0])[::-1]] + 0.5) * sides / counts
        distances, rows = pixels.around(queries, 1)
        found.append(np.where(distances <= _REACH * step, rows[:, 0], np.nan))
    image = allgather_rows(comm, np.concatenate(found)).reshape(counts[1], counts[0], -1)
    return image, (corner[0], corner[0] + sides[0], corner[1] + sides[1], corner[1])


def _boundaries(manifolds: dict[int, Rotations], image: Floats) -> Mask:
    """Mark the dots that have another phase or grain to their right or below them."""
    is_boundary = np.zeros(image.shape[:2], bool)
    for here, there in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        own, other = image[here].reshape(-1, 5), image[there].reshape(-1, 5)
        is_other = (own[:, 0] != other[:, 0]) & (own[:, 0] > 0) & (other[:, 0] > 0)
        phases = np.where(own[:, 0] == other[:, 0], own[:, 0], 0)
        is_other |= misorientations(manifolds, phases, own[:, 1:], other[:, 1:]) > LOW_ANGLE
        is_boundary[here] |= is_other.reshape(is_boundary[here].shape)
    return is_boundary
