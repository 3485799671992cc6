"""Each option reaches the model, or is refused before any fitting."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

import bayes_coxiv as civ
from bayes_coxiv.results.display import number

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
NO_INSTRUMENT = "Surv(time, event) ~ x + [w ~ 1]"


@pytest.mark.slow
def test_all_three_methods_run_on_jtpa(fit, study_file):
    run = fit(
        "--intervals 30 60 90 180 270 365 540 --times 365 --draws 150 --tune 100 --chains 2 "
        "--cores 2 --seed 1 --output out",
        "Surv(days, delta) ~ [jtpa ~ treatment]",
        study_file("clean_dataset_JTPA.csv"),
    )
    assert run.status == 0
    table = pd.read_csv("out/estimates.csv")
    effect = table[table["term"] == "jtpa"].set_index("method")["estimate"]
    assert effect["MLE"] == pytest.approx(0.30498, abs=1e-3)
    assert effect[["posterior", "EM"]].tolist() == pytest.approx([0.305, 0.305], abs=0.015)
    assert effect["ordinary Cox"] == pytest.approx(0.174027, abs=1e-4)
    assert table["hazard_ratio"].notna().equals(table["part"] == "hazard")
    effects = json.loads(Path("out/effects.json").read_text(), parse_constant=pytest.fail)
    assert (effects[0]["time"], effects[0]["estimate"]) == pytest.approx((365, 0.295), abs=0.005)
    assert civ.load("out/posterior.nc").idata["posterior"]["rho"].shape == (2, 150)
    assert run.out.startswith("If the instrument is valid")
    trial = civ.trial_hazard_ratio(civ.load("out/anchored.nc"))["hazard_ratio"].iloc[0]
    assert f"{trial:.2f} (" in run.out and len(run.out.splitlines()) <= 40
    assert civ.load("out/anchored_posterior.nc").summary()["se"].iloc[-1] > 0  # sigma is free
    assert "Sampling" in run.err and "Sampling" not in run.out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--rho -0.3 --sigma 0.5 --intervals 4", {"rho": -0.3, "sigma": 0.5, "intervals": 4}),
        ("--rho -1e-1 --intervals 1.0", {"rho": -0.1, "intervals": [1.0]}),
        ("--censoring independent", {"censoring": "independent"}),
        ("--treatment-model logit", {"treatment_model": "logit"}),
        (
            "--weights count --weight-type frequency",
            {"weights": "count", "weight_type": "frequency"},
        ),
        ("--cluster site --effect-breaks 0.2 1", {"cluster": "site", "effect_breaks": [0.2, 1]}),
    ],
)
def test_the_command_prints_the_fit_that_python_gives(fit, cohort, flags, options, tmp_path):
    expected = civ.CoxIV(FORMULA, civ.read_table(cohort), **options).fit_mle()
    assert repr(expected) in fit(f"--method mle --full {flags}").out
    assert not list(tmp_path.iterdir())


def test_priors_and_laplace_reach_the_posterior(fit, cohort):
    formula = "Surv(time, event) ~ x + w:x + [w ~ z]"
    priors = {("hazard", "w:x"): "Normal(mu=1, sigma=0.05)", "treatment": "Normal(0, 3)"}
    model = civ.CoxIV(formula, civ.read_table(cohort), rho="Beta(4, 4)", priors=priors)
    run = fit(
        "--full --method posterior --laplace --draws 900 --seed 3 --rho 'Beta(4, 4)' "
        "--prior 'hazard:w:x=Normal(mu=1, sigma=0.05)' --prior 'treatment = Normal(0, 3)'",
        formula,
    )
    assert repr(model.sample(900, method="laplace", random_seed=3)) in run.out


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_doses_and_the_baseline_reach_the_effects(fit, cohort):
    formula = "Surv(time, event) ~ [u ~ z]"
    expected = civ.CoxIV(formula, civ.read_table(cohort), rho=0.0).fit_mle(baseline="breslow")
    run = fit("--full --method mle --rho 0 --baseline breslow --doses -1 1 --times 0.5 1", formula)
    assert repr(civ.effects(expected, [0.5, 1], doses=(-1, 1))) in run.out


def test_the_reading_options_reach_the_reader(fit, data):
    clean = data.round(3).query("time > 0").assign(é=0)
    text = clean.to_csv(sep="|", decimal=",", index=False).replace("|u|", "|é|")
    text = f"a|b|c|d|e|f|g\n{text.rstrip()[:-2]}\n1,5||1|0,1|0,1|0,1|0\nTotal\n"
    Path("odd.txt").write_bytes(text.encode("cp850"))
    run = fit(
        "--method mle --rho 0 --encoding cp850 --delimiter '|' --decimal , --header-row 2 "
        "--skip-footer 1 --allow-ragged --rename-duplicates --keep-codes --missing drop --full",
        file="odd.txt",
    )
    assert f"Dropped 1 of {len(clean) + 1:,} rows" in run.err
    assert number(civ.CoxIV(FORMULA, clean, rho=0).fit_mle().summary().iloc[0, 0]) in run.out


@pytest.mark.parametrize(
    ("flags", "formula", "ran", "reason"),
    [
        ("--rho 'Normal(0.3, 0.1)' --laplace", NO_INSTRUMENT, [], "Left out: em and mle. With no"),
    ],
)
def test_a_method_that_the_design_forbids_is_left_out_with_its_reason(
    fit, flags, formula, ran, reason
):
    run = fit(f"{flags} --seed 1 --full", formula)
    assert run.status == 0
    assert re.search(reason, run.err)
    assert [name for name in ("EM", "MLE") if f"  {name}  " in run.out] == ran


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method posterior --method mle", "With no instrument"),
        ("--baseline breslow", "neither is being fitted. With no instrument"),
    ],
)
def test_asking_for_a_forbidden_method_or_its_option_is_an_error(fit, flags, message):
    run = fit(f"{flags} --rho 'Normal(0.3, 0.1)'", NO_INSTRUMENT)
    assert run.status == 2
    assert message in " ".join(run.err.split())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method mle --laplace", "--laplace is for the posterior"),
        ("--method em --prior 'hazard=Normal(0, 1)'", "--prior is for the posterior"),
        ("--method em --rho 'Beta(3, 3)'", "prior in --rho is for the posterior"),
        ("--method posterior --baseline breslow", "neither is being fitted"),
        ("--method mle --baseline breslow --intervals 5", "Leave out --intervals"),
        ("--baseline breslow --effect-breaks 1", "cannot be combined with effect_breaks"),
        ("--laplace --chains 2", "Leave out --chains"),
        ("--draws 1", "draws"),
        ("--doses 0 1", "this one is binary"),
        ("--times -1", "negative"),
        ("--times 1,2", "not a number"),
        ("--rho 0,3", "not a number"),
        ("--rho 1.5", "strictly between -1 and 1"),
        ("--rho 0 --rho 0.3", "more than once"),
        ("--prior 'Normal(mu=0, sigma=1)'", "PART=PRIOR"),
        ("--prior 'hazard=Normal(0, 1)' --prior 'hazard=Normal(0, 2)'", "twice"),
        ("--prior 'hazard:y=Normal(0, 1)'", "names no part or term"),
        ("--weights count", "--weight-type"),
        ("--sheet Data", "leave out sheet"),
        ("--seed -1", "from 0 up"),
        ("--overwrite", "needs --output"),
        ("--no-rows", "needs --output"),
        ("--method bayes", "invalid choice"),
        ("--see 1", "unrecognized arguments"),
    ],
)
def test_a_refusal_is_one_line_before_any_fitting(fit, flags, message):
    run = fit(flags)
    (line,) = run.err.splitlines()
    assert (run.status, run.out) == (2, "")
    assert re.match(f"bayes-coxiv.*: error: .*{message}", line)


def test_errors_name_the_way_out(fit):
    assert "(--rho 0.3)" in fit(formula=NO_INSTRUMENT).err
    assert "absent.csv" in fit(file="absent.csv").err
    assert "'time'" in fit(formula="Surv(tmie, event) ~ [w ~ z]").err
