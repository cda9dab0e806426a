"""Implicit surface reconstruction: the zero set of an RBF fit to a scan's signed distance."""

from .reconstruction import Surface, reconstruct_surface
