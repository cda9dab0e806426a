"""The tables and figures of the five papers. Each script also has longer cases of its own."""

import cholesky_paper
import kernel_paper
import monolithic_paper
import quasi_paper
import samplet_paper
import sparse_grid_paper
import wendland_paper
from harness import main

SCRIPTS = (
    wendland_paper,
    monolithic_paper,
    samplet_paper,
    kernel_paper,
    quasi_paper,
    sparse_grid_paper,
    cholesky_paper,
)

if __name__ == "__main__":
    main(__doc__, [case for script in SCRIPTS for case in script.CASES])
