"""Meshes: their vertices and point fields as data, and their cells for the results."""

from .mesh import Mesh
