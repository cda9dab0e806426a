"""Rotations of space."""

import re
import warnings
from dataclasses import dataclass, replace
from math import pi, prod
from typing import Any

import numpy as np

from .._native import averages
from ..arrays import Floats, Mask
from .base import SLACK, Averaging, Manifold, dots, norms, paired
from .sphere import means_of_unit_vectors
from .stencils import Stencils

_WIDTHS = {"matrix": 9, "xyzw": 4, "wxyz": 4, "scipy": 4}
_EULER_AXES = re.compile(r"(?!.*(.)\1)([xyz]{3}|[XYZ]{3})")
_CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])
_IDENTITY = np.eye(3).ravel()


@dataclass(frozen=True)
class Rotations(Manifold):
    """SO(3). The distance is the angle of the rotation from one to the other, in radians.

    A point is a unit quaternion with its scalar last, and a tangent is a rotation vector in the
    base's own axes.

    Args:
        form: that of a model's values. "matrix"; "xyzw" or "wxyz" for quaternions; "scipy" for a
            `Rotation`; or the axes of Euler angles, such as "ZXZ" (upper case: axes that turn
            along) or "xyz" (lower case: fixed axes). By default the values' shape decides.
        degrees: whether Euler angles are in degrees.
    """

    form: str | None = None
    degrees: bool = False

    injectivity_radius = pi
    _POINTS_IN_RESIDUAL = 1

    def __post_init__(self) -> None:
        if not (self.form is None or str(self.form) in _WIDTHS or self._is_euler):
            raise ValueError(
                f"the form of rotations must be {', '.join(_WIDTHS)}, or the axes of Euler angles "
                f"such as ZXZ or xyz, not {self.form!r}"
            )
        if self.degrees and not self._is_euler:
            raise ValueError("degrees go with Euler angles: give their axes as the form")

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        (tangents,) = paired(tangents, width=3)
        halves = norms(tangents)[:, None] / 2
        return _product(bases, np.hstack([np.sinc(halves / pi) * tangents / 2, np.cos(halves)]))

    def log(self, bases: Floats, points: Floats) -> Floats:
        between = _product(bases * _CONJUGATE, points)
        sines = norms(between[:, :3])
        factors = 2 * np.arctan2(sines, np.abs(between[:, 3])) / np.maximum(sines, 1e-300)
        return between[:, :3] * np.copysign(factors, between[:, 3])[:, None]

    def distance(self, a: Floats, b: Floats) -> Floats:
        between = _product(a * _CONJUGATE, b)
        return 2 * np.arctan2(norms(between[:, :3]), np.abs(between[:, 3]))

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        half_way = self.exp(np.array([[0.0, 0.0, 0.0, 1.0]]), self.log(starts, ends) / 2)
        pure = np.pad(paired(tangents, width=3)[0], ((0, 0), (0, 1)))
        return _product(half_way * _CONJUGATE, _product(pure, half_way))[:, :3]

    def project(self, values: Floats) -> Floats:
        """Of q and -q, the one whose last entry that is not zero is positive."""
        signs = np.sign(values) @ 2.0 ** np.arange(4)
        return values / np.copysign(norms(values), signs)[:, None] + 0.0

    @property
    def _is_euler(self) -> bool:
        return isinstance(self.form, str) and bool(_EULER_AXES.fullmatch(self.form))

    @property
    def _width(self) -> int:
        return _WIDTHS.get(self.form or "matrix", 3)

    def _for_values(self, shape: tuple[int, ...]) -> "Rotations":
        if self.form is None and shape == (3,):
            raise ValueError(
                "three numbers are Euler angles only with their axes: give a form such as "
                "Rotations('ZXZ', degrees=True), or --form ZXZ --angles degrees"
            )
        settled = self if self.form else replace(self, form="xyzw" if shape == (4,) else "matrix")
        if shape not in ((3, 3), (settled._width,)) or prod(shape) != settled._width:
            wanted = f"in the form {self.form} has {settled._width}" if self.form else "has 9 or 4"
            raise ValueError(f"a rotation {wanted} entries, but the values have shape {shape}")
        return settled

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        from scipy.spatial.transform import Rotation  # SciPy is slow to import

        is_near: Mask = np.ones(len(values), bool)
        if not len(values):
            return np.empty((0, 4)), is_near
        with np.errstate(all="ignore"):
            if self._is_euler:
                quaternions = Rotation.from_euler(self.form, values.copy(), self.degrees).as_quat()
            elif self.form == "matrix":
                matrices, is_near = _nearest_rotations(values)
                quaternions = Rotation.from_matrix(matrices.reshape(-1, 3, 3)).as_quat()
            else:
                quaternions = np.roll(values, -(self.form == "wxyz"), axis=1)
                is_near = np.abs(norms(quaternions) - 1) <= SLACK
            return self.project(quaternions), is_near

    def _decode(self, points: Floats) -> Floats:
        from scipy.spatial.transform import Rotation

        if self._width == 4:
            return np.roll(self.project(points), self.form == "wxyz", axis=1)
        if not len(points):
            return np.empty((0, self._width))
        if self.form == "matrix":
            return Rotation.from_quat(points).as_matrix().reshape(-1, 9)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gimbal lock")  # any of its solutions will do
            return Rotation.from_quat(self.project(points)).as_euler(self.form, self.degrees)

    def _expected(self) -> str:
        return "a rotation matrix" if self.form == "matrix" else "a unit quaternion"

    def _means(self, stencils: Stencils, points: Floats, how: Averaging) -> Floats:
        if points.shape[1] != 4:
            raise ValueError("the points of Rotations are quaternions, of shape (n, 4)")
        return means_of_unit_vectors(stencils, points, how, is_projective=True)

    # The group moves every residual to the identity once, and their mean back to the state.

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        return _product(states * _CONJUGATE, points)

    def _prepared(self, residuals: Floats) -> Floats:
        return residuals

    def _corrected(
        self, states: Floats, stencils: Stencils, shares: Floats, residuals: Any, how: Averaging
    ) -> Floats:
        ends = _product(states, self._means(stencils, residuals, how))
        return self._part_way(states, ends, shares)


def _product(a: Floats, b: Floats) -> Floats:
    return averages.quaternion_products(*paired(a, b, width=4))


def _nearest_rotations(matrices: Floats) -> tuple[Floats, Mask]:
    """The polar factors, by Newton and Schulz, of those that are near one; else the identity."""
    excess = averages.matrix_products(matrices, matrices, True) - _IDENTITY
    gaps = norms(excess) / 2
    determinants = dots(np.cross(matrices[:, :3], matrices[:, 3:6]), matrices[:, 6:])
    is_near = (gaps <= SLACK) & (determinants > 0)
    matrices = np.where(is_near[:, None], matrices, _IDENTITY)
    rough = np.flatnonzero(is_near & (gaps > 1e-14))
    nearer = matrices[rough]
    for _ in range(4):
        excess = averages.matrix_products(nearer, nearer, True) - _IDENTITY
        nearer -= averages.matrix_products(excess, nearer) / 2
    matrices[rough] = nearer
    return matrices, is_near
