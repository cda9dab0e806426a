"""A few draws of each family of awkward inputs. benchmarks/robustness.py takes many more."""

import numpy as np
import pytest
from families import FAMILIES, jittered_axis, ordinary
from support import WORLD

LARGEST = 700  # sites


@pytest.mark.parametrize("draw", range(3))
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_nothing_is_wrong_in_silence_and_no_alarm_is_false(family, draw):
    """Each number of ranks has its own draws."""
    verdict = family(np.random.default_rng([WORLD.size, draw, FAMILIES.index(family)]), LARGEST)
    assert (verdict.faults, verdict.false_alarms) == ([], []), verdict.drawn


@pytest.mark.costly
def test_an_axis_of_jitter_is_dropped_although_one_window_loses_slightly():
    assert not jittered_axis(np.random.default_rng([2026, 109]), 5000).faults


@pytest.mark.costly
def test_the_estimate_is_mostly_within_a_factor_of_three():
    ratios = np.array([ordinary(np.random.default_rng(n), LARGEST).estimates for n in range(40)])
    assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.8
    assert 0.7 < np.median(ratios) < 1.4
