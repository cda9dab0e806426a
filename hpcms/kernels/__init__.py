"""Radial basis functions (RBFs), which the package calls kernels."""

from .families import Gaussian, Kernel, Matern, Wendland, describe, from_description, shape_of
from .profile import Profile
