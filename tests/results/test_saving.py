import errno
import json
import os
import shutil
import signal
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import design_simulators as simulators
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
KEPT = Path(__file__).parent / "format_1"


def assert_same_fit(loaded, fit):
    pd.testing.assert_frame_equal(loaded.summary(0.9), fit.summary(0.9), check_exact=True)
    assert repr(loaded) == repr(fit)
    for name in (
        "formula",
        "options",
        "random_seed",
        "versions",
        "warnings",
        "converged",
        "method",
    ):
        assert getattr(loaded, name) == getattr(fit, name)


def round_trip(fit, folder, **options):
    fit.save(folder / "fit.nc", **options)
    return civ.load(folder / "fit.nc")


@pytest.mark.parametrize("kind", ["mle", "em", "posterior", "breslow", "laplace"])
def test_every_kind_of_fit_comes_back_whole(kind, request, model, tmp_path):
    made = {
        "breslow": lambda: model.fit_em(baseline="breslow", start={"rho": 0.2}, random_seed=1),
        "laplace": lambda: model.sample(50, method="laplace", log_likelihood=True, random_seed=1),
    }
    fit = made[kind]() if kind in made else request.getfixturevalue(kind)
    loaded = round_trip(fit, tmp_path)
    assert_same_fit(loaded, fit)
    for analysis in (civ.effects, civ.diagnose, civ.compare):
        pd.testing.assert_frame_equal(analysis(loaded), analysis(fit))
    if isinstance(fit, civ.Posterior):
        xarray.testing.assert_equal(loaded.idata, fit.idata)
    else:
        pd.testing.assert_frame_equal(loaded.cov, fit.cov)
        assert fit.history is None or loaded.history.equals(fit.history)


@pytest.mark.parametrize("design", simulators.DESIGNS)
def test_every_design_comes_back_whole(design, tmp_path):
    fit = simulators.DESIGNS[design](300, 1).model().fit_mle()
    loaded = round_trip(fit, tmp_path)
    assert_same_fit(loaded, fit)
    pd.testing.assert_frame_equal(civ.effects(loaded), civ.effects(fit))


def test_awkward_names_and_splines_survive_and_code_new_data(data, tmp_path):
    names = {"w": "rho", "x": "âge / $y$", "z": "chain"}
    rows = (
        data.head(400)
        .rename(columns=names)
        .assign(**{"<b>": np.resize(["=1+1", 'a"&', "sigma"], 400)})
    )
    formula = "Surv(time, event) ~ poly(`âge / $y$`, 2) + cr(u, df=3) + `<b>` + [rho ~ chain]"
    fit = civ.CoxIV(formula, rows).sample(50, chains=1, random_seed=1, progressbar=False)
    loaded = round_trip(fit, tmp_path)
    assert_same_fit(loaded, fit)
    assert "<b>[T.sigma]" in loaded.idata["posterior"]["hazard_term"]
    pd.testing.assert_frame_equal(
        civ.effects(loaded, data=rows.head(9)), civ.effects(fit, data=rows.head(9))
    )
    assert "&lt;b&gt;[T.a&quot;&amp;]" in loaded._repr_html_()


def test_arviz_opens_a_saved_posterior(posterior, tmp_path):
    import arviz

    posterior.save(tmp_path / "fit.nc")
    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    assert float(opened["posterior"]["beta"].sel(hazard_term="w").mean()) == pytest.approx(
        posterior.summary().iloc[0, 0]
    )


@pytest.mark.parametrize("kind", ["breslow", "posterior"])
def test_without_rows_no_persons_value_is_in_the_file(kind, data, tmp_path):
    rows = data.head(307)
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", rows, intervals=[0.2, 0.6])
    fit = (
        model.fit_mle(baseline="breslow")
        if kind == "breslow"
        else model.sample(50, log_likelihood=True)
    )
    whole = round_trip(fit, tmp_path) and (tmp_path / "fit.nc").read_bytes()
    loaded, bare = round_trip(fit, tmp_path, rows=False), (tmp_path / "fit.nc").read_bytes()
    values = [
        *rows["x"],
        *rows["z"],
        *rows["time"].sort_values()[:-1],
    ]  # the last is the grid's end
    assert sum(np.float64(value).tobytes() in whole for value in values) > 900
    assert not any(
        np.float64(value).tobytes() in bare or repr(value).encode() in bare for value in values
    )
    assert b"person" not in bare
    assert_same_fit(loaded, fit)
    assert_same_fit(round_trip(loaded, tmp_path, rows=False), fit)
    for analysis in (civ.effects, civ.diagnose, civ.rho_profile, civ.predictive):
        with pytest.raises(civ.InputError, match="saved without"):
            analysis(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_leaves_the_earlier_file_whole(killed, mle, em, tmp_path):
    mle.save(tmp_path / "fit.nc")
    em.save(tmp_path / "other.nc")
    earlier = (tmp_path / "fit.nc").read_bytes()
    code = (
        "import resource, signal, bayes_coxiv as civ; fit = civ.load('other.nc');"
        f"signal.signal(signal.SIGXFSZ, signal.{'SIG_DFL' if killed else 'SIG_IGN'});"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)); fit.save('fit.nc')"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (tmp_path / "fit.nc").read_bytes() == earlier
    if killed:
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert "earlier file of that name is unchanged" in done.stderr
        assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "other.nc"]


def test_loading_runs_nothing_in_a_stored_formula_or_prior(posterior, data, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    inner = posterior._inner
    design = inner.spec.design.with_layout(formula=f"Surv(time, event) ~ I({code}) + [w ~ z]")
    altered = replace(inner, spec=replace(inner.spec, design=design, rho=code))
    loaded = round_trip(type(posterior)(altered), tmp_path)
    assert loaded.options["rho"] == code
    for use in (lambda: civ.effects(loaded, data=data), lambda: civ.power_scaling(loaded)):
        with pytest.raises(civ.InputError):
            use()
    assert not (tmp_path / "ran").exists()


def test_a_truncated_damaged_foreign_or_newer_file_gets_a_clear_error(mle, data, tmp_path):
    path = tmp_path / "fit.nc"
    mle.save(path)
    content = path.read_bytes()
    flipped = content.replace(data["x"].iloc[5].tobytes(), np.float64(0).tobytes())
    cases = [
        (content[: len(content) // 2], "truncated"),
        (flipped, "damaged"),
        (b"", "not a fit"),
        (b"a,b\n1,2\n", "not a fit"),
    ]
    for bad, message in cases:
        path.write_bytes(bad)
        with pytest.raises(civ.InputError, match=message):
            civ.load(path)
    path.write_bytes(content)
    with h5py.File(path, "a") as file:
        file.attrs["bayes_coxiv_format_version"] = 99
    with pytest.raises(civ.InputError, match="newer release"):
        civ.load(path)
    xarray.Dataset({"a": ("b", [1])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for name, message in (("foreign.nc", "not a fit"), ("absent.nc", "no file")):
        with pytest.raises(civ.InputError, match=message):
            civ.load(tmp_path / name)


def test_saving_refuses_what_it_cannot_or_may_not_write(mle, tmp_path):
    mle.save(tmp_path / "fit.nc")
    for path, message in (
        (tmp_path / "fit.nc", "exists"),
        (tmp_path, "folder"),
        (tmp_path / "a" / "b.nc", "does not exist"),
    ):
        with pytest.raises(civ.InputError, match=message):
            mle.save(path, overwrite=False)


@pytest.mark.parametrize(
    "path", sorted(KEPT.parent.glob("format_*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_fits_saved_in_every_format_still_open_whole(path, tmp_path):
    """These files are never rewritten: a new format gets a folder of its own."""
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    fit = civ.load(shutil.copy(path, tmp_path))
    assert_same_fit(round_trip(fit, tmp_path), fit)
    if "warnings" in expected:
        assert list(fit.warnings) == expected["warnings"]
    assert (fit.formula, fit.random_seed) == (expected["formula"], expected["random_seed"])
    np.testing.assert_allclose(
        fit.summary()[["estimate", "se", "lower", "upper"]], expected["summary"], rtol=1e-9
    )
    if "effects" in expected:
        np.testing.assert_allclose(civ.effects(fit, [0.5]), expected["effects"], rtol=1e-4)


def refuse(*arguments, **keywords):
    raise PermissionError(errno.EPERM, "Operation not permitted")


@pytest.fixture
def shared_with_a_group(tmp_path):
    path = tmp_path / "fit.nc"
    path.touch()
    path.chmod(0o640)
    groups = set(os.getgroups() if os.geteuid() else [12345]) - {path.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(groups))
    return path


@pytest.mark.skipif(os.name != "posix", reason="needs groups")
@pytest.mark.parametrize(("refused", "mode"), [(None, 0o640), ("chown", 0o600), ("chmod", 0o600)])
def test_saving_over_a_file_lets_nobody_new_read_it(
    refused, mode, mle, shared_with_a_group, monkeypatch
):
    path, group = shared_with_a_group, shared_with_a_group.stat().st_gid
    if refused:
        monkeypatch.setattr(os, refused, refuse)
    mle.save(path)
    assert path.stat().st_mode & 0o777 == mode
    assert (path.stat().st_gid == group) == (refused != "chown")
    assert_same_fit(civ.load(path), mle)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
def test_saving_over_a_file_keeps_its_access_list(mle, tmp_path):
    path, key, anyone = tmp_path / "fit.nc", "system.posix_acl_access", 2**32 - 1
    # The owner and user 12345 may read it. The group may not, though its bits say so.
    entries = [(1, 6, anyone), (2, 4, 12345), (4, 0, anyone), (16, 4, anyone), (32, 0, anyone)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    path.touch()
    try:
        os.setxattr(path, key, access)
    except OSError:
        pytest.skip("this disk has no access lists")
    mle.save(path)
    assert os.getxattr(path, key) == access


def test_the_longest_name_can_be_saved(mle, tmp_path):
    path = tmp_path / ("生" * 84 + ".nc")
    mle.save(path)
    assert_same_fit(civ.load(path), mle)


def test_a_fit_that_another_process_has_open_loads(mle, tmp_path):
    mle.save(tmp_path / "fit.nc")
    code = "import h5py; file = h5py.File('fit.nc', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.readline()
        assert_same_fit(civ.load(tmp_path / "fit.nc"), mle)
        holder.communicate(b"\n")


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), MemoryError()])
def test_a_failing_machine_is_not_called_damage(error, monkeypatch):
    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr(xarray, "open_datatree", fail)
    with pytest.raises(type(error)):
        civ.load(KEPT / "mle.nc")


def test_what_the_user_adds_to_idata_is_saved(tmp_path):
    fit = civ.load(KEPT / "nuts.nc")
    attrs = {"study": "生存", "formula": "mine", "final": True, "sites": {"a": [1, None]}}
    fit.idata.attrs = {**attrs, "seed": np.int64(3), "source": Path("a.csv")}
    fit.idata["checks/site"] = xarray.Dataset({"p": ("site", [0.5, 0.25])})
    with pytest.warns(civ.FitWarning, match="'a.csv' was saved as text"):
        loaded = round_trip(fit, tmp_path)
    assert loaded.idata.attrs == {**attrs, "seed": 3, "source": "a.csv"}
    assert loaded.idata["checks/site"]["p"].values.tolist() == [0.5, 0.25]
    assert round_trip(loaded, tmp_path, rows=False).idata.attrs == {}
