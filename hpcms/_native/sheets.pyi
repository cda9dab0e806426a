from ..arrays import Floats, Indices

def sort_by_distance(targets: Floats, points: Floats, numbers: Indices, members: Indices) -> Floats:
    """Sort each target's `members` in place, and return their distances. Ties go by `numbers`.

    The other functions take such members, whose first is the point that they are centred on.
    """

def survey(points: Floats, members: Indices, count: int) -> tuple[Floats, Floats]:
    """Return the roughness and the width of the nearest `count` members, over their radius."""

def scatters(points: Floats, members: Indices) -> Floats:
    """Return two rows: the scatter around each point's own sheet, and around its nearer half."""

def project(points: Floats, members: Indices, noises: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each point's normal, its height over its sheet, and the members on that sheet."""

def overlaps(points: Floats, normals: Floats, members: Indices, noises: Floats) -> Floats:
    """Return 1 where the members off a point's tangent plane surround it, and 0 if on one side."""

def votes(
    points: Floats, normals: Floats, members: Indices, noises: Floats, overlaps: Floats
) -> Floats:
    """Return how well each member's normal agrees with that of point i, for row i of `members`.

    Here a row does not list the point itself.
    """

def medial_radii(points: Floats, normals: Floats, members: Indices, disc_radii: Floats) -> Floats:
    """Return two rows: the radii of the balls outside and inside point i that touch another sheet.

    Each member stands for a disc of the given radius. A ball that touches none is infinite.
    """
