"""Kernel interpolation on sparse (Smolyak) grids over products of point sets.

This package follows Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids". Its
modules cite that paper's sections, equations and algorithms.

A subgrid is the tensor grid X_j1 × … × X_jm of a multi-index j. The block of j is the product of
the points that the levels j_i add, so the blocks partition the sparse grid. A model stores one
hierarchical surplus for each point, block by block. A direction is one factor of the product.
"""

from .factor import Factor
from .interpolator import SparseGridInterpolator
