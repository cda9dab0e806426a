"""The compiler has vectorised the hot loops, in each copy that the loader may pick."""

import platform
import re
import shutil
import subprocess
from collections import Counter
from importlib import import_module

import pytest

HOT_LOOPS = {
    "sums": ["add_weighted_sums", "add_panel_products", "apply_profile", "project_slopes"],
    "pairs": ["squared_distances", "keep_within", "apply_profile"],
    "compression": ["multiply_lines", "multiply_pairs", "kernel_block", "apply_profile"],
    "multipoles": ["apply_p2m", "apply_l2p"],
    "footprints": ["fill_triangle", "cholesky_small"],
    "averages": ["weigh_rows", "map_matrices", "sphere_means"],
    "tensors": ["cholesky_solve", "add_mode_product"],
}
COPIES = {"AVX2": r"x86.64.v3|[._]avx2", "AVX-512": r"x86.64.v4|[._]avx512"}
# Arithmetic on four or eight doubles at once.
PACKED = re.compile(r"\bv(fn?m(add|sub)\d+|add|sub|mul|sqrt|cmp\w*)pd\b.*%[yz]mm")


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("objdump"), reason="reads x86 code"
)
@pytest.mark.parametrize("module", HOT_LOOPS)
def test_hot_loops_use_wide_registers(module):
    path = import_module(f"hpcms._native.{module}").__file__
    code = subprocess.run(["objdump", "-dC", path], capture_output=True, text=True, check=True)
    packed = Counter()
    for name, body in re.findall(r"^\w+ <(.*?)>:\n(.*?)\n\n", code.stdout, re.M | re.S):
        packed[name] += len(PACKED.findall(body))
    scalar = [
        (loop, instructions)
        for loop in HOT_LOOPS[module]
        for instructions, clone in COPIES.items()
        if not any(
            n for name, n in packed.items() if f"::{loop}" in name and re.search(clone, name)
        )
    ]
    assert not scalar
