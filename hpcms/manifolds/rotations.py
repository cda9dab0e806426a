"""The rotation group SO(3), computed with unit quaternions.

See Section 6.5.1 of Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of
scattered scalar- and manifold-valued functions". SO(3) is a Lie group, so each residual is
translated to the identity once, and a mean of residuals is translated back to the state.

With a crystal symmetry G, an orientation is the coset q G. Residuals are then taken in the sample's
frame, where they do not depend on which of the equivalents the state happens to be.
"""

import re
import warnings
from dataclasses import dataclass, replace
from math import pi, prod, radians
from typing import Any

import numpy as np

from .._native import averages, point_groups
from ..arrays import Floats, Mask
from .base import SLACK, TINY, Averaging, Manifold, broadcast_rows, dots, norms
from .point_groups import checked_symbol, elements_of, least_angle
from .sphere import means_of_unit_vectors
from .stencils import Stencils

_WIDTHS = {"matrix": 9, "xyzw": 4, "wxyz": 4, "scipy": 4}  # the entries of a value in each form
_EULER_AXES = re.compile(r"(?!.*(.)\1)([xyz]{3}|[XYZ]{3})")  # no axis twice in succession
_CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])  # conjugates a quaternion whose scalar is last
_IDENTITY = np.eye(3).ravel()  # matrices are flattened to rows
_HIGH_ANGLE = radians(10)  # the least of the usual limits of a low-angle grain boundary
_MOST_ALIGNMENTS = 50  # with positive weights each lowers the sum of squares, and a few suffice


@dataclass(frozen=True)
class Rotations(Manifold):
    """The rotation group SO(3), or the orientations of a crystal.

    The distance between two rotations is the angle, in radians, of the rotation that takes one to
    the other. The injectivity radius is π. With a `symmetry`, the distance is the disorientation,
    the least such angle among all equivalents, and the radius is π over the order of the main axis.

    Whatever the `form`, the methods of this class take points as unit quaternions with the scalar
    last, of shape (n, 4). A tangent vector is a rotation vector v in the axes of its base p, of
    shape (n, 3), so that Exp_p(v) = p exp(v). All methods are local.

    Parameters
    ----------
    form : str, optional
        The form of the values that a model is fitted to and predicts: "matrix"; "xyzw" or "wxyz"
        for quaternions; "scipy" for a `scipy.spatial.transform.Rotation`; or the axes of Euler
        angles, such as "ZXZ" (upper case, intrinsic) or "xyz" (lower case, extrinsic). By default
        the data decide between "matrix", "xyzw" and "scipy".
    degrees : bool, default False
        Whether Euler angles are in degrees rather than radians.
    symmetry : str, optional
        The crystal's proper point group or Laue class, such as "432", "m-3m" or "6/mmm". A rotation
        R then takes the crystal's axes to the sample's, as Bunge's angles do in the form "ZXZ", and
        R g is the same orientation for each g of the group. A model predicts the equivalent with
        the least Bunge angle Φ, and among those the least φ2.

    Raises
    ------
    ValueError
        If the form or the symmetry is unknown, or `degrees` is set without Euler axes.

    References
    ----------
    N. Sharon, R. Sherbu Cohen and H. Wendland, "On multiscale quasi-interpolation of scattered
    scalar- and manifold-valued functions", Section 6.5.1.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms.manifolds import Rotations
    >>> identity = np.array([[0.0, 0.0, 0.0, 1.0]])
    >>> quarter_turn = Rotations().exp(identity, np.array([[0.0, 0.0, np.pi / 2]]))
    >>> quarter_turn.round(4)
    array([[0.    , 0.    , 0.7071, 0.7071]])
    >>> np.degrees(Rotations().distance(identity, quarter_turn)).round(6)
    array([90.])
    >>> np.degrees(Rotations(symmetry="622").distance(identity, quarter_turn)).round(6)
    array([30.])
    """

    form: str | None = None
    degrees: bool = False
    symmetry: str | None = None

    injectivity_radius = pi
    _POINTS_IN_RESIDUAL = 1

    def __post_init__(self) -> None:
        if not (self.form is None or str(self.form) in _WIDTHS or is_euler(self.form)):
            raise ValueError(
                f"the form of rotations must be {', '.join(_WIDTHS)}, or the axes of Euler angles "
                f"such as ZXZ or xyz, not {self.form!r}"
            )
        if self.degrees and not is_euler(self.form):
            raise ValueError("degrees go with Euler angles: give their axes as the form")
        if self.symmetry is not None:
            symbol = checked_symbol(self.symmetry)
            radius = least_angle(symbol) / 2
            vars(self).update(symmetry=symbol, injectivity_radius=radius, _certain_jump=_HIGH_ANGLE)

    def __repr__(self) -> str:
        symmetry = f", symmetry={self.symmetry!r}" * bool(self.symmetry)
        return f"Rotations(form={self.form!r}, degrees={self.degrees}{symmetry})"

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        (tangents,) = broadcast_rows(tangents, width=3)
        halves = norms(tangents)[:, None] / 2
        return _product(bases, np.hstack([np.sinc(halves / pi) * tangents / 2, np.cos(halves)]))

    def log(self, bases: Floats, points: Floats) -> Floats:
        between = _product(bases * _CONJUGATE, self._nearest(bases, points))
        sines = norms(between[:, :3])
        factors = 2 * np.arctan2(sines, np.abs(between[:, 3])) / np.maximum(sines, TINY)
        return between[:, :3] * np.copysign(factors, between[:, 3])[:, None]

    def distance(self, a: Floats, b: Floats) -> Floats:
        between = _product(a * _CONJUGATE, self._nearest(a, b))
        return 2 * np.arctan2(norms(between[:, :3]), np.abs(between[:, 3]))

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        half_way = self.exp(np.array([[0.0, 0.0, 0.0, 1.0]]), self.log(starts, ends) / 2)
        if self.symmetry:  # the geodesic ends at an equivalent, whose axes are not those of `ends`
            half_way = _product(half_way, _product(self._nearest(starts, ends) * _CONJUGATE, ends))
        pure = np.pad(broadcast_rows(tangents, width=3)[0], ((0, 0), (0, 1)))
        return _product(half_way * _CONJUGATE, _product(pure, half_way))[:, :3]

    def project(self, values: Floats) -> Floats:
        """Return the quaternions normalised, and with a canonical sign.

        Both q and -q are the same rotation. The result is the one whose last nonzero entry is
        positive. With a symmetry, it is the equivalent that a model predicts. The call is local.

        Parameters
        ----------
        values : ndarray, shape (n, 4)
            Quaternions with the scalar last.

        Returns
        -------
        ndarray, shape (n, 4)
            Unit quaternions, with NaN for a row of zeros.
        """
        if self.symmetry:
            (units,) = broadcast_rows(values / norms(values)[:, None], width=4)
            values = point_groups.reduced(units, self._group)
        signs = np.sign(values) @ 2.0 ** np.arange(4)  # each entry outweighs all before it
        return values / np.copysign(norms(values), signs)[:, None] + 0.0  # turns -0.0 into 0.0

    @property
    def _group(self) -> Floats:
        return elements_of(self.symmetry or "1")

    def _nearest(self, bases: Floats, points: Floats) -> Floats:
        """Return the equivalent of each point that is nearest to its base."""
        if not self.symmetry:
            return points
        bases, points = broadcast_rows(bases, points, width=4)
        return point_groups.nearest_equivalents(bases, points, self._group)

    def _with_value_shape(self, shape: tuple[int, ...]) -> "Rotations":
        if self.form is None and shape == (3,):
            raise ValueError(
                "three numbers are Euler angles only with their axes: give a form such as "
                "Rotations('ZXZ', degrees=True), or --form ZXZ --angles degrees"
            )
        settled = self if self.form else replace(self, form="xyzw" if shape == (4,) else "matrix")
        width = form_width(settled.form)
        if shape not in ((3, 3), (width,)) or prod(shape) != width:
            wanted = f"in the form {self.form} has {width}" if self.form else "has 9 or 4"
            raise ValueError(f"a rotation {wanted} entries, but the values have shape {shape}")
        return settled

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        from scipy.spatial.transform import Rotation  # SciPy is slow to import

        is_near: Mask = np.ones(len(values), bool)
        if not len(values):
            return np.empty((0, 4)), is_near
        with np.errstate(all="ignore"):
            if is_euler(self.form):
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

        if form_width(self.form) == 4:
            return np.roll(self.project(points), self.form == "wxyz", axis=1)
        if not len(points):
            return np.empty((0, form_width(self.form)))
        if self.form == "matrix":
            points = self.project(points) if self.symmetry else points
            return Rotation.from_quat(points).as_matrix().reshape(-1, 9)
        angles = euler_angles(self.project(points), str(self.form), bool(self.symmetry))
        return np.degrees(angles) if self.degrees else angles

    def _requirement(self) -> str:
        return "a rotation matrix" if self.form == "matrix" else "a unit quaternion"

    def _means(self, stencils: Stencils, points: Floats, averaging: Averaging) -> Floats:
        if points.shape[1] != 4:
            raise ValueError("the points of Rotations are quaternions, of shape (n, 4)")
        if not self.symmetry:
            return means_of_unit_vectors(stencils, points, averaging, is_projective=True)
        # The equivalents nearest to the mean are averaged, until they are still the nearest.
        flat, rows, columns = stencils.flattened()
        members, means = points[columns], points[self._heaviest(stencils, points)]
        active, aligned = np.arange(len(means)), self._nearest(means[rows], members)
        for _ in range(_MOST_ALIGNMENTS):
            means[active] = means_of_unit_vectors(flat.rows(active), aligned, averaging, True)
            _, rows, entries = flat.rows(active).flattened()
            nearest = self._nearest(means[active[rows]], members[entries])
            has_moved = np.abs(dots(nearest, aligned[entries])) < 0.99
            aligned[entries], active = nearest, active[np.unique(rows[has_moved])]
            if not len(active):
                break
        averaging.count(0, len(active))
        return means

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        if self.symmetry:
            return _product(self._nearest(states, points), states * _CONJUGATE)
        return _product(states * _CONJUGATE, points)

    def _prepare_residuals(self, residuals: Floats) -> Floats:
        return residuals

    def _corrected(
        self,
        states: Floats,
        stencils: Stencils,
        fades: Floats,
        residuals: Any,
        averaging: Averaging,
    ) -> Floats:
        means = means_of_unit_vectors(stencils, residuals, averaging, is_projective=True)
        ends = _product(means, states) if self.symmetry else _product(states, means)
        return self._along_geodesics(states, ends, fades)


def euler_angles(points: Floats, axes: str, are_positive: bool) -> Floats:
    """Return angles in radians. The first and the last are from 0 to 2π, or else from −π to π."""
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of its solutions will do
        angles = Rotation.from_quat(points).as_euler(axes) if len(points) else np.empty((0, 3))
    if are_positive:  # what rounding has left just below 0 stays at 0
        angles[:, ::2] = np.maximum((angles[:, ::2] + 1e-7) % (2 * pi) - 1e-7, 0)
    return angles


def is_euler(form: str | None) -> bool:
    """Return whether a form of rotations names the axes of Euler angles."""
    return isinstance(form, str) and bool(_EULER_AXES.fullmatch(form))


def form_width(form: str | None) -> int:
    """Return the number of entries that a rotation has in this form."""
    return _WIDTHS.get(form or "matrix", 3)


def _product(a: Floats, b: Floats) -> Floats:
    return averages.quaternion_products(*broadcast_rows(a, b, width=4))


def _nearest_rotations(matrices: Floats) -> tuple[Floats, Mask]:
    """Return the nearest rotation to each matrix, and a mask of the matrices within `SLACK` of it.

    The nearest rotation is the polar factor, found by the Newton-Schulz iteration. Matrices outside
    the mask are replaced by the identity.
    """
    excess = averages.matrix_products(matrices, matrices, True) - _IDENTITY
    gaps = norms(excess) / 2
    determinants = dots(np.cross(matrices[:, :3], matrices[:, 3:6]), matrices[:, 6:])
    is_near = (gaps <= SLACK) & (determinants > 0)
    matrices = np.where(is_near[:, None], matrices, _IDENTITY)
    rough = np.flatnonzero(is_near & (gaps > 1e-14))  # the others are orthogonal up to rounding
    nearer = matrices[rough]
    for _ in range(4):  # quadratic convergence takes an error of `SLACK` to rounding
        excess = averages.matrix_products(nearer, nearer, True) - _IDENTITY
        nearer -= averages.matrix_products(excess, nearer) / 2
    matrices[rough] = nearer
    return matrices, is_near
