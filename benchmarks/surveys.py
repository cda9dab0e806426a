"""The error of the default fit on real surveys and on random fields: among the sites, and in gaps."""

import warnings
from time import process_time

import numpy as np
from harness import DATA, main, start_hpcms

SEEDS = 0, 1, 2  # single splits mislead, as a hundredth of the rows may carry most of the error
ANGLES = 0, 15, 30, 45  # degrees
HELD_OUT = 0.1


def held_out(units, seed):
    """Mark the rows of a tenth of the units, which are numbered from 0."""
    return (np.random.RandomState(seed).rand(units.max() + 1) < HELD_OUT)[units]


def rows(points):
    return np.arange(len(points))


def blocks(points):
    """Squares of 1/40 of the longer side, numbered in order of x, then y."""
    cells = np.floor((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() / 40))
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def tracks(points):
    """Runs of rows with no step above 0.1°."""
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) > 0.1)]


SPLITS = {"random": rows, "blocks": blocks, "tracks": tracks}


def split(table, kind, seed):
    is_unseen = held_out(SPLITS[kind](table[:, :2]), seed)
    return table[~is_unseen], table[is_unseen]


def turned(table, degrees):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return table @ [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]


def table_of(name):
    """Rows of x, y and the value."""
    if name == "jacksboro":
        from matplotlib.cbook import get_sample_data

        with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
            heights = terrain["elevation"]
        north, east = np.indices(heights.shape).reshape(2, -1)
        return np.c_[east, -north, heights.ravel()].astype(float)
    if name.endswith(".las"):
        import laspy

        cloud = laspy.read(DATA / name)
        return np.c_[cloud.x, cloud.y, cloud.z][cloud.classification == 2]  # the ground
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)
