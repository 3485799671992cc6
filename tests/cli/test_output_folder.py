"""A folder holds one run's results, and nobody else's files are lost."""

import json
from pathlib import Path

import pytest

import bayes_coxiv as civ
from bayes_coxiv.cli.folder import replacing


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_folder_through_two_runs_and_a_rebuilt_report(fit, command, em):
    assert fit("--method em --seed 1 --output a/out").status == 0
    first = contents("a/out")
    assert civ.load("a/out/em.nc").summary().iloc[0, 0] == pytest.approx(em.summary().iloc[0, 0])

    assert command("report", "a/out/em.nc").status == 0
    assert Path("report.html").read_bytes() == first["report.html"]
    assert "--overwrite" in command("report", "a/out/em.nc").err

    refused = fit("--method mle --output a/out")
    assert (refused.status, len(refused.err.splitlines())) == (2, 1)
    assert fit("--method mle --output a/out --overwrite --rho 3").status == 2
    assert contents("a/out") == first

    mine = {"notes.txt": b"mine", "posterior.nc": b"mine too", "em.png": b"edited"}
    for name, content in mine.items():
        Path("a/out", name).write_bytes(content)
    Path("a/out/estimates.csv").chmod(0o600)
    run = fit("--method mle --output a/out --overwrite --no-rows")
    second = contents("a/out")
    assert {name: second[name] for name in mine} == mine
    assert set(second) == {*json.loads(second["manifest.json"])["sha256"], "manifest.json", *mine}
    assert "em.nc" not in second
    assert "Not from this run" in run.err and "posterior.nc, em.png" in run.err
    assert Path("a/out/estimates.csv").stat().st_mode & 0o077 == 0
    with pytest.raises(civ.InputError, match="saved without them"):
        civ.diagnose(civ.load("a/out/mle.nc"))


def test_a_failure_while_writing_leaves_the_earlier_run(tmp_path):
    with replacing(tmp_path, overwrite=False) as staging:
        (staging / "report.html").write_text("first")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path, overwrite=True) as staging:
        (staging / "report.html").write_text("second")
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


def test_an_unusable_folder_is_refused_before_sampling(fit, cohort):
    Path("estimates.csv").write_bytes(cohort.read_bytes())
    for run, message in [
        (fit("--output estimates.csv/out"), "is a file"),
        (fit("--output . --overwrite", file="estimates.csv"), "would replace the data"),
        (fit(f"--output {'x' * 300}"), "error"),
    ]:
        (line,) = run.err.splitlines()
        assert run.status == 2 and message in line


def test_report_refuses_what_is_not_a_fit(command, cohort):
    run = command("report", cohort, "--output", "new")
    assert run.status == 2 and "not a fit saved by bayes-coxiv" in run.err
    assert not Path("new").exists()
