import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_coxiv as civ
from bayes_coxiv.cli import study as command

SMALL = {"n": 80, "methods": ["ordinary", "em"], "replications": 4, "random_seed": 5}
DESIGN = """
import bayes_coxiv as civ

def weak(n, rng):
    return civ.simulate(4, n, rng)

def constant(data, rng):
    return {"estimate": 0.75, "se": 0.25}
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def serial():
    return civ.run_study(cores=1, **SMALL).replications


def run_command(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(word) for word in words]))


def test_threads_give_the_same_rows(serial):
    with ThreadPoolExecutor(3) as pool:
        study = civ.run_study(executor=pool, **SMALL)
        with pytest.raises(civ.InputError, match="not both"):
            civ.run_study(executor=pool, cores=2)
    pd.testing.assert_frame_equal(study.replications, serial)


@pytest.mark.slow
def test_spawned_processes_give_the_same_rows(serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        study = civ.run_study(executor=pool, **SMALL)
    pd.testing.assert_frame_equal(study.replications, serial)


def test_the_command_gives_the_same_rows_on_dask(client, serial, tmp_path):
    words = "--n", 80, "--methods", "ordinary", "em", "--replications", 4, "--seed", 5
    assert run_command(*words, "--scheduler", client.scheduler.address, "--output", tmp_path) == 0
    saved = pd.read_csv(tmp_path / "replications.csv")
    np.testing.assert_allclose(saved[["estimate", "se"]], serial[["estimate", "se"]], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")  # the chains are short
def test_sensitivity_refits_give_the_same_rows_on_dask(client):
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 200, random_seed=1))
    priors, options = ["Normal(0.3, 0.1)", 0.0], {"random_seed": 1, "draws": 200, "chains": 2}
    local = civ.rho_sensitivity(model, priors, **options)
    remote = civ.rho_sensitivity(model, priors, executor=client.get_executor(), **options)
    pd.testing.assert_frame_equal(remote.summary(), local.summary())


def test_the_loss_of_a_worker_loses_nothing(client, tmp_path):
    parent, marker = os.getpid(), str(tmp_path / "died")

    def fatal_once(data, rng):
        if os.getpid() != parent and not os.path.exists(marker):
            os.makedirs(marker, exist_ok=True)
            os._exit(1)
        return {"estimate": rng.normal()}

    options, before = SMALL | {"methods": ["ordinary", fatal_once]}, set(client.nthreads())
    study = civ.run_study(executor=client.get_executor(), path=tmp_path, **options)
    assert before - set(client.nthreads())
    expected = civ.run_study(cores=1, **options).replications
    pd.testing.assert_frame_equal(study.replications, expected)
    assert len((tmp_path / "replications.jsonl").read_text().splitlines()) == 8


def test_the_command_runs_and_resumes_a_users_design(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that the command's own change to the path is undone
    (tmp_path / "design.py").write_text(DESIGN)
    words = "--scenarios 1 design.py:weak --truth 0.25 --methods design.py:constant --n 50"
    for count in (2, 3):
        run_command(*words.split(), "--replications", count, "--cores", 1, "--output", "out")
    summary = pd.read_csv("out/summary.csv")
    assert summary[["bias", "coverage"]].to_numpy().tolist() == [[0.25, 1], [0.5, 0]]
    assert len((tmp_path / "out/replications.jsonl").read_text().splitlines()) == 6
    assert (tmp_path / "out/study.png").read_bytes().startswith(b"\x89PNG")
    assert "0.500 (0.000)" in capsys.readouterr().out
    (tmp_path / "summary.csv").write_text("someone else's")
    for wrong, message in {
        "--output .": "not a study's",
        "--scenarios design.py:weak": "--truth takes",
        "--scenarios design.py": "Name a function",
        "--scenarios design.py:strong": "no function named",
        "--scenarios absent.py:weak": "no file",
        "--scenarios 1 1": "twice",
        "--scenarios one": "from 1 to 7",
        "--scheduler nonsense://127.0.0.1": "Cannot reach",
    }.items():
        with pytest.raises(civ.InputError, match=message):
            run_command(*wrong.split())
