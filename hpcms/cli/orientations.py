"""The command `hpcms orientations`, which fills, denoises and draws an EBSD map."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from math import inf
from pathlib import Path
from typing import Any

from ..inputs import checked_suffix
from ..methods.orientations import OrientationMap
from ..methods.orientations.orientation_map import notes_on, suffixes_of
from ..parallel import world
from . import parsing
from .files import require_outputs, write_report
from .session import say


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("map", metavar="MAP", help="a .ctf or .ang file")
    kinds = "a file of the map's own format, a .csv table, or a picture; may be repeated"
    add("-o", "--output", action="append", required=True, metavar="OUT", help=kinds)
    add(
        "--fill",
        type=parsing.not_negative,
        default=inf,
        metavar="DISTANCE",
        help="fill only this far from indexed pixels, in the map's unit; by default everywhere",
    )
    add(
        "--denoise",
        action=BooleanOptionalAction,
        default=True,
        help="smooth within grains, and replace wild spikes",
    )
    add(
        "--grain-angle",
        type=parsing.number("an angle between 0 and 30", lambda angle: 0 < angle < 30),
        metavar="DEGREES",
        help="the least misorientation across a grain boundary, below 30; by default from the data",
    )
    add(
        "--symmetry",
        type=parsing.names,
        metavar="G,H",
        help="each phase's point group or Laue class, such as 432 or m-3m; by default the file's",
    )
    add("--angles", choices=["degrees", "radians"], help="their unit, if it is not the format's")
    add("--direction", choices=["x", "y", "z"], default="z", help="of the picture's IPF colours")
    add("--report", metavar="FILE.json", help="write the counts for each phase")


def run(arguments: Namespace) -> None:
    from ..plots import FORMATS, orientations  # slow to import

    comm = world()
    require_outputs(comm, [*arguments.output, arguments.report], [arguments.map])
    scan = OrientationMap(arguments.map, symmetry=arguments.symmetry, angles=arguments.angles)
    if {checked_suffix(path, (*suffixes_of(scan), *FORMATS)) for path in arguments.output} & {
        *FORMATS
    }:
        orientations.require_colours(scan)
    report = scan.report_
    say(f"{arguments.map}: {report['pixels']:,} pixels, {report['unindexed']:,} of them unindexed")
    for note in notes_on(scan):
        say(f"{arguments.map}: {note}")
    scan = scan.cleaned(
        fill=arguments.fill, denoise=arguments.denoise, grain_angle=arguments.grain_angle
    )
    for number, phase in scan.report_["phases"].items():
        say(f"phase {number}, {_summary(phase)}")
    for path in arguments.output:
        if Path(path).suffix.lower() in FORMATS:
            orientations.plot_orientations(path, scan, arguments.direction)
        else:
            scan.save(path)
    write_report(comm, arguments.report, scan.report_)
    say(f"{' and '.join(arguments.output)}: {scan.report_['unindexed']:,} pixels are not indexed")


def _summary(phase: dict[str, Any]) -> str:
    line = f"{phase['name']}, symmetry {phase['symmetry']}: {phase['pixels']:,} pixels"
    if "filled" not in phase:
        return line
    return (
        f"{line} in {phase['regions']:,} regions; filled {phase['filled']:,}, replaced "
        f"{phase['stray']:,} spikes, and moved the others by a median of {phase['change']:.2g}°"
    )
