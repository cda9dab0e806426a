"""What a run says of its time, memory and messages, beforehand and afterwards."""

import gzip
import json
import re
import time

import numpy as np
import pytest
from support import ROOT, WORLD, franke, mine, once, square_grid, uniform, write_table

import hpcms
from hpcms.io.tables import ReadOptions, open_table
from hpcms.methods.memory import PROGRAM
from hpcms.parallel import Exchange, Phases, memory, memory_per_rank

POINTS = uniform(900)


@pytest.fixture
def data(folder):
    return write_table(folder / "data.csv", np.c_[POINTS, franke(POINTS)])


def gigabytes_in(text):
    return float(re.search(r"memory +about (\S+) GB", text)[1])


def test_phases_count_bytes_and_tell_work_from_waiting(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("hpcms.parallel.phases.perf_counter", lambda: clock[0])
    plan = Exchange(WORLD, np.full(100 * (WORLD.rank + 1), (WORLD.rank + 1) % WORLD.size))
    phases, rows = Phases(WORLD), np.zeros((len(plan.rows), 3))
    for _ in range(2):
        plan.forward(rows)
        clock[0] += 1000 * (WORLD.rank + 1)
        phases.end("ring")
    (ring,), size = phases.reports, WORLD.size
    assert ring["seconds"] == 2000 * size
    assert ring["imbalance"] == pytest.approx(2 * size / (size + 1), rel=0.01)
    assert ring["bytes_sent"] == 4800 * size * (size > 1)
    assert ring["bytes_sent_by_all"] == 2400 * size * (size + 1) * (size > 1)
    assert ring["peak_memory"] == pytest.approx(
        max(WORLD.allgather(memory.peak_memory())), rel=0.01
    )


def test_a_rank_that_waits_is_not_busy():
    phases = Phases(WORLD)
    time.sleep(0.5 * (WORLD.rank == 0))
    Exchange(WORLD, np.zeros(1, np.intp))
    phases.end("one works")
    assert phases.reports[0]["imbalance"] > 0.75 * WORLD.size


def test_petscs_messages_are_counted():
    """Each further step of CG sends the halo once more."""
    from hpcms.linalg.petsc import PETSc, is_logging

    if not is_logging():  # another test's import has started PETSc
        PETSc.Log.begin()
    grid, found = mine(square_grid(6)), []
    for tolerance in (1e-2, 1e-10):
        model = hpcms.MultiscaleInterpolator(tolerance=tolerance, operator="sparse")
        report = model.fit_levels([(grid, franke(grid), 2.5 / 64)]).report_
        (phase,) = (phase for phase in report["phases"] if phase["phase"] == "level 1")
        found.append([report["levels"][0]["iterations"], phase["bytes_sent_by_all"]])
    steps, sent = np.diff(found, axis=0)[0]
    # Two rows of 65 points on each side of a straight border.
    straight = 2 * 2 * 65 * 8 * (WORLD.size - 1)
    assert 0.7 * straight <= sent / steps <= 1.5 * straight


def test_each_command_reports_its_phases(cli, data, folder):
    def phases(*words):
        log = cli(*words, "--report", folder / "r.json").err
        report = json.loads((folder / "r.json").read_text())
        assert "imbalance" in log
        assert not re.search("[\r\x1b]", log)
        return [phase["phase"] for phase in report["phases"] if "level" not in phase["phase"]]

    fit = phases("fit", data, "-o", folder / "m.h5", "--holdout", 0.1)
    assert fit == ["read", "start", "sort", "choose", "thin", "checkpoint", "validate", "save"]
    evaluation = phases("eval", folder / "m.h5", "--grid", "9x9", "-o", folder / "g.npy")
    assert evaluation == ["load", "read", "evaluate", "write"]
    grid = phases("sparse-grid", "fit", ROOT / "jobs" / "parameters.toml", "-o", folder / "s.h5")
    assert grid == ["read", "set-up", "sample", "transform", "save"]


def test_a_dry_run_reads_no_rows_and_writes_nothing(cli, folder):
    path = folder / "huge.npy"
    once(lambda: np.lib.format.open_memmap(path, "w+", float, (10**10, 3)).size)  # all holes
    dry = ["fit", path, "-o", folder / "m.h5", "--dry-run"]
    few, many, lean = (
        gigabytes_in(cli(*dry, "--ranks", *more).out)
        for more in ([100], [1000], [100, "--operator", "matrix-free"])
    )
    assert 24 * 10**10 / 100 / 1e9 < lean < few
    assert few - PROGRAM / 1e9 == pytest.approx(10 * (many - PROGRAM / 1e9), rel=0.01)
    outcome = cli(*dry, status=2)
    assert "10,000,000,000 rows" in outcome.out
    assert "even with no matrix, needs" in outcome.err
    assert "use more nodes" in cli(*dry[:-1], status=2).err
    assert "goes with --dry-run" in cli(*dry[:-1], "--ranks", 4, status=2).err
    assert list(folder.iterdir()) == [path]
    once(path.unlink)


def test_evaluations_and_sparse_grids_have_dry_runs(cli, data, folder):
    cli("fit", data, "-o", folder / "m.h5")
    words = ["eval", folder / "m.h5", "-o", folder / "g.h5", "--dry-run", "--ranks", 2]
    small, large = (gigabytes_in(cli(*words, "--grid", n).out) for n in ("9x9", "90000x90000"))
    assert gigabytes_in(cli(*words, "--at", data).out) == small < large < 1
    job = folder / "job.toml"
    text = (ROOT / "jobs" / "parameters.toml").read_text()
    once(lambda: job.write_text(text.replace("level = 5", "level = 9").replace("= 8", "= 18")))
    out = cli("sparse-grid", "fit", job, "-o", folder / "g.h5", "--dry-run", "--ranks", 2).out
    assert gigabytes_in(out) == pytest.approx(8 * 1.928 / 2, rel=0.15)
    assert not (folder / "g.h5").exists()


def test_a_fit_that_cannot_fit_ends_before_its_work(cli, data, folder, monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "memory_per_rank", lambda comm: 10**8)
    log = cli("fit", data, "-o", folder / "m.h5", status=2).err
    assert re.search(r"900 rows\nhpcms: error: a fit of 900 rows, .* that has 0.1 GB", log)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_rows_of_a_long_text_are_estimated(pack, data, monkeypatch):
    assert open_table(WORLD, data, ReadOptions()).estimate_rows() == 900
    long = write_table(data.with_name("long.csv"), uniform(30_000, 3))
    once(lambda: long.write_bytes(pack(long.read_bytes())))
    monkeypatch.setattr("hpcms.io.tables.text_file.BLOCK_BYTES", 2**19)
    assert open_table(WORLD, long, ReadOptions()).estimate_rows() == pytest.approx(30_000, rel=0.15)


@pytest.mark.parametrize(
    ("line", "file"), [("0::", "{}/memory.max"), ("4:memory:", "memory/{}/memory.limit_in_bytes")]
)
def test_a_schedulers_memory_limits_count(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"2:cpu:/other\n{line}/slurm/job/step\n")
    for group, limit in [("slurm/job", "6000000"), ("slurm/job/step", "max")]:
        (tmp_path / file.format(group)).parent.mkdir(parents=True)
        (tmp_path / file.format(group)).write_text(limit)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory_per_rank(WORLD) == 6_000_000 // WORLD.size
    for name, value in [("MEM_PER_NODE", ""), ("MEM_PER_CPU", "1"), ("CPUS_ON_NODE", "3")]:
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_per_rank(WORLD) == 3 * 2**20 // WORLD.size


def test_a_matrix_past_32_bits_is_made_or_refused_with_advice():
    from hpcms.linalg.petsc import PETSc
    from hpcms.linalg.shell import shell_matrix

    size = (2**31 + 1, (2**31 + 1) * WORLD.size)
    if np.iinfo(PETSc.IntType).bits == 32:
        with pytest.raises(ValueError, match="use a PETSc with 64-bit indices"):
            shell_matrix(WORLD, (size, size), abs)
    else:
        matrix = shell_matrix(WORLD, (size, size), abs)
        assert matrix.getSizes() == (size, size)
        matrix.destroy()


def test_a_sparse_grid_numbers_points_past_32_bits():
    line = hpcms.Factor.dyadic(hpcms.Matern(1.5))
    model = hpcms.SparseGridInterpolator([line] * 24, 10, method="surplus")
    size = model.plan()["points"]
    assert size == model._grid.size > 2**36
    assert model._grid.points(size - 1, size).tolist() == [[line.points(10)[-1, 0]] + [0.5] * 23]
