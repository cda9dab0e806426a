"""hpcms submit, without SLURM. tests/slurm has it with one."""

import json
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run_alone

from hpcms.cli.slurm import batch_script, literal_log_name

FIT = ["fit", "data.csv", "-o", "m.h5"]


def stand_in(folder, name, body):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)


def test_the_script_has_what_was_asked_for(cli):
    options = ["--nodes=2", "--tasks-per-node=64", "--time=1-12", "--account=geo"]
    options += ["--partition", "long"]
    modules = ["--module", "gcc/13,openmpi", "--module", "petsc", "--mpi", "pmix"]
    lines = cli(
        "submit", *options, *modules, "--print", "--", *FIT, "-ksp_monitor"
    ).out.splitlines()
    assert lines[0] == "#!/bin/bash"
    asked = ["nodes=2", "ntasks-per-node=64", "time=1-12", "account=geo", "partition=long"]
    assert {f"#SBATCH --{option}" for option in asked} < set(lines)
    assert lines[-4:] == [
        *(f"module load {name}" for name in ("gcc/13", "openmpi", "petsc")),
        f"exec srun --kill-on-bad-exit=1 --mpi=pmix {sys.executable} -m hpcms fit data.csv "
        "-o m.h5 -ksp_monitor",
    ]


@settings(max_examples=30)
@given(st.lists(st.text("ab '\"\\$`;#*~!\n\r\té(){}-", max_size=8), max_size=5))
def test_bash_gets_each_word_back(words):
    echo = [sys.executable, "-S", "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    script = batch_script({}, [], [*echo, *words])
    assert len(script.splitlines()) == 4
    assert json.loads(run_alone(["bash", "-c", script]).stdout) == words


def test_directives_stay_text():
    script = batch_script({"job-name": 'a "b" #c\\', "output": literal_log_name("5%j")}, [], ["x"])
    assert script.splitlines()[1:3] == [
        r'#SBATCH --job-name="a \"b\" #c\\"',
        "#SBATCH --output=5%%j",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name the command"),
        (["fit", "data.csv"], "required: -o"),
        (["fitt"], "invalid choice"),
        (["--time", "2h", *FIT], "is not a time"),
        (["--account", "a\n#SBATCH --uid=0", *FIT], "must be one line"),
        (["--module=--force", *FIT], "is not a module"),
        (["--nodes", 4, "--tasks", 2, *FIT], "at least as many tasks"),
        (["fit", ":", "-o", "m.h5"], "lone :"),
    ],
)
def test_mistakes_show_before_the_queue(words, message, cli):
    assert message in cli("submit", "--print", *words, status=2).err


def test_the_script_goes_to_sbatch(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "sbatch is not on the PATH" in cli("submit", *FIT, status=1).err
    stand_in(tmp_path, "sbatch", f"/bin/cat > {tmp_path}/script; echo '42;cluster'")
    assert cli("submit", "hpcms", *FIT).out == "42\n"
    assert (tmp_path / "script").read_text() == cli("submit", "--print", *FIT).out
    stand_in(tmp_path, "sbatch", "echo 'no such account' >&2; exit 1")
    assert "refused the job: no such account" in cli("submit", *FIT, status=1).err
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert "without a launcher" in cli("submit", *FIT, status=2).err
