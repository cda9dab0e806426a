import numpy as np
import pytest
from fields import distances, rotation_field, shepard_weights
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import SELF, franke, gathered, mine, sorted_rows, uniform, wave

import hpcms
from hpcms import QuasiInterpolator

POINTS = uniform(2000)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_top_scores_lie_on_the_rim_of_a_raised_disc(degree):
    points = gathered(hpcms.halton(6000))
    radii = np.linalg.norm(points - [0.4, 0.6], axis=1)
    values = (2 + wave(points)) * (1 + 0.01 * (radii < 0.15))
    model = QuasiInterpolator(degree=degree).fit(mine(points), mine(values))
    top = np.argsort(-model.anomalies(points, values).scores)[:60]
    assert np.abs(radii[top] - 0.15).max() < 0.03
    assert np.histogram(np.arctan2(*(points[top] - [0.4, 0.6]).T), 6, (-np.pi, np.pi))[0].all()


def test_one_turned_crystal_stands_out_on_any_number_of_ranks(share):
    values = rotation_field(POINTS)
    values[7] = values[7] @ Rotation.from_rotvec([0.05, 0, 0]).as_matrix()
    model = QuasiInterpolator(manifold="rotations").fit(share(POINTS), share(values))
    found = model.anomalies(share(POINTS), share(values))
    scores = gathered(found.scores)
    assert np.argmax(scores) == 7
    last = distances("rotations", model.predict(POINTS), values)
    assert_allclose(gathered(found.residuals)[:, -1], last, atol=1e-12)
    alone = QuasiInterpolator(manifold="rotations", comm=SELF).fit(POINTS, values).anomalies()
    expected = sorted_rows(np.column_stack([alone.points, alone.scores]))
    assert_allclose(sorted_rows(np.column_stack([POINTS, scores])), expected, atol=1e-4)


def test_new_values_must_suit_the_model():
    model = QuasiInterpolator().fit(mine(POINTS), mine(franke(POINTS)))
    for points, values in [(POINTS, POINTS), (POINTS, None), (None, POINTS), (POINTS, [1.0])]:
        with pytest.raises(ValueError, match=r"value|points"):
            model.anomalies(points, values)


def test_the_threshold_leaves_out_the_largest_residuals():
    coarse, points = uniform(30, seed=1), POINTS[:300]
    levels = [(mine(coarse), mine(franke(coarse)), 0.6), (mine(points), mine(franke(points)), 0.4)]
    model = QuasiInterpolator(denoise=0.5).fit_levels(levels)
    first = shepard_weights(points, coarse, 0.6) @ franke(coarse)
    left = franke(points) - first
    kept = np.abs(left) <= 0.5 * np.abs(left).max()
    assert model.report_["levels"][1]["dropped"] == np.count_nonzero(~kept) > 0
    assert_allclose(
        model.predict(points), first + shepard_weights(points, points[kept], 0.4) @ left[kept]
    )


def test_denoising_comes_nearer_to_the_clean_field(share):
    clean = rotation_field(POINTS)
    noisy = (
        clean @ Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.2, (2000, 3))).as_matrix()
    )
    found = (
        QuasiInterpolator(manifold="rotations", denoise=0.9)
        .fit(share(POINTS), share(noisy))
        .predict(POINTS)
    )
    assert (
        distances("rotations", found, clean).mean()
        < 0.6 * distances("rotations", noisy, clean).mean()
    )


def test_denoising_keeps_fine_detail_that_coarse_levels_cannot_see():
    points = uniform(20000, 1)
    clean = np.sin(600 * points[:, 0])
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, len(clean))
    found = QuasiInterpolator(denoise=0.9).fit(mine(points), mine(noisy)).predict(points)
    assert np.std(found - clean) < 0.07
