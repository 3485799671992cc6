"""Tables that would be misread: each is read rightly or named, and a sound one is left in peace."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from design_simulators import PLAIN, delayed_entry, plain
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.columns.table import select
from bayes_coxiv.design.build import build_design

_RNG = np.random.default_rng(3)
N = 600
DATA = plain(N, 0).data.assign(
    town=_RNG.choice(["Bergen", "Malmö", "Aarhus"], N), age=_RNG.integers(30, 85, N)
)
ROW = np.arange(N)
SPELLS = "Surv(begin, end, event) ~ x + [w ~ z]"


def doubts(data, formula=PLAIN, **options):
    return build_design(formula, data, **options).layout.warnings


def only_doubt(data, formula=PLAIN, **options):
    (text,) = doubts(data, formula, **options)
    return text


def split(data, cuts):
    """A row for each person in each period that they reach."""
    edges = [0, *cuts, np.inf]
    return pd.concat(
        [
            data.assign(
                begin=low,
                end=data["time"].clip(upper=high),
                event=data["event"] * (data["time"] <= high),
            )[data["time"] > low]
            for low, high in pairwise(edges)
        ],
        ignore_index=True,
    )


@pytest.mark.parametrize(
    ("name", "options"), [("subject_id", {}), ("løbenummer", {}), ("k", {"cluster": "k"})]
)
def test_rows_that_join_up_are_one_person(name, options):
    rows = split(DATA.assign(**{name: [f"p{i}" for i in ROW]}), [0.3, 1]).sample(
        frac=1, random_state=0
    )
    text = only_doubt(rows, SPELLS, **options)
    assert f"same {name!r} in {len(rows) - N} rows" in text
    assert f'id="{name}"' in text
    with pytest.raises(civ.InputError, match=f"'w' changes within one {name!r}"):
        doubts(rows.assign(w=rows["w"] * (rows["begin"] > 0)), SPELLS, **options)


@pytest.mark.parametrize("cuts", [[0.4], [0.5, 1, 1.5, 2]])
def test_rows_join_up_without_any_identifier(cuts):
    rows = split(DATA.assign(z=DATA["z"] > 0), cuts)
    rows["x"] += rows["begin"]
    assert f"in {len(rows) - N} rows" in only_doubt(rows, SPELLS)


@pytest.mark.parametrize("name", ["ID", "USUBJID", "PatientNr", "患者番号"])
@pytest.mark.parametrize("table", [lambda rows: rows, pa.Table.from_pandas])
def test_a_repeated_identifier_is_named_without_its_values(name, table):
    data = DATA.assign(**{name: 770_000 + ROW})
    text = only_doubt(
        table(pd.concat([data, data[:7]]).set_index(name, drop=False).rename_axis(None))
    )
    assert f"{name!r} repeats an earlier row's value in 7 rows (position 600," in text
    assert "770" not in text


@pytest.mark.parametrize("seed", range(3))
def test_people_who_meet_by_chance_are_not_one(seed):
    rng = np.random.default_rng(seed)
    data = plain(4000, seed).data.assign(
        z=lambda rows: rows["z"] > 0, ward=rng.integers(900, size=4000)
    )
    for begin, years in ((rng.integers(40, 70, 4000), 50), (rng.integers(4, size=4000), 1)):
        end = begin + np.where(data["event"], data["time"] * years, np.ceil(data["time"] * years))
        rows = data.assign(begin=begin, end=end)
        assert not doubts(rows, "Surv(begin, end, event) ~ [w ~ z]", cluster="ward")
    assert not doubts(DATA.assign(id=ROW // 2), cluster="id")


@pytest.mark.parametrize("name", ["CNSR", "os_censored", "isAlive", "zensiert", "vivo", "打ち切り"])
def test_an_event_named_for_its_opposite(name):
    data, formula = DATA.assign(**{name: 1 - DATA["event"]}), "Surv(time, {}) ~ [w ~ z]"
    assert f"{name} == 0" in only_doubt(data, formula.format(name))
    design = build_design(formula.format(f"{name} == 0"), data)
    np.testing.assert_array_equal(design.people.event, DATA["event"])
    assert not design.layout.warnings


@pytest.mark.parametrize(
    "name", ["uncensored", "not_censored", "death_censored_graft_failure", "census"]
)
def test_an_event_with_a_like_name_is_left_alone(name):
    assert not doubts(DATA.rename(columns={"event": name}), PLAIN.replace("event", name))


def test_a_treatment_named_for_its_opposite():
    assert "placebo == 0" in only_doubt(
        DATA.assign(placebo=DATA["w"]), "Surv(time, event) ~ [placebo ~ z]"
    )


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("tick", "test"), [("Y", '== "Y"'), ("x", '== "x"'), (1, "== 1"), (True, "== True")]
)
def test_a_flag_that_is_ticked_or_blank(tick, test, missing):
    for name in ("event", "w"):
        data = DATA.assign(**{name: DATA[name].map({1: tick})})
        with pytest.raises(civ.InputError, match=f"If blank means no, write {name} {test}"):
            doubts(data, missing=missing)
        design = build_design(PLAIN.replace(name, f"{name} {test}"), data, missing=missing)
        np.testing.assert_array_equal(design.people.event, DATA["event"])
        np.testing.assert_array_equal(design.people.treatment, DATA["w"])
        assert not design.layout.warnings


@pytest.mark.parametrize(("name", "value"), [("event", 0), ("event", 1), ("w", 0)])
def test_a_drop_that_takes_one_outcome_or_arm(name, value):
    data = DATA.assign(x=DATA["x"].mask((DATA[name] == value) & (ROW % 12 > 0)))
    assert f"{name!r} is {value}, mostly for gaps in 'x'" in only_doubt(data, missing="drop")
    with pytest.raises(civ.InputError, match="biases the estimate") as caught:
        doubts(data)
    assert "drop" not in str(caught.value)
    assert not doubts(DATA.assign(x=DATA["x"].mask(ROW % 6 > 0)), missing="drop")


@pytest.mark.parametrize(
    ("name", "no", "yes", "offered"),
    [
        ("event", "0:LIVING", "1:DECEASED", 1),
        ("event", "vivant", "décédé", 1),
        ("event", "elossa", "kuollut", 2),
        ("event", 1, 2, 2),
        ("w", "Placebo", "Aspirin", 1),
        ("w", "usual care", "screening", 1),
        ("w", "B", "A", 2),
    ],
)
def test_a_refusal_offers_the_likely_level_or_both(name, no, yes, offered):
    with pytest.raises(civ.InputError) as caught:
        doubts(DATA.assign(**{name: DATA[name].map({0: no, 1: yes})}))
    text = str(caught.value).replace('"', "")
    assert f"{name} == {yes}" in text
    assert text.count("==") == offered


def test_a_third_status_is_said_to_count_as_censored():
    data = DATA.assign(s=DATA["event"] * (1 + (ROW % 3 == 0)))
    formula, others = "Surv(time, {}) ~ [w ~ z]", np.sum(data["s"] == 2)
    assert f"'s' is 2 in {others} rows" in only_doubt(data, formula.format("s == 1"))
    for event in ("s not in [0, 2]", "s > 0", "s in [1, 2]"):
        assert not doubts(data, formula.format(event))
    for third, count in (("transplant", 1), ("lost to follow-up", 0)):
        labelled = data.assign(s=data["s"].map({0: "alive", 1: "dead", 2: third}))
        assert len(doubts(labelled, formula.format("s == 'dead'"))) == count


def test_a_cause_that_is_blank_for_the_censored():
    data = DATA.assign(cause=(DATA["event"] * (1 + ROW % 2)).map({1: "stroke", 2: "cancer"}))
    formula = "Surv(time, cause == 'stroke') ~ [w ~ z]"
    assert "fill the blanks with 0" in only_doubt(data, formula, missing="drop")
    with pytest.raises(civ.InputError, match="fill the blanks with 0"):
        doubts(data, formula)


def test_nobody_censored():
    assert "Nobody is censored" in only_doubt(DATA, "Interval(time, time + 1) ~ [w ~ z]")


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        (DATA["age"], [999]),
        (DATA["age"], [-1]),
        (DATA["age"], [99]),
        (ROW % 2, [-1]),
        (DATA["age"], [-9, 998, 999]),
        (ROW % 3, [-9]),
        (ROW % 3, [-1]),
        (ROW % 2, [9]),
        (ROW % 5 + 1, [88, 99]),
        (DATA["x"], [-99]),
        (DATA["x"] * 4 + 26, [99.9]),
    ],
)
def test_codes_for_missing_are_named(column, codes):
    values = np.asarray(column).astype(float)
    values[:12] = np.resize(codes, 12)
    for formula in (
        PLAIN,
        "Surv(time, event) ~ I(x > 0.5) + z + [w ~ 1]",
        PLAIN.replace("x", "poly(x, 2)"),
    ):
        found = doubts(DATA.assign(x=values), formula.replace("0.5", f"{np.mean(column)}"))
        assert [
            text for text in found if f"'x' has {', '.join(map(str, codes))} in 12 rows" in text
        ]


def test_a_code_in_the_treatment_or_the_time_gets_one_warning():
    assert "'w' has 9" in only_doubt(DATA.assign(w=DATA["w"].mask(ROW < 3, 9)))
    for code in (99, 9999):
        data = DATA.assign(time=(3 * DATA["time"]).mask((ROW < 40) & (DATA["event"] == 0), code))
        assert str(code) in only_doubt(data)


@pytest.mark.parametrize(
    "column",
    [
        ROW % 3 - 1,
        ROW % 2 * 2 - 1,
        ROW % 82 + 18,
        ROW % 10,
        ROW % 19 - 9,
        2 ** (ROW % 3 + 1),
        ROW % 12 - 1,
    ],
)
def test_true_values_are_not_called_codes(column):
    assert not doubts(DATA.assign(x=column))


@pytest.mark.parametrize(
    "slip", ["Bergen.", "bergen", "Bergen ", "Ｂｅｒｇｅｎ", "Bregen", "Bergen*"]
)
@pytest.mark.parametrize("term", ["town", "strata(town)"])
def test_a_stray_label_is_named_beside_the_common_one(slip, term):
    data = DATA.assign(town=DATA["town"].mask(DATA["event"].argmin() == ROW, slip))
    assert f"{slip!r} beside 'Bergen', in 1 row" in only_doubt(data, f"{PLAIN} + {term}")


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("stage II", "stage III"),
        ("groupA", "groupB"),
        ("A+", "A-"),
        ("<5 cm", ">5 cm"),
        ("male", "female"),
        ("ward 11", "ward 12"),
        ("Aa", "aa"),
        ("第一人民医院", "第二人民医院"),
        ("1.5 mg", "15 mg"),
    ],
)
def test_a_rare_level_of_its_own_is_left_alone(common, rare):
    assert not doubts(DATA.assign(x=np.where(ROW < 15, rare, common)))


def test_codes_stored_as_text():
    def coded(*codes):
        return DATA.assign(x=np.resize(codes, N))

    padded = build_design(PLAIN, coded("003", "010", "250")).layout
    assert (padded.covariates.names, padded.warnings) == (("x[T.010]", "x[T.250]"), ())
    assert "C(x)" in only_doubt(coded("3", "10", "250"))
    for codes in (("003", "010", "250"), ("3", "10", "250")):
        design = build_design(PLAIN.replace("x", "I(x)"), coded(*codes))
        assert (design.people.covariates[0, :3].tolist(), design.layout.warnings) == (
            [3, 10, 250],
            (),
        )
    days = np.ceil(DATA["time"] * 300)
    design = build_design(PLAIN, DATA.assign(time=days.map("{:04.0f}".format)))
    np.testing.assert_array_equal(design.people.time, days)


@pytest.mark.parametrize("name", ["age-x", "age:x", "age * x", "age/x", "log(age)", "age+"])
def test_a_column_named_like_the_expression(name):
    data = DATA.assign(**{name: DATA["u"]})
    assert f"write `{name}`" in only_doubt(data, f"Surv(time, event) ~ {name} + [w ~ z]")
    assert not doubts(data, f"Surv(time, event) ~ `{name}` + age + x + [w ~ z]")


def test_other_names_that_the_formula_takes_apart():
    with pytest.raises(civ.InputError, match="write `age at entry`"):
        doubts(DATA.assign(**{"age at entry": 1}), f"{PLAIN} + age at entry")
    assert "takes away 'band'" in only_doubt(DATA, f"{PLAIN} + age-band")
    assert not doubts(DATA.assign(**{"log(age)": np.log(DATA["age"])}), f"{PLAIN} + log(age)")


@given(st.integers(-999_999, 999_999), st.integers(0, 12))
def test_a_float32_is_the_decimal_that_was_typed(digits, places):
    typed = float(f"{digits}e-{places}")
    column = pd.Series([typed, None], dtype="float32")
    for kind in ("float32", "Float32", "float[pyarrow]", "category"):
        assert select(pd.DataFrame({"h": column.astype(kind)}), ["h"])["h"][0] == typed


def test_a_threshold_on_a_float32_column():
    data = DATA.assign(h=np.resize([5.9, 6.1, 6.3], N))
    for table in (narrow := data.astype({"h": "float32"}), pa.Table.from_pandas(narrow)):
        design = build_design(PLAIN.replace("x", "I(h >= 6.1)"), table)
        np.testing.assert_array_equal(design.people.covariates[0], data["h"] >= 6.1)


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64()])
def test_long_identifiers_with_a_null_stay_apart(kind):
    polars = pytest.importorskip("polars")
    wards = pa.array([None, *(2**62 + i % 60 for i in range(N - 1))], kind)
    table = pa.Table.from_pandas(DATA).append_column("ward", wards)
    for data in (table, polars.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert (
            build_design(PLAIN, data, cluster="ward", missing="drop").layout.counts["clusters"]
            == 60
        )


@settings(max_examples=40)
@given(st.integers(1, 7), st.integers(0, 10**6))
def test_simulated_studies_get_no_doubt_about_their_input(scenario, seed):
    data = civ.simulate(scenario, 300, seed).assign(id=range(300))
    assert all("instrument is weak" in text for text in doubts(data))
    study = delayed_entry(300, seed)
    assert not doubts(study.data, study.formula)


def test_public_studies_get_no_doubt_about_their_input(jtpa, illinois, vitd):
    assert not doubts(jtpa, "Surv(days, delta) ~ age + children + married + [jtpa ~ treatment]")
    formula = "Surv(time, death) ~ age + [vitd ~ filaggrin]"
    assert "weak" in only_doubt(vitd, formula, treatment_model="lognormal")
    formula = "Surv(weeks, event{}) ~ age + base_earn + benefit + [agree ~ offer]"
    assert "rounded='down'" in only_doubt(illinois, formula.format(""))
    assert not doubts(illinois, formula.format(", rounded='down', width=1"))
