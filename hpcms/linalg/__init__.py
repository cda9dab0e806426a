"""Kernel matrices, their solvers, and kernel sums. PETSc starts only when a matrix is needed."""

from .kernel_sum import KernelSum

__all__ = ["KernelSum"]
