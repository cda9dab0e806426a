"""Many draws of the tests' families of awkward inputs, with seeds that the tests do not use."""

import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import CORES, ROOT, main

SEED = 2027
LARGEST = 5000  # sites


def share_of_draws(draws, first, step, largest):
    """Every `step`-th draw of all families in turn."""
    sys.path.insert(0, str(ROOT / "tests"))
    from families import FAMILIES

    counts, notes = Counter(), []
    for draw in range(first, draws, step):
        family = FAMILIES[draw // step % len(FAMILIES)]
        counts["draws"] += 1
        try:
            verdict = family(np.random.default_rng([SEED, draw]), largest)
        except Exception as error:
            counts["crashes"] += 1
            notes.append(f"{family.__name__}, draw {draw}: {error!r}")
            continue
        counts["wrong in silence"] += bool(verdict.faults)
        counts["false alarms"] += bool(verdict.false_alarms)
        counts["estimates"] += len(verdict.estimates)
        counts["too low"] += sum(ratio < 1 / 3 for ratio in verdict.estimates)
        counts["too high"] += sum(ratio > 3 for ratio in verdict.estimates)
        for note in verdict.faults + verdict.false_alarms:
            notes.append(f"{family.__name__}, draw {draw} ({verdict.drawn}): {note}")
    return {"counts": counts, "notes": notes}


def families(bench):
    """Thin clouds, close pairs, unlike axes, gaps, noise and ordinary inputs, for all estimators"""
    sizes = {"draws": bench.size(1000, 4), "step": CORES, "largest": bench.size(LARGEST, 300)}

    def run(first):
        unbound = "--bind-to", "none"
        return bench.ours(share_of_draws, 1, 1, unbound, first=first, **sizes)

    counts = Counter()
    with ThreadPoolExecutor(CORES) as pool:
        for result in pool.map(run, range(CORES)):
            counts.update(result["counts"])
            print(*result["notes"], sep="\n")
    bench.show("counts", counts)
    for name in ("crashes", "wrong in silence", "false alarms"):
        bench.target(name, counts[name], at_most=0)
    within = 1 - (counts["too low"] + counts["too high"]) / counts["estimates"]
    bench.target("estimates within a factor of 3", within, at_least=0.9)


if __name__ == "__main__":
    main(__doc__, [families])
