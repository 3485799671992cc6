"""The test of a sum that a few events make up, against the Poisson distribution itself."""

import numpy as np
import pytest
from scipy import stats

from bayes_coxiv.instrument.moments import Moments
from bayes_coxiv.instrument.skew import signed_root


@pytest.mark.parametrize("step", [-0.3, 2.0])
@pytest.mark.parametrize("expected", [1, 3, 5, 8, 15, 40])
def test_a_poisson_count_is_rejected_no_more_often_than_the_level(expected, step):
    counts = np.arange(200)
    statistics = np.abs(signed_root(step * (counts - expected), step**2 * counts, step))
    chances = stats.poisson.pmf(counts, expected)
    assert chances[statistics > 1.96].sum() < 0.07
    assert chances[statistics > 3.29].sum() < 0.002
    assert statistics[4 * expected + 6] > 3.29


def test_with_no_skew_it_is_the_gap_in_standard_errors():
    assert signed_root(np.array([-3.0, 0.0, 1.0]), 4.0, 0.0).tolist() == [-1.5, 0.0, 0.5]


@pytest.mark.parametrize("skew", [-0.8, 1e-9, 0.3])
@pytest.mark.parametrize("uptake", [-6.0, 0.0, 1.0, 2.1])
def test_the_skewed_set_is_the_hull_of_what_the_test_accepts(uptake, skew):
    moments = Moments(2.5, uptake, np.array([[1, 0.4], [0.4, 1]]), skew)
    lower, upper, hole = moments.accepted(1.96)
    grid = np.sinh(np.linspace(-9, 9, 40_001))
    accepted = np.abs(moments.statistic(grid)) <= 1.96
    assert hole == (np.count_nonzero(np.diff(np.r_[0, accepted, 0])) > 2)
    if abs(uptake) < 1.96:
        assert (lower, upper) == (-np.inf, np.inf)
    else:
        assert [lower, upper] == pytest.approx(grid[accepted][[0, -1]], rel=2e-3, abs=2e-3)
