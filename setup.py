"""Compile each cython/<subject>/<name>.pyx to the module hpcms._native.<name>.

The sources name one another by their paths below cython/. The rest of the build's configuration is
in pyproject.toml.
"""

import os
import subprocess
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("cython")
# Cython's support code for memory views is compiled once, into this module, and not into each.
RUNTIME = "hpcms._native._runtime"
JOBS = min(os.cpu_count() or 1, 8)  # 8 bounds the memory

# These follow a site's CFLAGS, and undo any -Ofast or -ffast-math there. The loops rely on NaN and
# infinity, and a module linked with fast math makes the whole process flush subnormals to zero.
IEEE_FLAGS = ["-O3", "-fno-fast-math"]
LINK_FLAGS = [*IEEE_FLAGS, "-fno-unsafe-math-optimizations"]

# There is no -march, because cython/common/dispatch.hpp picks vector instructions at run time. The
# math flags let loops vectorise and use fused multiply-adds.
FLAGS = [
    "-std=c++17",
    "-g0",
    "-fopenmp-simd",
    *IEEE_FLAGS,
    "-fno-associative-math",
    "-fno-reciprocal-math",
    "-fno-finite-math-only",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
]

# What a cloned function calls must be inlined, or it keeps the default instructions, so the
# threshold is out of reach. Loops of unknown depth stay scalar by design, which clang would report.
CLANG_FLAGS = ["-mllvm", "-inlinehint-threshold=100000", "-Wno-pass-failed"]

DIRECTIVES = {  # C semantics without run-time checks: the Python callers validate all input
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
}


class BuildExtensions(build_ext):
    """A build command that compiles in parallel, with the flags which depend on the compiler."""

    def build_extensions(self) -> None:
        self.parallel = self.parallel or JOBS  # an editable install forgets the options of setup()
        if self._is_clang():
            for extension in self.extensions:
                if extension.name != RUNTIME:
                    extension.extra_compile_args = FLAGS + CLANG_FLAGS
        super().build_extensions()

    def _is_clang(self) -> bool:
        """Ask for the compiler's macros, since a wrapper such as mpicxx hides its name."""
        # Older setuptools compile C++ with the C compiler's command.
        command = getattr(self.compiler, "compiler_so_cxx", self.compiler.compiler_so)
        macros = subprocess.run([*command, "-dM", "-E", "-xc++", os.devnull], capture_output=True)
        return b"__clang__" in macros.stdout


extensions = [
    Extension(
        f"hpcms._native.{source.stem}",
        [str(source)],
        language="c++",
        include_dirs=[str(SOURCES)],
        depends=sorted(map(str, SOURCES.rglob("*.hpp"))),
        extra_compile_args=FLAGS,
        extra_link_args=LINK_FLAGS,
    )
    for source in sorted(SOURCES.rglob("*.pyx"), reverse=True)  # the slow transfer/ starts first
]
runtime = Extension(
    RUNTIME, [], extra_compile_args=["-g0", *IEEE_FLAGS], extra_link_args=LINK_FLAGS
)

if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(
        ext_modules=cythonize(
            [*extensions, runtime],
            include_path=[str(SOURCES)],
            build_dir="build",
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=RUNTIME,
            nthreads=JOBS,
        ),
        cmdclass={"build_ext": BuildExtensions},
    )
