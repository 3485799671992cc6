"""The compiled parts of the instrument's test, against plain sums and against statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.censoring import Censoring
from bayes_coxiv.instrument.censoring_cell import CellModel, CommonModel, Exits, covariates_of
from bayes_coxiv.instrument.evidence import evidence_of, quick_evidence
from bayes_coxiv.instrument.first_stage import FirstStage
from bayes_coxiv.instrument.kernels import MOST_LOG_WEIGHT, weigh_excess_events
from bayes_coxiv.instrument.regression import RiskSets
from bayes_coxiv.instrument.sampling import pilot_sample
from bayes_coxiv.instrument.working_cox import WorkingCox

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
SEEDS = st.integers(0, 1000)


@given(SEEDS, st.integers(1, 40), st.booleans())
def test_a_risk_sets_totals_are_those_of_the_people_in_it(seed, count, late):
    rng = np.random.default_rng(seed)
    entry = rng.integers(3, size=count) * float(late)
    time = entry + rng.integers(1, 6, size=count)
    stratum, event = rng.integers(2, size=count), rng.random(count) < 0.6
    event[0] = True
    weight, columns = rng.random(count), rng.normal(size=(3, count))
    sets = RiskSets(time, event, stratum, entry)
    at = sets.time[:, None]
    at_risk = (entry < at) & (time >= at) & (stratum == sets.stratum[:, None])
    np.testing.assert_allclose(sets.totals(weight), at_risk @ weight, atol=1e-12)
    expected = (columns * weight) @ at_risk.T
    np.testing.assert_allclose(sets.totals(weight, columns), expected, atol=1e-12)


@given(SEEDS, st.integers(1, 40))
def test_the_excess_over_all_cells_is_a_martingale_residual(seed, count):
    rng = np.random.default_rng(seed)
    edges, rate = np.array([0.0, 1, 1.5, 4]), np.full(3, 0.3)
    start = rng.uniform(0, 2, count)
    stop = start + rng.uniform(0, 4, count)
    failed, risk = (rng.random(count) < 0.5) & (stop < 4), rng.lognormal(size=count)
    cell = np.where(failed, np.searchsorted(edges[1:], stop), -1)
    log_weight = rng.normal(size=count)
    values = np.tile(log_weight, (3, 1))
    weigh_excess_events(edges, rate, np.full(3, 0.2), start, stop, cell, risk, values)
    residual = failed - 0.3 * risk * (np.minimum(stop, 4) - start)
    expected = np.exp(log_weight - 0.2 * risk) * residual
    np.testing.assert_allclose(values.sum(axis=0), expected, atol=1e-12)


@pytest.mark.parametrize("period", [slice(0, 8), slice(8, 20)])
def test_a_cells_model_is_coxs_with_an_offset_in_that_period(period):
    count, rng = 20_000, np.random.default_rng(1)
    design = build_design(PLAIN, civ.simulate(1, count, 1))
    rows = np.arange(count)
    exposure, offset = rng.normal(size=(2, count))
    columns = np.vstack([exposure, covariates_of(design, rows)])
    log_risk = 0.3 * offset + [0.4, -0.3] @ columns
    followed = np.minimum(np.ceil(rng.exponential(15, count) / np.exp(log_risk)), 20).astype(int)
    lost = (followed < 20) & (rng.random(count) < 0.7)
    common = CommonModel(exposure[None], 0.3 * offset, np.ones(1))
    model = CellModel(design, rows, Exits(followed, lost, np.ones(count), 20), common)
    risk, jumps = model.fit(period)

    in_period = lost & (followed > period.start) & (followed <= period.stop)
    expected = PHReg(followed, columns.T, in_period, offset=common.log_risk).fit()
    own_part = np.log(risk) - common.log_risk[model.rows]
    slopes = np.linalg.lstsq(np.vstack([columns, np.ones(count)]).T[model.rows], own_part)[0]
    # The ridge and the early stop leave a small part of a standard error.
    np.testing.assert_array_less(np.abs(slopes[:2] - expected.params), 0.15 * expected.bse)
    at_risk = followed[model.rows] > period.start
    share_lost = np.sum(lost & (followed == period.start + 1)) / at_risk.sum()
    assert jumps[0] * risk[at_risk].mean() == pytest.approx(-np.log1p(-share_lost))


def test_the_weights_at_common_times_are_those_at_each_persons_own():
    design = build_design(PLAIN, civ.simulate(1, 3000, 1))
    people, pilot = design.people, pilot_sample(design)
    adjustment = Adjustment(design)
    instrument = adjustment.residuals(people.instruments[0])
    predictors = WorkingCox(design, adjustment, pilot)
    censoring = Censoring(design, people.time, instrument, predictors, pilot)
    times, rows = np.quantile(people.time, [0.1, 0.5, 0.9, 0.999]), np.arange(0, 3000, 7)
    for time, found in zip(times, censoring.log_weights(times, rows), strict=True):
        expected = censoring.own(time, rows) - censoring.pooled(time) * censoring.plain_risk[rows]
        np.testing.assert_allclose(found, np.minimum(expected, MOST_LOG_WEIGHT), atol=1e-12)


def test_the_stages_equations_add_up_to_those_of_the_whole_follow_up():
    data = civ.simulate(1, 3000, 1)
    data = data.assign(rare=1 * (data.index % 150 == 0), ward=data.index % 80)
    design = build_design("Surv(time, event) ~ x + [w ~ z + rare]", data, cluster="ward")
    staged, whole = evidence_of(design), quick_evidence(design, FirstStage(design))
    assert (len(staged.stage_starts), len(whole.stage_starts)) == (4, 1)
    for summed, direct in zip(staged.equations, whole.equations, strict=True):
        np.testing.assert_allclose(summed, direct, rtol=1e-9)


def test_residuals_are_those_of_weighted_least_squares_within_strata():
    data = civ.simulate(1, 2500, 1)
    data = data.assign(site=data.index % 3, count=1 + data.index % 4)
    design = build_design(PLAIN + " + strata(site)", data, weights="count", weight_type="frequency")
    further = np.sin(design.people.covariates)
    adjustment = Adjustment(design).with_terms(further.copy())
    values = np.random.default_rng(1).normal(size=(70, 2500)) + further
    terms = np.vstack([adjustment.columns, np.arange(3)[:, None] == design.people.stratum])
    root = np.sqrt(design.people.weight)
    slopes = np.linalg.lstsq((terms * root).T, (values * root).T)[0]
    np.testing.assert_allclose(adjustment.residuals(values), values - slopes.T @ terms, atol=1e-7)
