"""The transfer operator on seeded families of the meshes that simulations have."""

import numpy as np
import pytest
from meshes import (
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
    wing,
)
from scipy.spatial import cKDTree
from support import gathered, mine, uneven, wave

import hpcms

pytestmark = pytest.mark.parametrize("seed", range(2))


def checked(source, target, field, order=4):
    """Check conservation. Return the largest error over the nearest neighbour's, and the report."""
    transfer = hpcms.Transfer(uneven(source), mine(target), order=order)
    forces = np.random.default_rng(0).normal(1, 1, target.shape)
    loads = gathered(transfer.T @ mine(forces))
    # This matrix holds the total force and all first moments, and so the torque about any point.
    before, after = (
        np.insert(x, 0, 1, axis=1).T @ f for x, f in ((target, forces), (source, loads))
    )
    assert np.abs(after - before).max() < 1e-12 * np.abs(before).max()
    assert transfer.report_["inexact_targets"] == transfer.report_["far_targets"] == 0

    error = np.abs(gathered(transfer @ uneven(field(source))) - field(target)).max()
    nearest = field(source)[cKDTree(source).query(target)[1]]
    return error / np.abs(nearest - field(target)).max(), transfer.report_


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


def test_a_boundary_layer_on_a_curved_wall(seed):
    def profile(points):
        return np.tanh((np.linalg.norm(points, axis=1) - 1) / 0.02) * points[:, 0]

    error, report = checked(annulus(200, 1.2, 45), annulus(61 + seed, 1.15, 46, 0.3), profile)
    assert error < 0.1
    assert report["lowered_targets"] == 0


@pytest.mark.parametrize("ratio", [10, 100, 10_000])
@pytest.mark.parametrize("dim", [2, 3])
def test_abrupt_grading(dim, ratio, seed):
    error, report = checked(*graded(dim, seed, ratio), wave)
    assert error < 0.03
    assert report["lowered_targets"] < 0.1 * report["targets"]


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
