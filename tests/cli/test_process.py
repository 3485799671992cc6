"""The command as a process: its start, its streams and its end."""

import io
import os
import signal
import subprocess
import sys
import time

import pytest

import bayes_coxiv as civ

COMMAND = [sys.executable, "-m", "bayes_coxiv"]
FORMULA = ["--formula", "Surv(time, event) ~ x + [w ~ z]"]


@pytest.mark.parametrize("words", ["--help", "fit --help", "study --help"])
def test_help_loads_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words.split()]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "argparse" in loaded and "usage: bayes-coxiv" in run.stdout
    assert not loaded & {"pymc", "matplotlib", "pandas", "numba", "numpy"}


def test_version_and_no_command(command):
    assert command("--version").out == f"bayes-coxiv {civ.__version__}\n"
    assert command().status == 2


def test_an_ascii_terminal_and_a_closed_pipe_cost_nothing(data, tmp_path):
    data.rename(columns={"w": "é"}).to_csv(tmp_path / "é.csv", index=False)
    words = ["fit", tmp_path / "é.csv", "--formula", "Surv(time, event) ~ [é ~ z]", "--rho", "0"]
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run(
        [*COMMAND, *words, "--method", "mle"],
        stdout=subprocess.PIPE,
        stderr=writer,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    os.close(writer)
    assert run.returncode == 0
    assert "whether treatment (\\xe9) raises" in " ".join(run.stdout.decode("ascii").split())


def test_every_table_prints_legibly_under_cp1252(data, command, tmp_path, monkeypatch):
    data.rename(columns={"x": "âge"}).to_csv(tmp_path / "cohort.csv", index=False)
    formula = "Surv(time, event) ~ âge + [w ~ z]"
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console)
        patch.setattr(sys, "stderr", console)
        run = command("fit", "cohort.csv", "--formula", formula, "--method", "mle", "--full")
    text = console.buffer.getvalue().decode("cp1252")
    assert run.status == 0
    assert "z <= " in text and "âge" in text and "\\" not in text


def test_a_closed_standard_output_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*COMMAND, "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_sampling_and_writes_nothing(cohort, tmp_path):
    words = ["fit", cohort, *FORMULA, "--draws", "200000", "--output", tmp_path / "out"]
    with subprocess.Popen(
        [*COMMAND, *words],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on its own deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stderr.readline().startswith("Sampling")
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=15) == 130
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_is_one_message(cohort, command, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        run = command("fit", cohort, *FORMULA, "--method", "mle")
    assert run.status == 2
    assert run.err.endswith("bayes-coxiv: error: No space left on device\n")


@pytest.mark.slow
def test_the_demo_shows_the_truth_and_writes_nothing(command, tmp_path):
    run = command("demo")
    table = run.out.partition("holds the truth\n")[2].splitlines()[:8]
    assert table[0].split() == ["truth", "1.65"]
    assert table[1].startswith("anchored posterior") and "trial hazard ratio is" in run.out
    assert [row.split()[-1] for row in table[1:7]] == ["yes"] * 5 + ["no"]
    assert table[-1].startswith("ordinary Cox")
    assert run.status == 0 and "Warning" not in run.err and not list(tmp_path.iterdir())
