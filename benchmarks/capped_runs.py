"""Runs a command under limits of time and memory, so that a large case cannot stall the machine."""

import os
import signal
import subprocess
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from time import monotonic

_PAUSE = 0.5  # seconds between looks, in which a process touches about a gigabyte at most


def run_capped(command, environment, seconds, gigabytes):
    """Return the command's output. Memory is that of all its processes, where /proc tells it."""
    deadline = monotonic() + seconds
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        while True:
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=_PAUSE)
                break
            family = _resident_bytes(process.pid)
            is_late = monotonic() > deadline
            if is_late or sum(family.values()) > 1e9 * gigabytes:
                for member in family:
                    with suppress(ProcessLookupError):
                        os.kill(member, signal.SIGKILL)
                limit = f"{seconds:g} s" if is_late else f"{gigabytes:g} GB"
                raise SystemExit(f"a run was ended at its limit of {limit}: {command[-2:]}")
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return output


def _resident_bytes(ancestor):
    """Of a process and of each of its descendants, by their ids."""
    children, pages = defaultdict(list), {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):  # the process has just ended
            fields, own = (folder / "stat").read_text().rpartition(")")[2].split(), int(folder.name)
            children[int(fields[1])].append(own)
            pages[own] = int(fields[21])
    family = [ancestor]
    for member in family:
        family += children[member]
    return {member: pages.get(member, 0) * os.sysconf("SC_PAGE_SIZE") for member in family}
