"""Pictures of models and reports. All ranks compute what is shown, and rank 0 draws it."""

from .drawing import FORMATS, save
from .kriging import deviation, variogram
from .matrices import matrix
from .models import levels, surface
from .reports import convergence
from .surrogates import error_against_runs, sobol_bars
from .view import View
