"""Usage: victim.py PLAN COMMAND ...

Runs an hpcms command with a mishap. Time is counted in calls of hpcms's own functions, so that a
moment is the same in every run. PLAN is JSON, with a `rank` and any of:

- `during`: names of functions. The calls below each are counted, and printed at the end.
- `call` and `signal`: at that count, the rank sends itself the signal.
- `quota`: from the first of those functions on, no file may grow past so many bytes.
"""

import json
import os
import resource
import sys
from collections import Counter

from mpi4py import MPI

from hpcms.cli import main

plan, calls, inside = json.loads(sys.argv[1]), Counter(), []


def watch(frame, event, _):
    if event not in ("call", "return") or not frame.f_globals.get("__name__", "").startswith(
        "hpcms."
    ):
        return
    if event == "return":
        if inside and inside[0] is frame:
            inside.clear()
        return
    if not inside and frame.f_code.co_name in plan["during"]:
        inside.append(frame)
        if "quota" in plan:
            resource.setrlimit(resource.RLIMIT_FSIZE, (plan["quota"], plan["quota"]))
    if inside:
        calls[name := inside[0].f_code.co_name] += 1
        if calls[name] == plan.get("call"):
            os.kill(os.getpid(), plan["signal"])


if MPI.COMM_WORLD.rank == plan["rank"]:
    sys.setprofile(watch)
status = main(sys.argv[2:])
sys.setprofile(None)
if calls:
    print(json.dumps(calls))
sys.exit(status)
