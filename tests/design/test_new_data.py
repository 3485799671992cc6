"""New data are read, checked and coded as the fit's own were."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from general_studies import study

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design
from bayes_coxiv.design.new_data import NewData
from bayes_coxiv.formula.syntax import parse

pytestmark = pytest.mark.filterwarnings("error")
N = 400
_RNG = np.random.default_rng(3)
LEVELS = ["none", "low", "high"]
STEP = _RNG.integers(3, size=N)
FLAG = _RNG.integers(2, size=N)
DATA = civ.simulate(1, N, 1).assign(
    sex=np.where(FLAG, "M", "F"),
    step=STEP,
    dose=pd.Categorical.from_codes(STEP, LEVELS, ordered=True),
    word=np.array(LEVELS)[STEP],
)
TABLES = [pd.DataFrame, pl.DataFrame, pa.table]


def design_of(terms, data=DATA):
    return build_design(f"Surv(time, event) ~ {terms} + [w ~ z]", data)


def coded(layout, table=pd.DataFrame, **columns):
    return NewData.of_people(layout, table(columns))[0].columns()["covariates"].tolist()


def quiet_fit(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=civ.FitWarning):
        return civ.CoxIV(formula, data, rho=0.4, **options).fit_mle(interval="wald")


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "term", ["I(sex == 'M')", "I('F' != sex)", "C(sex in ['M'])", "I(~(sex not in ['M']))"]
)
def test_a_comparison_refuses_a_label_that_it_never_saw(term, table):
    layout = design_of(term).layout
    assert coded(layout, table, sex=["F", " m"]) == [[0, 1]]
    with pytest.raises(
        civ.InputError, match=r"'Male', which the fit never saw, in 1 row \(index 1"
    ):
        coded(layout, table, sex=["F", "Male"])


def test_a_declared_label_is_known_and_a_new_code_is_warned_of():
    data = DATA.assign(sex=pd.Categorical(DATA.sex, ["F", "M", "X"]))
    assert coded(design_of("I(sex == 'M')", data).layout, sex=["X"]) == [[0]]
    with pytest.warns(civ.FitWarning, match="'step' has '9'"):
        assert coded(design_of("I(step == 2)").layout, step=[2, 9]) == [[1, 0]]
    assert coded(design_of("step").layout, step=[9]) == [[9]]


def test_labels_that_may_be_peoples_own_are_not_kept():
    data = DATA.assign(name=[f"person {k}" for k in range(N)])
    layout = design_of(f"I(name in {list(data.name[:30])})", data).layout
    assert "person 399" not in str(layout.encoding)
    assert coded(layout, name=["someone else"]) == [[0]]


@pytest.mark.parametrize(
    "smoker", [FLAG == 1, np.where(FLAG, "yes", "no"), pd.array(FLAG == 1, dtype="boolean")]
)
@pytest.mark.parametrize("term", ["smoker", "I(smoker == 1)", "center(smoker)"])
def test_a_yes_no_column_takes_no_other_code(smoker, term):
    layout = design_of(term, DATA.assign(smoker=smoker)).layout
    assert coded(layout, smoker=["No", "Y"]) == coded(layout, smoker=[0, 1])
    for code in (2, 9, -1, "unknown"):
        with pytest.raises(civ.InputError, match=r"'smoker' has .* never saw"):
            coded(layout, smoker=[1, code])


def test_numbers_that_could_be_meant_are_warned_of():
    layout = design_of("alleles", DATA.assign(alleles=FLAG)).layout
    for value in (0.5, 2):
        with pytest.warns(civ.FitWarning, match="never saw"):
            assert coded(layout, alleles=[value]) == [[value]]
    with pytest.raises(civ.InputError, match="never saw"):
        coded(layout, alleles=[9])
    with pytest.warns(civ.FitWarning, match="The fit had '1', '2'"):
        coded(design_of("s", DATA.assign(s=1 + FLAG)).layout, s=[0, 1])


def test_every_analysis_checks_after_a_save_without_rows(tmp_path):
    quiet_fit("Surv(time, event) ~ I(sex == 'M') * [w ~ z]", DATA).save(tmp_path / "a", rows=False)
    fit, new = civ.load(tmp_path / "a"), pd.DataFrame({"sex": ["Male"]})
    with pytest.raises(civ.InputError, match="'Male'"):
        civ.hazard_ratios(fit, {"sex": "Male"})
    with pytest.raises(civ.InputError, match="'Male'"):
        civ.effects(fit, [0.5], data=new)
    with pytest.raises(civ.InputError, match="'Male'"):
        civ.predict(fit, new, [0.5])


def test_a_fit_from_before_these_checks_still_codes_new_data():
    layout = design_of("I(sex == 'M')").layout
    older = layout.encoding | {"reading()": {"blanks": [], "spellings": {}}}
    assert coded(replace(layout, encoding=older), sex=["F", "M"]) == [[0, 1]]


def stata(path, labels, **columns):
    pyreadstat.write_dta(pd.DataFrame(columns), str(path), variable_value_labels=labels)
    return civ.read_table(path)


@pytest.mark.parametrize(
    "term", ["I(grade == 3)", "I(grade > 2)", "I(grade == 'poor')", "I(grade >= 'poor')", "grade"]
)
def test_value_labels_and_their_codes_are_one_in_new_data(term, tmp_path):
    own = DATA[["time", "event", "w", "z"]].to_dict("list")
    labels = {"grade": {1: "well", 2: "fair", 3: "poor"}}
    design = design_of(term, stata(tmp_path / "a.dta", labels, grade=1 + STEP, **own))
    np.testing.assert_array_equal(design.people.covariates[-1], STEP == 2)
    recoded = stata(tmp_path / "b.dta", {"grade": {1: "poor", 3: "well"}}, grade=[3, 1])
    for grades in (["well", "Poor"], [1, 3], [1.0, 3.0]):
        assert coded(design.layout, grade=grades)[-1] == [0, 1]
    found = NewData.of_people(design.layout, recoded)[0].columns()["covariates"]
    assert found[-1].tolist() == [0, 1]
    with pytest.raises(civ.InputError, match="never saw"):
        coded(design.layout, grade=["awful"])


def test_codes_of_yes_and_no_are_told_from_0_and_1(tmp_path):
    own = DATA[["time", "event", "w", "z"]].to_dict("list")
    data = stata(tmp_path / "a.dta", {"k": {1: "no", 2: "yes"}}, k=1 + FLAG, **own)
    for term in ("k", "I(k == 2)", "I(k == 'yes')"):
        layout = design_of(term, data).layout
        for cells in ([1, 2], [0, 1], [False, True], ["no", "yes"]):
            assert coded(layout, k=cells) == [[0, 1]]
        with pytest.warns(civ.FitWarning, match="leave no doubt"):
            coded(layout, k=[1])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(dose >= 'low')", [0, 1, 1]),
        ("I(dose > 'low')", [0, 0, 1]),
        ("I('low' > dose)", [1, 0, 0]),
        (f"I(C(word, levels={LEVELS}) <= 'low')", [1, 1, 0]),
        ("I(code >= 1)", [0, 1, 1]),
    ],
)
def test_a_stated_order_is_compared_by_and_kept(term, expected):
    code = pd.Categorical.from_codes(STEP, [4, 1, 0], ordered=True)
    design = design_of(term, DATA.assign(code=code))
    np.testing.assert_array_equal(design.people.covariates[0], np.array(expected)[STEP])
    assert coded(design.layout, dose=LEVELS, word=LEVELS, code=[4, 1, 0]) == [expected]


def test_a_polars_enum_has_its_order():
    data = pl.DataFrame(DATA[["time", "event", "w", "z", "word"]].to_dict("list"))
    design = design_of("I(word >= 'low')", data.cast({"word": pl.Enum(LEVELS)}))
    np.testing.assert_array_equal(design.people.covariates[0], STEP >= 1)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(word >= 'low')", "order of the labels of 'word' is not known"),
        ("I(dose >= 'medium')", "'medium' is not a level"),
        ("I(dose >= 1)", "1 is not a level"),
    ],
)
def test_an_order_that_cannot_be_used_does_not_blame_the_cells(term, message):
    with pytest.raises(civ.InputError, match=message):
        design_of(term)


@pytest.fixture(scope="module")
def spells():
    own = study("Surv", "probit", "spells", "weights", n=200)
    return own.data, quiet_fit(own.formula, own.data, **own.options)


def test_start_stop_rows_are_joined_into_people(spells):
    rows, fit = spells
    expected = civ.effects(fit, [1])["estimate"]
    for table in (rows, pl.DataFrame(rows.to_dict("list"))):
        np.testing.assert_allclose(civ.effects(fit, [1], data=table)["estimate"], expected)
    first = rows.sort_values("entry").drop_duplicates("who").sort_index()
    later_blank = rows.assign(x=first["x"])
    pd.testing.assert_frame_equal(civ.predict(fit, later_blank, [1]), civ.predict(fit, first, [1]))
    by_site = [civ.effects(fit, [1], data=table, by="site") for table in (rows, first)]
    pd.testing.assert_frame_equal(*by_site)


@pytest.mark.parametrize("lacking", ["who", "entry"])
def test_rows_that_cannot_be_joined_are_warned_of(spells, lacking):
    rows, fit = spells
    with pytest.warns(civ.FitWarning, match="counts as a person"):
        civ.effects(fit, [1], data=rows.drop(columns=lacking))


def test_only_an_average_reads_the_weights(spells):
    _, fit = spells
    new = pd.DataFrame({"x": [0.0, 1.0, 2.0]})
    stray = new.assign(count=["pending", None, [1]])
    pd.testing.assert_frame_equal(civ.predict(fit, stray, [1]), civ.predict(fit, new, [1]))
    for weights, message in ((["pending", "1", "1"], "pending"), ([1, -1, 1], "negative")):
        with pytest.raises(civ.InputError, match=message):
            civ.effects(fit, [1], data=new.assign(count=weights))


@pytest.mark.parametrize("table", TABLES)
def test_a_fit_with_no_covariates_counts_the_new_rows(table):
    layout = build_design("Surv(time, event) ~ [w ~ z]", DATA).layout
    assert len(NewData.of_people(layout, table({"other": [1, 2]}))[0].columns()["weight"]) == 2


def test_parsing_raises_no_warning_of_pythons():
    root, _ = parse(r"I(site == 'a\d\\e\n')")
    assert root.args[0].comparators[0].value == "a\\d\\e\n"
    for source in ("I(1if x else 2)", r"I(x == b'\u')"):
        with pytest.raises(civ.InputError, match="Cannot read"):
            parse(source)
