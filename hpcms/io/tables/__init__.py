"""Readers for tables of all formats. Each rank reads its own contiguous block of rows."""

from .fit_columns import select_for_fit
from .query_columns import select_for_queries, with_covariates
from .reading import (
    covariates_at_nodes,
    labelled,
    labelled_covariates,
    read_grid,
    read_rows,
    require_clear_queries,
)
from .selection import Selection, select_coordinates, select_values
from .table import ReadOptions, Table
from .tiles import files_named, open_table
