"""A scan gives what the loop would, however its data arrive and wherever it runs."""

import json
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import bayes_coxiv as civ
from bayes_coxiv.cli import main
from bayes_coxiv.instrument.first_stage import FirstStage
from bayes_coxiv.scanning import outcome, sources
from bayes_coxiv.simulation.workers import as_finished

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(entry, `{outcome}_age`, `{outcome}`) ~ sex + [ldl ~ score]"
EFFECTS = {"stroke": 0.6, "gout": 0.0, "hip fracture": 0.0, "rash": 0.0}
NULL = list(EFFECTS)[1:]
NUMBERS = ["people", "events", "estimate", "se", "lower", "upper", "p_value", "prevalent"]


def draw(n, seed=1):
    rng = np.random.default_rng(seed)
    score, confounder, noise = rng.normal(size=(3, n))
    ldl = 0.6 * score + 0.5 * confounder + noise
    entry = rng.uniform(1, 3, n)
    columns = {"sex": rng.integers(2, size=n), "score": score, "ldl": ldl, "entry": entry}
    columns |= {"person": [f"p{k}" for k in range(n)], "exit": entry + rng.uniform(5, 9, n)}
    for name, effect in EFFECTS.items():
        onset = rng.exponential(70, n) / np.exp(effect * ldl + 0.5 * confounder)
        columns[f"{name}_age"] = np.minimum(onset, columns["exit"])
        columns[name] = (onset < columns["exit"]).astype(int)
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def cohort():
    return draw(2500)


@pytest.fixture(scope="module")
def scanned(cohort):
    return civ.scan(FORMULA, cohort, cores=1)


def assert_same(result, scanned):
    table = result.summary()
    expected = scanned.summary().loc[table.index]
    pd.testing.assert_frame_equal(table[NUMBERS], expected[NUMBERS], rtol=1e-6)


def test_it_gives_the_loops_tests_and_for_hits_its_effects(cohort, scanned):
    table = scanned.summary()
    assert table["method"].to_dict() == {"stroke": "full"} | dict.fromkeys(NULL, "quick")
    np.testing.assert_allclose(table["q_value"], multipletests(table.p_value, method="fdr_bh")[1])
    for name in ("stroke", "gout"):
        new = cohort[cohort[f"{name}_age"] > cohort["entry"]]
        fit = civ.CoxIV(FORMULA.format(outcome=name), new).fit_anchored()
        row, expected = table.loc[name], civ.trial_hazard_ratio(fit).iloc[0]
        assert row["p_value"] == pytest.approx(fit.p_value, rel=1e-9)
        assert (row["people"], row["events"]) == (len(new), new[name].sum())
        assert row["prevalent"] == len(cohort) - len(new) > 0
        reach = 1e-6 if name == "stroke" else 0.3 * expected["se"]
        for column in ("estimate", "lower", "upper"):
            assert row[column] == pytest.approx(expected[column], abs=reach)


def test_outcomes_of_the_same_people_share_a_first_stage_and_still_equal_the_loop(monkeypatch):
    made = []
    monkeypatch.setattr(outcome, "FirstStage", lambda design: made.append(1) or FirstStage(design))
    data = draw(13_000).assign(bmi=np.random.default_rng(2).normal(size=13_000))
    data.loc[:99, ["hip fracture_age", "hip fracture"]] = 0, 1
    formula = "Surv(`{outcome}_age`, `{outcome}`) ~ sex + bmi + [ldl ~ score]"
    table = civ.scan(formula, data, outcomes=NULL, fdr=1e-9, cores=1).summary()
    assert len(made) == 2  # one for gout and rash, and one for the outcome with prevalent cases
    for name in NULL:
        own = data[data[f"{name}_age"] > 0]
        fit = civ.CoxIV(formula.format(outcome=name), own).fit_anchored()
        assert table.loc[name, "p_value"] == pytest.approx(fit.p_value, rel=1e-9)


def test_a_binary_treatments_quick_effect_is_near_the_full_one():
    data = civ.simulate(1, 5000, 1).rename(columns={"time": "a_years", "event": "a"})
    formula = "Surv(`{outcome}_years`, `{outcome}`) ~ x + [w ~ z]"
    quick, full = (civ.scan(formula, data, fdr=fdr).summary().iloc[0] for fdr in (1e-99, 0.5))
    assert (quick["method"], full["method"]) == ("quick", "full")
    assert quick["estimate"] == pytest.approx(full["estimate"], rel=0.3)
    assert quick["se"] == pytest.approx(full["se"], rel=0.3)


def test_a_table_of_diagnoses_gives_the_same_scan(cohort, scanned):
    first = pd.concat(
        pd.DataFrame({"person": ill["person"], "outcome": name, "time": ill[f"{name}_age"]})
        for name in NULL
        for ill in [cohort[cohort[name] == 1]]
    )
    late = pd.DataFrame({"person": ["p1", "a stranger"], "outcome": "gout", "time": 99.0})
    diagnoses = pd.concat([first.assign(time=first["time"] + 1), late, first])
    formula = "Surv(entry, exit, event) ~ sex + [ldl ~ score]"
    with pytest.warns(civ.FitWarning, match="1 of the .* people who are not in the data"):
        result = civ.scan(formula, cohort, diagnoses=diagnoses, id="person", cores=1)
    assert_same(result, scanned)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_file_is_read_a_few_outcomes_at_a_time(cohort, scanned, tmp_path, monkeypatch, ending):
    monkeypatch.setattr(sources, "_CELLS_AT_ONCE", 4 * len(cohort))
    getattr(cohort, f"to_{ending}")(tmp_path / f"cohort.{ending}", index=False)
    assert_same(civ.scan(FORMULA, tmp_path / f"cohort.{ending}", outcomes=NULL, cores=1), scanned)


def test_a_bad_outcome_is_a_row_with_its_error(cohort, scanned):
    data = cohort.assign(rash=0, rash_age=cohort["exit"])
    with pytest.warns(civ.FitWarning, match="2 of 3 outcomes have no result") as caught:
        table = civ.scan(FORMULA, data, outcomes=["rash", "gout", "flu"], cores=1).summary()
    assert len(caught) == 1
    assert "no events" in table.loc["rash", "error"]
    assert "flu_age" in table.loc["flu", "error"]
    assert table.loc["gout", "q_value"] == scanned.summary().loc["gout", "p_value"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA + " + agee", {}, "agee"),
        (FORMULA + " + I(0 * sex)", {}, "constant"),
        (FORMULA + " * sex", {}, "one effect for each outcome"),
        (FORMULA + " + `{outcome}`", {}, "only inside Surv"),
        (FORMULA.format(outcome="gout"), {}, "where each name goes"),
        (FORMULA, {"outcomes": ["gout", "gout"]}, "twice"),
        (FORMULA, {"id": "person"}, "Give both"),
        (FORMULA, {"rho": 0.2}, "no option 'rho'"),
    ],
)
def test_what_would_fail_for_every_outcome_is_refused_at_once(cohort, formula, options, message):
    with pytest.raises(civ.InputError, match=message):
        civ.scan(formula, cohort, cores=1, **options)


def test_it_resumes_and_never_mixes_data(cohort, scanned, tmp_path):
    def fitted(data, outcomes):
        result = civ.scan(FORMULA, data, outcomes=outcomes, path=tmp_path, cores=1)
        lines = (tmp_path / "replications.jsonl").read_text().splitlines()
        return result, [json.loads(line)["outcome"] for line in lines]

    fitted(cohort, ["gout"])
    result, done = fitted(cohort, NULL)
    assert done == NULL
    assert_same(result, scanned)
    corrected = cohort.assign(rash=cohort["gout"], rash_age=cohort["gout_age"])
    result, done = fitted(corrected, NULL)
    assert done == [*NULL, "rash"]
    assert result.summary()["p_value"]["rash"] == result.summary()["p_value"]["gout"]
    with pytest.raises(civ.InputError, match="a shared column has changed"):
        fitted(cohort.assign(ldl=cohort["ldl"] + cohort["sex"]), NULL)


def test_any_executor_gives_the_same_scan(cohort, scanned):
    with ThreadPoolExecutor(2) as pool:
        assert_same(civ.scan(FORMULA, cohort, outcomes=NULL, executor=pool), scanned)


def test_a_caller_that_would_wait_runs_tasks_itself_and_none_is_lost():
    finished_here = threading.Event()

    def elsewhere(task):
        assert finished_here.wait(60)
        return task, "elsewhere"

    def here(task):
        if task == 9:
            finished_here.set()
        return task, "here"

    with ThreadPoolExecutor(1) as pool:
        tasks = range(1, 10)
        found = list(as_finished(pool, elsewhere, tasks, cancel=True, most_pending=2, here=here))
    assert sorted(found) == [(task, "elsewhere" if task < 3 else "here") for task in tasks]


def test_the_plot_names_the_hits_and_orders_the_p_values(scanned):
    results, quantiles = civ.plot_scan(scanned).axes
    assert [text.get_text() for text in results.texts[:-1]] == ["stroke"]  # then the note
    heights = -np.log10(np.sort(scanned.summary()["p_value"]))
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), heights)


@pytest.mark.slow
def test_the_command_runs_on_local_processes_and_writes_its_table(cohort, scanned, tmp_path):
    cohort.to_csv(tmp_path / "cohort.csv", index=False)
    out = tmp_path / "out"
    words = ["scan", tmp_path / "cohort.csv", "--formula", FORMULA, "--cores", 2, "--output", out]
    assert main([str(word) for word in words]) == 0
    table = pd.read_csv(out / "scan.csv", index_col="outcome")
    np.testing.assert_allclose(table[NUMBERS], scanned.summary()[NUMBERS].astype(float), rtol=1e-6)
    assert (out / "scan.png").stat().st_size > 5000


@pytest.mark.slow
def test_a_dask_cluster_gets_the_data_once_and_survives_a_killed_worker(cohort, scanned, tmp_path):
    from distributed import Client, LocalCluster

    copies = {f"c{k}{end}": cohort[f"gout{end}"] for k in range(30) for end in ("", "_age")}
    names = [f"c{k}" for k in range(30)]
    journal = tmp_path / "replications.jsonl"
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        before = set(client.nthreads())
        held = {}

        def kill_a_worker():
            deadline = time.monotonic() + 120
            while not (journal.exists() and journal.stat().st_size) and time.monotonic() < deadline:
                time.sleep(0.01)
            held.update(client.who_has())
            os.kill(cluster.workers[0].pid, getattr(signal, "SIGKILL", signal.SIGTERM))

        killer = threading.Thread(target=kill_a_worker)
        killer.start()
        data = cohort.assign(**copies)
        result = civ.scan(
            FORMULA, data, outcomes=names, executor=client.get_executor(), path=tmp_path
        )
        killer.join()
        assert before - set(client.nthreads())
    assert len([key for key in held if "unchanged" in key]) == 1
    np.testing.assert_allclose(result.summary()["p_value"], scanned.summary()["p_value"]["gout"])
    assert len(journal.read_text().splitlines()) == len(names)
