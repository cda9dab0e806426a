"""Several files with the same columns, such as the tiles of a survey, as one table."""

import glob
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from itertools import product
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...arrays import Array, Floats, offsets_of
from ...parallel import Comm, collectively, first_row, on_root, self_comm
from ..atomic import PathLike
from ..crs import crs_name, projection
from .formats import open_file
from .lookup import hint, matches
from .table import Column, EmptyFileError, ReadOptions, Table, Words, as_numbers_or_text, stacked

Paths = PathLike | Sequence[PathLike]
Part = TypeVar("Part")


def files_named(paths: Paths) -> list[Path]:
    """Return the files of names and of patterns such as tiles/*.las, each pattern's sorted."""
    files: list[Path] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        name = os.fspath(path)
        is_plain = os.path.lexists(name) or glob.escape(name) == name
        files += map(Path, [name] if is_plain else sorted(glob.glob(name)) or [name])
    if not files:
        raise ValueError("no file is named")
    return files


def open_table(comm: Comm, paths: Paths, options: ReadOptions) -> Table:
    """Return the table of one file, or of several one below the other. Collective."""

    def listed() -> dict[Path, int]:
        files = files_named(paths)
        if len({file.resolve() for file in files}) < len(files):
            raise ValueError(f"a file is named twice among {files[0]} and the others")
        return {file: file.stat().st_size for file in files}

    sizes = on_root(comm, listed)
    *others, last = sizes
    for path in others:
        with suppress(EmptyFileError):
            return Tiles(open_file(comm, path, options), sizes)
    table = open_file(comm, last, options)
    return Tiles(table, sizes) if others else table


class Tiles(Table):
    """Files whose rows follow each other. The first with rows describes them all.

    Each rank reads whole files if there are enough, and otherwise a team of ranks shares each.
    """

    def __init__(self, first: Table, sizes: dict[Path, int]) -> None:
        super().__init__(Path(f"{first.path} and {len(sizes) - 1:,} more"), first.options)
        self._first, self._sizes = first, sizes
        self._arrange: tuple[Words, Words, bool] | None = None
        self._runs: list[tuple[Path, int, int]] = []  # each file, first row and count of this rank
        self.crs, self.is_ordered = first.crs, first.is_ordered

    @property
    def columns(self) -> list[Column]:  # type: ignore[override]
        return self._first.columns

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> Table:
        tiles = copy(self)
        tiles._first = first = self._first.arranged(coords, values, lonlat)
        tiles._arrange = coords, values, lonlat
        for name in ("has_header", "is_ordered", "coordinates", "values", "positions", "crs"):
            setattr(tiles, name, getattr(first, name))
        return tiles

    def estimate_rows(self) -> int:
        share = max(1, self._sizes[self._first.path]) / max(1, sum(self._sizes.values()))
        return round(self._first.estimate_rows() / share)

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        """Return this rank's rows. This communicates, but an error reaches all ranks together."""
        self._runs = []

        def read(team: Comm, tile: Table, own: list[int]) -> Floats:
            rows = tile.read(team, own)
            self._runs.append((tile.path, first_row(team, len(rows)), len(rows)))
            return rows

        return stacked(self._each(comm, columns, read), len(columns))

    def place_of(self, columns: Sequence[int], first: int, row: int) -> str:
        starts = offsets_of([count for *_, count in self._runs])
        run = int(np.searchsorted(starts, row, "right")) - 1
        path, first, _ = self._runs[run]
        tile = open_file(self_comm(), path, self.options)
        tile = tile.arranged(*self._arrange) if self._arrange else tile
        return tile.place_of(self._places_in(tile, columns), first, row - int(starts[run]))

    def read_cells(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        parts = self._each(comm, columns, lambda team, tile, own: tile.read_cells(team, own))
        joined = [[np.empty(0), *(part[n] for part in parts)] for n in range(len(columns))]
        return [as_numbers_or_text(comm, np.concatenate(column)) for column in joined]

    def _each(
        self, comm: Comm, columns: Sequence[int], read: Callable[[Comm, Table, list[int]], Part]
    ) -> list[Part]:
        """Read this rank's part of each of its files, and pass on their remarks. Collective."""
        paths = list(self._sizes)
        own = _files_of_rank(list(self._sizes.values()), comm.rank, comm.size)
        team = comm.Split(own.start if own else len(paths) + comm.rank, comm.rank)
        parts, notes, doubts = [], [], []
        marks: dict[tuple[str, bool], Path] = {}
        try:
            # An error reaches a whole team at once, so none is left waiting.
            with collectively(comm):
                for path in paths[own.start : own.stop]:
                    try:
                        tile = open_file(team, path, self.options)
                    except EmptyFileError:
                        notes += [f"{path} has no rows"] * (team.rank == 0)
                        continue
                    if tile.decimal_mark:
                        marks.setdefault(tile.decimal_mark, path)
                    tile = tile.arranged(*self._arrange) if self._arrange else tile
                    places = self._places_in(tile, columns)
                    on_root(team, lambda: tile.checked_rows(places))  # noqa: B023
                    parts.append(read(team, tile, places))
                    notes += [f"{path}: {note}" for note in tile.notes] * (team.rank == 0)
                    doubts += tile.doubts * (team.rank == 0)
        finally:
            team.Free()
        _require_clear_marks({k: v for own in comm.allgather(marks) for k, v in own.items()})
        for remarks, mine in (self.notes, notes), (self.doubts, doubts):
            remarks += _summed_up(comm, mine)
        return parts

    def _places_in(self, tile: Table, columns: Sequence[int]) -> list[int]:
        """Return a file's own numbers of the columns, or refuse it if it is not like the first."""
        first = self._first
        if first.holds_orientations and {*columns} & {*first.values}:
            raise ValueError(f"{first.path} is an orientation map, and those are read one by one")
        is_other = not self.options.crs and tile.crs != first.crs
        if is_other and (not (tile.crs and first.crs) or projection(tile.crs, first.crs)):
            ours, theirs = (crs_name(each.crs or "no stated system") for each in (first, tile))
            raise ValueError(f"{tile.path} is in {theirs}, and {first.path} in {ours}")
        places = []
        for column in columns:
            wanted = first.columns[column]
            found = [n for n, own in enumerate(tile.columns) if own.name == wanted.name]
            if wanted.name:
                found = found or matches(tile, wanted.name)
            elif len(tile.columns) != len(first.columns):
                raise ValueError(
                    f"{tile.path} has {len(tile.columns)} columns, and {first.path} has "
                    f"{len(first.columns)} without names"
                )
            else:
                found = [column] * (column in found)
            if len(found) != 1:
                raise ValueError(
                    f"{tile.path} lacks {first.label(column)} of {first.path}. {hint(tile)}"
                )
            units = [each.attributes.get("units") for each in (wanted, tile.columns[found[0]])]
            is_angle = None in units and any((each or "").startswith("degrees_") for each in units)
            if units[0] != units[1] and not is_angle:  # 13W has a unit, and -13 has none
                raise ValueError(
                    f"{first.label(column)} is in {units[0] or 'no stated unit'} in {first.path}, "
                    f"and in {units[1] or 'no stated unit'} in {tile.path}"
                )
            places += found
        return places


def _require_clear_marks(files: dict[tuple[str, bool], Path]) -> None:
    """Refuse a file with only numbers such as 1.234, beside one with the other decimal mark."""
    for ((mark, is_certain), path), ((other, _), sibling) in product(files.items(), repeat=2):
        if mark != other and not is_certain:
            raise ValueError(
                f"{mark!r} may mark decimals or thousands in {path}, since {sibling} has the "
                f"decimal mark {other!r}: give --decimal , or --decimal ."
            )


def _files_of_rank(sizes: list[int], rank: int, ranks: int) -> range:
    """Return a rank's consecutive files. Ranks share a file only if it is their only one."""
    shares = offsets_of([size + 1 for size in sizes]) / (sum(sizes) + len(sizes))
    if len(sizes) >= ranks:
        owners = (ranks * (shares[:-1] + shares[1:]) / 2).astype(int)  # by each file's middle
        first, end = np.searchsorted(owners, [rank, rank + 1]).tolist()
        return range(first, end)
    # Each file gets one rank, and its share of those that are left.
    first_ranks = np.arange(len(sizes)) + np.round(shares[:-1] * (ranks - len(sizes)))
    file = int(np.searchsorted(first_ranks, rank, "right")) - 1
    return range(file, file + 1)


def _summed_up(comm: Comm, remarks: list[str]) -> list[str]:
    """Return the first of all ranks' remarks, with the number of the others. Collective."""
    heads = comm.allgather((remarks[:1], len(remarks)))
    others = sum(count for _, count in heads) - 1
    first = [remark for head, _ in heads for remark in head][:1]
    return [
        remark + f" (and {others:,} more remarks on the files)" * (others > 0) for remark in first
    ]
