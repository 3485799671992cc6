"""What is said while the package is busy."""

import io
import sys
import threading

import pytest

from bayes_coxiv import _progress
from bayes_coxiv._progress import progress


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.changed = terminal, threading.Condition()

    def isatty(self):
        return self.terminal

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, text):
        with self.changed:
            assert self.changed.wait_for(lambda: text in self.getvalue(), 60)


def listen(monkeypatch, terminal=False, patience=0.0):
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", Stream(terminal))
    return sys.stderr


def test_a_log_gets_one_plain_line_to_a_stage(monkeypatch):
    log = listen(monkeypatch)
    with progress("Fitting"):
        log.wait_for("Fitting")
        with progress("Drawing", total=10):
            log.wait_for("Drawing")
    assert log.getvalue() == "Fitting...\nDrawing...\n"


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = listen(monkeypatch, terminal=True)
    with progress("Drawing", total=10) as stage:
        stage.update(4)
        terminal.wait_for("4/10")
    assert "\r" in terminal.getvalue() and "..." not in terminal.getvalue()


def test_compiling_is_announced_even_within_a_hidden_stage(monkeypatch):
    import numba

    from bayes_coxiv.compiling import decorators  # noqa: F401

    log = listen(monkeypatch)
    compiles = numba.core.event.trigger_event("numba:compile")
    with progress("Fitting"), progress("Hidden", shown=False), compiles:
        log.wait_for("Compiling")
    assert "Hidden" not in log.getvalue()


@pytest.mark.parametrize(("patience", "asked"), [(600.0, True), (0.0, False)])
def test_a_short_fit_or_one_told_to_be_quiet_says_nothing(model, monkeypatch, patience, asked):
    log, threads = listen(monkeypatch, patience=patience), threading.enumerate()
    model.fit_mle(progressbar=asked)
    assert log.getvalue() == ""
    assert not _progress.stages
    assert not [t for t in threading.enumerate() if t not in threads and "_watch" in t.name]
