"""Compiles each module in cython/ to hpcms._native.<name>. All else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = Path("cython")

# No -march: cython/dispatch.hpp picks vector instructions at run time. No -ffast-math: the two
# math flags below let loops vectorise without changing any result.
FLAGS = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
}

extensions = [
    Extension(
        f"hpcms._native.{source.stem}",
        [str(source)],
        language="c++",
        include_dirs=[str(SOURCES)],
        depends=sorted(map(str, SOURCES.glob("*.hpp"))),
        extra_compile_args=FLAGS,
    )
    for source in sorted(SOURCES.glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions, include_path=[str(SOURCES)], build_dir="build", compiler_directives=DIRECTIVES
    ),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}},
)
