"""The headers of orientation maps: Oxford's channel text files (.ctf), and EDAX's .ang files."""

import re
from contextlib import suppress
from dataclasses import dataclass
from math import prod

from ...manifolds.point_groups import checked_symbol

_LAUE_CLASSES = (
    "1",
    "121",
    "222",
    "4",
    "422",
    "3",
    "32",
    "6",
    "622",
    "23",
    "432",
)  # of .ctf, from 1
# Space groups whose twofold axes lie between the crystal's a axes, and not along them.
_SPACE_GROUPS_312 = {"149", "151", "153", "157", "159", "162", "163"}
_ANG_COLUMNS = ("phi1", "Phi", "phi2", "x", "y", "IQ", "CI", "Phase", "SEM", "Fit")
_ANG_PHASE = re.compile(r"#\s*(Phase|MaterialName|Symmetry|LatticeConstants)\b:?\s*(.*?)\s*")


@dataclass(frozen=True)
class Phase:
    """A phase of an orientation map.

    Attributes
    ----------
    name : str
        Its name in the file.
    symmetry : str or None
        Its proper point group, in the setting of the file's Euler angles, if that is known.
    """

    name: str
    symmetry: str | None


@dataclass(frozen=True)
class MapHeader:
    """What the lines above a map's pixels say.

    Attributes
    ----------
    suffix : str
        The format, ".ctf" or ".ang".
    lines : int
        The number of lines above the pixels.
    phases : dict
        The phases by their numbers, which start at 1.
    pixels : int
        The number of pixels, if it is stated.
    """

    suffix: str
    lines: int
    names: list[str]
    phases: dict[int, Phase]
    pixels: int = 0


def ctf_header(lines: list[str]) -> MapHeader:
    rows = [re.split(r"\t" if "\t" in line else r"\s+", line.strip()) for line in lines]
    keys = [row[0].lower() for row in rows]
    if "phase" not in keys:
        raise ValueError("it lacks the line that names its columns, from Phase on")
    names = keys.index("phase")
    start = keys.index("phases") + 1 if "phases" in keys[:names] else names
    listed = [row for row in rows[start:names] if row[0]]
    phases = {number: _ctf_phase(row, number) for number, row in enumerate(listed, start=1)}
    counts = [int(row[-1]) for row in rows[:names] if row[0][1:] == "Cells" and row[-1].isdigit()]
    return MapHeader(".ctf", names + 1, rows[names], phases, prod(counts or [0]))


def _ctf_phase(cells: list[str], number: int) -> Phase:
    _, angles, name, laue, space_group = [*cells, *[""] * 5][:5]
    symmetry = dict(enumerate(_LAUE_CLASSES, start=1)).get(int(laue) if laue.isdigit() else 0)
    if symmetry == "121":
        symmetry = _monoclinic(angles.split(";")) or symmetry
    if symmetry == "32" and space_group not in _SPACE_GROUPS_312:
        symmetry = "312"  # x is along a* in these files, so an a axis is along y
    return Phase(name or f"phase {number}", symmetry)


def ang_header(lines: list[str]) -> MapHeader:
    count = next(
        (n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), len(lines)
    )
    blocks: list[dict[str, str]] = []
    for found in filter(None, (_ANG_PHASE.fullmatch(line.strip()) for line in lines[:count])):
        key, value = found.groups()
        if key == "Phase" and not value.isdigit():
            continue
        if not blocks or key == "Phase" or key in blocks[-1]:
            blocks.append({})
        blocks[-1][key] = value
    phases = {}
    for place, block in enumerate(blocks or [{}], start=1):
        number = max(1, int(block.get("Phase", place)))
        if number in phases:
            raise ValueError(
                f"it describes phase {number} twice. Number the phases from 1, in the pixels too"
            )
        phases[number] = Phase(block.get("MaterialName") or f"phase {number}", _ang_symmetry(block))
    return MapHeader(".ang", count, list(_ANG_COLUMNS), dict(sorted(phases.items())))


def _ang_symmetry(block: dict[str, str]) -> str | None:
    code, angles = block.get("Symmetry"), block.get("LatticeConstants", "").split()[3:]
    with suppress(ValueError):
        symmetry = "121" if code == "20" else checked_symbol(code)
        return _monoclinic(angles) or symmetry if symmetry in ("2", "121") else symmetry
    return None


def _monoclinic(angles: list[str]) -> str | None:
    """Return the setting whose twofold axis has the one angle of the lattice that is not right."""
    with suppress(ValueError):
        is_oblique = [abs(float(angle.replace(",", ".")) - 90) > 1e-3 for angle in angles]
        if len(is_oblique) == 3 and sum(is_oblique) == 1:
            return ("211", "121", "2")[is_oblique.index(True)]
    return None
