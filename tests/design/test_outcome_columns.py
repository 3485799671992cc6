"""Every outcome gets the same checks of its columns, and a treatment keeps its stated order."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from general_studies import study

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design

RIGHT = " ~ x + [w ~ z]"
CAUSES = study("Competing", n=500).data
ILLNESS = study("IllnessDeath", n=500).data
ROWS = study("Competing", "probit", "spells", n=500).data


def warnings_of(left, data, **options):
    return build_design(left + RIGHT, data, **options).layout.warnings


def labelled(data, *labels):
    return data.assign(s=np.array(labels, dtype=object)[data["status"]])


def test_a_status_named_for_censoring():
    data = CAUSES.assign(CNSR=CAUSES["status"])
    (text,) = warnings_of("Competing(time, CNSR)", data)
    assert "'CNSR' suggests that 0 is the event" in text
    assert not warnings_of("Competing(time, C(CNSR))", data)
    assert not warnings_of("Competing(time, CNSR, censored=1)", data)


@pytest.mark.parametrize("name", ["relapse_free", "cancerFree", "no_illness", "well", "CNSR"])
def test_an_illness_named_for_its_absence(name):
    data = ILLNESS.rename(columns={"ill": name})
    (text,) = warnings_of(f"IllnessDeath(time, {name}, last, died)", data)
    assert f"{name!r} suggests" in text
    assert not warnings_of(f"IllnessDeath(time, {name} == 1, last, died)", data)


@pytest.mark.parametrize(("usual", "slip"), [("cvd", "CVD"), ("alive", "Alive")])
@pytest.mark.parametrize("joined", [False, True])
def test_two_spellings_of_a_status_get_one_warning(usual, slip, joined):
    data = labelled(ROWS if joined else CAUSES, "alive", "cvd", "cancer")
    if joined:  # the status of a person's last row is lost when rows that are alike are merged
        data["x"] = data.groupby("who")["x"].transform("first")
        last = data["time"] == data.groupby("who")["time"].transform("max")
    slips = (data["s"] == usual) & (data.index % 5 < 2) & (last if joined else True)
    data.loc[slips, "s"] = slip
    left = f"Competing({'entry, ' if joined else ''}time, s, censored='alive')"
    (text,) = warnings_of(left, data, id="who" if joined else None)
    assert f"{slip!r} beside {usual!r}, in {slips.sum()} rows" in text


def test_two_spellings_that_are_both_censored_get_none():
    data = labelled(CAUSES, "alive", "cvd", "cancer")
    data.loc[(data["s"] == "alive") & (data.index % 3 == 0), "s"] = "Alive"
    assert not warnings_of("Competing(time, s, censored=['alive', 'Alive'])", data)


@pytest.mark.parametrize(
    "label",
    [
        *("non-relapse mortality", "graft lost", "death without relapse", "died after transfer"),
        *("discharged alive", "transferred to ICU", "living donor transplant", "pregnancy lost"),
        *("alive with relapse", "completed suicide", "relapse-free death", "treatment withdrawn"),
    ],
)
def test_an_event_is_not_taken_for_censoring(label):
    data = labelled(CAUSES, "censored", "relapse", label)
    assert not warnings_of("Competing(time, s, censored='censored')", data)


@pytest.mark.parametrize(
    "label", ["lost to follow-up", "withdrew consent", "Emigrated", "alive and well", "no event"]
)
def test_censoring_that_is_fitted_as_a_cause(label):
    data = labelled(CAUSES, "censored", "relapse", label)
    (text,) = warnings_of("Competing(time, s, censored='censored')", data)
    assert "sounds like the end" in text


def test_such_an_event_is_one_in_surv_too():
    data = labelled(CAUSES, "censored", "relapse", "non-relapse mortality")
    (text,) = warnings_of("Surv(time, s == 'relapse')", data)
    assert "counted as censored" in text
    flag = CAUSES.assign(non_relapse_mortality=CAUSES["status"] == 2)
    assert not warnings_of("Surv(time, non_relapse_mortality)", flag)


def test_a_code_for_missing_that_is_fitted_as_a_cause():
    (text,) = warnings_of("Competing(time, status)", CAUSES.replace({"status": {2: 99}}))
    assert "code for a missing value" in text


def test_a_declared_censoring_level_needs_no_rows(tmp_path):
    data, labels = CAUSES[CAUSES["status"] > 0], ["censor", "discharged", "died"]
    path = str(tmp_path / "a.dta")
    pyreadstat.write_dta(data, path, variable_value_labels={"status": dict(enumerate(labels))})
    for source, table in (
        ("s", data.assign(s=pd.Categorical.from_codes(data["status"], labels))),
        (f"C(s, levels={labels})", labelled(data, *labels)),
        ("status", civ.read_table(path)),
    ):
        design = build_design(f"Competing(time, {source}, censored='censor')" + RIGHT, table)
        assert design.layout.causes == ("discharged", "died")
        np.testing.assert_array_equal(design.people.outcome_code, data["status"])
    with pytest.raises(civ.InputError, match=r"nobody is censored, write censored=\[\]"):
        warnings_of("Competing(time, s, censored='censor')", labelled(data, *labels))
    design = build_design("Competing(time, s, censored=[])" + RIGHT, labelled(data, *labels))
    assert design.people.failed.all()


@pytest.mark.parametrize(
    "left", ["Surv(entry, time, status > 0)", "Competing(entry, time, status)"]
)
def test_dropping_part_of_a_person_names_what_is_lost(left):
    later = ROWS["entry"] > 0
    lost = ROWS[later & (ROWS["who"] % 2 == 0)]
    data = ROWS.assign(x=ROWS["x"].drop(lost.index))
    (text,) = warnings_of(left, data, id="who", missing="drop")
    assert f"{len(lost)} people" in text
    assert f"{(lost.status > 0).sum()} of the {(ROWS.status > 0).sum()} events" in text
    assert f"{(lost.time - lost.entry).sum():.6g} of the" in text
    with pytest.raises(civ.InputError, match="leave those people out whole"):
        warnings_of(left, data, id="who")
    whole = ROWS.assign(x=ROWS["x"].mask(ROWS["who"] < 10))
    assert not warnings_of(left, whole, id="who", missing="drop")


def test_a_fixed_term_of_a_changing_column():
    data = ROWS.assign(
        dose=ROWS["w"] * (10 + ROWS["entry"]),
        aged=ROWS["z"] + ROWS["entry"],
        ward=10 * ROWS["site"] + ROWS["entry"],
    )
    left = "Competing(entry, time, status) ~ x + "
    found = build_design(left + "strata(ward >= 10) + [dose > 0 ~ I(aged - entry)]", data, id="who")
    expected = build_design(left + "strata(site) + [w ~ z]", data, id="who")
    for name in ("treatment", "instruments", "stratum"):
        np.testing.assert_allclose(getattr(found.people, name), getattr(expected.people, name))
    with pytest.raises(civ.InputError, match=r"'dose > 10\.5' changes within one 'who'"):
        build_design(left + "[dose > 10.5 ~ z]", data, id="who")


STEPS = study("Surv", "labels", n=400).data.assign(k=lambda data: data["w"].cat.codes)


@pytest.mark.parametrize(
    "term", ["C(q, levels=[4, 1, 2])", "factor(q, levels=c(4, 1, 2), ordered=TRUE)", "ordered"]
)
def test_the_stated_order_of_numeric_levels(term):
    ordered = pd.Categorical.from_codes(STEPS["k"], [4, 1, 2], ordered=True)
    data = STEPS.assign(q=np.asarray(ordered), ordered=ordered)
    formula = f"Surv(time, status) ~ x + [{term} ~ z]"
    design = build_design(formula, data, treatment_model="ordinal")
    assert design.layout.dose_labels == ("4", "1", "2")
    np.testing.assert_array_equal(design.people.treatment, STEPS["k"])
    with pytest.raises(civ.InputError, match=r'levels in order.*treatment_model="ordinal"'):
        build_design(formula, data)


def test_numeric_levels_in_their_own_order_keep_one_slope():
    formula = "Surv(time, status) ~ x + [C(k, levels=[0, 1, 2]) ~ z]"
    assert not build_design(formula, STEPS, treatment_model="ordinal").layout.per_level


def test_two_levels_in_the_reverse_order_are_warned_of():
    formula = "Competing(time, status) ~ x + [C(w, levels=[1, 0]) ~ z]"
    (text,) = build_design(formula, CAUSES).layout.warnings
    assert "puts '1' lowest" in text
