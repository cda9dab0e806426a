"""Orientation maps: reading, filling, denoising and writing them, phase by phase."""

from .orientation_map import OrientationMap
