import json
import subprocess
import sys
import time
from functools import partial

import pandas as pd
import psutil
import pytest
from filelock import FileLock

import bayes_coxiv as civ

SCRIPT = """
import os, sys, time
import bayes_coxiv as civ

def slow(data, rng):
    time.sleep(float(os.environ["PAUSE"]))
    return {"estimate": data["time"].mean() + rng.normal()}

study = civ.run_study(
    [1, 4], 60, methods=["ordinary", slow], replications=30, path="study", cores=int(sys.argv[1]),
    random_seed=3,
)
study.replications.to_pickle("result.pickle")
"""


def run(path, **options):
    usual = {"n": 50, "methods": "ordinary", "replications": 3, "cores": 1, "random_seed": 1}
    return civ.run_study(path=path, **usual | options).replications


def saved_lines(folder):
    file = folder / "replications.jsonl"
    return file.read_text().split("\n")[:-1] if file.exists() else []


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(tmp_path, monkeypatch):
    """The script has no __main__ guard, and its method exists in no importable module."""
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.setenv("PAUSE", "0.3")
    process = psutil.Popen([sys.executable, "script.py", "2"], cwd=tmp_path)
    try:
        deadline = time.monotonic() + 300
        while len(saved_lines(tmp_path / "study")) < 8:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        workers = process.children()
    finally:
        process.kill()
        process.wait()
    assert len(workers) >= 2
    while any(map(running, workers)):
        assert time.monotonic() < deadline, "the workers outlived the study"
        time.sleep(0.1)
    before = saved_lines(tmp_path / "study")
    assert 8 <= len(before) < 120

    monkeypatch.setenv("PAUSE", "0")
    subprocess.run([sys.executable, "script.py", "1"], cwd=tmp_path, check=True)
    after = saved_lines(tmp_path / "study")
    assert after[: len(before)] == before
    assert len(after) == len(set(after)) == 120

    def slow(data, rng):
        return {"estimate": data["time"].mean() + rng.normal()}

    options = {"n": 60, "methods": ["ordinary", slow], "replications": 30, "random_seed": 3}
    unbroken = run(None, scenarios=[1, 4], **options)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "result.pickle"), unbroken)


def test_a_torn_last_line_is_fitted_again(tmp_path):
    whole, file = run(tmp_path), tmp_path / "replications.jsonl"
    text = file.read_text()
    file.write_text(text[:-25])
    pd.testing.assert_frame_equal(run(tmp_path), whole)
    assert file.read_text() == text


def test_a_study_can_be_added_to_and_keeps_its_seed(tmp_path):
    run(tmp_path, random_seed=7)
    more = {"scenarios": [2, 1], "n": [40, 50], "methods": ["given_u", "ordinary"]}
    grown = run(tmp_path, **more, replications=4, random_seed=None)
    pd.testing.assert_frame_equal(grown, run(None, **more, replications=4, random_seed=7))
    assert len(saved_lines(tmp_path)) == 32
    assert len(run(tmp_path, random_seed=7)) == 3


def scaled(data, rng, factor=1):
    return {"estimate": factor * data["time"].mean()}


def in_a_notebook(source):
    namespace = {"__name__": "cell"}
    exec(source, namespace)
    return {"own": namespace["method"]}


CELL = "K = 1\nhelper = lambda: K + 1\nmethod = lambda data, rng: {'estimate': helper()}"


@pytest.mark.parametrize(
    ("first", "second", "changed"),
    [
        ({}, {"random_seed": 2}, "random_seed"),
        ({}, {"formula": "Surv(time, event) ~ [w ~ z]"}, "the formula"),
        ({"scenarios": {"a": 1}}, {"scenarios": {"a": 3}}, "the scenario 'a'"),
        ({"methods": {"a": "ordinary"}}, {"methods": {"a": "mle"}}, "the method 'a'"),
        (
            {"methods": {"a": partial(scaled, factor=2)}},
            {"methods": {"a": partial(scaled, factor=3)}},
            "the method 'a'",
        ),
        *(
            ({"methods": in_a_notebook(CELL)}, {"methods": in_a_notebook(edited)}, "the method")
            for edited in (CELL.replace("K = 1", "K = 2"), CELL.replace("K + 1", "K - 1"))
        ),
    ],
)
def test_different_settings_are_refused(tmp_path, first, second, changed):
    run(tmp_path, **first)
    before = saved_lines(tmp_path)
    with pytest.raises(civ.InputError, match=f"different settings: {changed}"):
        run(tmp_path, replications=5, **second)
    run(tmp_path, **first)
    assert saved_lines(tmp_path) == before


def test_moving_a_function_is_no_change(tmp_path):
    run(tmp_path, methods=in_a_notebook(CELL))
    run(tmp_path, methods=in_a_notebook("# a comment\n\n" + CELL))
    assert len(saved_lines(tmp_path)) == 3


def test_a_fault_of_the_machine_is_not_saved_as_a_failed_fit(tmp_path):
    needed = tmp_path / "value"
    method = {"reads": lambda data, rng: {"estimate": float(needed.read_text())}}
    with pytest.raises(FileNotFoundError):
        run(tmp_path, methods=method)
    needed.write_text("2")
    assert run(tmp_path, methods=method).estimate.tolist() == [2, 2, 2]


def test_an_unusable_folder_is_refused(tmp_path):
    run(tmp_path)
    with FileLock(tmp_path / ".lock"), pytest.raises(civ.InputError, match="Another study"):
        run(tmp_path)
    with pytest.raises(civ.InputError, match="Cannot keep"):
        run(tmp_path / "settings.json")
    (tmp_path / "replications.jsonl").write_text("rubbish\n")
    with pytest.raises(civ.InputError, match="Line 1"):
        run(tmp_path)
    (tmp_path / "settings.json").write_text(json.dumps({"editor": "vi"}))
    with pytest.raises(civ.InputError, match="not a study's"):
        run(tmp_path)
