"""What the command line and the plots need of a fitted model, beyond its public interface.

These are functions, and not methods, so that they stay out of the released interface.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Mask
from ..geometry import ClusterTree
from ..geometry.footprints import nearest_to
from ..geometry.spacing import is_within
from ..linalg.pattern import Pattern
from ..parallel import collectively
from .estimator import Estimator
from .fitted import Fitted, Groups
from .layout import Layout
from .model import Model
from .samples import Samples

Fit = TypeVar("Fit", bound=Estimator)


def layout_of(model: Model[Any]) -> Layout:
    """Return the shapes, names and bounds of the data that the model was fitted to."""
    return model._fitted.layout


def name_columns(
    model: Model[Any], coordinates: list[str] | None, values: list[str] | None
) -> None:
    """Give a fitted model the names of its table's columns, which its file then keeps."""
    layout = replace(layout_of(model), coordinate_names=coordinates, value_names=values)
    model._state = replace(model._fitted, layout=layout)


def samples_of(model: Estimator) -> Samples:
    """Return the distinct sites, in embedded coordinates, with their values. Collective."""
    return model._fitted.samples


def sparsity_pattern(model: Estimator, index: int) -> Pattern:
    """Return the pattern of the first group's matrix on level `index`, from 0. Collective."""
    return model._fitted.function.pattern(model.comm, index, model._fitted.report["levels"][index])


def is_near_data(model: Estimator, points: Floats, distance: float) -> Mask:
    """Tell, as an (n, m) mask, whether a column has a site within `distance` of a point.

    The distance is along the sphere, or after any rescaling that the caller has asked for.
    Collective.
    """
    layout = layout_of(model)
    with collectively(model.comm):
        embedded, chord = layout.embedding(layout.wrapped(points)), layout.embedding.chord(distance)
    undone = layout.embedding.inverse_metric if model.rescale is None else None
    margin = chord if undone is None else chord / np.linalg.norm(undone, -2)
    is_near = np.zeros((len(points), layout.columns), bool)
    for group in model._fitted.groups.near(embedded, float(margin)):
        if undone is None:
            found = is_within(group.samples.sites, embedded, chord)
        else:
            found = _is_within_unstretched(group.samples.sites, embedded, chord, undone)
        is_near[:, group.columns] = found[:, None]
    return is_near


def _is_within_unstretched(
    sites: ClusterTree, embedded: Floats, distance: float, inverse_metric: Floats
) -> Mask:
    """Mark the points that have a site within a distance in the caller's own coordinates."""
    least, *_, most = (distance / np.linalg.svd(inverse_metric, compute_uv=False)).tolist()
    is_near = is_within(sites, embedded, least)
    is_open = ~is_near & is_within(sites, embedded, most)
    metrics = np.tile(inverse_metric.T.copy(), (np.count_nonzero(is_open), 1, 1))
    offsets = nearest_to(sites, embedded[is_open], 1, metrics).offsets()
    is_near[is_open] = np.linalg.norm(offsets @ inverse_metric, axis=1) <= distance
    return is_near


def at_mean_covariates(model: Fit) -> Fit:
    """Return the model that needs no covariates, since it takes them at their means."""
    layout = replace(layout_of(model), covariate_names=[])
    return _submodel(model, replace(model._fitted, layout=layout))


def restrict_to_group(model: Estimator, column: int) -> tuple[Estimator, int]:
    """Return the model of the one group that holds `column`, and the column's index in it."""
    fitted, labels = model._fitted, layout_of(model).value_labels
    if not fitted.is_split:
        return _submodel(model, fitted), column
    if not (group := next((each for each in fitted.groups if column in each.columns), None)):
        raise ValueError(f"the model has no data for {labels[column]}")
    names, count = [labels[each] for each in group.columns], len(group.columns)
    layout = replace(fitted.layout, value_shape=(count,), value_names=names)
    alone = Fitted(layout, Groups([replace(group, columns=np.arange(count))]), group.report)
    return _submodel(model, alone), group.columns.tolist().index(column)


def truncate_levels(model: Estimator, count: int) -> Estimator:
    """Return the model as it was after its first `count` levels."""
    groups = Groups(replace(g, function=g.function.coarsest(count)) for g in model._fitted.groups)
    return _submodel(model, replace(model._fitted, groups=groups))


def skip_self_check(model: Estimator) -> None:
    """Have the model's fits neither estimate their error nor warn of their results."""
    model._checks_itself = False


def _submodel(model: Fit, fitted: Fitted) -> Fit:
    """Return a shallow copy that holds only `fitted`, and never warns of overshoot."""
    other = object.__new__(type(model))  # copy.copy would pickle, which fails on several ranks
    vars(other).update(vars(model), _state=fitted, _has_overshot=True)
    return other
