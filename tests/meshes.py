"""Seeded pairs of meshes, as simulations bring them."""

import numpy as np
from scipy.stats import special_ortho_group


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def midpoints(axis):
    return (axis[1:] + axis[:-1]) / 2


def rotation(dim, seed):
    return special_ortho_group.rvs(dim, random_state=seed)


def wall_layers(first, growth, count):
    return first * (growth ** np.arange(count) - 1) / (growth - 1)


def triangular(count, random):
    """The nodes of an unstructured triangulation of the unit square."""
    nodes = lattice(np.linspace(0, 1, count), np.linspace(0, 1, count))
    is_inner = (nodes > 0) & (nodes < 1)
    return nodes + is_inner * random.uniform(-0.3, 0.3, nodes.shape) / count


def sphere(count, seed=0):
    """Evenly spread nodes on the unit sphere: a Fibonacci lattice."""
    z, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angles), ring * np.sin(angles), z]) @ rotation(3, seed)


def cylinder(angles, lengths, radius=1.0):
    angle, length = lattice(angles, lengths).T
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), length])


def circle(count, shift=0.0):
    return (np.arange(count) + shift) * 2 * np.pi / count


def boundary_layer(dim, seed, aspect=1000, prisms=False):
    """Cells on the wall x_d = 0 are `aspect` times as long as they are high."""
    random = np.random.default_rng(seed)
    growth, count = random.uniform(1.15, 1.3), {2: 41, 3: 13}[dim]

    def mesh(count, growth, layer_count):
        along = [np.linspace(0, 1, count)] * (dim - 1)
        wall = triangular(count, random) if prisms else lattice(*along)
        heights = wall_layers(1 / (count - 1) / aspect, growth, layer_count)
        return np.column_stack([wall.repeat(layer_count, axis=0), np.tile(heights, len(wall))])

    source, target = mesh(count, growth, 24), mesh(count - 3, 0.95 * growth, 30)
    return source, target[target[:, -1] < source[:, -1].max()]


def graded(dim, seed, ratio=100):
    """A coarse grid with a box in which the spacing is abruptly `ratio` times finer."""
    random, count = np.random.default_rng(seed), {2: 25, 3: 13}[dim]
    coarse = lattice(*[np.linspace(0, 1, count)] * dim)
    centre = random.uniform(0.3, 0.7, dim)
    fine = centre + (lattice(*[np.linspace(0, 1, count + 5)] * dim) - 0.5) / ratio
    scales = np.geomspace(0.1 / ratio, 0.25, 800)[:, None]
    return np.vstack([coarse, fine]), centre + scales * random.uniform(-1, 1, (800, dim))


def in_plane(nodes, heights=0.0, seed=0):
    """Lift nodes to an oblique plane in space."""
    return np.column_stack([nodes, np.zeros(len(nodes)) + heights]) @ rotation(3, seed)


def annulus(count, growth, layers, shift=0.0):
    """A boundary layer around the unit circle, whose first cells are 1000 : 1."""
    heights = wall_layers(2 * np.pi / count / 1000, growth, layers)
    angles, radii = lattice(circle(count, shift), 1 + heights).T
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def torus(count, seed):
    """Random points, which now and then lie almost on a line by chance."""
    along, around = 2 * np.pi * np.random.default_rng(seed).random((2, count))
    radii = 3 + np.cos(around)
    return np.column_stack([radii * np.cos(along), radii * np.sin(along), np.sin(around)])


def wing(around, along, sweep=0.0, taper=0.0):
    """A NACA 0012 wing, whose sections have their nodes crowded at both edges."""
    angles, span = lattice(circle(around, 0.5), np.linspace(0, 2, along)).T
    x = (1 + np.cos(angles)) / 2
    half = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    chords = 1 - taper * span
    return np.column_stack(
        [x * chords + sweep * span, np.sign(np.sin(angles)) * half * chords, span]
    )


def airfoil(around, layers, first):
    """An O-grid about a Joukowski airfoil, and each node's distance from the mapped circle."""
    angles, heights = lattice(circle(around), np.geomspace(first, 1, layers) - first).T
    z = 1.1 * (1 + heights) * np.exp(1j * angles) - 0.08 + 0.05j
    return np.column_stack([(z + 1 / z).real, (z + 1 / z).imag]) / 2, heights


def warped_box(dim, seed):
    """Two grids of a bent box, whose axes are crowded at one end, at both or at none."""
    random = np.random.default_rng(seed)
    laws = [np.asarray, np.square, lambda u: (1 - np.cos(np.pi * u)) / 2]
    chosen, (fewest, most) = random.choice(laws, dim), {2: (20, 70), 3: (9, 18)}[dim]

    def mesh():
        nodes = lattice(*[law(np.linspace(0, 1, random.integers(fewest, most))) for law in chosen])
        return (nodes + 0.05 * np.sin(3 * np.roll(nodes, 1, axis=1))) @ rotation(dim, seed)

    return mesh(), mesh()
