"""A compiler that takes liberties with floating point does not spoil the results."""

import platform
import shutil
import subprocess
from importlib import import_module

import numpy as np
import pytest
from support import ROOT

PROGRAM = r"""
#include <cstdio>
#include "kernels/profiles.hpp"

int main() {
    static double values[4099], one = 1;
    const hpcms::Index count = std::fread(values, sizeof one, 4099, stdin);
    const hpcms::Profile profile{hpcms::EXPONENTIAL, 0, 1, &one, 1.0, 1e300};
    hpcms::apply_profile(&profile, values, count);
    std::fwrite(values, sizeof one, count, stdout);
}
"""


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_the_exponential_survives_reassociation(compiler, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    (source := tmp_path / "exp.cpp").write_text(PROGRAM)
    flags = ["-std=c++17", "-O2", "-ffast-math", "-fopenmp-simd", f"-I{ROOT / 'cython'}"]
    subprocess.run([compiler, *flags, source, "-o", tmp_path / "exp"], check=True)
    squares = np.geomspace(1e-9, 699, 4099) ** 2
    done = subprocess.run(
        [tmp_path / "exp"], input=squares.tobytes(), capture_output=True, check=True
    )
    x = np.sqrt(squares)
    # Rounding x alone changes exp(-x) by x units in the last place.
    errors = np.abs(np.frombuffer(done.stdout) / np.exp(-x) - 1) / (1 + x)
    assert errors.max() < 4 * np.finfo(float).eps


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors may always flush")
def test_the_compiled_modules_leave_subnormal_numbers_alone():
    for source in (ROOT / "cython").rglob("*.pyx"):
        import_module(f"hpcms._native.{source.stem}")
    assert (np.array([2.0**-1022]) / 4).view(np.int64) == 2**50
