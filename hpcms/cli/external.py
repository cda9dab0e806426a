"""A simulator that is a program: one process for each run, with the inputs as its arguments."""

import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO

import numpy as np

from ..arrays import Floats
from ..inputs import first_few
from ..methods.adaptive_grid.commands import RunError
from ..parallel import world

_SCRATCH = "scratch"
# The program runs in a process group of its own, beside a watcher that ends the group when our end
# of a pipe closes. So nothing outlives a time-out, or a kill of this rank. The shell sees only this
# fixed text, and passes the arguments on as they are.
_WATCHED = 'exec 3<&0 </dev/null; (read _ <&3; kill -s KILL 0) >/dev/null 2>&1 & exec "$@" 3<&-'
# With these, a simulator that uses MPI would take itself for one of our ranks.
_LAUNCHER_VARIABLES = re.compile(
    r"PMIX?_|HYDRA_|MPI_LOCAL|PRTE_LAUNCHED|OMPI_(?!ALLOW_|MCA_)|OMPI_MCA_(ess|orte_|pmix$|initial_wdir)"
)
_STOPS = {signal.SIGTERM, signal.SIGINT, signal.SIGKILL, signal.SIGHUP}
_GRACE_SECONDS = (
    2.0  # for the signal that has ended a run to reach us too, if it ends the whole job
)
_POLL_SECONDS = 0.02
_TAIL_BYTES = 2**24  # of a program's output: a line of 600,000 numbers


class ExternalCommand:
    """A function of one point that runs a program, and reads the last line that it prints.

    Parameters
    ----------
    words : list of str
        The program and its arguments. In them, {name} stands for an input's value, and {scratch}
        for an empty folder. If no input is named, their values follow as further arguments.
    outputs : int
        The number of values in the line.
    folder : Path
        The working directory.
    """

    def __init__(
        self, words: list[str], names: list[str], outputs: int, folder: Path, timeout: float | None
    ) -> None:
        self._words, self._names, self._outputs = words, names, outputs
        self._folder, self._timeout = folder, timeout
        self._placeholder = re.compile(
            "|".join(re.escape(f"{{{name}}}") for name in [*names, _SCRATCH])
        )
        used = {found[1:-1] for word in words for found in self._placeholder.findall(word)}
        self._appends, self._needs_scratch = not used & set(names), _SCRATCH in used - set(names)
        unused = [name for name in names if name not in used]
        has_typo = any(
            re.fullmatch(r"(.*=)?\{\w+\}", word) and not self._placeholder.search(word)
            for word in words
        )
        if unused and (has_typo or not self._appends):
            raise ValueError(f"the command lacks {first_few(unused, '{{{}}}'.format)}")
        if not shutil.which(folder / words[0] if os.sep in words[0] else words[0]):
            advice = f": write ./{words[0]}" * (
                os.sep not in words[0] and (folder / words[0]).exists()
            )
            raise ValueError(f"the program {words[0]!r} is not found, or is not executable{advice}")
        self._environment = {
            k: v for k, v in os.environ.items() if not _LAUNCHER_VARIABLES.match(k)
        }

    def __call__(self, points: Floats) -> Floats:
        texts = dict(zip(self._names, map(repr, points[0].tolist()), strict=True))
        with TemporaryFile() as output, TemporaryFile() as errors, ExitStack() as stack:
            values = dict(texts)
            if self._needs_scratch:
                folder = TemporaryDirectory(prefix="hpcms-run-", ignore_cleanup_errors=True)
                values[_SCRATCH] = stack.enter_context(folder)
            words = [
                self._placeholder.sub(lambda found: values[found[0][1:-1]], word)
                for word in self._words
            ]
            status = self._status(words + list(texts.values()) * self._appends, output, errors)
            if status:
                last = _last_line(errors) or _last_line(output)
                ending = f"by signal {-status}" if status < 0 else f"with status {status}"
                raise RunError(f"the command ended {ending}" + f": {last}" * bool(last))
            numbers = self._numbers(_last_line(output))
        return numbers if len(numbers) == 1 else numbers[None]

    def _status(self, words: list[str], output: IO[bytes], errors: IO[bytes]) -> int:
        deadline = time.monotonic() + (self._timeout or np.inf)
        with subprocess.Popen(
            ["/bin/sh", "-c", _WATCHED, "sh", *words], stdin=subprocess.PIPE, stdout=output,
            stderr=errors, cwd=self._folder, env=self._environment, start_new_session=True,
        ) as process:  # fmt: skip
            start = time.monotonic()
            while (status := process.poll()) is None:
                if (now := time.monotonic()) > deadline:
                    raise RunError(f"the command took more than {self._timeout:g} s")
                world().Iprobe()  # other nodes' calls to the shared board may need this rank in MPI
                time.sleep(min(_POLL_SECONDS, 1e-4 + (now - start) / 50))
        if -status in _STOPS or status - 128 in _STOPS:
            time.sleep(_GRACE_SECONDS)
        return status

    def _numbers(self, line: str) -> Floats:
        """Read a line of numbers. In a single value, a comma might be a decimal mark."""
        cells = re.split(r"\s*[,;]\s*|\s+" if self._outputs > 1 else r"\s+", line)
        try:
            numbers = np.array(
                [float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", cell)) for cell in cells]
            )
        except ValueError:
            raise RunError(
                f"the command's last line is not numbers between spaces: {line[:80]!r}"
            ) from None
        if len(numbers) != self._outputs and np.isfinite(numbers).all():
            count = f"{len(numbers)} numbers, and outputs says {self._outputs}"
            raise RunError(f"the command's last line has {count}")
        return numbers


def _last_line(file: IO[bytes]) -> str:
    """Return the last line that is not blank, or nothing if it is too long to have been read."""
    start = file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
    lines = file.read().decode("utf-8-sig", "replace").strip().splitlines()
    return lines[-1].strip() if len(lines) > bool(start) else ""
