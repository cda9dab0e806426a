"""Readers for tables of all formats. Each rank reads its own contiguous block of rows."""

from .formats import open_table
from .selection import (
    Selection,
    select_coordinates,
    select_for_fit,
    select_for_queries,
    select_for_scan,
    select_values,
)
from .table import ReadOptions, Table
