"""A distributed multifrontal Cholesky factorisation with selected inversion.

PETSc's direct solvers do not expose their factors, which selected inversion needs. Harbrecht, Kempf
and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces", section 5.3,
combine nested dissection and selected inversion for samplet-compressed matrices.

`separators` and `dissection` are the symbolic phase, `factor` walks the assembly tree in the
numeric phase, and `panels` has the dense operations on one frontal matrix.
"""

from .dissection import ClusteredMatrix
from .factor import SparseCholesky
