"""The benchmarks still run. Their times are not judged here."""

import re
import runpy
import sys
from functools import cache
from pathlib import Path

import pytest
from mpi4py import MPI
from support import ROOT, launch, real_data

pytestmark = pytest.mark.rest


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
        ("headline", "equal-error:plane", "hpcms, default +", 0.01),
        ("headline", "equal-error:space", "hpcms, default +", 0.05),
        ("headline", "equal-error:domains", "hpcms, default +", 0.05),
        ("headline", "equal-error:gridding", "hpcms, default +", 0.01),
        ("headline", "equal-error:dimensions", "hpcms, default +", 0.2),
        ("headline", "equal-error:dimensions", "SciPy, default +", 0.2),
        ("headline", "transfer:plane", "hpcms, default +", 1e-4),
        ("headline", "transfer:surface", "hpcms, default +", 0.01),
        ("headline", "transfer:halos", "share of a rank's values", 0.5),
        ("headline", "samplet-matrix:plane", r"two ranks .* error", 1e-3),
        ("headline", "surrogates:standard", "piston +300 +", 0.01),
        ("headline", "surrogates:failures", "largest growth of the error", 3),
        ("headline", "limits:profile", "the rest", 35),
        ("papers", "wendland-paper:table", "largest deviation of an error", 0.05),
        ("papers", "samplet-paper:table", "largest deviation of an error", 0.05),
        ("papers", "quasi-paper:denoising", "error over the data's", 0.6),
        ("papers", "kernel-paper:table", "iterations", 60),
        ("papers", "sparse-grid-paper:table", "largest deviation of an error", 0.1),
        ("papers", "monolithic-paper:solvers", "largest difference of the solvers", 1e-6),
        ("papers", "cholesky-paper:factor", "misfit", 1e-6),
        ("wendland_paper thirteen", "thirteen", "RMS misfit over the largest value", 1e-9),
        ("headline", "samplet-levels:plane", r"franke, samplets .*? error", 0.01),
        ("main_job growth", "growth", "error", 0.01),
        ("quasi_speed", "million", r"spd, two ranks .* error", 0.01),
        ("kernel_speed plane residuals", "plane", r"two ranks .* residual", 1e-6),
        ("sparse_grid_scale streaming", "streaming", r"two ranks .* error", 0.01),
        ("clusters patch kills", "patch", "GB on a rank", 0.3),
        ("clusters patch kills", "kills", "largest difference", 1e-6),
        ("robustness", "families", "crashes", 0),
        ("surveys", "jacksboro", "over the spline's, random", 1.05),
        ("surveys", "fields", "geometric mean +", 1.15),
        ("kriging million", "million", r"two ranks .* RMSE", 0.03),
        ("orientation_maps fault", "fault", r"jumps=auto .* median error", 1e-3),
        ("reading", "csv", "difference of the sums", 1e-12),
    ],
)
def test_the_quick_mode(script, case, figure, bound):
    section = output_of(script).split(f"## {case}: ")[1].split("## ")[0]
    assert float(re.search(rf"{figure}:? ([^\s,]+)", section)[1]) <= bound


@pytest.mark.timeout(450)
def test_the_quick_scaling_has_mpis_own_counts_where_there_are_any():
    script = "scaling counter surplus"
    if MPI.get_vendor()[0] == "Open MPI":
        test_the_quick_mode(script, "counter", "Open MPI's over ours", 1.5)
    else:
        assert "going on without Open MPI" in output_of(script)
    assert "bytes, last over the one before" in output_of(script)


def test_a_run_is_ended_at_its_memory_cap():
    run_capped = runpy.run_path(ROOT / "benchmarks" / "capped_runs.py")["run_capped"]
    hungry = [sys.executable, "-c", "import time; held = b'x' * 10**8; time.sleep(60)"]
    with pytest.raises(SystemExit, match=r"limit of 0\.05 GB"):
        run_capped(hungry, None, 30, 0.05)
    assert run_capped([sys.executable, "-c", "print(1)"], None, 30, 1) == "1\n"


def test_the_quick_surface():
    real_data("stanford-bunny.obj")
    test_the_quick_mode("surface scan", "scan", "within, in % of the diagonal", 1.5)


def test_the_quick_noisy_cloud():
    test_the_quick_mode("surface noisy", "noisy", "mean from the truth", 0.3)


@pytest.mark.parametrize(
    ("case", "peer"),
    [
        ("equal-error:plane", "preCICE"),
        ("transfer:plane", "preCICE"),
        ("equal-error:gridding", "GMT"),
    ],
)
@pytest.mark.timeout(450)
def test_an_installed_peer_solves_the_same_problem(case: str, peer: str) -> None:
    output = output_of("headline")
    if f"NOT COMPARED with {peer}" in output:
        pytest.skip(f"{peer} is not installed")
    test_the_quick_mode("headline", case, rf"\n{peer}, .*?  +", 0.01)


def test_the_curves_go_on_without_their_peers(tmp_path: Path) -> None:
    absent = dict.fromkeys(("HPCMS_PRECICE", "HPCMS_GMT"), str(tmp_path / "absent"))
    picture = tmp_path / "curves.png"
    options = "--quick", "--targets-only", "--picture", picture
    done = launch(ROOT / "benchmarks" / "equal_error.py", "plane", "gridding", *options, env=absent)
    assert done.returncode == 0, done.stderr
    assert "going on without preCICE" in done.stdout
    assert "going on without GMT" in done.stdout
    assert done.stdout.count("hpcms, default") == 2
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("error", "peer_error", "expected"),
    [
        (1e-2, 1e-7, "LOSES: 0.5 times as fast, in 0.25 of the memory"),
        (1e-4, 1e-7, "wins: 3 times as fast, in 0.25 of the memory"),
        (1e-7, 1e-7, "LOSES: its least error is 10 times this"),
        (1e-6, 1e-5, "is alone: 1.5 times as fast, in 0.50 of the memory, beside 10 times this"),
    ],
)
def test_ratios_are_taken_at_equal_error(error: float, peer_error: float, expected: str) -> None:
    curves = runpy.run_path(str(ROOT / "benchmarks" / "curves.py"))
    ours = {
        "default": {"error": 1e-6, "seconds": 4, "GB": 2},
        "loose": {"error": 1e-4, "seconds": 2, "GB": 1},
    }
    peer = {
        "fine": {"error": peer_error, "seconds": 6, "GB": 4},
        "coarse": {"error": 1e-2, "seconds": 1, "GB": 4},
    }
    assert curves["verdict"](curves["Panel"]("", ours, "peer", peer), error).startswith(expected)
