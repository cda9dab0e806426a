"""What the command line and the plots need of a fitted model, beyond its public interface.

These are functions, and not methods, so that they stay out of the released interface.
"""

from dataclasses import replace
from typing import Any

from .layout import Layout
from .model import Model


def layout_of(model: Model[Any]) -> Layout:
    """Return the shapes, names and bounds of the data that the model was fitted to."""
    return model._fitted.layout


def name_columns(
    model: Model[Any], coordinates: list[str] | None, values: list[str] | None
) -> None:
    """Give a fitted model the names of its table's columns, which its file then keeps."""
    layout = replace(layout_of(model), coordinate_names=coordinates, value_names=values)
    model._state = replace(model._fitted, layout=layout)
