"""Kernel reconstruction of functions from scattered data, on a laptop or a cluster."""

from importlib import import_module
from threading import RLock
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# One thread at a time imports a part of the package or computes in it: see parallel/locking.py.
_LOCK = RLock()

# Names load on first use, so that importing the package starts neither MPI nor BLAS threads.
_HOMES = {
    "ConvergenceError": "errors",
    "DataWarning": "errors",
    "Factor": "methods.sparse_grid",
    "FastSum": "linalg.fast_sum",
    "FitWarning": "errors",
    "Gaussian": "kernels",
    "KernelInterpolator": "methods.kernel",
    "Matern": "kernels",
    "MultiscaleInterpolator": "methods.multiscale",
    "QuasiInterpolator": "methods.quasi",
    "SparseGridInterpolator": "methods.sparse_grid",
    "Wendland": "kernels",
    "halton": "halton_points",
    "load": "methods.loading",
    "reconstruct_surface": "methods.surface",
    "write_anomalies": "plots.anomalies",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from . import bases as bases
    from . import manifolds as manifolds
    from . import samplets as samplets
    from .errors import ConvergenceError as ConvergenceError
    from .errors import DataWarning as DataWarning
    from .errors import FitWarning as FitWarning
    from .halton_points import halton as halton
    from .kernels import Gaussian as Gaussian
    from .kernels import Matern as Matern
    from .kernels import Wendland as Wendland
    from .linalg.fast_sum import FastSum as FastSum
    from .methods.kernel import KernelInterpolator as KernelInterpolator
    from .methods.loading import load as load
    from .methods.multiscale import MultiscaleInterpolator as MultiscaleInterpolator
    from .methods.quasi import QuasiInterpolator as QuasiInterpolator
    from .methods.sparse_grid import Factor as Factor
    from .methods.sparse_grid import SparseGridInterpolator as SparseGridInterpolator
    from .methods.surface import reconstruct_surface as reconstruct_surface
    from .plots.anomalies import write_anomalies as write_anomalies


def __getattr__(name: str) -> Any:
    if name in ("bases", "manifolds", "samplets"):
        with _LOCK:
            return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _LOCK:
        found = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return found


def __dir__() -> list[str]:
    return __all__
