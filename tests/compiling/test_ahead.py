"""Compiling in a second process is only ever a short cut."""

import importlib
import os
import sys

import pytest

from bayes_coxiv.compiling import ahead
from bayes_coxiv.compiling import decorators as compiling

SOURCE = """
import os
from pathlib import Path
from bayes_coxiv.compiling.decorators import CFunction

with Path(__file__).with_suffix(".log").open("a") as log:
    print(os.getpid(), file=log)
assert os.getpid() == {pid} or not os.environ.get("HELPER_FAILS")

def _double(x):
    return 2 * x

job = CFunction(_double, "float64(float64)", allocates=False)
"""


@pytest.fixture
def run_job(tmp_path, monkeypatch):
    """Run a job as a new process would. Give the number of helpers, and of hits in the cache."""
    (tmp_path / "some_job.py").write_text(SOURCE.format(pid=os.getpid()))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "cache_folder", compiling.cache_folder.__wrapped__)
    monkeypatch.setattr(ahead, "available_cores", lambda: 2)

    def run_job():
        log = tmp_path / "some_job.log"
        log.write_text("")
        job = importlib.import_module("some_job").job
        try:
            ahead.start(job)
            ahead.start(job)
            assert job.compile().ctypes(2.0) == 4
        finally:
            del sys.modules["some_job"]
        return len(log.read_text().split()) - 1, job.code.cache_hits

    return run_job


def test_a_helper_goes_first_and_is_not_needed_again(run_job):
    assert [run_job(), run_job()] == [(1, 1), (0, 1)]


def test_a_helper_that_fails_is_silent_and_the_work_is_done_here(run_job, monkeypatch, capfd):
    monkeypatch.setenv("HELPER_FAILS", "1")
    assert run_job() == (1, 0)
    assert "Error" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (ahead, "available_cores", lambda: 1),
        (compiling, "cache_folder", lambda: None),
        (sys, "executable", None),
        (sys, "executable", "no-such-folder/python"),
    ],
)
def test_without_a_core_a_cache_or_an_interpreter(run_job, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert run_job() == (0, 0)
