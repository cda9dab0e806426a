"""The options and the output of `--dry-run`, which estimates a command's memory."""

from argparse import ArgumentParser, Namespace

from ..parallel import Comm, gigabytes, memory_per_rank
from . import parsing


def add_dry_run_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("planning").add_argument
    add("--dry-run", action="store_true", help="estimate the memory of each rank, and stop")
    add("--ranks", type=parsing.count, metavar="P", help="plan for P ranks, not for those running")


def planned_ranks(comm: Comm, arguments: Namespace) -> int:
    if arguments.ranks and not arguments.dry_run:
        raise ValueError("--ranks goes with --dry-run; the launcher sets those of a real run")
    return arguments.ranks or comm.size


def memory_lines(comm: Comm, arguments: Namespace, needed: float, remark: str = "") -> list[str]:
    """Describe the bytes `needed` on a rank and, without --ranks, those available. Collective."""
    ranks = planned_ranks(comm, arguments)
    where = "one rank" if ranks == 1 else f"each of {ranks:,} ranks"
    lines = [f"memory       about {gigabytes(needed)} on {where}{remark}"]
    if not arguments.ranks:
        available = memory_per_rank(comm)
        verdict = ": too little" * (needed > available)
        lines.append(f"available    {gigabytes(available)} on each rank here{verdict}")
    return lines
