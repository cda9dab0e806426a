"""The benchmarks still run. Their times are not judged here."""

import re
from functools import cache

import pytest
from support import ROOT, launch, real_data


@cache
def output_of(script):
    name, *cases = script.split()
    done = launch(ROOT / "benchmarks" / f"{name}.py", *cases, "--quick", timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.timeout(450)
@pytest.mark.parametrize(
    ("script", "case", "figure", "bound"),
    [
        ("headline", "main-job:plane", "relative error", 1e-3),
        ("headline", "main-job:space", r"two ranks .* error", 0.01),
        ("headline", "samplet-matrix:plane", r"two ranks .* error", 1e-3),
        ("headline", "sparse-grid-scale:tasmanian", r"two ranks .* error", 0.01),
        ("headline", "limits:profile", "the rest", 35),
        ("papers", "wendland-paper:table", "largest deviation of an error", 0.05),
        ("papers", "samplet-paper:table", "largest deviation of an error", 0.05),
        ("papers", "quasi-paper:denoising", "error over the data's", 0.6),
        ("papers", "kernel-paper:table", "iterations", 60),
        ("papers", "sparse-grid-paper:table", "largest deviation of an error", 0.1),
        ("papers", "monolithic-paper:solvers", "largest difference of the solvers", 1e-6),
        ("main_job growth", "growth", "error", 0.01),
        ("quasi_speed", "million", r"spd, two ranks .* error", 0.01),
        ("kernel_speed plane residuals", "plane", r"two ranks .* residual", 1e-6),
        ("sparse_grid_scale streaming", "streaming", r"two ranks .* error", 0.01),
        ("scaling counter surplus", "counter", "Open MPI's over ours", 1.5),
        ("robustness", "families", "crashes", 0),
        ("reading", "csv", "difference of the sums", 1e-12),
    ],
)
def test_the_quick_mode(script, case, figure, bound):
    section = output_of(script).split(f"## {case}: ")[1].split("## ")[0]
    assert float(re.search(rf"{figure}:? ([^\s,]+)", section)[1]) <= bound


def test_the_quick_surface():
    real_data("stanford-bunny.obj")
    test_the_quick_mode("surface scan", "scan", "of the diagonal", 1.5)
