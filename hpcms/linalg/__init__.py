"""Kernel matrices, their solvers, and kernel sums. Evaluating does not start PETSc."""

from .kernel_sum import KernelSum

__all__ = ["KernelSum"]
