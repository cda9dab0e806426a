"""The transfer operator: its algebra, its distribution over ranks, and its bad input."""

import gc
from itertools import combinations_with_replacement

import numpy as np
import pytest
from meshes import annulus, boundary_layer, graded, lattice, sphere
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import cKDTree
from support import SELF, WORLD, dense_of, gathered, mine, uneven, uniform, wave

import hpcms
from hpcms.parallel.traffic import TOTAL


def monomials(points, degree):
    axes = range(points.shape[1])
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(axes, d)]
    return np.column_stack([points[:, list(term)].prod(axis=1) for term in terms])


def mapped(source, target, values, share=mine, **options):
    transfer = hpcms.Transfer(share(source), mine(target), **options)
    return gathered(transfer @ share(values)), transfer.report_


@pytest.mark.parametrize(("dim", "order"), [(1, 8), (2, 1), (2, 4), (2, 6), (3, 2), (3, 4), (5, 2)])
def test_polynomials_of_the_order_are_reproduced(dim, order, share):
    source, target = uniform(1500, dim, order), 0.02 + 0.96 * uniform(300, dim, 9)
    found, report = mapped(source, target, monomials(source, order), share, order=order)
    assert np.abs(found - monomials(target, order)).max() < 1e-11
    assert report["lowered_targets"] == report["inexact_targets"] == report["far_targets"] == 0


@pytest.mark.parametrize("order", range(5))
def test_the_error_falls_as_the_spacing_to_the_order_plus_one(order):
    target, errors = 0.1 + 0.8 * uniform(500, seed=1), []
    for count in 500, 8000:
        found, _ = mapped(source := uniform(count), target, wave(source), order=order)
        errors.append(np.linalg.norm(found - wave(target)))
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(max(order, 1) + 1, abs=0.4)


def test_the_weights_are_those_of_a_dense_least_squares_fit():
    source, target = uniform(800), 0.3 + 0.4 * uniform(40, seed=1)
    weights = dense_of(hpcms.Transfer(mine(source), mine(target), order=3).to_petsc())
    for row, point in zip(weights, target, strict=True):
        distances, near = cKDTree(source).query(point, np.count_nonzero(row))
        roots = (1 - (distances / (1.1 * distances.max())) ** 2) ** 2 / distances
        expected = np.linalg.pinv(roots[:, None] * monomials(source[near] - point, 3))[0] * roots
        assert row[near] == pytest.approx(expected, abs=1e-9)


CASES = {
    "volume": lambda: (uniform(400, 3), uniform(250, 3, 1)),
    "spheres apart": lambda: (sphere(900), 1.01 * sphere(300, 1)),
    "repeats": lambda: (uniform(300)[np.arange(500) * 7 % 300], uniform(250, seed=1)),
}


@pytest.mark.parametrize("case", CASES)
def test_both_products_and_the_petsc_matrix_are_one_matrix(case, share):
    source, target = CASES[case]()
    transfer = hpcms.Transfer(share(source), uneven(target))
    dense = gathered(transfer @ share(np.eye(len(source))))
    assert gathered(transfer.T @ uneven(np.eye(len(target)))) == pytest.approx(dense.T, abs=1e-14)
    matrix = transfer.to_petsc()
    assert matrix.getLocalSize() == (len(uneven(target)), len(share(source)))
    x, y = matrix.createVecs()
    x.array[:] = share(wave(source))
    matrix.mult(x, y)
    assert gathered(y.array) == pytest.approx(dense @ wave(source), abs=1e-13)
    assert dense_of(matrix) == pytest.approx(dense, abs=1e-14)
    assert transfer.T.T is transfer

    report, sums = transfer.report_, np.abs(dense).sum(axis=1)
    assert sums.max() - 1e-12 <= report["largest_weight_sum"] < sums.max() + 0.1
    assert report["repeated_sources"] == len(source) - len(np.unique(source, axis=0))


def test_the_report_counts_the_stencils():
    source, target = uniform(700), uniform(300, seed=1)
    transfer = hpcms.Transfer(mine(source), mine(target))
    sizes = np.count_nonzero(dense_of(transfer.to_petsc()), axis=1)
    expected = {"least": sizes.min(), "mean": sizes.mean(), "most": sizes.max()}
    assert transfer.report_["stencil_sizes"] == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(), (1,), (2,), (3,), (5,), (3, 3)])
def test_values_may_have_any_trailing_shape(shape):
    source, target = uniform(300), uniform(100, seed=1)
    slopes = np.random.default_rng(0).normal(size=(2, *shape))
    found, _ = mapped(source, target, np.tensordot(source, slopes, 1), uneven)
    assert found == pytest.approx(np.tensordot(target, slopes, 1), abs=1e-12)


MESHES = {
    "grid": lambda: (lattice(*[np.linspace(0, 1, 30)] * 2), lattice(*[np.linspace(0, 1, 21)] * 2)),
    "sphere": lambda: (sphere(2000), 0.99 * sphere(700, 1)),
    "layers": lambda: boundary_layer(2, 0),
    "prisms": lambda: boundary_layer(3, 0, prisms=True),
    "curved wall": lambda: (annulus(100, 1.2, 40), annulus(37, 1.15, 45, 0.3)),
    "graded": lambda: graded(2, 0),
}


@pytest.mark.parametrize("order", [0, 4])
@pytest.mark.parametrize("mesh", MESHES)
def test_the_result_depends_on_neither_the_ranks_nor_the_order_of_the_rows(mesh, order, share):
    source, target = MESHES[mesh]()
    target, random = target[:: len(target) // 400], np.random.default_rng(0)
    values, rows = random.normal(size=len(source)), random.permutation(len(source))
    alone = hpcms.Transfer(source, target, order=order, comm=SELF)
    found, report = mapped(source[rows], target[::-1], values[rows], share, order=order)
    assert found[::-1] == pytest.approx(alone @ values, abs=1e-12)
    assert report["stencil_sizes"] == alone.report_["stencil_sizes"]


def test_many_batches_give_the_result_of_one(monkeypatch):
    source, target = boundary_layer(2, 1)
    whole, _ = mapped(source, target, wave(source))
    monkeypatch.setattr("hpcms.methods.transfer.selection._BATCH_ENTRIES", 5000)
    assert np.array_equal(mapped(source, target, wave(source))[0], whole)


def test_sources_and_targets_on_disjoint_ranks():
    source, target, is_donor = uniform(600), uniform(200, seed=1), WORLD.rank == 0
    is_receiver = WORLD.rank == WORLD.size - 1
    transfer = hpcms.Transfer(source if is_donor else None, target if is_receiver else [])
    found = transfer @ (source if is_donor else None)
    assert found.shape == (200 * is_receiver, 2)
    assert gathered(found) == pytest.approx(target, abs=1e-13)
    loads = transfer.T @ (np.ones(200) if is_receiver else np.empty(0))
    assert gathered(loads).sum() == pytest.approx(200, rel=1e-13)


def test_a_node_on_several_ranks_takes_the_mean_and_shares_its_load():
    source, target = uniform(300), uniform(100, seed=1)
    alone, transfer = (
        hpcms.Transfer(source, target, comm=SELF),
        hpcms.Transfer(source, mine(target)),
    )
    found = gathered(transfer @ (wave(source) + WORLD.rank))
    assert found == pytest.approx(alone @ wave(source) + (WORLD.size - 1) / 2, abs=1e-12)
    loads = transfer.T @ mine(wave(target))
    assert loads * WORLD.size == pytest.approx(alone.T @ wave(target), abs=1e-12)


def test_matching_nodes_are_copied():
    source = uniform(300, 3)
    found, report = mapped(source, source[::-1], wave(source))
    assert np.array_equal(found, wave(source)[::-1])
    assert report["stencil_sizes"]["most"] == 1


def test_a_step_sends_only_a_halo():
    source, target = np.random.default_rng(WORLD.rank).random((2, 20_000, 2))
    source[:, 0] += WORLD.rank
    target[:, 0] += WORLD.rank
    transfer, before = hpcms.Transfer(source, target), TOTAL.sent
    transfer @ source[:, 0]
    transfer.T @ target[:, 0]
    assert TOTAL.sent - before < 0.1 * source[:, 0].nbytes


@pytest.mark.parametrize("dim", [2, 3])
def test_order_0_is_linear_interpolation_in_delaunay_simplices(dim):
    source, target = uniform(1500, dim), 0.25 + 0.5 * uniform(400, dim, 1)
    found, report = mapped(source, target, wave(source), order=0)
    is_same = np.abs(found - LinearNDInterpolator(source, wave(source))(target)) < 1e-12
    assert is_same.mean() > 0.9  # a simplex may have a vertex beyond the nearest sites
    assert report["inexact_targets"] == 0


@pytest.mark.parametrize("mesh", MESHES)
def test_order_0_never_overshoots(mesh):
    source, target = MESHES[mesh]()
    random = np.random.default_rng(0)
    fractions = np.column_stack([random.integers(2, size=len(source)), np.ones(len(source))])
    transfer = hpcms.Transfer(mine(source), mine(target[::3]), order=0)
    found = gathered(transfer @ mine(fractions))
    assert found.min() == 0
    assert (found <= 1).all()
    assert (found[:, 1] == 1).all()
    assert dense_of(transfer.to_petsc()).min() == 0


def test_lonlat_crosses_the_date_line_and_the_poles():
    def field(points):
        lon, lat = np.radians(points).T
        return np.sin(2 * np.cos(lat) * np.cos(lon) + np.sin(lat))

    source = lattice(np.arange(0, 360, 4.0), np.linspace(-90, 90, 46))
    target = np.vstack([uniform(500) * [360, 180] - [180, 90], [[180, 3], [17, 90], [-5, -89.9]]])
    found, report = mapped(source, target, field(source), lonlat=True)
    assert np.abs(found - field(target)).max() < 1e-4
    assert report["repeated_sources"] == 2 * 89


@pytest.mark.parametrize("rescale", ["auto", [1e4, 1e-2]])
def test_rescale_gives_the_result_of_square_units(rescale):
    source, target = np.vstack([uniform(600), [[0, 0], [1, 1]]]), uniform(100, seed=1)
    found, _ = mapped(source * [1e4, 1e-2], target * [1e4, 1e-2], wave(source), rescale=rescale)
    assert found == pytest.approx(mapped(source, target, wave(source))[0], abs=1e-10)


@pytest.mark.parametrize(("count", "degree"), [(1, 0), (3, 1), (7, 2)])
@pytest.mark.filterwarnings("ignore::hpcms.DataWarning")
def test_too_few_points_carry_a_lower_order_and_are_counted(count, degree):
    source = np.array([[0, 0], [1, 0], [0, 1], [1, 1.1], [0.5, 0.1], [0.1, 0.5], [0.6, 0.6]])[
        :count
    ]
    target = 0.2 + 0.2 * uniform(20)
    found, report = mapped(source, target, monomials(source, degree))
    assert found == pytest.approx(monomials(target, degree), abs=1e-12)
    assert report["lowered_targets"] == 20


def test_no_targets():
    transfer = hpcms.Transfer(mine(uniform(50)), None)
    assert (transfer @ mine(np.ones((50, 3)))).shape == (0, 3)
    assert np.array_equal(gathered(transfer.T @ np.empty(0)), np.zeros(50))
    assert dense_of(transfer.to_petsc()).shape == (0, 50)


@pytest.mark.parametrize("order", [0, 4])
def test_targets_in_a_wrong_unit_get_a_warning_and_bounded_weights(order):
    source, target = uniform(500, 3), 100 + 900 * uniform(80, 3, 1)
    with pytest.warns(hpcms.DataWarning, match="80 of 80 targets lie far .* check their units"):
        found, report = mapped(source, target, wave(source), order=order)
    assert np.abs(found).max() <= 1
    assert report["far_targets"] == report["lowered_targets"] == report["inexact_targets"] == 80


def test_targets_in_a_wide_hole_are_far():
    source, target = lattice(*[np.linspace(0, 1, 60)] * 2), uniform(1000)
    source = source[np.linalg.norm(source - 0.5, axis=1) > 0.3]
    with pytest.warns(hpcms.DataWarning, match="far from any source point"):
        _, report = mapped(source, target, wave(source))
    spacings = 59 * cKDTree(source).query(target)[0]
    assert (spacings > 8).sum() <= report["far_targets"] <= (spacings > 4).sum()


@pytest.mark.parametrize("which", ["source", "target"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_point_is_named_on_all_ranks(which, bad):
    points = {"source": uniform(40, seed=WORLD.rank), "target": uniform(9)}
    if WORLD.rank == WORLD.size - 1:
        points[which][7, 1] = bad
    where = "row 7" + f" of rank {WORLD.size - 1}" * (WORLD.size > 1)
    with pytest.raises(ValueError, match=f"{which} points must be finite, but {where} holds"):
        hpcms.Transfer(**points)


def test_bad_values_are_named_on_all_ranks_and_the_transfer_still_works():
    transfer = hpcms.Transfer(uniform(40, seed=WORLD.rank), 0.3 + 0.4 * uniform(9))
    is_last, rank = WORLD.rank == WORLD.size - 1, f"rank {WORLD.size - 1}" * (WORLD.size > 1)
    with pytest.raises(ValueError, match=f"41 values for 40 source points.*{rank}"):
        transfer @ np.ones(40 + is_last)
    with pytest.raises(ValueError, match=f"8 loads for 9 target points.*{rank}"):
        transfer.T @ np.ones(9 - is_last)
    with pytest.raises(ValueError, match=f"row 3 .*{rank}.*holds nan"):
        transfer @ np.where(is_last & (np.arange(40) == 3), np.nan, 1)
    with pytest.raises(TypeError):
        np.ones(9) @ transfer
    assert transfer @ np.ones(40) == pytest.approx(np.ones(9))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": -1}, "order must be a whole number"),
        ({"order": 2.5}, "order must be a whole number"),
        ({"order": 9}, "order must be at most 8"),
        ({"source": uniform(9, 12), "target": None}, "order must be at most 3 .* 12 coordinates"),
        ({"rescale": "fit"}, "no values to fit"),
        ({"rescale": [1.0]}, "1 numbers for 2 coordinates"),
        ({"lonlat": True, "target": [[0, 100]]}, "latitude of 100"),
        ({"target": uniform(5, 3)}, r"target points must have shape \(n, 2\)"),
        ({"source": 1e-200 * uniform(30)}, "spans only"),
        ({"source": None}, "there are no source points"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        hpcms.Transfer(**{"source": uniform(30), "target": uniform(5)} | changes)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
def test_the_ranks_must_agree_on_the_order():
    with pytest.raises(ValueError, match="different settings"):
        hpcms.Transfer(uniform(30), uniform(5), order=1 + WORLD.rank)


def test_freeing_it_on_some_ranks_or_twice_is_safe():
    source, target = uniform(100), 0.2 + 0.6 * uniform(20, seed=1)
    with hpcms.Transfer(mine(source), mine(target)) as transfer:
        matrix, transposed = transfer.to_petsc(), transfer.T
        if WORLD.rank == 0:
            transfer.destroy()
        with pytest.raises(ValueError, match="has been destroyed"):
            transposed @ mine(np.ones(20))
    if WORLD.rank == 0:
        del transfer, transposed
        gc.collect()
    assert dense_of(matrix) @ source == pytest.approx(target)
