"""Input past a limit is refused before much time or memory is spent on it."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from design_simulators import plain

import bayes_coxiv as civ
from bayes_coxiv.columns import limits

ROWS = 50_000
NAMES = [f"v{i}" for i in range(40)]


@pytest.fixture(scope="module")
def table():
    row = np.arange(ROWS)
    return plain(ROWS, 0).data.assign(
        id=[f"P{i}" for i in row], number=row, a=row % 400, b=row % 399, c=row % 397
    )


def assert_refused_quickly(message, formula, data, **options):
    tracemalloc.start()
    started = time.process_time()
    try:
        with pytest.raises(civ.InputError, match=message):
            civ.CoxIV(formula, data, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert time.process_time() - started < 5
    assert peak < 100e6


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("id", "looks like an ID"),
        ("w:id", "looks like an ID"),
        ("C(number)", "looks like an ID"),
        ("C(number, Treatment(1))", "looks like an ID"),
        ("strata(id)", "looks like an ID"),
        ("strata(a, b)", "looks like an ID"),
        ("C(a):C(b):C(c)", "limits are 2,000 columns"),
        ("C(a) * C(b)", "limits are 2,000 columns"),
        ("bs(x, df=1000000)", "at most 100 columns"),
        ("bs(x, None, None, 1000000)", "at most 100 columns"),
        ("poly(x, 1000000)", "at most 100 columns"),
        ("I(x + 9**9**9**9)", "infinite"),
        pytest.param("*".join(NAMES), "more terms than the limit", id="product"),
        pytest.param(f"({'+'.join(NAMES)})**40", "more terms than the limit", id="power"),
        ("(x + u)**999999999", "more terms than the limit"),
        pytest.param("x + " * 20_000 + "x", "length", id="long"),
        pytest.param("(" * 500 + "x" + ")" * 500, "nesting", id="nested"),
        pytest.param("I(" + "-" * 20_000 + "x)", "read|nested", id="signs"),
        pytest.param("I(" + "x+" * 10_000 + "x)", "read|nested", id="sum"),
    ],
)
def test_formula_limits(table, terms, message):
    assert_refused_quickly(message, f"Surv(time, event) ~ {terms} + [w ~ z]", table)


def test_interval_limits(table):
    formula = "Surv(time, event) ~ [w ~ z]"
    assert_refused_quickly("limit is 2,000", formula, table, intervals=10**12)
    assert_refused_quickly("limit is 2,000", formula, table, intervals=range(1, 10**5))
    assert_refused_quickly("limit is 2,000", formula + " + strata(a)", table, intervals=50)


def test_row_limit():
    column = np.broadcast_to(np.int8(1), limits.MAX_ROWS + 1)
    data = pd.DataFrame(dict.fromkeys(["time", "event", "w", "z"], column), copy=False)
    assert_refused_quickly("limit is 20,000,000", "Surv(time, event) ~ [w ~ z]", data)


def test_hundreds_of_instruments_are_within_the_limits():
    names = [f"snp{i}" for i in range(600)]
    variants = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.3, (1500, 600)), columns=names)
    formula = f"Surv(time, event) ~ x + [w ~ {' + '.join(names)}]"
    model = civ.CoxIV(formula, plain(1500, 0).data.join(variants))
    assert list(model._spec.layout.instruments.names) == names
