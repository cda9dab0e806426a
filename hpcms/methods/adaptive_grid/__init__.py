"""Dimension-adaptive sparse grids, which build a surrogate from a budget of simulator runs.

Each input has nested nodes and a Newton basis. A multi-index names one node of each input, and so
one point. The grid is a downward closed set of multi-indices, and the surrogate has one
hierarchical surplus for each. See docs/sparse-grids.md for the method.
"""

from .estimator import AdaptiveSparseGrid
