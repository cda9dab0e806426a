"""`hpcms sparse-grid` with an adaptive grid's job: fit, ask and tell, and the pictures."""

import json
import time

import numpy as np
import pytest
from support import ROOT, WORLD, once

import hpcms

INPUTS = '[[input]]\nname = "a"\nbounds = [0, 1]\n[[input]]\nname = "b"\nbounds = [1, 2]\n'


def job_with(folder, head, inputs=INPUTS, script=None):
    once(lambda: (folder / "job.toml").write_text(f"{head}\n{inputs}"))
    if script:
        once(lambda: (folder / "run.sh").write_text(script))
    return folder / "job.toml"


def test_the_example_job_with_its_summary_and_pictures(cli, folder):
    job, model = ROOT / "jobs" / "surrogate.toml", folder / "beam.h5"
    cli("sparse-grid", "fit", job, "-o", model, "--budget", 40)
    cli("sparse-grid", "fit", job, "-o", model, "--resume", "--report", folder / "r.json")
    assert json.loads((folder / "r.json").read_text())["new_runs"] == 60
    # The stress is 120 · load · span / height², and the inputs are independent.
    assert np.isclose(hpcms.load(model).mean()[1], 120 * 1000 * 2 / (0.08 * 0.12))
    assert "stress: mean 2.5e+07" in cli("info", model).out
    for options in [], ["--show", "sobol", "--value", "stress"]:
        cli("plot", model, "-o", picture := folder / f"{len(options)}.svg", *options)
        assert ("Sobol indices of stress" if options else "Convergence") in picture.read_text()
    assert "beam.earlier-1.h5" in cli("sparse-grid", "fit", job, "-o", model, "--budget", 30).err
    assert hpcms.load(folder / "beam.earlier-1.h5").report_["runs"] == 100


def test_arguments_stay_text(cli, folder):
    odd = "a b; $(touch made) `touch made` * {unknown} '\"\\"
    script = 'test "$1" = "$(cat odd)" && touch "$2/file" && echo log && echo "$3" | tr e D'
    once(lambda: (folder / "odd").write_text(odd))
    head = f'budget = 25\ncommand = ["sh", "run.sh", {json.dumps(odd)}, "{{scratch}}"]'
    cli("sparse-grid", "fit", job_with(folder, head, script=script), "-o", folder / "m.h5")
    model = hpcms.load(folder / "m.h5")
    assert (model.report_["failed"], (folder / "made").exists()) == (0, False)
    assert np.isclose(model.mean(), 0.5)


def test_time_outs_and_bad_output_are_failed_runs(cli, folder):
    script = """case $1 in
        0.9[5-9]*) (sleep 1; touch survivor) & wait ;;
        0.0*) echo "no convergence" >&2; exit 3 ;;
        0.1*) echo "1,5" ;;
        *) echo "$2" ;;
    esac"""
    head = 'budget = 50\ntimeout = 0.5\ncommand = ["sh", "run.sh", "{a}", "{b}"]'
    cli("sparse-grid", "fit", job_with(folder, head, script=script), "-o", folder / "m.h5")
    assert set(hpcms.load(folder / "m.h5").report_["failures"]) == {
        "the command took more than 0.5 s",
        "the command ended with status 3: no convergence",
        "the command's last line is not numbers between spaces: '1,5'",
    }
    once(lambda: time.sleep(0.6))
    assert not (folder / "survivor").exists()


def test_a_changed_simulator_is_not_mixed_in(cli, folder):
    job, model = job_with(folder, 'function = "sim.py:f"'), folder / "m.h5"
    words = "sparse-grid", "fit", job, "-o", model, "--resume", "--budget"
    once(lambda: (folder / "sim.py").write_text("def f(x): raise OSError('no licence')"))
    assert "no licence" in cli(*words, 30, status=2).err
    for comment, status in ("", 0), ("# tidied", 2):
        once(
            lambda text=comment: (folder / "sim.py").write_text(f"def f(x): return x[:, 0] {text}")
        )
        cli(*words, 30, status=status)
    assert "40 runs" in cli(*words, 40, "--same-simulator").err


def test_ask_and_tell(cli, folder):
    job, model = job_with(folder, 'budget = 60\noutputs = ["sum", "product"]'), folder / "m.h5"
    points, results = folder / "points.csv", folder / "results.csv"

    def simulate(rows):
        a, b = np.loadtxt(points, delimiter=",", skiprows=1)[rows].T
        table = np.column_stack([a * b, b, a, a + b, np.arange(len(a))])
        np.savetxt(results, table, "%.7g", ";", header="product;b;a;sum;seconds", comments="")

    rounds = [
        ("--count=40", 40, np.s_[::-2]),
        ("--pending", 20, np.s_[:]),
        ("--count=40", 20, np.s_[:]),
    ]
    for option, count, rows in rounds:
        assert (
            f": {count} points" in cli("sparse-grid", "ask", job, model, "-o", points, option).err
        )
        once(lambda rows=rows: simulate(rows))
        cli("sparse-grid", "tell", model, results)
    assert "the budget is spent" in cli("sparse-grid", "ask", job, model, "-o", points).err
    assert np.allclose(hpcms.load(model).mean(), [2, 0.75], atol=1e-5)
    once(lambda: results.write_text("a,b,sum,product\n0.123,1.5,1,2\n"))
    assert "unknown points" in cli("sparse-grid", "tell", model, results, status=2).err
    job_with(folder, "budget = 60")
    cli("sparse-grid", "ask", job, folder / "unnamed.h5", "-o", points)
    assert (
        "give --values" in cli("sparse-grid", "tell", folder / "unnamed.h5", results, status=2).err
    )
    other = job_with(folder, "budget = 90", INPUTS.replace("2]", "3]"))
    assert "other inputs" in cli("sparse-grid", "ask", other, model, "-o", points, status=2).err


@pytest.mark.parametrize(
    ("head", "inputs", "message"),
    [
        ('budget = 4\ncommand = ["true"]', INPUTS, "below the first grid"),
        ('budget = 9\ncommand = ["true"]', INPUTS.replace("[1, 2]", "[2, 1]"), "'b': its bounds"),
        ('budget = 9\ncommand = ["true"]', INPUTS.replace('"b"', '"A"'), "the same name"),
        ('budget = 9\ncommand = ["true"]', '[[input]]\ndistribution = "normal"', "mean norm?"),
        ('budget = 9\ncommand = ["true"]', '[[input]]\ndistribution = "gamma"', "a is missing"),
        ('budget = 9\ncommand = ["echo", "{a}", "{c}"]', INPUTS, "the command lacks {b}"),
        ('budget = 9\ncommand = ["./absent"]', INPUTS, "is not found"),
        ('budget = 9\ncommand = "echo 1"', INPUTS, "command must be a list"),
        ('budget = 9\ncommand = ["false"]', INPUTS, "failed in all 9 runs"),
        ('command = ["true"]', INPUTS + "budget = 9", "belongs above the first [[input]]"),
        ('budget = 9\ncommand = ["echo"]', INPUTS, "2 numbers, and outputs says 1"),
        ("budget = 9", INPUTS, "no function and no command"),
    ],
)
def test_bad_jobs(head, inputs, message, cli, folder):
    job = job_with(folder, head, inputs)
    assert message in cli("sparse-grid", "fit", job, "-o", folder / "m.h5", status=2).err
    assert not WORLD.bcast((folder / "m.h5").exists())
