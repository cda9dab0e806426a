"""Radial basis functions (RBFs), which the package calls kernels."""

from .descriptions import describe, from_description, shape_of
from .families import CuspedWendland, Gaussian, Kernel, Matern, Wendland
from .nested import NestedMatern
from .profile import Profile
