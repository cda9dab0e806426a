"""`hpcms submit`: run another hpcms command as a SLURM batch job."""

import os
import re
import shutil
import subprocess
import sys
from argparse import REMAINDER, ArgumentParser, ArgumentTypeError, Namespace

from . import parse, parsing
from .launcher import launched_ranks, slurm_tasks
from .session import SetupError, say, show
from .slurm import batch_script, literal_log_name


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "Example: hpcms submit --nodes 4 --tasks 256 fit data.csv -o m.h5 --resume"
    add = parser.add_argument
    add("--nodes", type=parsing.count, metavar="N", help="the number of nodes to ask for")
    tasks = parser.add_mutually_exclusive_group().add_argument
    tasks("--tasks", "--ntasks", type=parsing.count, metavar="P", help="the number of MPI ranks")
    tasks("--tasks-per-node", "--ntasks-per-node", type=parsing.count, help="the ranks on a node")
    duration = _matching(r"(\d+-)?\d+(:\d+){0,2}", "a time such as 90, 1:30:00 or 2-12")
    add("--time", type=duration, help="the job's wall-clock limit, such as 1:30:00")
    size = _matching(r"(?i)\d+[KMGT]?", "a size such as 64G")
    add("--memory", type=size, help="the memory on each node, such as 64G; 0 takes all of it")
    add("--account", help="the SLURM account to charge")
    add("--partition", help="the SLURM partition (queue) to run in")
    add(
        "--module",
        "--modules",
        dest="modules",
        action="extend",
        type=parsing.list_of(_matching("[^-].*", "a module's name")),
        default=[],
        metavar="A,B",
        help="the environment modules to load before the command; may be repeated",
    )
    add("--mpi", metavar="TYPE", help="srun's MPI plugin, such as pmix; by default the site's")
    add("--name", help="the job's name; by default hpcms-COMMAND")
    add("--log", metavar="FILE", help="the job's log; by default hpcms-COMMAND-JOBID.log")
    add("--print", "--dry-run", action="store_true", help="print the script, and submit nothing")
    add("command", nargs=REMAINDER, metavar="COMMAND ...", help="any other hpcms command")


def run(arguments: Namespace) -> None:
    script = _script(arguments)
    if arguments.print:
        sys.stdout.buffer.write(os.fsencode(script))
        return
    if (launched_ranks() or slurm_tasks() or 1) > 1:
        raise ValueError("each rank would submit the job: run hpcms submit without a launcher")
    if not (sbatch := shutil.which("sbatch")):
        raise SetupError("sbatch is not on the PATH: submit from a login node, or use --print")
    done = subprocess.run([sbatch, "--parsable"], input=os.fsencode(script), capture_output=True)
    answer, complaint = (os.fsdecode(stream).strip() for stream in (done.stdout, done.stderr))
    if done.returncode:
        raise SetupError(f"SLURM has refused the job: {complaint}")
    job = answer.partition(";")[0]
    say(f"{complaint}\nSubmitted job {job}".lstrip())
    show(job)


def _script(arguments: Namespace) -> str:
    words = _checked_command(arguments.command)
    if arguments.tasks and arguments.tasks < (arguments.nodes or 1):
        raise ValueError(f"{arguments.nodes} nodes need at least as many tasks")
    usual = f"hpcms-{words[0]}"
    directives = {
        "job-name": arguments.name or usual,
        "output": literal_log_name(arguments.log) if arguments.log else f"{usual}-%j.log",
        "requeue": True,  # after preemption or a node's failure, whatever the site's default is
        "open-mode": "append",  # a job that is requeued keeps its log
        "nodes": arguments.nodes,
        "ntasks": arguments.tasks,
        "ntasks-per-node": arguments.tasks_per_node,
        "time": arguments.time,
        "mem": arguments.memory,
        "account": arguments.account,
        "partition": arguments.partition,
    }
    plugin = [f"--mpi={arguments.mpi}"] if arguments.mpi else []
    launch = ["srun", "--kill-on-bad-exit=1", *plugin, sys.executable, "-m", "hpcms"]
    return batch_script(directives, arguments.modules, [*launch, *words])


def _checked_command(words: list[str]) -> list[str]:
    """Parse the job's command now, so that a mistake does not show after hours in the queue."""
    for prefix in ("--", "hpcms"):
        words = words[words[:1] == [prefix] :]
    if not words or words[0] == "submit":
        raise parsing.UsageError("name the command to run, as in: hpcms submit fit DATA -o MODEL")
    if ":" in words:
        raise ValueError("srun takes a lone : for the start of another command; write ./:")
    parse(words)
    return words


def _matching(pattern: str, what: str) -> parsing.Converter:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ArgumentTypeError(f"{text!r} is not {what}")
        return text

    return check
