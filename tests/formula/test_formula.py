"""Formulas: the columns that they build, what is refused, and that they run no code."""

import contextlib

import formulaic
import numpy as np
import pandas as pd
import pytest
from design_simulators import plain
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design
from bayes_coxiv.design.design import first_stage_columns
from bayes_coxiv.formula import parts as formulas
from bayes_coxiv.formula.encoding import Encoder
from bayes_coxiv.formula.expressions import Evaluator

_RNG = np.random.default_rng(0)
DATA = plain(200, 0).data.assign(
    g=_RNG.choice(["b", "a", "c"], 200),
    k=_RNG.choice([2, 10, 33], 200),
    b=_RNG.integers(0, 2, 200),
    age=_RNG.uniform(30, 80, 200),
    grade=pd.Categorical(_RNG.choice(["low", "mid", "high"], 200), ["low", "mid", "high"]),
)


def design_of(right, data=DATA):
    return build_design(f"Surv(time, event) ~ {right}", data)


def assert_same_columns(found, matrix):
    """The same columns, in any order."""
    expected = np.asarray(matrix, dtype=float).T
    assert found.shape == expected.shape
    distance = np.abs(found[:, None] - expected[None]).max(axis=2)
    assert max(distance.min(axis=0).max(), distance.min(axis=1).max()) < 1e-9


@pytest.mark.parametrize(
    "terms",
    [
        "g + grade + C(k) + C(b)",
        "C(k, contr.treatment(10)) + C(g, contr.treatment(base='c'))",
        "C(b, contr.treatment(1))",
        "g * x",
        "g:x",
        "g / x",
        "g * grade",
        "g + g:grade",
        "(x + age + b)**2 - x:b",
        "x * g * C(b)",
        "np.log(age) + I(x**2) + {x * age / 10} + np.exp(x)",
        "center(age) + scale(x)",
        "poly(age, 3) + poly(x, degree=2, raw=True)",
        "bs(age, df=5)",
        "bs(age, knots=[45, 60], degree=2) * b",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_covariates_are_formulaics(terms):
    matrix = formulaic.model_matrix(terms, DATA).drop(columns="Intercept")
    design = design_of(f"{terms} + [w ~ z]")
    assert_same_columns(design.people.covariates, matrix)
    for name, column in zip(design.layout.covariates.names, design.people.covariates, strict=True):
        if "[T." in name and name in matrix:
            np.testing.assert_allclose(column, matrix[name])


@pytest.mark.parametrize(
    ("right", "hazard", "stage"),
    [
        ("[w ~ z] * g", "w * g", "z + g"),
        ("x + [w ~ z] + w:x + w:g", "x + w + w:x + w:g", "z + x"),
        ("[w ~ z] * x * g", "w * x * g", "z + x * g"),
        ("[w ~ z] * bs(age, df=3)", "w * bs(age, df=3)", "z + bs(age, df=3)"),
        ("x + [w ~ 0 + z - x]", "x + w", "0 + z"),
        ("{x + 1} + {age / 10} + [w ~ z]", "{x + 1} + {age / 10} + w", "z + {x + 1} + {age / 10}"),
        ("x + [w ~ z - 1]", "x + w", "0 + z + x"),
        ("g + [w ~ z + z:g]", "g + w", "z * g"),
        ("[w ~ 0 + g + C(k)]", "w", "0 + g + C(k)"),
        ("[w ~ 0 + C(b)]", "w", "0 + C(b)"),
        ("strata(g) + [w ~ z]", "w", "z + g"),
    ],
)
def test_both_equations_are_formulaics(right, hazard, stage):
    design = design_of(right)
    people = design.people
    found = np.vstack([people.treatment, people.covariates, people.modifiers * people.treatment])
    assert_same_columns(found, formulaic.model_matrix(hazard, DATA).drop(columns="Intercept"))
    found = first_stage_columns(design.layout, people)
    assert_same_columns(found, formulaic.model_matrix(stage, DATA))


def test_new_data_are_coded_as_the_old_and_an_unseen_level_is_refused():
    design = design_of("bs(age, df=4) + scale(x) + g + C(k) + I(grade == 'mid') + [w ~ z]")

    def code(rows):
        encoder = Encoder(Evaluator(rows, dict(design.layout.encoding)))
        return encoder.covariates(design.layout.parsed).values

    rows = DATA.query("g == 'c' and grade == 'low'")[:2]
    np.testing.assert_allclose(code(rows), design.people.covariates[:, rows.index])
    with pytest.raises(civ.InputError, match="'d', which the fit never saw"):
        code(rows.assign(g="d"))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + w", "exactly one"),
        ("[w ~ z] + [b ~ x]", "exactly one"),
        ("[w + b ~ z]", "one treatment"),
        ("[w * x ~ z]", "one treatment"),
        ("[w ~ z]:x", "a term of its own"),
        ("z + [w ~ z]", "'z' is both an instrument and a covariate"),
        ("Z + [w ~ z]", "collinear"),
        ("[w ~ w]", "its own instrument"),
        ("I(w * x) + [w ~ z]", "appears in another term"),
        ("time + [w ~ z]", "part of the outcome"),
        ("x + [w ~ z - xx]", "removes 'xx'"),
        ("age + age^2 + [w ~ z]", r"I\(age\*\*2\)"),
        ("age**2 + [w ~ z]", r"I\(age\*\*2\)"),
        ("log(x) + [w ~ z]", "undefined"),
        ("I(log(x) > 0) + [w ~ z]", "undefined"),
        ("I(sqrt(x) & b) + [w ~ z]", "undefined"),
        ("I(k == 2 & b) + [w ~ z]", "its own parentheses"),
        ("I(k == 2 | k == 10) + [w ~ z]", "its own parentheses"),
        ("C(g, Treatment('d')) + [w ~ z]", "no level 'd'"),
        ("C(g, contr.sum) + [w ~ z]", "reference level"),
        ("age at entry + [w ~ z]", "backticks"),
        ("offset(x) + [w ~ z]", "not allowed"),
        ("(x + [w ~ z]", "closing"),
        ("`x + [w ~ z]", "never closed"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(civ.InputError, match=message):
        design_of(right)


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "I(open(PATH, 'w'))",
        "{__import__('pathlib').Path(PATH).touch()}",
        "x.to_csv(PATH)",
        "np.save(PATH, x)",
        "bs(x, df=open(PATH, 'w'))",
        "C(g, Treatment(open(PATH, 'w')))",
        "I(x in [open(PATH, 'w')])",
        "I([open(PATH, 'w') for _ in x])",
        "I((lambda: open(PATH, 'w'))() + x)",
    ],
)
def test_a_formula_runs_no_code(code, tmp_path):
    code = code.replace("PATH", repr((tmp_path / "made").as_posix()))
    for formula in (
        f"Surv(time, event) ~ {code} + [w ~ z]",
        f"Surv(time, {code}) ~ [w ~ z]",
        f"Surv(time, event) ~ [{code} ~ z]",
        f"Surv(time, event) ~ [w ~ {code}]",
        f"Surv(time, event) ~ strata({code}) + [w ~ z]",
    ):
        with pytest.raises(civ.InputError):
            civ.CoxIV(formula, DATA)
    assert not list(tmp_path.iterdir())


ATOMS = st.sampled_from(
    [*DATA, "`x`", "`", "0", "1", "2", "-1", "0.5", "1e999", "'a'", '""', "None", "True", ".", "[]"]
)
FUNCTIONS = ["C", "I", "log", "np.exp", "center", "scale", "poly", "bs", "cr", "strata", "minimum"]
OPERATORS = [*"++-*:/^<&|~,%=", "**", "==", "!=", "//", "%in%", " in ", ", df="]
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS), inner, inner),
        st.builds(str.format, st.sampled_from(["({})", "[{}]", "{{{}}}", "-{}", "~{}"]), inner),
    ),
    max_leaves=5,
)
PLACES = st.sampled_from(
    [
        "{}",
        "Surv(time, event) ~ {} + [w ~ z]",
        "Surv(time, event) ~ I({}) + [w ~ z]",
        "Surv(time, event) ~ [w ~ z] * {}",
        "Surv(time, event) ~ x + [w ~ {}]",
        "Surv(time, event) ~ x + [{} ~ z]",
        "Surv(time, event) ~ strata({}) + [w ~ z]",
        "Surv({}, event) ~ [w ~ z]",
        "Surv({}, time, event) ~ [w ~ z]",
        "Surv(time, {}) ~ [w ~ z]",
        "Interval(time, {}) ~ [w ~ z]",
    ]
)


@settings(max_examples=500)
@given(PLACES, EXPRESSIONS | st.text(max_size=12))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_formula_gives_a_model_or_an_input_error(place, text):
    with contextlib.suppress(civ.InputError):
        people = civ.CoxIV(place.format(text), DATA)._spec.design.people
        for values in (people.time, people.treatment, people.covariates, people.instruments):
            assert np.isfinite(values).all()


@given(
    st.lists(st.sampled_from(["1", "x", "X", "_a1", "in", "None", "e1", "_quoted_0_"]), min_size=1),
    st.sampled_from(["+", " + ", " +"]),
)
def test_a_plain_sum_has_the_terms_that_formulaic_finds(names, plus):
    source = f" {plus.join(names)} "
    assert formulas._expand(source, str) == formulas._by_algebra(source, str)
