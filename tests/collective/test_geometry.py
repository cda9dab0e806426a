import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from support import CLOUDS, SELF, WORLD, cloud, gathered, mine, uniform

from hpcms.geometry import ClusterTree, Halo, nest
from hpcms.geometry.crowding import radius_holding
from hpcms.geometry.footprints import nearest_to
from hpcms.geometry.reach import connected_to
from hpcms.geometry.spacing import fill_distance, is_within, neighbour_distances, separation_radius


def tree_of(points, comm=WORLD):
    return ClusterTree.build(comm, points, points)[0]


@pytest.mark.parametrize("kind", CLOUDS)
def test_tree_and_levels_depend_on_neither_ranks_nor_order(kind, share):
    points = cloud(kind)
    alone = tree_of(points, SELF)
    spread, values = ClusterTree.build(WORLD, share(points[::-1]), share(points[::-1]))
    assert_array_equal(gathered(spread.points), alone.points)
    assert_array_equal(values, spread.points)
    levels, expected = nest(spread), nest(alone)
    assert_array_equal(gathered(levels.first_levels), expected.first_levels)
    assert (levels.spacings, levels.sizes) == (expected.spacings, expected.sizes)


@pytest.mark.parametrize("kind", ["2d", "tracks", "clusters"])
def test_ranks_get_equal_parts(kind, share):
    sizes = WORLD.allgather(len(tree_of(share(cloud(kind, 20_000))).local))
    assert max(sizes) < 1.04 * 20_000 / WORLD.size


@pytest.mark.parametrize("seed", range(4))
def test_no_rank_straddles_a_gap_that_lies_near_a_border(seed, share):
    """The first island is up to 1/64 of the other ranks' shares short of one share."""
    random = np.random.default_rng(seed)
    first = round(4000 * (1 - random.uniform(0.6, 0.95) * (WORLD.size - 1) / 64))
    points = random.random((4000 * WORLD.size, 2))
    points[first:, 0] += 10
    own = tree_of(share(points)).points
    assert max(WORLD.allgather(np.ptp(own[:, 0]))) < 1
    assert max(WORLD.allgather(len(own))) < 1.05 * 4000


@pytest.mark.skipif(WORLD.size > 3, reason="the borders are worked out for up to three ranks")
def test_parts_are_compact():
    tree = tree_of(mine(uniform(20_000)))
    # The middle one of three ranks has two thirds of each of two quarters of the square. Each piece
    # meets other ranks along one side, 1/2 long, and along a staircase 1/2 wide and about 1/3 high.
    longest_border = {1: 0, 2: 1, 3: 8 / 3}[WORLD.size]
    most = max(WORLD.allgather(len(Halo(tree, 0.01).ghosts)))
    assert most == pytest.approx(20_000 * 0.01 * longest_border, rel=0.1)


@pytest.mark.parametrize("kind", CLOUDS)
def test_levels_are_separated_and_cover_the_next(kind):
    tree = tree_of(mine(cloud(kind)))
    levels = nest(tree)
    points, first_levels = gathered(tree.points), gathered(levels.first_levels)
    assert (levels.sizes[0], levels.sizes[-1]) == (1, len(points))
    for level, spacing in enumerate(levels.spacings):
        members = KDTree(points[first_levels <= level])
        assert members.n == levels.sizes[level]
        assert members.query(members.data, 2)[0][:, 1].min() >= spacing * (1 - 1e-12)
        assert members.query(points[first_levels <= level + 1])[0].max() < spacing


@pytest.mark.parametrize("kind", CLOUDS)
def test_each_pair_within_the_radius_is_found_once(kind):
    tree = tree_of(mine(cloud(kind, 500)))
    halo = Halo(tree, 0.21)
    rows = tree.local.pairs(halo.points, 0.21)
    found = np.zeros((len(tree.local), tree.size))
    row_of_entry = np.repeat(np.arange(len(found)), np.diff(rows.starts))
    np.add.at(found, (row_of_entry, halo.extend(tree.numbers)[rows.columns]), 1)
    points = gathered(tree.points)
    assert_array_equal(gathered(found), cdist(points, points) < 0.21)


@pytest.mark.parametrize("kind", CLOUDS)
def test_distances_match_scipy(kind):
    tree = tree_of(mine(cloud(kind)))
    points = gathered(tree.points)
    assert_allclose(gathered(neighbour_distances(tree)), KDTree(points).query(points, 2)[0][:, 1])

    some = Halo(tree.subset(np.flatnonzero(tree.numbers % 50 == 0)), 1e-3)
    peer = KDTree(points[::50])
    assert fill_distance(some, tree) == pytest.approx(peer.query(points)[0].max())
    assert separation_radius(some) == pytest.approx(peer.query(peer.data, 2)[0][:, 1].min() / 2)

    queries = uniform(300, points.shape[1], seed=5)
    expected = KDTree(points).query(queries)[0] <= 0.1
    assert_array_equal(gathered(is_within(tree, mine(queries), 0.1)), expected)


def test_chains_of_steps_cross_ranks_and_stop_at_gaps():
    line = np.r_[np.arange(100), 102 + np.arange(50), 154 + np.arange(100)][:, None] * 1.0
    tree = tree_of(mine(line))
    rows = connected_to(tree, np.flatnonzero(tree.points[:, 0] == 120), 1.5)
    assert_array_equal(gathered(tree.points[rows]), line[100:150])
    assert connected_to(tree, np.flatnonzero(tree.points[:, 0] == 120), 9.0) is None


def test_a_radius_is_found_that_holds_so_many_points():
    points = uniform(3000, 4)
    radius = radius_holding(tree_of(mine(points)), 100, 2.0)
    assert radius == radius_holding(tree_of(points, SELF), 100, 2.0)
    assert 75 < (cdist(points, points) < radius).sum(axis=1).mean() < 110


def test_queries_go_to_their_owners_in_bounded_chunks(share):
    tree, queries = tree_of(mine(uniform(2000))), share(3 * uniform(700, seed=1) - 1)
    arrivals, answers = [], np.empty_like(queries)

    def answer(points):
        arrivals.append(len(points))
        assert (tree.partition.owners[tree.partition.locate(points)] == WORLD.rank).all()
        return 2 * points

    tree.partition.ask_owners(queries, answer, answers, chunk=50)
    assert_array_equal(answers, 2 * queries)
    assert max(arrivals) <= 50 + WORLD.size


@pytest.mark.parametrize("kind", ["1d", "2d", "3d", "5d", "tracks", "clusters", "grid"])
@pytest.mark.parametrize("aspect", [None, 3, 1e4])
@pytest.mark.parametrize("count", [1, 7, 60])
def test_nearest_neighbours_in_a_metric_are_those_of_a_full_search(kind, aspect, count, share):
    points, random = cloud(kind), np.random.default_rng(0)
    dim, tree = points.shape[1], tree_of(share(points))
    targets = np.vstack([gathered(tree.points)[:60], random.random((40, dim))])
    turns = np.linalg.qr(random.normal(size=(100, dim, dim)))[0]
    metrics = (aspect or 1) ** -random.random((100, dim, 1)) * turns
    near = nearest_to(tree, mine(targets), count, mine(metrics) if aspect else None)
    found = gathered(near.halo.points.points[near.members]).reshape(100, count, dim)

    def sorted_distances(sources):
        offsets = (sources - targets[:, None]) @ metrics.transpose(0, 2, 1)
        return np.sort(np.linalg.norm(offsets, axis=2), axis=1)

    assert_allclose(sorted_distances(found), sorted_distances(points)[:, :count], rtol=1e-9)
