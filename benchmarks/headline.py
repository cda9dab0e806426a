"""Each headline case beside its peers, in one run; then its phases beside the machine's limits."""

import equal_error
import kriging
import limits
import main_job
import samplet_levels
import samplet_matrix
import surrogates
import transfer
from harness import main

if __name__ == "__main__":
    main(
        __doc__,
        [
            *(main_job.plane, main_job.space, main_job.survey),
            *equal_error.CASES,
            *transfer.CASES,
            kriging.modis,
            *(samplet_matrix.plane, samplet_matrix.space, samplet_matrix.million),
            samplet_levels.plane,
            *surrogates.CASES,
            *limits.CASES,
        ],
    )
