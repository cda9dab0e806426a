"""Synthetic orientation maps, with SciPy's point groups as the independent reference."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

SCIPY_NAMES = {
    "1": "C1", "2": "C2", "222": "D2", "4": "C4", "422": "D4", "3": "C3", "32": "D3", "6": "C6",
    "622": "D6", "23": "T", "432": "O",
}  # fmt: skip


def group_of(symmetry):
    if symmetry == "121":
        return Rotation.create_group("C2", "Y")
    return Rotation.create_group(SCIPY_NAMES[symmetry])


def scrambled(rotations, symmetry, seed=0):
    group = group_of(symmetry)
    return rotations * group[np.random.default_rng(seed).integers(len(group), size=len(rotations))]


def disorientations(a, b, symmetry):
    """In degrees."""
    between = (a.inv() * b).as_quat()
    vectors = (
        between[:, None]
        - np.sign(dots := between @ (g := group_of(symmetry).as_quat()).T)[..., None] * g
    )
    chords = np.linalg.norm(vectors, axis=2)[np.arange(len(dots)), abs(dots).argmax(axis=1)]
    return np.degrees(4 * np.arcsin(chords / 2))


def bunge(angles):
    return Rotation.from_euler("ZXZ", np.array(angles), degrees=True)


@dataclass
class Polycrystal:
    """Voronoi grains, each bent by some degrees, on a grid of unit step."""

    points: np.ndarray
    grains: np.ndarray
    truth: Rotation
    measured: Rotation

    @classmethod
    def of(cls, seed, side=36, count=9, noise=0.3, is_hexagonal=False):
        random = np.random.default_rng(seed)
        y, x = np.divmod(np.arange(side**2), side)
        points = np.c_[x + y % 2 / 2, y * 0.75**0.5].round(5) if is_hexagonal else 1.0 * np.c_[x, y]
        seeds = side * random.random((count, 2))
        grains = cKDTree(seeds).query(points)[1]
        slopes = np.radians(0.1) * random.normal(size=(count, 2, 3))
        bends = np.einsum("nd,ndt->nt", points - seeds[grains], slopes[grains])
        truth = Rotation.from_rotvec(bends) * Rotation.random(count, seed)[grains]
        errors = Rotation.from_rotvec(np.radians(noise) * random.normal(size=(side**2, 3)))
        return cls(points, grains, truth, errors * truth)


def ctf_text(points, phases, angles, described):
    """`described` has each phase's lattice angles, name and Laue group."""
    head = [
        "Channel Text File",
        "Prj\tC:\\maps\\a.cpr",
        "JobMode\tGrid",
        f"Phases\t{len(described)}",
    ]
    head += [f"3;4;5\t{lattice}\t{name}\t{laue}\t0" for lattice, name, laue in described]
    head += ["Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS"]
    rows = [
        f"{phase}\t{x:g}\t{y:g}\t{7 * (phase > 0)}\t{3 * (phase == 0)}\t"
        + "\t".join(f"{angle % 360 * (phase > 0):.4f}" for angle in own)
        + f"\t0.5390\t{row % 256}\t170"
        for row, ((x, y), phase, own) in enumerate(zip(points, phases, angles, strict=True))
    ]
    return "\r\n".join([*head, *rows, ""])


def ang_text(points, phases, angles, described):
    """`described` has each phase's name and symmetry code. EDAX lists them backwards."""
    head = ["# TEM_PIXperUM          1.000000", "#"]
    for number, (name, code) in reversed(list(enumerate(described, start=1))):
        head += [f"# Phase {number}", f"# MaterialName  \t{name}", "# Formula     \tX", "# Info"]
        head += [f"# Symmetry              {code}", "# LatticeConstants      3 3 3  90 90 90", "#"]
    head += ["# GRID: SqrGrid", "#"]
    radians = np.where(phases[:, None] > 0, np.radians(np.mod(angles, 360)), 4 * np.pi)
    rows = [
        "".join(f"{angle:10.5f}" for angle in own)
        + f" {x:12.5f} {y:12.5f} {row}.5 {0.9 if phase else -1:6.3f}"
        + f" {phase * (len(described) > 1):2d}      1  0.531 "
        for row, ((x, y), phase, own) in enumerate(zip(points, phases, radians, strict=True))
    ]
    return "\n".join([*head, *rows, ""])
