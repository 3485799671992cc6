"""Instruments that belong to groups, or that were made from a group's own treatments."""

import numpy as np
import pandas as pd
import pytest

from bayes_coxiv.design.build import build_design

PLAIN = "Surv(time, event) ~ [w ~ z]"


@pytest.fixture
def patients():
    rng, n = np.random.default_rng(1), 3000
    unit = rng.integers(150, size=n)
    habit = rng.normal(size=150)[unit]
    data = pd.DataFrame({"unit": unit, "habit": habit, "time": rng.exponential(size=n)})
    data["event"] = rng.random(n) < 0.7
    data["w"] = 1 * (0.6 * habit + rng.normal(size=n) > 0)
    return data


def said(data, formula=PLAIN, **options):
    notes = build_design(formula, data, **options).layout.notes
    return [note for note in notes if note.code in ("needs_cluster", "own_treatment")]


def others_mean(data):
    by_unit = data.groupby("unit")["w"]
    return (by_unit.transform("sum") - data["w"]) / (by_unit.transform("size") - 1)


@pytest.mark.parametrize("instrument", ["habit", "I(habit > 0)", "C(unit)", "z"])
def test_an_instrument_of_groups_needs_clusters(patients, instrument):
    data = patients.assign(z=others_mean(patients))
    formula = f"Surv(time, event) ~ [w ~ {instrument}]"
    (note,) = said(data, formula)
    assert 'cluster="unit"' in note.text
    assert not said(data, formula, cluster="unit")


@pytest.mark.parametrize("form", ["share", "percentage", "halves", "no column"])
def test_a_groups_own_mean_is_noticed(patients, form):
    share = patients.groupby("unit")["w"].transform("mean")
    forms = {"percentage": (100 * share).round(), "halves": 1 * (share > share.median())}
    data = patients.assign(z=forms.get(form, share))
    (note,) = said(data.drop(columns="unit") if form == "no column" else data)
    assert note.code == "own_treatment"
    assert "earlier patients" in note.text


def test_leaving_oneself_out_fails_only_within_small_strata(patients):
    data = patients.assign(z=others_mean(patients))
    formula = "Surv(time, event) ~ strata(site) + [w ~ z]"
    (note,) = said(data.assign(site=data["unit"] // 3), formula, cluster="unit")
    assert note.code == "own_treatment"
    assert not said(data.assign(site=data["unit"] % 2), formula, cluster="unit")


def test_scores_arms_and_earlier_patients_are_left_alone(patients):
    rng, n = np.random.default_rng(2), len(patients)
    alleles, arm = rng.binomial(60, 0.3, n), rng.integers(2, size=n)
    dose = 0.3 * alleles + rng.normal(size=n)
    assert not said(patients.assign(alleles=alleles, z=(alleles - 18) / 3.5, w=dose))
    assert not said(patients.assign(alleles=alleles, z=alleles > 18, w=dose))
    assert not said(patients.assign(z=arm, w=arm, tablets=arm * rng.integers(1, 30, n)))
    last = patients.groupby("unit")["w"].shift(fill_value=0)
    assert not said(patients.assign(z=last), cluster="unit")
    one_sided = patients["unit"] % 2
    assert not said(patients.assign(z=one_sided, w=one_sided * patients["w"]), cluster="unit")
