"""Fields with values on manifolds, and their geometry by SciPy alone."""

import numpy as np
from scipy.linalg import eigvalsh, expm, logm, sqrtm
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation


def rotation_field(points):
    x, y = points[:, 0], points[:, -1]
    angles = np.column_stack([1.2 * np.sin(3 * x), y**2 - np.sin(2 * x), 1.5 * np.cos(2 * y)])
    return Rotation.from_euler("xyz", angles).as_matrix()


def tensor_field(points):
    axes = rotation_field(points)
    stretches = np.exp(points[:, :1] * [1, -1, 0] + points[:, -1:] * [0, 1, 2])
    return (axes * stretches[:, None]) @ axes.transpose(0, 2, 1)


def direction_field(points):
    return rotation_field(points)[:, 0]


FIELDS = {"rotations": rotation_field, "spd": tensor_field, "sphere": direction_field}


def distances(name, a, b):
    if name == "rotations":
        return Rotation.from_matrix(a.transpose(0, 2, 1) @ b).magnitude()
    if name == "spd":
        return np.array(
            [np.linalg.norm(np.log(eigvalsh(*pair))) for pair in zip(a, b, strict=True)]
        )
    return 2 * np.arcsin(np.linalg.norm(a - b, axis=1) / 2)


def is_on(name, values):
    if name == "sphere":
        return np.allclose(np.linalg.norm(values, axis=1), 1, rtol=0, atol=1e-13)
    transposed = values.transpose(0, 2, 1)
    if name == "spd":
        return (values == transposed).all() and np.linalg.eigvalsh(values).min() > 0
    is_orthogonal = np.allclose(values @ transposed, np.eye(3), rtol=0, atol=1e-13)
    return is_orthogonal and np.linalg.det(values).min() > 0


def logarithm(name, base, value):
    if name == "rotations":
        return Rotation.from_matrix(base.T @ value).as_rotvec()
    if name == "spd":
        inverse_root = np.linalg.inv(sqrtm(base))
        return logm(inverse_root @ value @ inverse_root)
    across = value - (value @ base) * base
    return across / np.sinc(np.arctan2(np.linalg.norm(across), value @ base) / np.pi)


def exponential(name, base, tangent):
    if name == "rotations":
        return base @ Rotation.from_rotvec(tangent).as_matrix()
    if name == "spd":
        return sqrtm(base) @ expm(tangent) @ sqrtm(base)
    angle = np.linalg.norm(tangent)
    return np.cos(angle) * base + np.sinc(angle / np.pi) * tangent


def karcher_mean(name, values, weights):
    mean, step = values[np.argmax(weights)], 1.0
    while np.linalg.norm(step) > 1e-11:
        step = sum(w * logarithm(name, mean, v) for w, v in zip(weights, values, strict=True) if w)
        mean = exponential(name, mean, step)
    return mean


def shepard_weights(queries, points, support):
    radii = (cdist(queries, points) / support).clip(max=1)
    weights = (1 - radii) ** 4 * (4 * radii + 1)
    return weights / weights.sum(axis=1, keepdims=True)
