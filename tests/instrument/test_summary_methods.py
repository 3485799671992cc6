"""The values are those of R's MendelianRandomization 0.10.0, on its own data of 28 variants."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_coxiv.instrument import summary_methods as methods
from bayes_coxiv.instrument.summary_methods import Associations

PEER = {
    ("ldlc", 28): (2.8342139, 0.5297995, 3.2528901, 0.7701292, -0.01146067, 0.01518832, 0.9193654),
    ("hdlc", 28): (
        -2.3754438,
        0.6776606,
        -0.4917449,
        1.0569664,
        -0.04314847,
        0.01939044,
        0.8996633,
    ),
    ("trig", 28): (1.2214219, 0.2148224, 1.1181857, 0.3468753, 0.00625595, 0.01633548, 0.9405455),
    ("ldlc", 8): (3.1100777, 0.3745302, 2.5232562, 1.0774023, 0.01825478, 0.03142549, 0.8844274),
}
"""IVW and its SE; Egger's slope and intercept, each with its SE; and I²."""
MEDIANS = {"ldlc": (2.6828835, 0.4189), "hdlc": (-1.8220638, 0.5935), "trig": (1.1569626, 0.1764)}


def two_samples(study_file, lipid, count=28):
    rows = pd.read_csv(study_file("lipids.csv")).head(count)
    return Associations(
        rows[lipid].to_numpy(),
        rows["chdlodds"].to_numpy(),
        np.diag(rows[f"{lipid}se"] ** 2),
        np.zeros((count, count)),
        np.diag(rows["chdloddsse"] ** 2),
    )


@pytest.mark.parametrize(("lipid", "count"), PEER)
def test_ivw_and_egger_are_the_peers(study_file, lipid, count):
    found = two_samples(study_file, lipid, count)
    known_uptake = found._replace(of_uptake=0 * found.of_uptake)
    slope, intercept = methods.egger(found, found.of_outcome)
    ours = [*methods.ivw(known_uptake), *slope, *intercept]
    ours.append(methods.i_squared(found, found.of_outcome))
    np.testing.assert_allclose(ours, PEER[lipid, count], rtol=1e-6)


@pytest.mark.parametrize("lipid", MEDIANS)
def test_the_weighted_median_is_the_peers(study_file, lipid):
    found = two_samples(study_file, lipid)
    found = found.take(found.uptake != 0)
    estimate, se = methods.weighted_median(found, found.of_outcome)
    assert estimate == pytest.approx(MEDIANS[lipid][0], rel=1e-6)
    assert se == pytest.approx(MEDIANS[lipid][1], rel=0.05)


def one_sample(rng, count, strength, shared=0.0):
    """κ is 0, the two stages' errors have correlation 0.7, and instruments' have `shared`."""
    among = np.full((count, count), shared) + (1 - shared) * np.eye(count)
    first, second = rng.normal(size=(2, count)) @ np.linalg.cholesky(among).T
    outcome = 0.7 * first + np.sqrt(0.51) * second
    return Associations(strength + first, outcome, among, 0.7 * among, among)


@pytest.mark.parametrize(("count", "strength", "shared"), [(100, 2.0, 0.0), (10, 8.0, 0.5)])
def test_ivw_holds_with_weak_instruments_in_one_sample_and_with_correlated_ones(
    count, strength, shared
):
    rng = np.random.default_rng(0)
    estimates = [methods.ivw(one_sample(rng, count, strength, shared)) for _ in range(500)]
    value, se = np.array(estimates).T
    assert abs(np.median(value)) < 0.25 * np.median(se)  # uncorrected, the first is 3 SEs off
    assert 0.92 < np.mean(np.abs(value) < 1.96 * se) < 0.99


def test_outliers_are_seldom_named_where_there_are_none():
    rng = np.random.default_rng(0)
    named = [methods.outliers(one_sample(rng, 30, 5.0)).apart.any() for _ in range(600)]
    assert 0.01 < np.mean(named) < 0.08


@given(st.integers(0, 1000))
def test_the_coding_of_an_allele_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    found = one_sample(rng, 8, rng.uniform(3, 9, 8), 0.2)
    found.outcome[0] += 7
    sign = rng.choice([-1.0, 1.0], 8)
    flipped = Associations(
        sign * found.uptake, sign * found.outcome, *(np.outer(sign, sign) * m for m in found[2:])
    )

    def results(own):
        slope, intercept = methods.egger(own, own.of_outcome)
        return [*methods.ivw(own), *slope, *intercept, *methods.outliers(own).p_values]

    np.testing.assert_allclose(results(flipped), results(found), rtol=1e-7, atol=1e-12)
