"""Kernel reconstruction of functions from scattered data, on a laptop or a cluster.

hpcms interpolates and approximates scattered data with radial basis functions (RBFs). It runs
in one process, or distributed with MPI and PETSc. Each name below has its own `help()`.

Estimators
----------
MultiscaleInterpolator
    Multiscale RBF interpolation by residual correction on nested point sets. Start here: it
    needs no parameters.
KernelInterpolator
    RBF interpolation at one length scale. With a nugget (or ridge parameter) it is kriging, or
    kernel ridge regression, and it gives standard deviations and leave-one-out residuals.
QuasiInterpolator
    Shepard's method and moving least squares, for scalar or manifold-valued data. It solves no
    global linear system, and it can denoise the data and score anomalies.
AdaptiveSparseGrid
    The best surrogate of a simulator for a budget of runs, with its moments and Sobol indices.
SparseGridInterpolator, Factor
    Kernel interpolation of a function of many variables on a Smolyak sparse grid, which is built
    from a sequence of nested point sets in each factor of the domain.

Kernels
-------
Wendland, Matern, Gaussian
    Positive definite RBFs. Wendland's have compact support.

Tools
-----
read
    Read points and values from a table, a grid or a mesh, with their units and reference system.
load
    Read a model that an estimator's `save` has written.
validate
    Measure an estimator's error on sites or blocks that are held out of its fit.
Transfer
    Map fields from one distributed point set to another at every time step, and loads back.
reconstruct_surface
    Build a triangle mesh from a scanned cloud of points, as the zero set of an RBF interpolant.
OrientationMap, plot_orientations
    Read, fill, denoise, write and draw the crystal orientations of an EBSD map.
FastSum
    Evaluate kernel sums by the fast multipole method (FMM).
halton
    Generate Halton points in a box.
write_anomalies
    Write the anomaly scores of a quasi-interpolant as a table or a picture.

Subpackages
-----------
bases
    Local Lagrange and Newton (Vecchia) bases, their use as preconditioners, and dual samplets.
manifolds
    Rotations, symmetric positive definite matrices and the sphere, as spaces of values.
samplets
    The samplet transform, and kernel matrices that are compressed in a samplet basis.

Errors and warnings
-------------------
ConvergenceError
    A linear solve has failed. Bad input raises `ValueError` instead.
DataWarning, FitWarning
    The data look suspicious, or the result is less accurate than was asked.

Notes
-----
Under MPI, fitting, evaluating and saving are collective: every rank of the communicator makes
the same call, passes its own rows, and gets the answers to its own queries. An error on one rank
is raised on all. The command line offers the methods for files: see ``hpcms --help``.

Examples
--------
>>> import numpy as np
>>> import hpcms
>>> points = hpcms.halton(500)
>>> values = np.sin(3 * points[:, 0]) * points[:, 1]
>>> model = hpcms.MultiscaleInterpolator().fit(points, values)
>>> model.predict([[0.5, 0.5]]).round(3)
array([0.499])
"""

from importlib import import_module
from threading import RLock
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Only one thread at a time may import or run a part of the package: see parallel/locking.py.
_LOCK = RLock()

# Names load on first use, so that importing the package starts neither MPI nor BLAS threads.
_MODULE_OF = {
    "AdaptiveSparseGrid": "methods.adaptive_grid",
    "ConvergenceError": "errors",
    "DataWarning": "errors",
    "Factor": "methods.sparse_grid",
    "FastSum": "linalg.fast_sum",
    "FitWarning": "errors",
    "Gaussian": "kernels",
    "KernelInterpolator": "methods.kernel",
    "Matern": "kernels",
    "NestedMatern": "kernels",
    "MultiscaleInterpolator": "methods.multiscale",
    "OrientationMap": "methods.orientations",
    "QuasiInterpolator": "methods.quasi",
    "SparseGridInterpolator": "methods.sparse_grid",
    "Transfer": "methods.transfer",
    "Wendland": "kernels",
    "halton": "halton_points",
    "load": "methods.loading",
    "plot_orientations": "plots.orientations",
    "read": "io.read",
    "reconstruct_surface": "methods.surface",
    "validate": "methods.holdout",
    "write_anomalies": "plots.anomalies",
}
__all__ = list(_MODULE_OF)

if TYPE_CHECKING:
    from . import bases as bases
    from . import manifolds as manifolds
    from . import samplets as samplets
    from .errors import ConvergenceError as ConvergenceError
    from .errors import DataWarning as DataWarning
    from .errors import FitWarning as FitWarning
    from .halton_points import halton as halton
    from .io.read import read as read
    from .kernels import Gaussian as Gaussian
    from .kernels import Matern as Matern
    from .kernels import NestedMatern as NestedMatern
    from .kernels import Wendland as Wendland
    from .linalg.fast_sum import FastSum as FastSum
    from .methods.adaptive_grid import AdaptiveSparseGrid as AdaptiveSparseGrid
    from .methods.holdout import validate as validate
    from .methods.kernel import KernelInterpolator as KernelInterpolator
    from .methods.loading import load as load
    from .methods.multiscale import MultiscaleInterpolator as MultiscaleInterpolator
    from .methods.orientations import OrientationMap as OrientationMap
    from .methods.quasi import QuasiInterpolator as QuasiInterpolator
    from .methods.sparse_grid import Factor as Factor
    from .methods.sparse_grid import SparseGridInterpolator as SparseGridInterpolator
    from .methods.surface import reconstruct_surface as reconstruct_surface
    from .methods.transfer import Transfer as Transfer
    from .plots.anomalies import write_anomalies as write_anomalies
    from .plots.orientations import plot_orientations as plot_orientations


def __getattr__(name: str) -> Any:
    if name in ("bases", "manifolds", "samplets"):
        with _LOCK:
            return import_module(f".{name}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _LOCK:
        found = globals()[name] = getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)
    return found


def __dir__() -> list[str]:
    return __all__
