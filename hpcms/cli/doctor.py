"""`hpcms doctor`: check that the launcher, MPI, PETSc and BLAS belong together."""

import json
import re
import shutil
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from importlib.metadata import distribution

from .. import __version__
from . import probe
from .launcher import launched_ranks, slurm_tasks
from .session import SetupError, show

_ALLOW_ROOT = "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 to allow that"
_TIME_LIMIT = 60  # seconds for a probe, so that a launcher that hangs does not hang the doctor
# What Cython's modules and NumPy's C interface say when they meet another major version.
_OTHER_NUMPY = re.compile(
    "numpy[.\\w]* size changed|multiarray failed to import|_ARRAY_API not found|"
    "compiled using NumPy|compiled against (ABI|API) version"
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "Under mpirun or srun it checks that launch; otherwise the mpirun on PATH."


def run(arguments: Namespace) -> None:
    problems = []
    if expected := launched_ranks() or slurm_tasks():
        try:
            facts = probe.library_facts()
        except (ImportError, ValueError, AttributeError) as error:
            _explain_numpy(str(error))
            raise
        launch = f"started {expected} ranks"
        problems += _disagreements(facts, expected, "the launcher")
    else:
        # The probe gets its own process, since mismatched libraries may crash it.
        facts = _run_probe([], "mpi4py and PETSc do not start together")
        launch = _try_launcher(problems)
    if len(libraries := facts["mpi_libraries"]) > 1:
        problems.append(f"mpi4py and PETSc load different MPI libraries: {' and '.join(libraries)}")

    show(f"hpcms      {__version__} on Python {sys.version.split()[0]}, NumPy {facts['numpy']}")
    show(f"MPI        {facts['mpi']} ({', '.join(libraries)})")
    show(f"launcher   {launch}")
    show("PETSc      {petsc}, {index_bits}-bit indices, {scalar} numbers".format_map(facts))
    show(f"direct     {', '.join(facts['direct_solvers']) or 'only those built into PETSc'}")
    show(f"BLAS       {'; '.join(facts['blas']) or 'reference or unknown, which may be slow'}")
    show(f"vectors    {facts['vectors']}")
    if facts["scalar"] != "float64":
        problems.append("hpcms needs a PETSc with real numbers of double precision")
    if problems:
        raise SetupError("; ".join(problems))
    show("No problems found.")


def _try_launcher(problems: list[str]) -> str:
    """Start two ranks, add any mismatch to `problems`, and return a line about the launcher."""
    if not (launcher := shutil.which("mpirun") or shutil.which("mpiexec")):
        return "no mpirun on PATH; check yours with: srun -n 2 hpcms doctor"
    failure = f"{launcher} is unchecked, as it would not start two ranks here"
    try:
        facts = _run_probe([launcher, "-n", "2"], failure)
    except SetupError as error:
        if "attempt to run as root" not in str(error):
            return str(error)
        return f"{launcher} is unchecked, as it refuses root: {_ALLOW_ROOT}"
    problems += _disagreements(facts, 2, launcher)
    return f"{launcher} started 2 ranks"


def _disagreements(facts: probe.LibraryFacts, expected: int, launcher: str) -> list[str]:
    return [
        f"{launcher} and {library} use different MPIs: {library} sees {seen} of {expected} ranks"
        for library, seen in facts["ranks"].items()
        if seen != expected
    ]


def _explain_numpy(message: str) -> None:
    """Raise a `SetupError` with the remedy if the message says that NumPy does not match."""
    if _OTHER_NUMPY.search(message):
        numpy = distribution("numpy")
        other = "'numpy>=2'" if numpy.version.startswith("1.") else "'numpy<2'"
        raise SetupError(
            f"petsc4py or a similar library was built for another NumPy than {numpy.version} "
            f"in {numpy.locate_file('')}. If pip has put that one over the system's, remove it "
            f"with pip uninstall numpy; otherwise pip install {other}"
        ) from None


def _run_probe(launch: list[str], failure: str) -> probe.LibraryFacts:
    """Run the probe in a new process, or raise a `SetupError` that begins with `failure`."""
    command = [*launch, sys.executable, "-m", probe.__name__]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_TIME_LIMIT
        )
    except subprocess.TimeoutExpired:
        raise SetupError(f"{failure}:\n  no answer in {_TIME_LIMIT} s") from None
    for line in done.stdout.splitlines():
        if line.startswith("{"):
            return json.JSONDecoder().raw_decode(line)[0]
    _explain_numpy(done.stderr)
    lines = [line for line in done.stderr.splitlines() if line.strip("- ")]
    shown = lines[-3:] if "Traceback" in done.stderr else lines[:3]  # where the cause stands
    raise SetupError(f"{failure}:\n" + "\n".join(f"  {line}" for line in shown))
