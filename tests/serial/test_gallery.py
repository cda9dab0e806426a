"""The gallery's scripts and the tutorial do what their pages say."""

import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, launch, real_data, run_alone

MODIS = [f"modis-temperature-{part}.csv.xz" for part in ("train", "test")]
EXAMPLES = {
    "survey": (["baja-bathymetry.csv.xz"], "held-out blocks", 0, 350),
    "lidar": (["lidar-tile.las"], "held-out returns", 0, 0.1),
    "kriging": (MODIS, "95 % intervals", 0.9, 0.98),
    "transfer": (["rocker-arm.obj"], "nodes", 0, 0.2),
    "surrogate": ([], "new points", 0, 1e-3),
    "orientations": (["steel.ang"], "cleaned", 0, 0.15),
    "scan": (["stanford-bunny.obj"], "True, Euler characteristic", 2, 2),
    "cluster": ([], "on 2 ranks", 0, 1e-3),
}


def test_every_script_is_run():
    assert {path.stem for path in (ROOT / "docs" / "gallery").glob("*.py")} == set(EXAMPLES)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_script_checks_itself_and_draws(name, tmp_path):
    files, label, least, most = EXAMPLES[name]
    words = ROOT / "docs" / "gallery" / f"{name}.py", *map(real_data, files)
    ranks = 2 if name == "cluster" else None
    done = launch(*words, ranks=ranks, cwd=tmp_path, env={"MPLBACKEND": "Agg"}, timeout=280)
    assert done.returncode == 0, done.stderr
    assert least <= float(re.search(rf"{label}: ([-+.\de]+)", done.stdout)[1]) <= most
    assert (tmp_path / f"{name}.jpg").stat().st_size > 10_000


def test_the_tutorial_prints_what_it_shows(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    commands, shown = (re.findall(rf"```{kind}\n(.*?)```", page, re.S) for kind in ("sh", "text"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = run_alone(["sh", "-ec", "".join(commands)], {"PATH": path}, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for text in shown:
        assert text in done.stdout + done.stderr
    assert {"terrain.nc", "terrain.png", "deviation.png"} <= set(os.listdir(tmp_path))
