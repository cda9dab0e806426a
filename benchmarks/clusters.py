"""Large fits through the command line: their files, their memory, and restarts after kills."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from harness import ROOT, Timer, largest, main, peak_gigabytes, start_hpcms, total
from problems import franke

_ROWS_AT_ONCE = 10**6


def noisy(points, random):
    """Noise needs every level, and so the most memory and the largest file."""
    return franke(points) + 0.01 * random.normal(size=len(points))


def write_survey(path, count, is_rough=True):
    random = np.random.default_rng(0)
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (count, 3)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, count, _ROWS_AT_ONCE):
            points = random.random((min(_ROWS_AT_ONCE, count - start), 2))
            np.c_[points, noisy(points, random) if is_rough else franke(points)].tofile(file)
    return str(path)


def command(words):
    from hpcms.cli import main

    with Timer() as timer:
        if main([str(word) for word in words]):
            sys.exit(1)
    return {"seconds": timer.seconds, "largest rank/GB": largest(peak_gigabytes())}


def fitted(bench, folder, count, is_rough=True):
    """Return the model's path, the command's cost, and the phases of its report."""
    data, model = write_survey(folder / "data.npy", count, is_rough), folder / f"{count}.h5"
    words = ["fit", data, "-o", str(model), "--report", str(report := folder / "report.json")]
    run = bench.ours(command, repeats=1, words=words)
    return model, run, {each["phase"]: each for each in json.loads(report.read_text())["phases"]}


def evaluated(bench, model, *words, repeats=None):
    output = str(model.with_name("grid.npy"))
    return bench.ours(command, repeats=repeats, words=["eval", str(model), "-o", output, *words])


def bytes_written():
    return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])


def save_and_write(count, folder):
    hpcms = start_hpcms()
    from hpcms.cli import main
    from hpcms.parallel import Phases

    model, path = hpcms.MultiscaleInterpolator(), f"{folder}/m.h5"
    comm, random = model.comm, np.random.default_rng(model.comm.rank)
    points, found = random.random((count // comm.size, 2)), {}
    values = noisy(points, random)

    def measure(name, action):
        before = bytes_written()
        action()
        written = bytes_written() - before
        found[name] = largest(written) * comm.size / total(written)
        return written

    measure("checkpoint", lambda: model.fit(points, values, checkpoint=f"{folder}/{comm.size}"))
    phases = Phases(comm)
    written = measure("model", lambda: model.save(path))
    phases.end("save")
    found["sent over written"] = phases.reports[0]["bytes_sent_by_all"] / total(written)
    for suffix in "nc", "csv":
        words = ["eval", path, "--grid", str(int(count**0.5)), "-o", f"{folder}/grid.{suffix}"]
        measure(suffix, lambda: main(words))  # noqa: B023
    kept = sum(each.stat().st_size for each in Path(folder, str(comm.size)).iterdir())
    return found | {"checkpoint's size": kept / total(written)}


def writers(bench):
    """The bytes that the busiest rank writes, over the mean"""
    with tempfile.TemporaryDirectory() as folder:
        for ranks in bench.size((2, 8, 32), (2,)):
            run = bench.ours(save_and_write, ranks, 1, count=bench.size(10**6, 5000), folder=folder)
            bench.show(f"{ranks} ranks", run)
            worst = max(run[name] for name in ("checkpoint", "model", "nc", "csv"))
            bench.target("the most uneven", worst, at_most=1.5)


def patch(bench):
    """A rough model's size, and a region of 2 % of its width"""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for count in bench.size((10**6, 4 * 10**6), (5000,)):
            model, _, phases = fitted(bench, Path(folder), count)
            run = evaluated(bench, model, "--grid", "10", "--region", "0.49/0.51/0.49/0.51")
            bench.show(f"{count:,} sites", run)
            bench.target("bytes a site", model.stat().st_size / count, at_most=50)
            bench.target("GB on a rank", run["largest rank/GB"], at_most=0.2)
            bench.target("the save's imbalance", phases["save"]["imbalance"], at_most=1.5)
            times.append(run["seconds"])
    bench.target("time, last over first", times[-1] / times[0], at_most=1.5)


def growth(bench, is_rough):
    times = []
    for count in bench.size((10**7, 10**8), (2000, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            model, fit, phases = fitted(bench, Path(folder), count, is_rough)
            grid = evaluated(bench, model, "--grid", str(int((count / 10) ** 0.5)), repeats=1)
            part = evaluated(bench, model, "--grid", "10", "--region", "0.49/0.51/0.49/0.51")
            seconds = {name: phases[name]["seconds"] for name in ("read", "checkpoint", "save")}
            bench.show(f"fit of {count:,}", fit | seconds | {"file/GB": model.stat().st_size / 1e9})
        bench.show("a node for ten sites", grid)
        bench.show("a region of 2 %", part)
        times.append(fit["seconds"] + grid["seconds"])
    bench.target("GB", max(fit["GB"], grid["GB"]), at_most=20)
    bench.target("time, last over first", times[-1] / times[0], at_most=12)


def rough(bench):
    """10⁸ noisy values are read, fitted, saved and evaluated"""
    growth(bench, True)


def smooth(bench):
    """The same for a smooth field"""
    growth(bench, False)


def killed(words, victim, moment, is_in_save):
    """Run a command, in which an alarm ends one rank without warning after `moment` seconds."""
    start_hpcms()
    from mpi4py.MPI import COMM_WORLD

    from hpcms.io import model_file

    write = model_file.write_model
    moment *= COMM_WORLD.rank == victim

    def timed_write(comm, path, header, arrays, kind="model"):
        if is_in_save and kind == "model":
            signal.setitimer(signal.ITIMER_REAL, moment)
        write(comm, path, header, arrays, kind)

    model_file.write_model = timed_write
    signal.setitimer(signal.ITIMER_REAL, 0 if is_in_save else moment)
    found = command(words)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return found


def launched(ranks, words, victim=0, moment=0.0, is_in_save=False):
    """Return the job's result, or None if it has failed."""
    plan = {"words": words, "victim": victim % ranks, "moment": moment, "is_in_save": is_in_save}
    job = [sys.executable, ROOT / "benchmarks" / "harness.py", __file__, "killed", json.dumps(plan)]
    shared = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_odls_base_sigkill_timeout": "0"}
    options = {"capture_output": True, "text": True, "timeout": 300, "env": os.environ | shared}
    done = subprocess.run(["mpirun", "-n", str(ranks), *job], **options)
    return None if done.returncode else json.loads(done.stdout.rpartition("result: ")[2])


def compared(pairs):
    """The largest difference within any pair of models, which must all be whole."""
    import hpcms

    differences = []
    for paths, dim in pairs:
        x = np.random.default_rng(1).random((2000, dim))
        first, second = (hpcms.load(path).predict(x) for path in paths)
        differences.append(np.abs(first - second).max())
    return {"difference": float(np.max(differences))}


def kills(bench):
    """Ranks die at random moments, and the job resumes on another number of them"""
    random, seen, pairs = np.random.default_rng(0), Counter(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = write_survey(folder / "data.npy", bench.size(30_000, 2000))
        jobs = [
            (["fit", data], 2),
            (["fit", data, "--method", "quasi"], 2),
            (["sparse-grid", "fit", str(ROOT / "jobs" / "space-time.toml")], 3),
        ][: bench.size(3, 1)]
        spans = []
        for number, (words, _) in enumerate(jobs):
            outputs = ["-o", f"{name}/{number}.h5", "--report", f"{name}/report.json"]
            seconds = launched(2, [*words, *outputs])["seconds"]
            phases = json.loads((folder / "report.json").read_text())["phases"]
            spans.append((seconds, phases[-1]["seconds"]))
        while seen["kills"] < bench.size(100, 1):
            number, is_in_save = int(random.integers(len(jobs))), bool(random.random() < 1 / 3)
            (words, dim), (before, after) = jobs[number], random.permutation(3)[:2].tolist()
            (home := folder / f"run-{seen['runs']}").mkdir()
            (model := home / "m.h5").write_bytes(b"the last model")
            words, whole = [*words, "-o", str(model)], f"{name}/{number}.h5"
            moment = random.random() * spans[number][is_in_save]
            seen["runs"] += 1
            if launched(before + 1, words, int(random.integers(6)), moment, is_in_save):
                continue  # it was over before the alarm
            seen.update(kills=1, **{"with a draft": any(home.glob(".m.h5.*"))})
            if model.read_bytes() != b"the last model":
                pairs.append(([str(home / "early.h5"), whole], dim))
                os.link(model, pairs[-1][0][0])
            is_resumed = launched(after + 1, [*words, "--resume"])
            left = {path.name for path in home.iterdir()} - {"m.h5", "early.h5"}
            seen["failures"] += not is_resumed or bool(left)
            pairs += [([str(model), whole], dim)] * bool(is_resumed)
        found = bench.ours(compared, 1, 1, pairs=pairs)
    bench.show("counts", dict(seen))
    bench.target("failed resumes", seen["failures"], at_most=0)
    bench.target("largest difference", found["difference"], at_most=1e-6)


if __name__ == "__main__":
    main(__doc__, [writers, patch, smooth, rough, kills])
