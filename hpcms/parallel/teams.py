"""Static load balancing: the assignment of ranks to tasks of different sizes."""

from collections.abc import Sequence
from math import ceil


def teams_for(sizes: Sequence[int], ranks: int) -> list[range]:
    """Return the range of ranks for each task, in proportion to the task's size.

    Tasks that are too small for a whole rank share one, so any two ranges are equal or disjoint.
    Bisection finds about the smallest load per rank at which the tasks can be packed.
    """
    low, high = 0.0, float(sum(sizes))
    while high - low > 1e-6 * high:  # far finer than a difference in load that could matter
        load = (low + high) / 2
        is_enough = sum(count for count, _ in _pack(sizes, load)) <= ranks
        low, high = (low, load) if is_enough else (load, high)
    counts, members = map(list, zip(*_pack(sizes, high), strict=True))
    # Spare ranks join the largest task, unless that task shares its rank with others.
    counts[0] += (ranks - sum(counts)) * (len(members[0]) == 1)
    teams, first = [range(0)] * len(sizes), 0
    for count, tasks in zip(counts, members, strict=True):
        for task in tasks:
            teams[task] = range(first, first + count)
        first += count
    return teams


def _pack(sizes: Sequence[int], load: float) -> list[tuple[int, list[int]]]:
    """Pack the tasks by first-fit decreasing, so that no rank has more than `load`.

    Return each group's number of ranks and its tasks, with the largest task's group first.
    """
    groups: list[tuple[int, list[int]]] = []
    for task in sorted(range(len(sizes)), key=lambda task: -sizes[task]):
        with_room = (tasks for _, tasks in groups if sum(sizes[t] for t in [*tasks, task]) <= load)
        if tasks := next(with_room, None):
            tasks.append(task)
        else:
            groups.append((ceil(sizes[task] / load), [task]))
    return groups
