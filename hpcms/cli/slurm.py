"""Writing SLURM batch scripts in which all that a user has typed stays text."""

import re
import shlex
from collections.abc import Mapping, Sequence

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_PLAIN = re.compile(r"[\w%+,./:=@-]+", re.ASCII)


def batch_script(
    directives: Mapping[str, object], modules: Sequence[str], command: Sequence[str]
) -> str:
    """Directives are sbatch's long options; those that are None are left out."""
    head = [
        f"#SBATCH --{name}={_directive_value(name, str(value))}"
        for name, value in directives.items()
        if value is not None
    ]
    loads = [f"module load {_shell_word(module)}" for module in modules]
    launch = " ".join(map(_shell_word, command))
    # With exec, a signal to the script reaches srun, which passes it on to the ranks.
    return "\n".join(["#!/bin/bash", *head, "", "set -e", *loads, f"exec {launch}", ""])


def literal_log_name(name: str) -> str:
    """SLURM expands %j and the like in it, unless it has a backslash, which then escapes."""
    return name.replace("\\", "\\\\") if "\\" in name else name.replace("%", "%%")


def _directive_value(name: str, value: str) -> str:
    """No shell reads these lines: sbatch splits them at blanks, and ends them at a #."""
    if not value or _CONTROL.search(value):
        raise ValueError(f"SLURM's {name} must be one line of text, not {value!r}")
    return value if _PLAIN.fullmatch(value) else '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'


def _shell_word(word: str) -> str:
    """On one line, since sbatch looks at each line for the directives of other schedulers too."""
    if not _CONTROL.search(word):
        return shlex.quote(word)
    escaped = re.sub(r"(['\\])", r"\\\1", word)
    return "$'" + _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", escaped) + "'"
