"""`OrientationMap`, the pixels of an EBSD file with their phases and orientations."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from math import inf, radians
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...arrays import Floats, Indices
from ...errors import DataWarning, warn
from ...inputs import checked_comm, checked_suffix, require_between, require_choice, require_same
from ...io.atomic import PathLike
from ...io.coordinates import Axes
from ...io.outputs import Results, opener_for
from ...io.outputs.sink import opened_sink
from ...io.shared_output import shared_output
from ...io.tables import ReadOptions, open_table
from ...io.tables.ebsd import OrientationTable
from ...io.tables.ebsd_headers import Phase
from ...manifolds import Rotations
from ...manifolds.point_groups import checked_symbol
from ...manifolds.rotations import euler_angles
from ...parallel import Comm, collective_call, collectively, first_row, reduce_max, reduce_sum
from ..quasi import QuasiInterpolator
from . import pixels

LOW_ANGLE = 5.0  # degrees: the usual limit of a kernel average misorientation
_DENOISE = 0.9  # any threshold will do, as it has no effect within grains
_LINES_PER_PIECE = 2**16
_BUNGE = Rotations("ZXZ", degrees=True)


class OrientationMap:
    r"""An orientation map from electron backscatter diffraction (EBSD), spread over the ranks.

    Each rank holds consecutive pixels of the file, on a square grid, a hexagonal one or none. The
    constructor and all methods are collective.

    Parameters
    ----------
    path : str or path-like
        A .ctf or .ang file, which may be compressed. Every rank must be able to read it.
    symmetry : str or sequence of str, optional
        The point group of each phase of the header, in the order of their numbers, in place of
        what the file says. See `hpcms.manifolds.Rotations`.
    angles : {"degrees", "radians"}, optional
        The unit of the file's angles. By default a .ctf file has degrees, and .ang radians.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the pixels. The default is ``MPI.COMM_WORLD``.

    Attributes
    ----------
    points : ndarray, shape (n, 2) or (n, 3)
        The coordinates of this rank's pixels, as in the file.
    phases : ndarray of int, shape (n,)
        Each pixel's phase, from 1. It is 0 where a pixel is not indexed.
    angles : ndarray, shape (n, 3)
        Bunge's Euler angles in degrees, whatever the file's unit, and NaN where it is not indexed.
    report_ : dict
        The number of `pixels` and of `unindexed` ones, and for each number of the `phases` that
        occur its `name`, `symmetry` and `pixels`. `cleaned` adds the phase's `filled` and `stray`
        pixels, its `regions`, and the median `change` of its measured orientations in degrees.

    Raises
    ------
    OSError
        If the file cannot be opened.
    ValueError
        If the file is damaged or has no indexed pixel, or a phase's symmetry is not known.

    Examples
    --------
    >>> import hpcms
    >>> head = "# Phase 1\n# MaterialName Nickel\n# Symmetry 43\n# GRID: SqrGrid\n"
    >>> rows = [f"0.5 0.4 0.3 {n % 9} {n // 9} 90 {-1 if n == 40 else 1} 0\n" for n in range(81)]
    >>> _ = open("nickel.ang", "w").write(head + "".join(rows))
    >>> scan = hpcms.OrientationMap("nickel.ang")
    >>> scan.report_["unindexed"], scan.cleaned().angles[40].round(1)
    (1, array([28.6, 22.9, 17.2]))
    """

    @collective_call
    def __init__(
        self,
        path: PathLike,
        *,
        symmetry: str | Sequence[str] | None = None,
        angles: Literal["degrees", "radians"] | None = None,
        comm: Comm | None = None,
    ) -> None:
        comm = checked_comm(comm)
        require_same(comm, (str(path), symmetry, angles))
        require_choice("angles", angles, ("degrees", "radians", None))
        table = open_table(comm, path, ReadOptions(angles=angles))
        if not isinstance(table, OrientationTable):
            raise ValueError(f"{table.path} is not one orientation map in the format .ctf or .ang")
        described = _with_symmetries(table, symmetry)
        points, phases, found, lines = table.read_pixels(comm)
        for doubt in table.doubts:
            warn(doubt, DataWarning)
        report = _counted(comm, phases, {n: vars(phase) for n, phase in described.items()})
        for phase in report["phases"].values():
            if not phase["symmetry"]:
                raise ValueError(
                    f"{path} states no known symmetry for {phase['name']}: give --symmetry, with a "
                    "point group for each phase"
                )
        found = found if table.is_in_degrees else np.degrees(found)
        self.points, self.phases, self.angles, self.report_ = points, phases, found, report
        self._comm, self._table, self._lines = comm, table, lines
        self._as_read = phases.copy(), found.copy()

    @collective_call
    def cleaned(
        self, *, fill: float = inf, denoise: bool = True, grain_angle: float | None = None
    ) -> "OrientationMap":
        """Return the map with its gaps filled and its noise removed, grain by grain. Collective.

        A pixel that is not indexed joins the phase and the grain of most pixels near it. Each phase
        is fitted by a `QuasiInterpolator` of its own, and no indexed pixel changes its phase.

        Parameters
        ----------
        fill : float, default inf
            The distance from the nearest indexed pixel up to which a pixel is filled.
        denoise : bool, default True
            Whether to smooth within the grains, and to replace wild spikes. Otherwise the indexed
            pixels stay as they are.
        grain_angle : float, optional
            The least misorientation across a grain boundary, in degrees and below 30. By default it
            is six times that which is usual between neighbours nearby, and at most 10°.

        Returns
        -------
        OrientationMap
            A map with the same pixels.

        Raises
        ------
        ValueError
            If an argument is out of range.
        """
        comm = self._comm
        require_same(comm, (fill, denoise, grain_angle))
        if fill != inf:
            require_between("fill", fill, 0, inf, closed=True)
        jumps: Any = "auto"
        if grain_angle is not None:
            jumps = radians(require_between("grain_angle", grain_angle, 0, 30))
        measured, angles = quaternions_of(self), self.angles.copy()
        phases, described = pixels.filled_phases(comm, self.points, self.phases, fill), {}
        for number, manifold in manifolds_of(self).items():
            rows = np.flatnonzero(phases == number)
            is_known = self.phases[rows] == number
            is_new = ~is_known | denoise
            described[number] = {**self.report_["phases"][number]}
            if not reduce_max(comm, is_new.any()):
                continue
            model = QuasiInterpolator(
                degree=1,
                manifold=manifold,
                denoise=_DENOISE if denoise else None,
                jumps=jumps,
                comm=comm,
            )
            model._checks_itself = False  # a phase of scattered pixels is no fault of the user's
            points, fitted = self.points[rows], measured[rows]
            model.fit(points[is_known], fitted[is_known])
            fitted[is_new] = model.predict(points[is_new])
            fitted = pixels.like_the_measured(comm, manifold, points, measured[rows], fitted)
            angles[rows[is_new]] = np.degrees(euler_angles(fitted[is_new], "ZXZ", True))
            changes = manifold.distance(fitted[is_known], measured[rows[is_known]])
            described[number] |= {
                "filled": reduce_sum(comm, np.count_nonzero(~is_known)),
                "stray": model.report_.get("stray_sites", 0),
                "regions": model.report_.get("regions", 1),
                "change": pixels.median_of(comm, np.degrees(changes).round(6)),
            }
        result = copy(self)
        result.phases, result.angles, result.report_ = (
            phases,
            angles,
            _counted(comm, phases, described),
        )
        return result

    @collective_call
    def misorientations(self, limit: float = LOW_ANGLE) -> Floats:
        """Return the kernel average misorientation (KAM) of this rank's pixels. Collective.

        Parameters
        ----------
        limit : float, default 5
            The misorientation in degrees from which a neighbour is left out, as of another grain.

        Returns
        -------
        ndarray, shape (n,)
            The mean misorientation in degrees to the adjacent pixels of the same phase: four on a
            square grid, and six on a hexagonal one. It is NaN where there is none.

        Raises
        ------
        ValueError
            If the limit is not positive.
        """
        require_same(self._comm, limit)
        limit = require_between("limit", limit, 0, inf)
        table = np.c_[self.phases, quaternions_of(self)]
        return pixels.kernel_averages(self._comm, manifolds_of(self), self.points, table, limit)

    @collective_call
    def save(self, path: PathLike) -> None:
        """Write the map in the format that it was read from, or as a table. Collective.

        A .ctf or .ang file keeps its header and all other columns. A filled pixel gets its phase,
        and 0 as its error code or its confidence index. A .csv table has the coordinates, the
        phase, the angles in degrees, and the result of `misorientations`.

        Parameters
        ----------
        path : str or path-like
            The file. It is replaced atomically, so a failed write leaves the old one as it was.

        Raises
        ------
        ValueError
            If the suffix is neither .csv nor that of the map's own format.
        OSError
            If writing fails.
        """
        comm, table = self._comm, self._table
        require_same(comm, str(path))
        if checked_suffix(path, suffixes_of(self)) == ".csv":
            names = ["phase", "phi1", "Phi", "phi2", "KAM"]
            axes = Axes(["x", "y", "z"][: self.points.shape[1]], [{}] * self.points.shape[1])
            results = Results(self.report_["pixels"], None, axes, names, (len(names),))
            rows = np.c_[self.points, self.phases, self.angles, self.misorientations()]
            with opened_sink(comm, Path(path), opener_for(".csv"), results) as sink:
                sink.append(rows)
            return
        with collectively(comm):
            texts = list(self._texts())
        sizes = np.cumsum([0, *map(len, texts)])
        offsets = len(table.head) + first_row(comm, int(sizes[-1])) + sizes
        with shared_output(comm, path, lambda draft: draft.write_bytes(table.head)) as output:
            output.write(zip(offsets.tolist(), texts, strict=False))

    def __repr__(self) -> str:
        names = ", ".join(phase["name"] for phase in self.report_["phases"].values())
        return f"<OrientationMap of {self.report_['pixels']:,} pixels: {names}>"

    def _texts(self) -> Iterator[bytes]:
        """Yield this rank's lines in pieces. Those of unchanged pixels are as they were read."""
        (phases, angles), table, lines = self._as_read, self._table, self._lines.copy()
        if ((self.phases == 0) & (phases > 0)).any():
            raise ValueError("a pixel that was indexed in the file cannot be written as unindexed")
        is_moved = self.phases != phases
        rows = np.flatnonzero((self.phases > 0) & (is_moved | (self.angles != angles).any(axis=1)))
        own = self.angles[rows] if table.is_in_degrees else np.radians(self.angles[rows])
        lines[rows] = table.rewritten(lines[rows], own, (self.phases * is_moved)[rows])
        for start in range(0, len(lines), _LINES_PER_PIECE):
            yield b"".join(lines[start : start + _LINES_PER_PIECE])


def comm_of(scan: OrientationMap) -> Comm:
    return scan._comm


def notes_on(scan: OrientationMap) -> list[str]:
    """Return the reader's remarks on the file."""
    return scan._table.notes


def suffixes_of(scan: OrientationMap) -> tuple[str, str]:
    """Return the suffixes of the files that `save` can write, the map's own first."""
    return scan._table.header.suffix, ".csv"


def manifolds_of(scan: OrientationMap) -> dict[int, Rotations]:
    """Return the manifold of each phase that occurs, with quaternions as its values."""
    phases = scan.report_["phases"]
    return {n: Rotations("xyzw", symmetry=phase["symmetry"]) for n, phase in phases.items()}


def quaternions_of(scan: OrientationMap) -> Floats:
    """Return the pixels' orientations as they are written, with NaN where there is none. Local."""
    quaternions, is_indexed = np.full((len(scan.phases), 4), np.nan), scan.phases > 0
    quaternions[is_indexed] = _BUNGE._encode(scan.angles[is_indexed])[0]
    return quaternions


def _with_symmetries(table: OrientationTable, given: Any) -> dict[int, Phase]:
    phases = table.header.phases
    if given is None:
        return phases
    symbols = list(map(checked_symbol, given if isinstance(given, list | tuple) else [given]))
    if len(symbols) != len(phases):
        names = ", ".join(phase.name for phase in phases.values())
        raise ValueError(f"--symmetry needs a point group for each phase of {table.path}: {names}")
    pairs = zip(phases.items(), symbols, strict=True)
    return {number: replace(phase, symmetry=symbol) for (number, phase), symbol in pairs}


def _counted(comm: Comm, phases: Indices, described: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """Return a map's report, given the entries of its phases. Collective."""
    counts = reduce_sum(comm, np.bincount(phases, minlength=max(described) + 1)).tolist()
    present = {n: {**entries, "pixels": counts[n]} for n, entries in described.items() if counts[n]}
    return {"pixels": sum(counts), "unindexed": counts[0], "phases": present}
