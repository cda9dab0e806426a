"""Usage: python scripts/install-extra.py EXTRA

Installs what an extra of hpcms needs. `pip install .[EXTRA]` would compile hpcms again.
"""

import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

from packaging.requirements import Requirement

wanted = [
    line.partition(";")[0]
    for line in requires("hpcms")
    if "extra" in str(marker := Requirement(line).marker)
    and marker.evaluate({"extra": sys.argv[1]})
]
pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
constraints = Path(sys.prefix, "constraints.txt")
subprocess.run([*pip, "--no-compile", "--constraint", constraints, *wanted], check=True)
