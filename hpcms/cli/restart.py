"""Checkpoint and restart: the options, and the preparation and removal of the folder."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from ..io import checkpoint
from ..io.atomic import remove_drafts_of
from ..parallel import Comm, on_root
from .launcher import is_requeued
from .session import is_root, say

_EARLIER = "earlier"  # the prefix of the subfolders into which unfinished work is moved


def add_restart_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("checkpoint and restart")
    group.add_argument("--resume", action="store_true", help="continue from the checkpoint, if any")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep it here, not in OUTPUT.checkpoint")
    add("--no-checkpoint", action="store_true", help="write no checkpoint, to save time and space")


def checkpoint_of(arguments: Namespace) -> Path | None:
    if arguments.no_checkpoint and arguments.resume:
        raise ValueError("--resume needs a checkpoint: leave out --no-checkpoint")
    usual = Path(f"{arguments.output}.checkpoint")
    return None if arguments.no_checkpoint else arguments.checkpoint or usual


@contextmanager
def restartable(comm: Comm, arguments: Namespace, has_model: bool = False) -> Iterator[Path | None]:
    """Yield the checkpoint folder, and remove it once the block has succeeded. Collective.

    With `has_model`, the work goes on from a stored model even if there is no checkpoint.
    """
    if not (folder := checkpoint_of(arguments)):
        yield None
        return
    resume = arguments.resume or is_requeued()
    is_new = on_root(comm, lambda: _prepare(folder, Path(arguments.output), resume, has_model))
    try:
        yield folder
    except Exception:
        with suppress(OSError):
            if is_root() and not checkpoint.holds_work(folder):
                checkpoint.remove(folder, is_new)
        raise

    def clear() -> None:
        for earlier in folder.glob(f"{_EARLIER}-[0-9]*/"):
            checkpoint.remove(earlier, True)
        checkpoint.remove(folder, is_new or not arguments.checkpoint)

    on_root(comm, clear)


def _prepare(folder: Path, output: Path, resume: bool, has_model: bool) -> bool:
    """Clear the way for a fresh or a resumed run, and return whether the folder is new."""
    has_work = checkpoint.holds_work(folder)
    if has_work and not resume:
        names = (folder / f"{_EARLIER}-{number}" for number in count(1))
        checkpoint.move(folder, aside := next(name for name in names if not name.exists()))
        say(
            f"hpcms: warning: starting afresh, since --resume is not given; the unfinished work "
            f"is now in {aside}"
        )
    elif not has_work:
        checkpoint.remove(folder, False)
        if resume and not has_model:
            say(f"{folder}: nothing to resume, so starting from the beginning")
    if resume:
        remove_drafts_of(output)
    return not folder.exists()
