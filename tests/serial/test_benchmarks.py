"""The benchmarks still run. Their times are not judged here."""

import re

import pytest
from support import ROOT, launch, real_data


@pytest.mark.parametrize(
    ("script", "figure", "bound"),
    [
        ("main_job", "relative error", 1e-3),
        ("wendland_paper", "largest deviation of an error", 0.05),
        ("samplet_paper", "largest deviation of an error", 0.05),
        ("samplet_matrix plane", r"two ranks .* error", 1e-3),
        ("quasi_paper table anomaly denoising", "error over the data's", 0.6),
        ("quasi_speed", r"spd, two ranks .* error", 0.01),
        ("kernel_paper", "iterations", 60),
        ("kernel_speed plane residuals", r"two ranks .* residual", 1e-6),
        ("sparse_grid_paper table cubes", "largest deviation of an error", 0.1),
        ("sparse_grid_scale tasmanian streaming", r"two ranks .* error", 0.01),
        ("monolithic_paper", "largest difference of the solvers", 1e-6),
        ("scaling counter surplus", "Open MPI's over ours", 1.5),
        ("reading", "difference of the sums", 1e-12),
    ],
)
def test_the_quick_mode(script, figure, bound):
    name, *cases = script.split()
    done = launch(ROOT / "benchmarks" / f"{name}.py", *cases, "--quick")
    assert done.returncode == 0, done.stderr
    assert float(re.search(rf"{figure}:? ([^\s,]+)", done.stdout)[1]) <= bound


def test_the_quick_surface():
    real_data("stanford-bunny.obj")
    test_the_quick_mode("surface scan", "of the diagonal", 1.5)
