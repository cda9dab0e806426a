"""The choice of each input's basis from the grid lines along it.

A line holds one function of the input: the surplus in all other inputs, at fixed nodes of theirs.
Two things are learned. The family is the one that best predicts the lines' later values from their
earlier ones. And since the lines of most simulators resemble each other, a regression across the
lines predicts the surpluses that short lines lack from those that long lines have.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask, ranges
from .bases import Family, NewtonBasis, Polynomials, basis_of, families_for
from .hierarchy import Hierarchy
from .measures import MOST_NODES

LEAST_NODES_TO_CHOOSE = 5  # on fewer, all smooth families predict alike

_LINES_TO_CHOOSE, _LINES_TO_LEARN = 32, 128  # the longest of them; more only cost time
_NODES_TO_CHOOSE = 128
_CUTS = 10  # the places at which the lines are cut short for a trial
_POLYNOMIAL_BONUS, _INCUMBENT_BONUS = 0.8, 0.95  # factors on the error, against choices by chance
_MOST_REGRESSORS = 24
_RIDGES = np.array([1e30, 1, 0.1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 1e-16, 1e-20])  # the first is none
_RIDGE_BONUS = 1.05  # what a smaller ridge must gain over the one before
_LARGEST_WEIGHTS = 3.0  # surpluses decay, so larger weights come from lines that differ by noise
_SMALL_LINE = 10  # times the median: smaller lines weigh less, since they hold others' errors
_LEAST_COMPONENT = 0.1  # of a line's largest: outputs that differ by less count once


@dataclass(frozen=True, eq=False)
class Lines:
    """The longest grid lines along one axis, as rows of surpluses that are padded with zeros.

    The rows are scaled by the norm of the other axes' functions, and have no constant term.
    """

    surpluses: Floats
    is_known: Mask
    all_lengths: Indices

    @classmethod
    def along(
        cls,
        hierarchy: Hierarchy,
        surpluses: Floats,
        axis: int,
        most: int,
        has_run: Mask | None = None,
    ) -> "Lines":
        starts, all_lengths = hierarchy.indices.lines_along(axis)
        members, norms = hierarchy.indices.lines[2], hierarchy.norms
        seconds = members[starts + 1]
        sizes = np.abs(surpluses[seconds]).max(axis=1) * norms[seconds]
        ranks = -all_lengths - sizes / (2 * sizes.max() or 1)
        chosen = np.flatnonzero(
            ranks <= np.partition(ranks, last := min(most, len(ranks)) - 1)[last]
        )
        chosen = chosen[np.argsort(ranks[chosen], kind="stable")[:most]]
        starts, lengths = starts[chosen], all_lengths[chosen]
        is_known = np.arange(lengths[0]) < lengths[:, None]
        rows = np.zeros((*is_known.shape, surpluses.shape[1]))
        rows[is_known] = surpluses[members[ranges(starts, lengths)]]
        if has_run is not None:  # beyond a line's last run, its values are only predictions
            is_known[is_known.nonzero()] = has_run[members[ranges(starts, lengths)]]
            is_known = np.logical_or.accumulate(is_known[:, ::-1], axis=1)[:, ::-1]
            rows[~is_known] = 0
        rows[:, 0] = 0
        rows *= norms[members[starts], None, None]
        if surpluses.shape[1] == 1:
            return cls(rows[:, :, 0], is_known, all_lengths)
        squares, directions = np.linalg.eigh(rows.transpose(0, 2, 1) @ rows)
        is_kept = squares >= _LEAST_COMPONENT**2 * squares[:, -1:]
        is_kept[:, :-1] &= squares[:, :-1] > 0
        components = (rows @ directions).transpose(0, 2, 1)[is_kept]
        return cls(components[:most], is_known.repeat(is_kept.sum(axis=1), 0)[:most], all_lengths)


def best_family(hierarchy: Hierarchy, surpluses: Floats, axis: int, noise: float) -> Family:
    """Return the family whose interpolants of the lines' first values miss their others least.

    The score is a geometric mean over the places of the cut, since a basis must serve the many
    short lines and the few long ones. Errors below `noise` are rounding.
    """
    lines, current = (
        Lines.along(hierarchy, surpluses, axis, _LINES_TO_CHOOSE),
        hierarchy.bases[axis],
    )
    used = lines.is_known.shape[1]
    count, room = min(used, _NODES_TO_CHOOSE), min(MOST_NODES, used + 2 + used // 2)
    values = lines.surpluses[:, :count] @ current.at_nodes[:count, :count].T
    weights = lines.is_known[:, :count] * np.sqrt(current.measure.masses(count))
    candidates = (basis_of(each, current.measure, room) for each in families_for(current.measure))
    bases: list[NewtonBasis] = [basis for basis in candidates if basis.size >= room]
    functions = np.array([basis.at_nodes[:count, :count].T for basis in bases])
    trials = values @ np.array([basis.inverse[:count, :count].T for basis in bases])
    cuts = np.unique(np.geomspace(2, count - max(1, count // 6), _CUTS).round().astype(np.intp))
    squares = [
        np.square(
            (values[:, cut:] - trials[..., :cut] @ functions[:, :cut, cut:]) * weights[:, cut:]
        ).sum(axis=(1, 2))
        for cut in cuts
    ]
    shares = np.sqrt((lines.all_lengths >= cuts[:, None]).sum(axis=1)) * np.diff(cuts, prepend=1)
    scores = shares @ np.log(np.array(squares) + len(values) * noise**2) / (2 * shares.sum())
    families = [basis.family for basis in bases]
    scores += np.log(_POLYNOMIAL_BONUS) * np.array([each == Polynomials() for each in families])
    scores += np.log(_INCUMBENT_BONUS) * np.array([each == current.family for each in families])
    return families[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]


def predictor(
    hierarchy: Hierarchy, surpluses: Floats, axis: int, noise: float, has_run: Mask
) -> Floats:
    """Return the matrix that takes from each surplus its ridge regression on the earlier ones.

    The samples are the lines, the large ones scaled alike. Each row's ridge is found by leaving
    out one line at a time. A row that only one line reaches takes the ridge of the row before.
    """
    lines = Lines.along(hierarchy, surpluses, axis, _LINES_TO_LEARN, has_run)
    count = lines.is_known.shape[1]
    matrix, norms = np.eye(count), hierarchy.bases[axis].norms[:count]
    sizes = np.linalg.norm(samples := lines.surpluses * norms, axis=1)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 10 * noise)]
    samples = (
        samples[order]
        / np.hypot(sizes[order], max(1e5 * noise, _SMALL_LINE * np.median(sizes)))[:, None]
    )
    is_known = lines.is_known[order]
    # Half of each level's decay is divided out, so that later surpluses count, but count less.
    spreads = np.square(samples).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    scales, ridge = (spreads + 1e-28) ** 0.25, 0
    for level in range(2, count):
        if not len(reaching := samples[is_known[:, level]]):
            break
        earlier, targets = slice(1, min(level, 1 + _MOST_REGRESSORS)), reaching[:, level]
        left, singular, right = np.linalg.svd(reaching[:, earlier] / scales[earlier], False)
        if not singular[0]:
            continue
        squares = np.square(singular / singular[0])
        shrunk = targets @ left * singular / (squares + _RIDGES[:, None])
        weights = shrunk @ right / (singular[0] ** 2 * scales[earlier])
        is_tame = np.linalg.norm(weights, axis=1) < _LARGEST_WEIGHTS
        if len(reaching) > 1:
            ridge = int(
                np.argmin(np.where(is_tame, _validation_errors(left, squares, targets), np.inf))
            )
        tame = np.flatnonzero(is_tame[: ridge + 1])[-1]
        matrix[level, earlier] = -weights[tame] * norms[earlier] / norms[level]
    return matrix


def _validation_errors(left: Floats, squares: Floats, targets: Floats) -> Floats:
    """Return each ridge's leave-one-out error, with its handicap, from the regressors' SVD.

    The first sample is the largest line, which is never one that must be predicted.
    """
    kept, projections = _RIDGES[:, None] / (squares + _RIDGES[:, None]), targets @ left
    residuals, unexplained = (kept * projections) @ left.T, kept @ np.square(left).T
    if len(left) > len(squares):
        residuals += targets - left @ projections
        unexplained += np.maximum(1 - np.square(left).sum(axis=1), 1e-15)
    errors = np.abs(residuals / unexplained)[:, 1:].mean(axis=1)
    return errors * _RIDGE_BONUS ** np.arange(len(_RIDGES))
