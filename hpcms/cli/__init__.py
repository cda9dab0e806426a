"""The command line. A command's module has `add_arguments(parser)` and `run(arguments)`."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from .. import __version__
from .parsing import CommandParser, UsageError, split_petsc_options

_COMMANDS = {
    "fit": "Fit a radial basis function (RBF) model to a table of scattered data",
    "eval": "Evaluate a model at points or on a grid",
    "anomalies": "Score how far each site of a quasi model departs from its neighbours",
    "surface": "Reconstruct a mesh from a scan, as the zero set of an RBF model",
    "orientations": "Fill, denoise and draw an EBSD orientation map, grain by grain",
    "sparse-grid": "Build a surrogate of a simulator, on an adaptive or a fixed sparse grid",
    "submit": "Run any other command as a SLURM job",
    "info": "Describe a stored model",
    "plot": "Draw a model, its levels or its convergence",
    "doctor": "Check that MPI, PETSc and BLAS work together",
    "demo": "Fit a sample of real terrain, and draw the model",
}
# These start MPI themselves, if at all: a process that has done so cannot start a launcher.
_WITHOUT_MPI = {"doctor", "submit"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0 done, 2 bad input, 1 any other failure."""
    # Ranks are the unit of parallelism. This must precede the import of NumPy.
    for threads in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    from .session import Session

    with Session() as session:
        name, arguments = parse(sys.argv[1:] if argv is None else argv)
        if name not in _WITHOUT_MPI:
            session.start(arguments.petsc_options)
        _module_of(name).run(arguments)
    return session.status


def parse(argv: Sequence[str]) -> tuple[str | None, Namespace]:
    """Return the command's name and its arguments, with PETSc's in `petsc_options`."""
    words, petsc_options = list(argv), list[str]()
    parser, name = _parser(words[0] if words else None)
    if name != "submit":  # submit passes PETSc's options on to its job
        words, petsc_options = split_petsc_options(words, parser.subparser(name))
    arguments = parser.parse_args(words)
    arguments.petsc_options = petsc_options
    if petsc_options and not getattr(arguments, "takes_petsc_options", False):
        raise UsageError(f"hpcms {name} takes no PETSc options, so {petsc_options[0]} has no use")
    return name, arguments


def _module_of(command: str | None) -> ModuleType:
    return import_module(f".{command}".replace("-", "_"), __name__)


def _parser(chosen: str | None) -> tuple[CommandParser, str | None]:
    """Return the parser, and `chosen` if it is a command. Only that command is imported."""
    parser = CommandParser(prog="hpcms", description="Reconstruct functions from scattered data.")
    parser.add_argument("--version", action="version", version=f"hpcms {__version__}")
    commands = parser.add_commands()
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary}.")
        if name == chosen:
            _module_of(name).add_arguments(command)
    return parser, chosen if chosen in _COMMANDS else None
