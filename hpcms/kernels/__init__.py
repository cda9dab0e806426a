"""Radial basis functions (RBFs), which the package calls kernels."""

from .families import (
    CuspedWendland,
    Gaussian,
    Kernel,
    Matern,
    Wendland,
    describe,
    from_description,
    shape_of,
)
from .profile import Profile
