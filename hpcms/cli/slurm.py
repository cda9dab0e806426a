"""SLURM batch scripts, quoted so that neither sbatch nor the shell interprets user input."""

import re
import shlex
from collections.abc import Mapping, Sequence

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_PLAIN = re.compile(r"[\w%+,./:=@-]+", re.ASCII)


def batch_script(
    directives: Mapping[str, object], modules: Sequence[str], command: Sequence[str]
) -> str:
    """Return a script that runs `command`. A directive's value is True for a flag, or None."""
    head = [
        f"#SBATCH --{name}" + ("" if value is True else f"={_directive_value(name, str(value))}")
        for name, value in directives.items()
        if value is not None
    ]
    loads = [f"module load {_shell_word(module)}" for module in modules]
    launch = " ".join(map(_shell_word, command))
    # With exec, a signal to the script reaches srun, which passes it on to the ranks.
    return "\n".join(["#!/bin/bash", *head, "", "set -e", *loads, f"exec {launch}", ""])


def literal_log_name(name: str) -> str:
    """Escape a log file's name, in which SLURM expands %j and the like.

    A name with a backslash is not expanded, but there the backslash itself needs escaping.
    """
    return name.replace("\\", "\\\\") if "\\" in name else name.replace("%", "%%")


def _directive_value(name: str, value: str) -> str:
    """Quote a value for sbatch, which splits a directive at blanks and ends it at a #."""
    if not value or _CONTROL.search(value):
        raise ValueError(f"SLURM's {name} must be one line of text, not {value!r}")
    return value if _PLAIN.fullmatch(value) else '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'


def _shell_word(word: str) -> str:
    """Quote a word for bash, on one line: sbatch scans all lines for other schedulers' options."""
    if not _CONTROL.search(word):
        return shlex.quote(word)
    escaped = re.sub(r"(['\\])", r"\\\1", word)
    return "$'" + _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", escaped) + "'"
