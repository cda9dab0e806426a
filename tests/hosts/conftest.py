"""Two hosts on one machine: network namespaces joined to each other and to nothing else."""

import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import run_alone, wait_for

ADDRESSES = "10.99.0.1", "10.99.0.2"
# In place of ssh: it drops the address, and runs the rest on the second host.
AGENT = '#!/bin/sh\nshift\nexec nsenter --target {} --net --uts --mount sh -c "$*"\n'


class Hosts:
    """Only the first has the files in the folder `local`: the second has its own disk there."""

    def __init__(self, home, first):
        self.local, self._agent = home / "local", home / "agent"
        self.enter = ["nsenter", f"--target={first}", "--user", "--net", "--uts"]
        self.enter.append("--preserve-credentials")

    def python(self, *words, slots=(1, 2), cwd=None):
        hosts = ",".join(f"{address}:{n}" for address, n in zip(ADDRESSES, slots, strict=True))
        settings = {"plm_rsh_agent": self._agent, "btl": "tcp,self", "btl_tcp_if_include": "wire"}
        options = [word for pair in settings.items() for word in ("--mca", *pair)]
        launcher = ["timeout", 90, "mpirun", "-H", hosts, "-n", sum(slots), "--bind-to", "none"]
        command = [*self.enter, *launcher, *options, sys.executable, *words]
        return run_alone(list(map(str, command)), cwd=cwd)

    def hpcms(self, *words, status=0, **options):
        done = self.python("-m", "hpcms", *words, **options)
        assert done.returncode == status, done.stderr
        return done


@pytest.fixture(scope="session")
def hosts(tmp_path_factory):
    if missing := [name for name in ("unshare", "nsenter", "ip") if not shutil.which(name)]:
        pytest.skip(f"{missing[0]} is not installed")
    if "Open MPI" not in run_alone(["mpirun", "--version"]).stdout:
        pytest.skip("the hosts are joined by an option of Open MPI")
    private = ["unshare", "--map-root-user", "--net", "--uts"]
    trial = run_alone([*private, "ip", "link", "add", "type", "veth"])
    if trial.returncode:
        pytest.skip(f"this user may not make network namespaces: {trial.stderr}")
    home = tmp_path_factory.mktemp("hosts")

    with ExitStack() as stack:

        def hold(*command):
            """Start a process that keeps its namespaces alive, and return its id."""
            holder = stack.enter_context(subprocess.Popen([*command, "cat"], stdin=subprocess.PIPE))
            wait_for(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "cat\n", 20)
            return holder.pid

        hosts = Hosts(home, hold(*private))
        second = hold(*hosts.enter, "unshare", "--net", "--uts", "--mount")
        hosts.local.mkdir()
        (agent := home / "agent").write_text(AGENT.format(second))
        agent.chmod(0o700)
        setups = [
            f"hostname {name} && ip address add {address}/24 dev wire && "
            "ip link set wire up && ip link set lo up"
            for name, address in zip(("first", "second"), ADDRESSES, strict=True)
        ]
        for command in (
            ["ip", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", second],
            ["sh", "-c", setups[0]],
            [agent, ADDRESSES[1], setups[1]],
            [agent, ADDRESSES[1], f"mount -t tmpfs tmpfs {hosts.local}"],
        ):
            done = run_alone([*hosts.enter, *map(str, command)])
            assert done.returncode == 0, done.stderr
        yield hosts
