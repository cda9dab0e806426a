"""Sharing out the ranks among tasks of different sizes."""

from collections.abc import Sequence
from math import ceil


def teams_for(sizes: Sequence[int], ranks: int) -> list[range]:
    """The ranks of each task, in proportion to its size. Tasks too small for one share a rank.

    Two teams are equal or disjoint, and the busiest rank has about as little to do as is possible.
    """
    low, high = 0.0, float(sum(sizes))
    while high - low > 1e-6 * high:
        load = (low + high) / 2
        is_enough = sum(count for count, _ in _groups(sizes, load)) <= ranks
        low, high = (low, load) if is_enough else (load, high)
    counts, members = map(list, zip(*_groups(sizes, high), strict=True))
    # Any ranks that are left over join the largest task. It is alone if the ranks outnumber all.
    counts[0] += (ranks - sum(counts)) * (len(members[0]) == 1)
    teams, first = [range(0)] * len(sizes), 0
    for count, tasks in zip(counts, members, strict=True):
        for task in tasks:
            teams[task] = range(first, first + count)
        first += count
    return teams


def _groups(sizes: Sequence[int], load: float) -> list[tuple[int, list[int]]]:
    """Counts of ranks with their tasks, largest first, so that no rank has more than the load."""
    groups: list[tuple[int, list[int]]] = []
    for task in sorted(range(len(sizes)), key=lambda task: -sizes[task]):
        roomy = (tasks for _, tasks in groups if sum(sizes[t] for t in [*tasks, task]) <= load)
        if tasks := next(roomy, None):
            tasks.append(task)
        else:
            groups.append((ceil(sizes[task] / load), [task]))
    return groups
