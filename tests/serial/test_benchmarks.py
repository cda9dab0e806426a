"""The benchmarks still run. Their times are not judged here."""

import re

import pytest
from support import ROOT, launch


@pytest.mark.parametrize(
    ("script", "figure", "bound"),
    [
        ("main_job", "relative error", 1e-3),
        ("wendland_paper", "largest deviation of an error", 0.05),
        ("reading", "difference of the sums", 1e-12),
    ],
)
def test_the_quick_mode(script, figure, bound):
    done = launch(ROOT / "benchmarks" / f"{script}.py", "--quick")
    assert done.returncode == 0, done.stderr
    assert float(re.search(rf"{figure}: (\S+)", done.stdout)[1]) <= bound
