"""Orientation maps from electron backscatter diffraction (EBSD), as tables of pixels."""

import re
from codecs import BOM_UTF8
from collections.abc import Sequence
from dataclasses import replace
from math import pi
from pathlib import Path

import numpy as np

from ...arrays import Array, Floats, Indices
from ...inputs import folded_name
from ...parallel import Comm, bounds_of, collectively, reduce_max, reduce_sum
from .ebsd_headers import MapHeader, ang_header, ctf_header
from .lookup import find_all
from .table import Column, Content, EmptyFileError, ReadOptions
from .text import TextTable
from .text_file import TextFile
from .text_parser import TextBlockParser

_LONGEST_HEADER = 2**20  # bytes; a phase of an .ang file may list hundreds of reflectors
_NO_SOLUTION = 4 * pi  # all three angles of an .ang pixel that is not indexed
_ROUNDING = 0.01


class OrientationTable(TextTable):
    """The pixels of a .ctf or .ang file. Those that are not indexed have NaN as their angles.

    `read` also hides the angles of all phases but one, so that no fit mixes them.

    Attributes
    ----------
    head : bytes
        The text above the pixels.
    phase : int or None
        The phase whose angles `read` has given.
    """

    holds_orientations = True

    def __init__(self, path: Path, options: ReadOptions, suffix: str) -> None:
        file = TextFile(path, options.encoding)
        lines = file.content(_LONGEST_HEADER).splitlines(keepends=True)
        try:
            parse = ctf_header if suffix == ".ctf" else ang_header
            self.header: MapHeader = parse([file.decode(line) for line in lines])
        except ValueError as error:
            raise ValueError(f"{path} cannot be read as a {suffix} file: {error}") from None
        if not any(line.strip() for line in lines[self.header.lines :]):
            raise EmptyFileError(f"{path} has no pixels")
        super().__init__(path, replace(options, skip=self.header.lines, header=False))
        self.options, self.has_header = options, True
        self.head = b"".join(lines[: self.header.lines]).removeprefix(BOM_UTF8)
        self.is_in_degrees = (options.angles or {".ctf": "degrees"}.get(suffix)) == "degrees"
        self.phase: int | None = None
        self._name_columns()

    def _name_columns(self) -> None:
        names = [*self.header.names, *[None] * len(self.columns)]
        self.columns = [replace(c, name=name) for c, name in zip(self.columns, names, strict=False)]
        if self.header.suffix == ".ctf":
            axes, angles = ["X", "Y", "Z"][: 2 + ("Z" in names)], ["Euler1", "Euler2", "Euler3"]
            marks = ["Phase", "Error"][: 1 + ("Error" in names)]
        else:
            axes, angles, marks = ["x", "y"], ["phi1", "Phi", "phi2"], ["Phase", "CI"]
        source = f"the {self.header.suffix} format"
        self.coordinates, self.values, self._marks = (
            find_all(self, words, source) for words in (axes, angles, marks)
        )
        angle_unit = "degree" if self.is_in_degrees else "radian"
        for places, unit in (self.coordinates, "um"), (self.values, angle_unit):
            for place in places:
                described = {"units": unit}
                self.columns[place] = Column(names[place], Content.NUMBERS, attributes=described)

    def read(self, comm: Comm, columns: Sequence[int]) -> Floats:
        if not {*columns} & {*self.values}:
            return super().read(comm, columns)
        others = [column for column in columns if column not in self._decisive]
        rows = super().read(comm, places := [*self._decisive, *others])
        phases = self._phases_of(comm, rows)
        self.phase = self._only_phase(comm, phases)
        rows[phases != self.phase, :3] = np.nan
        return rows[:, [places.index(column) for column in columns]]

    def read_pixels(self, comm: Comm) -> tuple[Floats, Indices, Floats, Array]:
        """Return this rank's points, phases, angles and lines of text. Collective.

        A pixel that is not indexed has the phase 0.
        """
        columns, self._dealt = [*self._decisive, *self.coordinates], self._file.dealt(comm)
        parser, lines = TextBlockParser(self._dialect, columns, self._file.decode), list[bytes]()

        def parse(text: bytes) -> tuple[Floats, bytes]:
            (rows, rest), own = parser.parse(text), text.splitlines(keepends=True)
            lines.extend(
                own if len(own) == len(rows) else (own[n] for n in parser.lines_of_rows(text))
            )
            return rows, rest

        with collectively(comm):
            rows = np.vstack([np.empty((0, len(columns))), *self._own(comm, parser, parse)])
            if not np.isfinite(points := rows[:, len(self._decisive) :].copy()).all():
                raise ValueError(f"{self.path} has a pixel without coordinates")
        if reduce_sum(comm, len(points)) > 1 and not np.ptp(bounds_of(comm, points), axis=0).any():
            raise ValueError(f"all pixels of {self.path} have the same coordinates")
        phases = self._phases_of(comm, rows)
        angles = np.where(phases[:, None] > 0, rows[:, :3], np.nan)
        return points, phases, angles, np.array(lines, object)

    def rewritten(self, lines: Array, angles: Floats, filled: Indices) -> list[bytes]:
        """Return the lines with other angles. Where `filled` is a phase, they become indexed."""
        spelling = b"%.4f" if self.is_in_degrees else b"%.6f"
        mark, changed = self._dialect.notation.decimal.encode(), []
        for line, own, phase in zip(lines, angles.tolist(), filled.tolist(), strict=True):
            parts = re.split(rb"(\s+)", line)
            skipped = 2 * (not parts[0])
            for place, angle in zip(self.values, own, strict=True):
                parts[skipped + 2 * place] = (spelling % angle).replace(b".", mark)
            # Both the error code of a .ctf file and the confidence of an .ang file become 0.
            for place, text in zip(self._marks, self._filling(phase), strict=False):
                parts[skipped + 2 * place] = text
            changed.append(b"".join(parts))
        return changed

    def _filling(self, phase: int) -> list[bytes]:
        return [b"%d" % (0 if self._counts_from_zero else phase), b"0"] if phase else []

    @property
    def _decisive(self) -> list[int]:
        """The columns that tell whether a pixel is indexed: its angles, and then its marks."""
        return [*self.values, *self._marks]

    def _phases_of(self, comm: Comm, rows: Floats) -> Indices:
        """Return each pixel's phase, or 0, given rows that start with the decisive columns."""
        angles, codes, known = rows[:, :3], rows[:, 3], list(self.header.phases)
        is_indexed = np.isfinite(rows[:, :4]).all(axis=1) & (codes >= 0)
        self._counts_from_zero = False
        if self.header.suffix == ".ang":
            is_indexed &= ~(np.abs(angles - _NO_SOLUTION) < _ROUNDING).all(axis=1)
            is_indexed &= ~(rows[:, 4] < 0) & (angles.any(axis=1) | (rows[:, 4] > 0))
            # The only phase of a map is written as 0, unless 0 marks what is not indexed.
            has_codes = reduce_max(comm, (codes[is_indexed] > 0).any())
            self._counts_from_zero = len(known) == 1 and not has_codes
        codes = np.where(is_indexed, known[0] if self._counts_from_zero else codes, 0)
        with collectively(comm):
            if len(unknown := np.setdiff1d(codes, [0, *known])):
                raise ValueError(
                    f"{self.path} has pixels of phase {unknown[0]:g}, which its header does not "
                    f"describe. {self._hint}"
                )
        if (total := reduce_sum(comm, len(codes))) < self.header.pixels:
            self.notes.append(f"it ends after {total:,} of its {self.header.pixels:,} pixels")
        if not reduce_max(comm, codes.any()):
            raise ValueError(f"{self.path} has no indexed pixel among its {total:,}")
        self._require_unit(comm, np.abs(angles[codes > 0]))
        return codes.astype(np.intp)

    def _require_unit(self, comm: Comm, angles: Floats) -> None:
        largest = bounds_of(comm, angles)[1]
        if not self.is_in_degrees and largest.max() > _NO_SOLUTION + _ROUNDING:
            raise ValueError(
                f"the Euler angles of {self.path} reach {largest.max():.4g}, which is too much for "
                "radians. If they are degrees, give --angles degrees"
            )
        if self.options.angles:
            return
        if self.is_in_degrees and (largest < np.array([2, 1, 2]) * pi + _ROUNDING).all():
            self.doubts.append(
                f"the Euler angles of {self.path} reach only {largest.max():.3g}, and are read as "
                "degrees. If they are radians, give --angles radians"
            )

    def _only_phase(self, comm: Comm, phases: Indices) -> int:
        described = self.header.phases
        counts = reduce_sum(comm, np.bincount(phases, minlength=max(described) + 1))
        present = [number for number in described if counts[number]]
        listing = ", ".join(f"{n} {described[n].name} ({counts[n]:,} pixels)" for n in present)
        if (word := self.options.phase) is None:
            if len(present) > 1:
                raise ValueError(
                    f"{self.path} has several phases, which must not be mixed: {listing}. Choose "
                    "one with --phase, or treat them all with hpcms orientations"
                )
            return present[0]
        wanted = folded_name(word)
        found = [n for n in present if wanted in (str(n), folded_name(described[n].name))]
        if len(found) != 1:
            raise ValueError(
                f"--phase {word} must name one of the phases in {self.path}: {listing}"
            )
        if others := counts[1:].sum() - counts[found[0]]:
            self.notes.append(f"{others:,} pixels of other phases count as missing")
        return found[0]

    @property
    def _hint(self) -> str:
        listing = ", ".join(f"{n} {phase.name}" for n, phase in self.header.phases.items())
        return f"Its phases are: {listing or 'none'}."
