"""A folder holds one run's results, and nobody else's files are lost."""

import errno
import json
import os
import stat
from pathlib import Path

import pytest

import bayes_coxiv as civ
from bayes_coxiv.cli.folder import check_folder, replacing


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


def write_run(folder, text, names=("mle.nc", "estimates.csv", "forest.png", "report.html")):
    with replacing(folder, overwrite=True) as staging:
        for name in names:
            (staging / name).write_text(text)


def denied(path):
    return PermissionError(errno.EACCES, "Access is denied", str(path))


@pytest.mark.parametrize("locked", ["report.html", "estimates.csv", "mle.nc", "manifest.json"])
def test_a_file_that_is_open_elsewhere_leaves_the_earlier_run_whole(locked, tmp_path, monkeypatch):
    write_run(tmp_path, "first")
    before, replace = contents(tmp_path), os.replace

    def as_on_windows(source, target):
        if tmp_path / locked in (source, target):
            raise denied(source)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(civ.InputError, match=f"{locked}.*close it"):
        write_run(tmp_path, "second", ["em.nc", "report.html"])
    assert contents(tmp_path) == before


def test_ctrl_c_after_any_move_leaves_the_earlier_run_whole(tmp_path, monkeypatch):
    write_run(tmp_path, "first")
    before, replace, moves = contents(tmp_path), os.replace, []

    def interrupted(source, target):
        replace(source, target)
        moves.append(target)
        if len(moves) == last:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    for last in range(1, 12):  # the manifest is written, five files go and five come
        moves.clear()
        with pytest.raises(KeyboardInterrupt):
            write_run(tmp_path, "second")
        assert contents(tmp_path) == before, last


def test_a_locked_file_is_found_before_any_fitting(tmp_path, monkeypatch):
    write_run(tmp_path, "first")
    really_open = Path.open

    def as_beside_excel(path, mode="r", *arguments, **options):
        if path.name == "estimates.csv" and mode != "rb":
            raise denied(path)
        return really_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", as_beside_excel)
    with pytest.raises(civ.InputError, match=r"estimates\.csv.*Excel"):
        check_folder(str(tmp_path), overwrite=True)


def test_a_denied_folder_is_tried_once(fit, command, tmp_path, monkeypatch):
    (folder := tmp_path / "denied").mkdir()
    really_open, tries = os.open, []

    def refuse(path, *arguments, **options):
        if folder in (Path(path), *Path(path).parents):
            tries.append(path)
            raise denied(path)
        return really_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refuse)
    for run in (fit(f"--output '{folder}'"), command("study", "--output", folder)):
        assert run.status == 2 and f"{folder}: Access is denied." in run.err
    assert len(tries) == 2


def test_results_are_staged_with_the_access_of_any_new_folder(tmp_path):
    (tmp_path / "plain").mkdir()
    with replacing(tmp_path, overwrite=False) as staging:
        modes = {stat.S_IMODE(path.stat().st_mode) for path in (staging, tmp_path / "plain")}
    assert len(modes) == 1


def test_one_methods_failure_costs_only_its_own_fit(fit, mle, monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("it broke")

    monkeypatch.setattr(civ.CoxIV, "fit_em", fail)
    monkeypatch.setattr("bayes_coxiv.reporting.results._MOST_FOR_COPULAS", 0)  # they are slow
    run = fit("--method em --method mle --output out")
    failure = "The EM fit failed: RuntimeError: it broke."
    assert run.status == 2 and failure in run.err.splitlines()[-1]
    assert failure in Path("out/report.html").read_text("utf-8")
    assert civ.load("out/mle.nc").log_likelihood == pytest.approx(mle.log_likelihood)
    assert not Path("out/em.nc").exists()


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
