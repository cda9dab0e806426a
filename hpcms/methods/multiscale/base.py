"""What the estimators that solve for their levels share."""

import re
from collections.abc import Mapping
from math import inf
from typing import Any, ClassVar, Literal

import numpy as np

from ...arrays import Floats
from ...errors import FitWarning, warn
from ...geometry import Partition
from ...inputs import require_between, require_choice
from ...kernels import Kernel, describe, from_description
from ...linalg import local
from ...linalg.local import checked_localization
from ...linalg.startup import start_petsc
from ...parallel import Comm, Phases
from ...samplets.compression import Compression, checked_compression, described, from_described
from ..column_sets import ColumnSet
from ..embedding import Rescale, checked_rescale
from ..estimator import Estimator
from ..expansion import Expansion
from ..fitted import Group
from ..model import Arrays, Header
from ..recorder import LevelRecorder
from ..trend import TRENDS
from .cascade import Cascade, Recipe
from .level_solver import PRECONDITIONERS, LevelSolver, Preconditioner, checked_options
from .operators import OPERATORS

# PETSc options that may change between a fit and its resumption.
_LEAVES_RESULT = re.compile("monitor|view|converged_reason|max_it")


class SolvingEstimator(Estimator):
    """A subclass sets `kernel`, and names in `_OWN_SETTINGS` its further arguments."""

    _OWN_SETTINGS: ClassVar[tuple[str, ...]]
    _SETTINGS = ("trend", "operator", "lonlat", "rescale", "tolerance", "truncation")

    kernel: Any

    def __init__(
        self,
        trend: str | None,
        operator: str,
        compression: float | Compression | None,
        preconditioner: Preconditioner,
        lonlat: bool,
        rescale: Rescale,
        tolerance: float,
        truncation: float,
        petsc_options: Mapping[str, Any] | None,
        verbose: bool,
        comm: Comm | None,
    ) -> None:
        super().__init__(comm)
        require_choice("trend", trend, TRENDS)
        require_choice("operator", operator, OPERATORS)
        self.trend = trend
        self.operator = operator
        self.compression = None if compression is None else checked_compression(compression)
        self.preconditioner = checked_localization(
            "preconditioner", preconditioner, PRECONDITIONERS
        )
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.tolerance = require_between("tolerance", tolerance, 1e-15, 1, closed=True)
        self.truncation = require_between("truncation", truncation, 1e-20, 1, closed=True)
        self.petsc_options = checked_options(petsc_options)
        self.verbose = verbose

    def _start(self) -> Phases:
        """Collective."""
        phases = Phases(self.comm)
        self._require_same_settings()
        start_petsc(self.comm)
        phases.end("start")
        return phases

    def _identity(self) -> Header:
        from ...linalg.petsc import users_options

        given = {**self.petsc_options, **users_options([f"{self._METHOD}_"])}.items()
        options = {name: value for name, value in given if not _LEAVES_RESULT.search(name)}
        return self._settings() | {"petsc_options": options}

    def _recipe(self, smoothing: float, **solving: Any) -> Recipe:
        held = self.operator, self.compression, self.preconditioner, self.truncation
        solver = LevelSolver(f"{self._METHOD}_", self.petsc_options, *held, **solving)
        return Recipe(self.trend, self.lonlat, smoothing, self.tolerance, solver, self._embedding)

    def _finish(
        self,
        part: ColumnSet,
        cascade: Cascade,
        recorder: LevelRecorder,
        kernel: Header,
        errors: Floats | None,
        **more: Any,
    ) -> Group:
        """Given each column's estimated error, if any, in the units of the cascade's residual."""
        # No fit is nearer to unseen sites than to its own.
        units, misfit = cascade.expansion.units, cascade.typical()
        report = {
            "method": self._METHOD,
            "kernel": kernel,
            "smoothing": cascade.recipe.smoothing,
            **more,
            **recorder.summary(part.repeats, cascade.misfit()),
            "estimated_rmse": [None] * len(units)
            if errors is None
            else (units * np.maximum(errors, misfit)).tolist(),
        }
        if advice := self._advice_on_misfit(cascade):
            warn(
                f"the fit misses its data by up to {report['max_misfit']:.3g}: {advice}", FitWarning
            )
        return Group(part.columns, cascade.samples, cascade.expansion, report, advice is not None)

    def _advice_on_misfit(self, cascade: Cascade) -> str | None:
        """None if the misfit is as it should be. Collective."""
        if cascade.worst().max() <= max(100 * self.tolerance, 1e-5) or cascade.recipe.smoothing:
            return None
        also = " or the compression" * (self.compression is not None)
        return f"tighten the solver's tolerance{also}"

    def _settings(self) -> Header:
        names = (*self._OWN_SETTINGS, *self._SETTINGS, "petsc_options")
        return {
            "kernel": describe(self.kernel) if isinstance(self.kernel, Kernel) else self.kernel,
            **{name: getattr(self, name) for name in names},
            "compression": described(self.compression),
            "preconditioner": local.described(self.preconditioner),
        }

    def _configure(self, comm: Comm, settings: Header) -> None:
        kernel = settings["kernel"]
        objects = {
            "kernel": from_description(kernel) if isinstance(kernel, dict) else kernel,
            "compression": from_described(settings.get("compression")),
        }
        type(self).__init__(self, **{**settings, **objects}, comm=comm)

    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Expansion:
        return Expansion.restore(partition, header, arrays)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def checked_smoothing(smoothing: Any) -> float | Literal["auto"]:
    return "auto" if is_auto(smoothing) else require_between("smoothing", smoothing, 0, inf, True)
