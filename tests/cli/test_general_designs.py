"""Several causes, start-stop rows, other treatments and copulas, from a file to a report."""

from pathlib import Path

import pandas as pd
import pytest
from general_studies import study

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "flags", "options"),
    [
        (("Competing",), "--rho '1=0.3; 2=0'", {"rho": {"1": 0.3, "2": 0}}),
        pytest.param(
            ("IllnessDeath",),
            "--rho 'death after illness=0'",
            {"rho": {"death after illness": 0}},
            marks=SLOW,
        ),
        pytest.param(("Surv", "probit", "spells"), "--id who", {}, marks=SLOW),
        pytest.param(("Surv", "labels"), "--treatment-model ordinal", {}, marks=SLOW),
        pytest.param(
            ("Surv", "tobit", "frank"), "--treatment-model tobit --copula frank", {}, marks=SLOW
        ),
    ],
)
def test_the_command_gives_pythons_fit_and_a_whole_report(fit, case, flags, options):
    made = study(*case, n=400)
    made.data.to_parquet("study.parquet")
    run = fit(f"--method mle --output out {flags}", made.formula, "study.parquet")
    assert run.status == 0 and len(run.out.splitlines()) <= 45
    expected = made.model(**options).fit_mle().summary()["estimate"]
    found = pd.read_csv("out/estimates.csv").query("method == 'MLE'").set_index(["part", "term"])
    assert found["estimate"].tolist() == pytest.approx(expected[found.index].tolist(), abs=1e-6)
    page = Path("out/report.html").read_text("utf-8")
    assert "could not be" not in page and "plot-kaplan-meier" in page
    assert pd.read_csv("out/description.csv")["All"][0] == 400


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rho '1=0.3; 1=0'", "'1' twice"),
        ("--rho '1=0.3; 2'", "CAUSE=VALUE"),
        ("--rho '3=0.3'", "'3'"),
        ("--copula frank", "cannot be combined with several causes"),
    ],
)
def test_a_refusal_names_its_cause(fit, flags, message):
    (made := study("Competing")).data.to_csv("study.csv", index=False)
    run = fit(flags, made.formula, "study.csv")
    assert run.status == 2 and message in run.err
