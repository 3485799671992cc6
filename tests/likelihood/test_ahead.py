"""Compiling in a second process is only ever a short cut."""

import importlib
import os
import sys

import pytest

from bayes_coxiv.likelihood import ahead

SOURCE = """
import os
from pathlib import Path
from bayes_coxiv.likelihood.ahead import Ahead

@Ahead
def job(kind):
    with Path(__file__).with_suffix(".log").open("a") as log:
        print(os.getpid(), file=log)
    assert os.getpid() == {pid} or kind
    return [kind]
"""


@pytest.fixture
def workers(tmp_path, monkeypatch):
    """Run a job as a new process would. Say of each run of its body whether that was here."""
    (tmp_path / "some_job.py").write_text(SOURCE.format(pid=os.getpid()))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(ahead, "cache_folder", lambda: str(tmp_path))
    monkeypatch.setattr(ahead, "available_cores", lambda: 2)

    def workers(kind):
        (log := tmp_path / "some_job.log").write_text("")
        job = importlib.import_module("some_job").job
        del sys.modules["some_job"]
        job.start(kind)
        job.start(kind)
        assert job(kind) == [kind]
        assert job(kind) is job(kind)
        return [int(pid) == os.getpid() for pid in log.read_text().split()]

    return workers


def test_a_helper_goes_first_and_is_not_needed_again(workers):
    assert [workers(True), workers(True)] == [[False, True], [True]]


def test_a_helper_that_fails_is_silent_and_the_work_is_done_here(workers, capfd):
    assert workers(False) == [False, True]
    assert "Error" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (ahead, "available_cores", lambda: 1),
        (ahead, "cache_folder", lambda: None),
        (sys, "executable", None),
        (sys, "executable", "no-such-folder/python"),
    ],
)
def test_without_a_core_a_cache_or_an_interpreter(workers, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert workers(True) == [True]
