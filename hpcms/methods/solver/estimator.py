"""The base class of the estimators that solve kernel systems."""

import re
from collections.abc import Mapping
from math import inf
from typing import Any, ClassVar, Literal

from ...arrays import Floats
from ...errors import FitWarning, warn
from ...inputs import require_between, require_choice
from ...kernels import Kernel, describe, from_description
from ...linalg import local
from ...linalg.local import checked_localization
from ...linalg.startup import start_petsc
from ...parallel import Comm, Phases
from ...samplets.compression import Compression, checked_compression, described, from_described
from ..bounds import Bounds, checked_bounds
from ..column_sets import ColumnSet
from ..embedding import Embedding, Rescale, checked_rescale
from ..estimator import Estimator
from ..expansion import Expansion
from ..fitted import Group
from ..model import Arrays, Header
from ..records import FitReport
from ..stored_terms import StoredSites
from ..trend import TRENDS
from .level_solver import PRECONDITIONERS, LevelSolver, Preconditioner
from .operators import OPERATOR_CHOICES, OPERATORS, Operator
from .residual_correction import FitSettings, ResidualCorrection

# PETSc options that may change between a fit and its resumption.
_RESULT_NEUTRAL_OPTIONS = re.compile("monitor|view|converged_reason|max_it")
# A misfit below this part of the values' spread is rounding, which a wide kernel magnifies.
_NEGLIGIBLE_MISFIT = 1e-5
_LARGEST_OVER_RMS = 100  # the tolerance bounds the RMS residual, which a single site may far exceed


class SolvingEstimator(Estimator):
    """A subclass sets `kernel`, and names its further arguments in `_OWN_SETTINGS`."""

    _OWN_SETTINGS: ClassVar[tuple[str, ...]]
    _SETTINGS = ("trend", "operator", "lonlat", "rescale", "bounds", "tolerance", "truncation")

    kernel: Any

    def __init__(
        self,
        trend: str | None,
        operator: str,
        compression: float | Compression | None,
        preconditioner: Preconditioner,
        lonlat: bool,
        rescale: Rescale,
        bounds: Bounds,
        tolerance: float,
        truncation: float,
        petsc_options: Mapping[str, Any] | None,
        verbose: bool,
        comm: Comm | None,
    ) -> None:
        super().__init__(comm)
        require_choice("trend", trend, TRENDS)
        require_choice("operator", operator, OPERATOR_CHOICES)
        self.trend = trend
        self.operator = operator
        self.compression = None if compression is None else checked_compression(compression)
        self.preconditioner = checked_localization(
            "preconditioner", preconditioner, PRECONDITIONERS
        )
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.bounds = checked_bounds(bounds)
        self.tolerance = require_between("tolerance", tolerance, 1e-15, 1, closed=True)
        self.truncation = require_between("truncation", truncation, 1e-20, 1, closed=True)
        self.petsc_options = checked_options(petsc_options)
        self.verbose = verbose

    @property
    def _operator(self) -> type[Operator] | None:
        """The operator that the user has named, or None for "auto"."""
        return OPERATORS.get(self.operator)

    def _start(self) -> Phases:
        """Check that all ranks agree on the settings, and start PETSc. Collective."""
        phases = Phases(self.comm)
        self._require_same_settings()
        start_petsc(self.comm)
        phases.end("start")
        return phases

    def _identity(self) -> Header:
        from ...linalg.petsc import users_options

        given = {**self.petsc_options, **users_options([f"{self._METHOD}_"])}.items()
        options = {name: value for name, value in given if not _RESULT_NEUTRAL_OPTIONS.search(name)}
        return self._settings() | {"petsc_options": options}

    def _fit_settings(self, part: ColumnSet, smoothing: float, **solving: Any) -> FitSettings:
        return self._settings_for(part.layout.embedding, smoothing, **solving)

    def _settings_for(self, embedding: Embedding, smoothing: float, **solving: Any) -> FitSettings:
        held = self._operator, self.compression, self.preconditioner, self.truncation
        solver = LevelSolver(f"{self._METHOD}_", self.petsc_options, *held, **solving)
        return FitSettings(self.trend, embedding, smoothing, self.tolerance, solver)

    def _finish(
        self,
        part: ColumnSet,
        fit: ResidualCorrection,
        kernel: Header,
        errors: Floats | None,
        more: FitReport,
    ) -> Group:
        """Report on a finished fit, given each column's estimated error in the residual's units."""
        assert fit.recorder
        units, misfits = fit.expansion.units, fit.rms_residuals(fit.recorder.shares)
        report: FitReport = {
            "method": self._METHOD,
            "kernel": kernel,
            "smoothing": fit.settings.smoothing,
            **more,
            **fit.recorder.summary(part.repeats, fit.misfit()),
            "estimated_rmse": fit.recorder.estimated_rmse(errors, misfits, units),
        }
        if advice := self._advice_on_misfit(fit):
            misfit = report["max_misfit"]
            warn(f"the fit misses its data by up to {misfit:.3g}: {advice}", FitWarning)
        return Group(part.columns, fit.samples, fit.expansion, report, advice is not None)

    def _advice_on_misfit(self, fit: ResidualCorrection) -> str | None:
        """Say how to lower the misfit, or return None if it is as it should be. Collective."""
        allowed = max(_LARGEST_OVER_RMS * self.tolerance, _NEGLIGIBLE_MISFIT)
        if fit.settings.smoothing or fit.max_residuals().max() <= allowed:
            return None
        also = ", the compression" * (self.compression is not None)
        return f"tighten the solver's tolerance{also} or the truncation"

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

    @staticmethod
    def _restore_function(sites: StoredSites, header: Header, arrays: Arrays) -> Expansion:
        return Expansion.restore(sites, header, arrays)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def checked_smoothing(smoothing: Any) -> float | Literal["auto"]:
    return "auto" if is_auto(smoothing) else require_between("smoothing", smoothing, 0, inf, True)


def checked_options(options: Any) -> dict[str, str | None]:
    """Return PETSc options as text, without their dashes. None stands for a flag."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"petsc_options must be a dictionary, not {options!r}")
    return {
        str(name).lstrip("-"): None if value is None else str(value)
        for name, value in (options or {}).items()
    }
