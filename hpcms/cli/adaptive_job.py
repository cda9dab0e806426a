"""The TOML file that describes an adaptive grid and its simulator. See docs/sparse-grids.md."""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ..arrays import Floats
from ..inputs import folded_name, require_between, require_integer
from ..methods.adaptive_grid import AdaptiveSparseGrid
from ..parallel import Comm, collectively, on_root
from .external import ExternalCommand
from .job_syntax import (
    Keys,
    at_place,
    function_files,
    is_adaptive,
    loaded_function,
    parsed,
    require_keys,
)

_NUMBER = int, float
_KEYS: Keys = {
    "budget": _NUMBER,
    "tolerance": _NUMBER,
    "function": (str,),
    "command": (list,),
    "timeout": _NUMBER,
    "outputs": (list, int),
    "input": (list,),
}
_INPUT_KEYS: Keys = {"name": (str,), "repeat": (int,), "bounds": (list,), "distribution": (str,)}
_LONGEST_TIMEOUT = 2e6  # seconds: three weeks, and about the most that the system's waits take


@dataclass(frozen=True, eq=False)
class AdaptiveJob:
    """The checked content of a job file, with its inputs by name as the estimator takes them."""

    path: Path
    content: dict[str, Any]
    inputs: dict[str, Any]

    @classmethod
    def read(cls, comm: Comm, path: Path) -> "AdaptiveJob":
        """Read and check a job file, without running any code that it names. Collective."""
        content = on_root(comm, lambda: parsed(path))
        if "factor" in content and not is_adaptive(content):
            raise ValueError(f"{path} describes a fixed grid: export it with the action points")
        with at_place(str(path)):
            require_keys(content, _KEYS, ("input",), "input", _KEYS)
            _require_simulator_keys(content)
        inputs: list[tuple[str, Any]] = []
        for number, entry in enumerate(content["input"], start=1):
            with at_place(f"{path}, input {number}"):
                inputs += _inputs_of(entry, len(inputs))
        names = [folded_name(name) for name in [*dict(inputs), *_output_names(content)]]
        if len(set(names)) < len(inputs) + len(_output_names(content)):
            raise ValueError(f"{path} gives two inputs or outputs the same name")
        return cls(path, content, dict(inputs))

    @property
    def files(self) -> list[Path]:
        return [self.path, *function_files(self.path, self.content.get("function"))]

    @property
    def outputs(self) -> list[str] | None:
        """The names of the outputs, if the job gives names and not only their number."""
        return _output_names(self.content) or None

    @property
    def output_count(self) -> int | None:
        return len(self.outputs) if self.outputs else self.content.get("outputs")

    def model(self, budget: int | None) -> AdaptiveSparseGrid:
        """Return a model without runs. A `budget` replaces the job's."""
        limits = {
            "budget": budget or self.content.get("budget"),
            "tolerance": self.content.get("tolerance"),
        }
        with at_place(str(self.path)):
            return AdaptiveSparseGrid(self.inputs, **limits, verbose=True)

    def simulator(self, comm: Comm) -> tuple[Callable[[Floats], Any], str]:
        """Return the job's function or command, and a label for it. Collective."""
        if name := self.content.get("function"):
            return loaded_function(comm, self.path, name)
        if "command" not in self.content:
            raise ValueError(
                f"{self.path} has no function and no command: add one, or use ask and tell"
            )
        with collectively(comm), at_place(str(self.path)):
            command = ExternalCommand(
                self.content["command"], list(self.inputs), self.output_count or 1,
                self.path.parent.resolve(), self.content.get("timeout"),
            )  # fmt: skip
        return command, repr(self.content["command"])


def _output_names(content: dict[str, Any]) -> list[str]:
    return content["outputs"] if isinstance(content.get("outputs"), list) else []


def _require_simulator_keys(content: dict[str, Any]) -> None:
    if "function" in content and "command" in content:
        raise ValueError("give a function or a command, not both")
    if "timeout" in content:
        if "command" not in content:
            raise ValueError("timeout goes with a command")
        require_between("timeout", content["timeout"], 0, _LONGEST_TIMEOUT)
    for key in content.keys() & {"command", "outputs"}:
        if isinstance(content[key], int):
            require_integer(key, content[key], 1)
        elif not (
            content[key] and all(isinstance(each, str) for each in content[key]) and content[key][0]
        ):
            raise ValueError(f'{key} must be a list of texts, as in ["a", "b"]')


def _inputs_of(entry: Any, before: int) -> list[tuple[str, Any]]:
    is_distributed = isinstance(entry, dict) and isinstance(entry.get("distribution"), str)
    family = _family(entry["distribution"]) if is_distributed else None
    shapes = tuple((family.shapes or "").replace(",", " ").split()) if family else ()
    parameters: Keys = dict.fromkeys([*shapes, "loc", "scale"] if family else [], _NUMBER)
    require_keys(entry, _INPUT_KEYS | parameters, shapes, "input", _KEYS)
    if ("bounds" in entry) == is_distributed:
        raise ValueError("give either bounds = [low, high] or a distribution")
    given = (
        family(**{key: entry[key] for key in parameters if key in entry})
        if family
        else entry["bounds"]
    )
    count = min(require_integer("repeat", entry.get("repeat", 1), 1), 10**5)  # the model says more
    if "name" not in entry:
        return [(f"x{before + number + 1}", given) for number in range(count)]
    if not (name := entry["name"]).strip():
        raise ValueError("its name is empty")
    return [(name + str(number + 1) * ("repeat" in entry), given) for number in range(count)]


def _family(name: str) -> Any:
    from scipy import stats

    known = [key for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)]
    if name not in known:
        close = get_close_matches(name.lower(), known, 1)
        hint = f"; did you mean {close[0]}?" if close else ", such as norm or lognorm"
        raise ValueError(f"{name!r} is not a continuous distribution of scipy.stats{hint}")
    return getattr(stats, name)
