"""Kernel matrices, their solvers, and kernel sums. Evaluating a sum does not start PETSc."""

from .kernel_sum import KernelSum
