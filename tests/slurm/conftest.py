"""A real SLURM of one node, on the loopback interface and in a folder of its own."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import ROOT, wait_for

CONFIGURATION = """
ClusterName=hpcms
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=tests Nodes=ALL Default=YES
"""


class Slurm:
    def __init__(self, home):
        path = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]
        self.environment = os.environ | {
            "SLURM_CONF": str(home / "slurm.conf"),
            "PATH": os.pathsep.join(path),
            "OMPI_MCA_mpi_yield_when_idle": "1",  # the node claims more cores than it may have
        }

    def run(self, *words, cwd=ROOT):
        done = subprocess.run(
            list(map(str, words)),
            env=self.environment,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=100,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def states(self, job):
        """Of all its array's tasks."""
        return set(self.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%T").split())

    def wait(self, job):
        """Returns how it has ended."""
        wait_for(lambda: not self.states(job) & {"PENDING", "RUNNING", "COMPLETING"}, 100)
        return self.states(job)


def free_ports():
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        return one.getsockname()[1], two.getsockname()[1]


def stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(20)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


@pytest.fixture(scope="session")
def slurm():
    with ExitStack() as stack:
        # A socket's name must be short, which that of pytest's own folder is not.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        slurm, host = Slurm(home), socket.gethostname().partition(".")[0]
        settings = {"home": home, "host": host, "ports": free_ports(), "user": getpass.getuser()}
        (home / "slurm.conf").write_text(CONFIGURATION.format(**settings))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(secrets.token_bytes(128))

        def start(name, *options):
            program = shutil.which(name, path=slurm.environment["PATH"])
            assert program, f"{name} is missing: run make test-slurm"
            stack.callback(stop, subprocess.Popen([program, *options], env=slurm.environment))

        files = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists, 20)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: slurm.run("sinfo", "-h", "-o", "%t") == "idle", 60)
        yield slurm
        slurm.run("scancel", "--partition=tests")
        wait_for(lambda: not slurm.run("squeue", "-h"), 60)
