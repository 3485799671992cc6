"""Labels in every spelling, terms of every structure, R's spellings, and all these on new data."""

import datetime
from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
import pytest
from design_simulators import PLAIN, plain
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.analysis.checks.instrument_checks import balance
from bayes_coxiv.design.build import build_design
from bayes_coxiv.design.new_data import NewData

pytestmark = pytest.mark.filterwarnings("error")
_RNG = np.random.default_rng(5)
N = 500
DATA = plain(N, 0).data.assign(
    a=_RNG.choice(["p", "q"], N),
    b=_RNG.choice(["r", "s", "t"], N),
    c=_RNG.choice(["u", "v"], N),
    age=_RNG.uniform(30, 80, N),
)


def design_of(terms, data=DATA):
    return build_design(f"Surv(time, event) ~ {terms} + [w ~ z]", data)


def recoded(layout, **columns):
    encoder = NewData(layout, pd.DataFrame(columns), list(columns))._encoder
    return encoder.covariates(layout.parsed).values.tolist()


@pytest.mark.parametrize(("no", "yes"), [("N", "Y"), ("Nein", "Ja"), ("non", "OUI"), ("F", "T")])
@pytest.mark.parametrize("keep_attrs", [True, False])
def test_a_files_own_yes_and_no(no, yes, keep_attrs, tmp_path):
    flag = DATA["a"] == "q"
    DATA.assign(k=np.where(flag, yes, no)).to_csv(tmp_path / "t.csv", index=False)
    data = civ.read_table(tmp_path / "t.csv")
    data.attrs = data.attrs if keep_attrs else {}
    for term in (f'I(k == "{yes}")', f'I("{no}" != k)', f'C(k, Treatment("{no}"))', "k"):
        design = design_of(term, data)
        np.testing.assert_array_equal(design.people.covariates[0], flag)
        assert recoded(design.layout, k=[yes, no, "yes"]) == [[1, 0, 1]]


def test_recorded_spellings_match_in_formulas_and_new_data():
    data = DATA.copy()
    data.attrs["spellings"] = {"b": {"ess": "s"}}
    for term, expected in (
        ("I(b == 'ess')", [[1, 0]]),
        ("C(b, Treatment('ess'))", [[0, 1], [0, 0]]),
    ):
        assert recoded(design_of(term, data).layout, b=["ess", "r"]) == expected


def test_an_exact_match_wins():
    data = DATA.assign(g=DATA["b"].map({"r": "TT", "s": "Tt", "t": "tt"}))
    design = design_of("I(g == 'tt')", data)
    np.testing.assert_array_equal(design.people.covariates[0], DATA["b"] == "t")
    assert not design.layout.warnings
    assert recoded(design.layout, g=["TT", "Tt"]) == [[0, 0]]
    with pytest.raises(civ.InputError, match="no row has the label 'tt'"):
        design_of("I(g == 'tt')", data[data["g"] != "tt"])
    words = DATA.assign(g=DATA["b"].map({"r": "never", "s": "Former", "t": "former"}))
    (text,) = design_of("I(g == 'former')", words).layout.warnings
    assert "'Former'" in text
    either = design_of("I(g == 'FORMER')", words)
    assert (either.people.covariates.sum(), either.layout.warnings) == (sum(DATA["b"] != "r"), ())


def test_an_older_fit_codes_new_data_as_it_did():
    data = DATA.assign(g=DATA["b"], h=DATA["age"])
    layout = design_of("I(g == 's') + I(h >= 40.1) + h", data).layout
    older = {key: None for key in layout.encoding if key != "reading()"}
    found = recoded(replace(layout, encoding=older), g=["S", "r"], h=np.float32([40.1, 50]))
    assert found[:2] == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    "labels",
    [
        [pd.Interval(0, 50), pd.Interval(50, 99)],
        [pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01")],
        [pd.Period("2020Q1"), pd.Period("2020Q2")],
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        [("a", 1), ("b", 2)],
    ],
)
def test_any_label_in_hazard_ratios(labels):
    levels = pd.Index(labels, tupleize_cols=False)
    data = DATA.assign(k=pd.Categorical.from_codes((DATA["a"] == "q") * 1, levels))
    fit = civ.CoxIV("Surv(time, event) ~ k * [w ~ z]", data, rho=0.4).fit_mle(interval="wald")
    own, _, extra = fit.summary().loc["hazard", "estimate"]
    assert civ.hazard_ratios(fit, {"k": labels[1]})["estimate"].item() == pytest.approx(own + extra)
    np.testing.assert_allclose(
        civ.hazard_ratios(fit, {"k": labels})["estimate"], [own, own + extra]
    )


@settings(max_examples=60)
@given(
    st.sets(
        st.sets(st.sampled_from("abcx"), min_size=1, max_size=3).map(sorted).map(":".join),
        min_size=1,
        max_size=4,
    )
)
def test_any_interactions_are_coded_as_formulaic_codes_them(terms):
    terms = " + ".join(sorted(terms))
    matrix, design = formulaic.model_matrix(terms, DATA), design_of(terms)
    names = list(design.layout.covariates.names)
    assert sorted(names) == sorted(matrix.columns[1:])
    np.testing.assert_allclose(design.people.covariates.T, matrix[names])


def test_interactions_without_margins_in_the_other_places():
    layout = build_design("Surv(time, event) ~ w:a:b + [w ~ z:a + z:c]", DATA).layout
    assert layout.instruments.names == ("z:a[p]", "z:a[q]", "z:c[T.v]")
    assert len(layout.modifiers.names) == 5


@pytest.mark.parametrize("name", ["7:117559590:A:G", "rs12[T.x]", "plain"])
def test_checks_know_a_term_by_its_structure(name):
    data = DATA.assign(**{name: DATA["z"] + DATA["x"]})
    check = balance(build_design(f"Surv(time, event) ~ x + [w ~ `{name}`]", data))
    assert not check.ok
    assert name in check.advice
    built = build_design("Surv(time, event) ~ age + [w ~ z + I((z + 9) * age**2) + z:age]", DATA)
    assert balance(built) == balance(design_of("age"))
    empty = DATA["b"].where(DATA["event"] == 0, DATA["b"].replace("r", "s")) + ":1"
    (text,) = design_of(f"`{name}`", DATA.assign(**{name: empty})).layout.warnings
    assert text.startswith(f"{name!r} separates")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(b) + as.factor(a)", "b + a"),
        ("relevel(factor(b), ref='t')", "C(b, Treatment('t'))"),
        ("I(-age^2 + 2*x^3)", "I(-(age**2) + 2*(x**3))"),
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("splines::bs(age, knots=c(45, 60))", "bs(age, knots=[45, 60])"),
        ("I(b %in% c('r', 't'))", "I(b != 's')"),
        ("I((x > 0) == TRUE) + pmin(age, 60)", "I(x > 0) + minimum(age, 60)"),
        ("scale(age, 150, F)", "I(age - 150)"),
        ("scale(age, center=150, scale=200)", "I((age - 150) / 200)"),
    ],
)
def test_r_spellings_that_work(theirs, ours):
    np.testing.assert_allclose(
        design_of(theirs).people.covariates, design_of(ours).people.covariates
    )


def test_r_names_for_the_outcome():
    design = build_design("survival::Surv(event=event == 1, time=time) ~ x + [w ~ z]", DATA)
    np.testing.assert_array_equal(design.people.event, DATA["event"])
    np.testing.assert_array_equal(design.people.time, DATA["time"])


@pytest.mark.parametrize(
    ("theirs", "shown"),
    [
        ("age/10", "I(age / 10)"),
        (".", "List them"),
        ("cluster(b)", 'cluster="b"'),
        ("offset(log(time))", "leave the term out"),
        ("ns(`my age`)", "cr(`my age`, df=4)"),
        ("ns(age, 3)", "cr(age, df=4)"),
        ("ifelse(age > 60, 1, 0)", "I(age > 60)"),
        ("as.numeric(a)", "I(a)"),
        ("I(!x)", "== 0"),
        ("I(x > 0 && age > 50)", ") & ("),
        ("d$age", "without its table"),
        ("bs(age, df=4, intercept=TRUE)", "include_intercept="),
        ("bs(age, Boundary.knots=c(0, 99))", "lower_bound="),
        ("bs(age, knots=quantile(age))", "[55, 65]"),
    ],
)
def test_r_spellings_whose_error_shows_ours(theirs, shown):
    with pytest.raises(civ.InputError) as caught:
        design_of(theirs)
    assert shown in str(caught.value)


def test_new_data_beyond_a_spline_have_a_way_out():
    with pytest.raises(civ.InputError, match=r"1 row \(index 1\).*upper_bound=.*cr\(\)"):
        recoded(design_of("bs(age, df=4)").layout, age=[50, 95])
    wider = recoded(design_of("bs(age, df=4, lower_bound=0, upper_bound=95)").layout, age=[95])
    assert wider == [[0], [0], [0], [1]]
    line = recoded(design_of("cr(age, df=3)").layout, age=[85, 90, 95])
    np.testing.assert_allclose(np.diff(line, 2), 0, atol=1e-9)


def test_a_reference_level_on_new_data():
    layout = design_of("C(b, Treatment('s'))").layout
    assert recoded(layout, b=pd.Categorical(["t"], ["spare", "t"])) == [[0], [1]]
    with pytest.raises(civ.InputError, match="'new', which the fit never saw"):
        recoded(layout, b=["new"])


def test_a_saved_fit_reads_new_data_as_its_own(tmp_path):
    data = DATA.assign(k=DATA["a"].map({"q": "Y"}))
    formula = PLAIN + " + I(k == 'Y') + scale(age, 150)"
    fit = civ.CoxIV(formula, data, rho=0.4).fit_mle(interval="wald")
    fit.save(tmp_path / "fit.nc")
    again = civ.effects(civ.load(tmp_path / "fit.nc"), times=[1], data=data)
    np.testing.assert_allclose(again["estimate"], civ.effects(fit, times=[1])["estimate"])
