"""A closed surface through points with normals, as the zero set of a fitted signed distance."""

from .reconstruction import Surface, reconstruct_surface

__all__ = ["Surface", "reconstruct_surface"]
