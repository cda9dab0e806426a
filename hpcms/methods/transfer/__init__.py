"""A linear operator that maps fields from one distributed point set to another."""

from .operator import Transfer
