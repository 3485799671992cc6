"""Columns as people have them: each gives the clean table's fit, or is refused with its cause."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from design_simulators import PLAIN, plain

import bayes_coxiv as civ

CLEAN = plain(300, 0).data
THIRD = CLEAN.index == 3
ROLES = "Surv( time , event ) ~ x + [ w ~ z ]"
GROUP = pd.Series(np.random.default_rng(0).choice(["b", "a", "c"], len(CLEAN)))


def fitted(data=CLEAN, formula=PLAIN, **options):
    return (
        civ.CoxIV(formula, data, **options).fit_mle(interval="wald").summary()[["estimate", "se"]]
    )


@pytest.fixture(scope="module")
def expected():
    return fitted()


def labelled(no, yes, dtype=object):
    return lambda flag: flag.map({0: no, 1: yes}).astype(dtype)


FLAGS = {
    **{
        kind: lambda flag, kind=kind: flag.astype(kind)
        for kind in (
            "bool",
            "uint8",
            "float32",
            "Int64",
            "Float64",
            "boolean",
            "object",
            "category",
        )
    },
    "arrow bool": lambda flag: flag.astype(bool).astype("bool[pyarrow]"),
    "arrow integer": lambda flag: flag.astype("int8[pyarrow]"),
    "arrow text": labelled("no", "yes", pd.ArrowDtype(pa.string())),
    "yes": labelled("no", "yes"),
    "true": labelled("false", "TRUE", "string"),
    "spaced": labelled(" N", "Y "),
    "digits": labelled("0", "1.0"),
    "objects": labelled(False, True),
    "reversed categories": labelled("No", "Yes", pd.CategoricalDtype(["Yes", "Unsure", "No"])),
}


@pytest.mark.parametrize("kind", FLAGS)
def test_every_spelling_of_a_flag(kind, expected):
    data = CLEAN.assign(event=FLAGS[kind](CLEAN["event"]), w=FLAGS[kind](CLEAN["w"]))
    pd.testing.assert_frame_equal(fitted(data), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype("Float64"),
        lambda x: x.astype("double[pyarrow]"),
        lambda x: x.astype("Sparse[float]"),
        lambda x: x.astype(object),
        lambda x: x.map(" {!r} ".format),
        lambda x: x.map(decimal.Decimal),
    ],
)
def test_every_spelling_of_a_number(convert, expected):
    data = CLEAN.assign(**{name: convert(CLEAN[name]) for name in ("x", "z", "time")})
    pd.testing.assert_frame_equal(fitted(data), expected)


@pytest.mark.parametrize(
    ("codes", "comparison"), [((1, 2), "== 2"), (("alive", "dead"), '== "dead"'), ((0, 9), "== 9")]
)
def test_other_codes_are_asked_about_and_the_advice_works(codes, comparison, expected):
    for name, advice in (("event", "Surv(time, event {})"), ("w", "[w {} ~")):
        data = CLEAN.assign(**{name: labelled(*codes)(CLEAN[name]).tolist()})
        with pytest.raises(civ.InputError) as caught:
            civ.CoxIV(PLAIN, data)
        assert advice.format(comparison) in str(caught.value)
        formula = PLAIN.replace(name, f"{name} {comparison}")
        np.testing.assert_allclose(fitted(data, formula), expected)


@pytest.mark.parametrize("test", ['!= "alve"', 'in ["dead", "dyed"]', 'not in ("alve",)'])
def test_a_misspelt_label_is_refused(test):
    data = CLEAN.assign(status=labelled("alive", "dead")(CLEAN["event"]))
    with pytest.raises(civ.InputError, match=r"no row has the label '(alve|dyed)'.*'alive'"):
        civ.CoxIV(f"Surv(time, status {test}) ~ [w ~ z]", data)


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("time", CLEAN["time"].mask(THIRD, -1), r"'time' is negative in 1 row \(index 3\)"),
        ("time", CLEAN["time"].mask(THIRD, np.inf), r"'time' is infinite.*index 3"),
        ("time", 0, "no follow-up"),
        ("time", pd.date_range("2020", periods=300), "dates.*Subtract"),
        ("time", pd.date_range("2020", periods=300, tz="UTC"), "dates.*Subtract"),
        ("time", datetime.date(2020, 1, 1), "dates.*Subtract"),
        ("time", "2020-01-31", "look like dates"),
        ("x", [f"2020-01-{1 + i % 28:02}" for i in range(300)], "look like dates"),
        ("x", CLEAN["x"].mask(THIRD, -np.inf), "'x' is infinite"),
        ("x", CLEAN["x"].astype(object).mask(THIRD, "n/a"), r"'n/a' in 1 row \(index 3\)"),
        ("x", CLEAN["x"].round().astype(str).mask(THIRD, "<5"), "'<5' in 1 row"),
        ("x", CLEAN["x"].round(2).astype(str).mask(CLEAN["x"] < 0.5, "<0.5"), "'<0.5' in"),
        ("x", CLEAN["x"].round(1).astype(str).mask(THIRD, "?").astype("category"), r"'\?' in 1"),
        ("x", CLEAN["x"].astype(str).str.replace(".", ","), "decimal mark"),
        ("x", [[1, 2]] * 300, "containers"),
        ("x", CLEAN["x"] * 1j, "complex"),
        ("x", CLEAN["x"] * 1e-200, "other units"),
        ("x", [f"P{i}" for i in range(300)], "looks like an ID"),
        ("x", 0.1, "'x' is constant"),
        ("x", "a", "'x' is constant"),
        ("z", 0, "'z' is constant"),
        ("x", 2 * CLEAN["z"] + 1, "collinear: 'x', 'z'"),
        ("x", 1 - CLEAN["w"], "collinear: 'x', 'w'"),
        ("event", 0, "no events"),
        ("event", CLEAN["event"] * CLEAN["w"], "no events among the untreated"),
        ("event", CLEAN["event"].mask(THIRD, 2), "values 0, 1, 2"),
        ("w", 1, "everyone is treated"),
        ("w", False, "nobody is treated"),
        ("w", 5.0, "constant"),
        ("w", GROUP, "Say which one means treated"),
    ],
)
def test_refusals_name_the_cause(name, column, message):
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(PLAIN, CLEAN.assign(**{name: column}))


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("x", CLEAN["event"], "'x' separates the events"),
        ("x", GROUP.where(CLEAN["event"] == 0, GROUP.replace("a", "b")), "'x' separates"),
        ("w", CLEAN["w"].mask(THIRD, 9), "stray code"),
        ("time", CLEAN["time"].mask(THIRD, 9999), r"longest time \(9999\)"),
        ("time", np.ceil(CLEAN["time"]), "coarse"),
    ],
)
def test_doubts_are_said_and_leave_no_nan(name, column, message):
    with pytest.warns(civ.FitWarning) as caught:
        table = fitted(CLEAN.assign(**{name: column}))
    assert any(pd.Series([str(warning.message) for warning in caught]).str.contains(message))
    assert table.notna().all(axis=None)


def test_letters_that_only_look_like_flags_are_groups():
    found = fitted(CLEAN.assign(x=GROUP.map({"a": "F", "b": "N", "c": "T"})))
    np.testing.assert_allclose(found, fitted(CLEAN.assign(x=GROUP)))


@pytest.mark.parametrize("unit", ["s", "ns", "object", "arrow"])
def test_timedeltas_are_days(unit):
    seconds = (CLEAN["time"] * 1e7).round()
    kinds = {"object": object, "arrow": pd.ArrowDtype(pa.duration("s"))}
    spans = pd.to_timedelta(seconds, unit="s").astype(kinds.get(unit, f"timedelta64[{unit}]"))
    found, days = (
        civ.CoxIV(PLAIN, CLEAN.assign(time=time)).fit_mle(interval="wald")
        for time in (spans, seconds / 86400)
    )
    assert found.log_likelihood == pytest.approx(days.log_likelihood)
    assert "Times are in days." in found.notes


def test_dates_can_be_subtracted_in_the_formula(expected):
    start = pd.Series(pd.date_range("2001", periods=len(CLEAN)))
    data = CLEAN.assign(start=start, stop=start + pd.to_timedelta(CLEAN["time"] * 100, unit="D"))
    found = fitted(data, "Surv(stop - start, event) ~ x + [w ~ z]")
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["time", "event", "w", "x", "z"])
@pytest.mark.parametrize(
    ("kind", "gap"),
    [(float, np.nan), ("Float64", pd.NA), ("double[pyarrow]", None), (object, None), (object, " ")],
)
def test_missing_values_are_refused_or_dropped_from_both_equations(name, kind, gap):
    data = CLEAN.assign(unused=np.nan).astype({name: kind})
    data.loc[[3, 7], name] = gap
    with pytest.raises(civ.InputError, match=rf"'{name}' in 2 rows \(index 3, 7\).*drop"):
        civ.CoxIV(PLAIN, data)
    with pytest.warns(civ.FitWarning, match="Dropped 2 of 300"):
        found = fitted(data, missing="drop")
    pd.testing.assert_frame_equal(found, fitted(CLEAN.drop([3, 7])))


@pytest.mark.parametrize(
    "index",
    [
        [0] * 300,
        np.arange(300)[::-1],
        [f"p{i}" for i in range(300)],
        pd.MultiIndex.from_product([range(100), list("abc")]),
    ],
)
def test_rows_go_by_position_and_the_table_is_left_alone(index, expected):
    data = CLEAN.set_axis(index).copy()
    before, model = data.copy(), civ.CoxIV(PLAIN, data)
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_array_equal(model._spec.design.people.time, CLEAN["time"])
    data.iloc[:5] = 0  # nor does the model see later changes
    np.testing.assert_allclose(model.fit_mle().summary().iloc[:, :2], expected)


@pytest.mark.parametrize(
    "name", ["age at entry", "a-b/c", "größe", "sigma", "rho", "chain", "C", "W", "a:b ~ [c]", "in"]
)
def test_any_name_can_have_any_role(name, expected):
    for role in ("time", "event", "w", "x", "z"):
        formula = " ".join(f"`{name}`" if word == role else word for word in ROLES.split())
        table = fitted(CLEAN.rename(columns={role: name}), formula)
        np.testing.assert_allclose(table, expected)
        assert role not in "wx" or ("hazard", name) in table.index


def test_column_names_are_matched_or_the_nearest_is_offered(expected):
    np.testing.assert_allclose(fitted(CLEAN.rename(columns={"time": " Time "})), expected)
    with pytest.raises(civ.InputError, match="Did you mean 'event'"):
        civ.CoxIV("Surv(time, evnet) ~ [w ~ z]", CLEAN)
    with pytest.raises(civ.InputError, match="2 columns that 'x' could mean"):
        civ.CoxIV(PLAIN, CLEAN.rename(columns={"u": "x"}))


def test_unused_levels_are_dropped():
    table = fitted(CLEAN.assign(x=pd.Categorical(GROUP, ["none", "a", "b", "spare", "c"])))
    pd.testing.assert_frame_equal(table, fitted(CLEAN.assign(x=GROUP)))


def test_polars_and_arrow_tables():
    polars = pytest.importorskip("polars")
    data, formula = CLEAN.assign(g=GROUP, event=CLEAN["event"] == 1), PLAIN + " + g"
    frame = polars.from_pandas(data)
    for table in (
        frame,
        frame.with_columns(polars.col("g").cast(polars.Categorical)),
        frame.with_columns(polars.col("g").cast(polars.Enum(["a", "b", "c"]))),
        pa.Table.from_pandas(data),
        pa.Table.from_pandas(data.set_index("x")),
        pa.RecordBatch.from_pandas(data),
    ):
        pd.testing.assert_frame_equal(fitted(table, formula), fitted(data, formula))
    gap = data.assign(event=data["event"].astype("boolean").mask(THIRD))
    for table in (polars.from_pandas(gap), pa.Table.from_pandas(gap)):
        with pytest.raises(civ.InputError, match=r"'event' in 1 row \(index 3\)"):
            civ.CoxIV(PLAIN, table)
    for other in (frame.lazy(), data.to_dict("list"), "study.csv", None):
        with pytest.raises(civ.InputError, match="must be a pandas or Polars"):
            civ.CoxIV(PLAIN, other)
    with pytest.raises(civ.InputError, match="0 rows"):
        civ.CoxIV(PLAIN, data[:0])
