"""The transfer operator on seeded families of the meshes that simulations have."""

import numpy as np
import pytest
from meshes import (
    airfoil,
    annulus,
    boundary_layer,
    circle,
    cylinder,
    graded,
    in_plane,
    lattice,
    midpoints,
    rotation,
    sphere,
    torus,
    triangular,
    wall_layers,
    warped_box,
    wing,
)
from scipy.spatial import cKDTree
from support import gathered, mine, uneven, wave

import hpcms

pytestmark = pytest.mark.parametrize("seed", range(2))


def error_over_nearest(transfer, source, target, field):
    """The largest error, over that of the nearest source point's value."""
    error = np.abs(gathered(transfer @ uneven(field(source))) - field(target)).max()
    return error / np.abs(field(source)[cKDTree(source).query(target)[1]] - field(target)).max()


def checked(source, target, field, order=4):
    """Check conservation. Return `error_over_nearest` and the report."""
    transfer = hpcms.Transfer(uneven(source), mine(target), order=order)
    forces = np.random.default_rng(0).normal(1, 1, target.shape)
    loads = gathered(transfer.T @ mine(forces))
    # This matrix holds the total force and all first moments, and so the torque about any point.
    before, after = (
        np.insert(x, 0, 1, axis=1).T @ f for x, f in ((target, forces), (source, loads))
    )
    assert np.abs(after - before).max() < 1e-12 * np.abs(before).max()
    assert transfer.report_["inexact_targets"] == transfer.report_["far_targets"] == 0
    return error_over_nearest(transfer, source, target, field), transfer.report_


@pytest.mark.parametrize("order", [1, 4])
@pytest.mark.parametrize("gap", [0, 1e-6, -1e-3, 0.03])
def test_spheres_that_do_not_quite_coincide(gap, order, seed):
    def field(points):
        return wave(points / np.linalg.norm(points, axis=1)[:, None])

    error, report = checked(sphere(3000, seed), (1 + gap) * sphere(800, 9), field, order)
    assert error < {1: 0.1, 4: 1e-3}[order] + 20 * abs(gap)
    assert report["largest_weight_sum"] < 3
    assert report["lowered_targets"] == 0


@pytest.mark.parametrize("order", [0, 2])
def test_no_stencil_reaches_the_far_side_of_a_body(order, seed):
    source, target = torus(20_000, seed), 1.001 * torus(20_000, 9)
    transfer = hpcms.Transfer(mine(source), mine(target), order=order)
    assert np.abs(gathered(transfer @ mine(wave(source))) - wave(target)).max() < 0.1


def test_a_wing_with_long_cells_along_its_span(seed):
    turn = rotation(3, seed)
    error, _ = checked(wing(200, 30) @ turn, wing(70, 23) @ turn, wave)
    assert error < 0.1


@pytest.mark.parametrize(("around", "along"), [(80, 30), (1500, 10), (40, 600)])
def test_cylinders_with_long_cells(around, along, seed):
    source = cylinder(circle(around), np.linspace(0, 2, along)) @ rotation(3, seed)
    target = cylinder(circle(31, 0.3), np.linspace(0, 2, 17), 0.9999) @ rotation(3, seed)
    error, report = checked(source, target, wave)
    assert error < 0.03
    assert report["stencil_sizes"]["mean"] < 60


def test_a_flat_interface_in_space(seed):
    random = np.random.default_rng(seed)
    source, target = (5 + in_plane(triangular(count, random), 0, seed) for count in (40, 27))
    error, report = checked(source, target, wave)
    assert error < 1e-4
    assert report["lowered_targets"] == report["largest_correction"] == 0


def test_a_gap_across_a_flat_interface_is_projected_away_with_a_warning(seed):
    random = np.random.default_rng(seed)
    nodes, others = triangular(40, random), triangular(27, random)
    source = in_plane(nodes, 0, seed).astype(np.float32)
    with pytest.warns(hpcms.DataWarning, match="lie up to 0.001 off .* not the whole moment"):
        transfer = hpcms.Transfer(mine(source), mine(in_plane(others, 1e-3, seed)))
    assert gathered(transfer @ mine(wave(nodes))) == pytest.approx(wave(others), abs=1e-5)
    assert transfer.report_["inexact_targets"] == len(others)


@pytest.mark.parametrize("aspect", [30, 1000, 100_000])
@pytest.mark.parametrize(("dim", "prisms"), [(2, False), (3, False), (3, True)])
def test_boundary_layers(dim, prisms, aspect, seed):
    source, target = boundary_layer(dim, seed, aspect, prisms)
    thickness, turn = source[:, -1].max(), rotation(dim, seed)

    def profile(points):
        *along, height = (points @ turn.T).T
        return np.tanh(2 * height / thickness) * np.sin(3 * along[0] + 1)

    error, report = checked(source @ turn, target[::3] @ turn, profile)
    assert error < 0.1
    assert report["lowered_targets"] < 0.03 * report["targets"]


@pytest.mark.parametrize("order", [0, 1, 4])
@pytest.mark.parametrize("wall", ["cylinder", "pipe", "bump", "extruded bump"])
def test_a_steep_profile_on_a_wall_that_bends_or_whose_columns_lean(wall, order, seed):
    """One cell to the side, a straight line is many layers off. The profile is 0 on the wall."""
    growth, slope = np.random.default_rng(seed).uniform([1.15, 0.03], [1.25, 0.1])

    def mesh(count, heights):
        if wall in ("cylinder", "pipe"):
            angles, height = lattice(circle(count), heights).T
            radii = 1 + height if wall == "cylinder" else 1 - height
            return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), height
        spans = [np.linspace(0, 0.3, count // 10)] * (wall == "extruded bump")
        points = lattice(np.linspace(0, 2, count), *spans, heights)
        height = points[:, -1].copy()
        points[:, -1] += slope * np.sin(2 * points[:, 0])
        return points, height

    source, known = mesh(90, wall_layers(1e-5, growth, 32))
    target, wanted = mesh(37, np.linspace(0, 0.9, 9) ** 3 * known.max())
    thickness = known.max() / 5
    transfer = hpcms.Transfer(uneven(source), mine(target), order=order)
    found = gathered(transfer @ uneven(np.tanh(known / thickness)))
    assert np.abs(found - np.tanh(wanted / thickness)).max() < (0.002 if order == 4 else 0.01)
    if order:
        assert gathered(transfer @ uneven(source)) == pytest.approx(target, abs=1e-12)


def test_the_layers_on_both_sides_of_a_thin_airfoil(seed):
    (source, known), (target, wanted) = airfoil(160 + seed, 55, 1e-5), airfoil(47, 25, 1e-4)
    transfer = hpcms.Transfer(uneven(source), mine(target))
    errors = gathered(transfer @ uneven(np.tanh(known / 2e-3))) - np.tanh(wanted / 2e-3)
    is_between_edges = np.abs(target[:, 0]) < 0.9
    assert np.abs(errors[is_between_edges]).max() < 0.02


@pytest.mark.parametrize("draw", range(3))
@pytest.mark.parametrize("dim", [2, 3])
def test_bent_boxes_with_crowded_sides(dim, draw, seed):
    source, target = warped_box(dim, 3 * seed + draw)
    error, _ = checked(source, target[:: len(target) // 400], wave)
    assert error < 0.1


def test_a_boundary_layer_up_to_square_cells(seed):
    def profile(points):
        return np.tanh((np.linalg.norm(points, axis=1) - 1) / 0.02) * points[:, 0]

    error, report = checked(annulus(200, 1.2, 45), annulus(61 + seed, 1.15, 46, 0.3), profile)
    assert error < 0.1
    assert report["lowered_targets"] == 0


def test_a_polar_grid_whose_seam_is_repeated_to_rounding(seed):
    radii, angles = lattice(np.linspace(0, 1, 150), np.linspace(0, 2 * np.pi, 25)).T
    source = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    error, report = checked(source, np.random.default_rng(seed).uniform(-0.6, 0.6, (800, 2)), wave)
    assert error < 0.02
    assert report["repeated_sources"] == 24 + 149


@pytest.mark.parametrize("order", [0, 4])
@pytest.mark.parametrize("decimals", [6, 7])
def test_a_plate_whose_coordinates_were_rounded_in_a_file(decimals, order, seed):
    nodes, others = (lattice(*[np.linspace(0, 1, count)] * 2) for count in (20, 27))
    source, target = (in_plane(points, 0, seed).round(decimals) for points in (nodes, others))
    transfer = hpcms.Transfer(mine(2 * source), mine(2 * target), order=order)
    error = np.abs(gathered(transfer @ mine(wave(nodes))) - wave(others)).max()
    assert error < (2e-5 if order else 5e-3)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_a_swept_and_tapered_wing(order, seed):
    shape = np.random.default_rng(seed).uniform([0.2, 0.1], [0.5, 0.25])
    source, target = wing(60, 12, *shape), wing(70, 17, *shape)
    transfer = hpcms.Transfer(uneven(source), mine(target), order=order)
    assert error_over_nearest(transfer, source, target, wave) < 1


def test_a_gap_over_a_shallow_shell_is_not_taken_for_a_steep_slope(seed):
    def panel(count, gap):
        nodes = triangular(count, np.random.default_rng(seed))
        return in_plane(nodes, 0.08 * nodes[:, 0] * (1 - nodes[:, 0]) + gap, seed), nodes

    (source, nodes), (target, others) = panel(30, 0), panel(41, 0.005)
    with pytest.warns(hpcms.DataWarning, match="flat or shallow"):
        transfer = hpcms.Transfer(mine(source), mine(target))
    bending = gathered(transfer @ mine(np.sin(np.pi * nodes).prod(axis=1)))
    assert bending == pytest.approx(np.sin(np.pi * others).prod(axis=1), abs=3e-3)
    loads = gathered(transfer.T @ mine(np.ones(len(target))))
    assert np.abs(loads).max() < 3 * loads.mean()


def test_a_large_correction_gets_a_warning(seed):
    with pytest.warns(hpcms.DataWarning, match="may change other fields by up to"):
        _, report = checked(sphere(1500, seed), 1.1 * sphere(300, 9), wave)
    assert 0.1 < report["largest_correction"] < 0.4


@pytest.mark.parametrize("ratio", [10, 100, 10_000])
@pytest.mark.parametrize("dim", [2, 3])
def test_abrupt_grading(dim, ratio, seed):
    error, report = checked(*graded(dim, seed, ratio), wave)
    assert error < 0.03
    assert report["lowered_targets"] < 0.15 * report["targets"]


@pytest.mark.parametrize("thickness", [1e-4, 0.05, 1])
def test_a_mesh_of_two_layers_is_linear_across_them(thickness, seed):
    random = np.random.default_rng(seed)
    nodes, others = triangular(30, random), triangular(21, random)
    source = np.vstack([in_plane(nodes, height, seed) for height in (0, thickness)])
    target = in_plane(others, thickness * random.uniform(0.1, 0.9, len(others)), seed)

    def field(points):
        upright = points @ rotation(3, seed).T
        return wave(upright[:, :2]) * upright[:, 2] / thickness

    error, report = checked(source, target, field)
    assert error < 0.01
    assert report["lowered_targets"] == report["targets"]


@pytest.mark.parametrize("dim", [2, 3])
def test_from_cell_centres_to_nodes(dim, seed):
    axis, turn = np.linspace(0, 1, {2: 30, 3: 11}[dim]), rotation(dim, seed)
    error, report = checked(
        lattice(*[midpoints(axis)] * dim) @ turn, lattice(*[axis] * dim) @ turn, wave
    )
    assert error < 0.03
    assert report["lowered_targets"] == 0


def test_nodes_that_are_repeated_with_rounding_errors(seed):
    random = np.random.default_rng(seed)
    source = triangular(30, random).repeat(6, axis=0)
    source += 1e-12 * random.normal(size=source.shape)
    error, _ = checked(source, triangular(21, random), wave)
    assert error < 1e-3


def test_uneven_nodes_on_a_beam(seed):
    along = np.random.default_rng(seed).random((500, 1))
    error, _ = checked(along * [1, 2, 3], np.linspace(0.01, 0.99, 300)[:, None] * [1, 2, 3], wave)
    assert error < 1e-4
