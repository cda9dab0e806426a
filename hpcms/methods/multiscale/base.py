"""What the estimators that solve for their levels share."""

import warnings
from collections.abc import Mapping
from time import perf_counter
from typing import Any, ClassVar

from ...errors import FitWarning
from ...geometry import Partition
from ...geometry.repeats import Repeats
from ...inputs import require_between, require_choice
from ...kernels import describe, from_description
from ...linalg.startup import start_petsc
from ...parallel import Comm
from ...samplets.compression import Compression, checked_compression, described, from_described
from ..embedding import Rescale, checked_rescale
from ..estimator import Arrays, Estimator, Fitted, Header
from ..expansion import Expansion
from ..journal import Journal
from ..layout import Layout
from ..trend import TRENDS
from .cascade import Cascade, Recipe
from .level_solver import OPERATORS, LevelSolver, checked_options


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
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.tolerance = require_between("tolerance", tolerance, 1e-15, 1, closed=True)
        self.truncation = require_between("truncation", truncation, 1e-20, 1, closed=True)
        self.petsc_options = checked_options(petsc_options)
        self.verbose = verbose

    def _start(self) -> float:
        """The time at which the fit begins. Collective."""
        start = perf_counter()
        self._require_same_settings()
        start_petsc(self.comm)
        return start

    def _recipe(self, smoothing: float, **solving: Any) -> Recipe:
        held = self.operator, self.compression, self.truncation
        solver = LevelSolver(f"{self._METHOD}_", self.petsc_options, *held, **solving)
        return Recipe(self.trend, self.lonlat, smoothing, self.tolerance, solver)

    def _finish(
        self, layout: Layout, cascade: Cascade, journal: Journal, kernel: Header, repeats: Repeats
    ) -> None:
        report = {
            "method": self._METHOD,
            "kernel": kernel,
            "smoothing": cascade.recipe.smoothing,
            **journal.summary(repeats, cascade.misfit()),
        }
        self._state = Fitted(layout, cascade.samples, cascade.expansion, report)
        is_close = cascade.worst().max() <= max(100 * self.tolerance, 1e-5)
        if not (is_close or cascade.recipe.smoothing):
            culprit = "solver's tolerance" + " or the compression" * (self.compression is not None)
            warnings.warn(
                f"the fit misses its data by up to {report['max_misfit']:.3g}: "
                f"tighten the {culprit}",
                FitWarning,
                stacklevel=3,
            )

    def _settings(self) -> Header:
        names = (*self._OWN_SETTINGS, *self._SETTINGS, "petsc_options")
        return {
            "kernel": self.kernel and describe(self.kernel),
            **{name: getattr(self, name) for name in names},
            "compression": described(self.compression),
        }

    def _configure(self, comm: Comm, settings: Header) -> None:
        objects = {
            "kernel": settings["kernel"] and from_description(settings["kernel"]),
            "compression": from_described(settings.get("compression")),
        }
        type(self).__init__(self, **{**settings, **objects}, comm=comm)

    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Expansion:
        return Expansion.restore(partition, header, arrays)
