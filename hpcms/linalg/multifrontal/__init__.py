"""A sparse Cholesky factorisation that can be inverted selectively, as PETSc's cannot."""

from .dissection import Sparsity
from .factor import SparseCholesky

__all__ = ["SparseCholesky", "Sparsity"]
