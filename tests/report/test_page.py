"""The page, as a parser and as a browser see it."""

import base64
import os
import re
import shutil
import subprocess
from html import unescape

import pytest
from design_simulators import DESIGNS

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
NAME = '=<b id="injected">é & $x$ {{ 1 }}'
PHRASES = {
    "delayed_entry": "conditioned on survival to entry",
    "strata": "strata had its own baseline",
    "interval_censored": "interval-censored",
    "frequency_weights": "frequency weights",
    "sampling_weights": "sandwich formula",
    "clusters": "Clusters are independent",
    "logit": "Gaussian-copula",
    "continuous": "linear model of the treatment",
    "effect_break": "could change at 0.5",
}


def sections(path):
    """Each section's text, by its id."""
    found = re.findall(r'<section id="(\w+)">(.*?)</section>', path.read_text("utf-8"), re.S)
    return {name: " ".join(unescape(re.sub("<.*?>", " ", body)).split()) for name, body in found}


def plots(path):
    return re.findall(r'<figure id="plot-([\w-]+)"', path.read_text("utf-8"))


@pytest.fixture(scope="module")
def page(posterior, em, mle, tmp_path_factory):
    return civ.report([posterior, em, mle], tmp_path_factory.mktemp("report") / "page.html")


@pytest.fixture(scope="module")
def awkward_page(tmp_path_factory):
    data = civ.simulate(4, 400, 1).rename(columns={"w": NAME})
    fit = civ.CoxIV(f"Surv(time, event) ~ x + [`{NAME}` ~ z]", data).fit_mle(baseline="breslow")
    return civ.report(fit, tmp_path_factory.mktemp("report") / "page.html")


def test_the_page_has_the_fits_own_numbers(page, posterior, em, mle, data):
    text = sections(page)
    assert f"People 1,000 Events {data['event'].sum()} " in text["data"]
    table = civ.compare(posterior, em, mle).xs(("hazard", "w"), level=[0, 1])
    for method, row in table.filter(like="hazard_ratio").iterrows():
        assert "{} {:.2f} ({:.2f}, {:.2f})".format(method, *row) in text["estimates"].replace(
            " †", ""
        )
    assert f"changes sign at ρ = {civ.rho_profile(mle).changes_sign:.2f}" in text["sensitivity"]
    assert "too narrow" not in text["survival"]
    assert "censoring is independent" in text["assumptions"]
    assert "4 chains of 1,000 draws" in text["methods"]
    assert f"stochastic EM ({len(em.history) - 1} iterations; seed 1)" in text["methods"]
    assert plots(page) == [
        "forest",
        "anchored",
        "survival",
        "rho-profile",
        "rho-sensitivity",
        "trace",
        "em",
    ]


def test_the_page_needs_nothing_else(page):
    for address in re.findall(r'(?:src|href)="([^"]*)"', page.read_text("utf-8")):
        assert address.startswith(("#", "data:"))
        if address.startswith("data:image"):
            assert base64.b64decode(address.partition(",")[2]).startswith(b"\x89PNG")


def test_the_verdict_comes_first_and_the_methods_are_those_that_ran(awkward_page):
    text = sections(awkward_page)
    assert list(text)[:2] == ["finding", "warnings"]
    assert "weak" in text["warnings"]
    assert f"treatment ({NAME})" in text["finding"]
    assert "Breslow's baseline" in text["methods"]
    assert not re.search("NUTS|stochastic EM|prior", text["methods"])


def test_without_rows_the_page_says_which_sections_need_them(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc", rows=False)
    bare = civ.load(tmp_path / "fit.nc")
    text = sections(path := civ.report(bare, tmp_path / "page.html"))
    lacking = [name for name, body in text.items() if "saved without them" in body]
    assert lacking == ["estimates", "survival", "sensitivity", "checks"]
    assert "could not be anchored" in text["finding"]
    assert plots(path) == ["forest", "trace"]
    with pytest.raises(civ.InputError, match="per-person rows"):
        civ.report(bare, path, times=[1])


@pytest.mark.parametrize("design", PHRASES)
def test_every_design_has_every_section(design, tmp_path):
    fit = DESIGNS[design](400, 1).model().fit_mle(interval="wald")
    text = " ".join(sections(path := civ.report(fit, tmp_path / "page.html")).values())
    assert PHRASES[design] in text
    assert "could not be" not in text
    assert plots(path) == ["forest", "anchored", "survival", "rho-profile"]


def test_a_bad_request_leaves_the_earlier_page(mle, model, tmp_path):
    (path := tmp_path / "page.html").write_text("earlier")
    for fits, target, options in [
        (mle, path, {"overwrite": False}),
        (mle, path, {"doses": (0, 1)}),
        (mle, path, {"times": [-1]}),
        (model, path, {}),
        ([], path, {}),
        (mle, tmp_path, {}),
        (mle, tmp_path / "absent" / "page.html", {}),
    ]:
        with pytest.raises(civ.InputError):
            civ.report(fits, target, **options)
    assert path.read_text() == "earlier"


PROBE = """<pre id="out"></pre><script>
function measure(frame) {
  const page = frame.contentDocument, root = page.documentElement;
  out.textContent += [
    frame.name, "overflow=" + (root.scrollWidth > root.clientWidth),
    "pictures=" + [...page.images].filter(image => image.naturalWidth > 0).length,
    "injected=" + !!page.getElementById("injected"), page.querySelector("h1").innerText,
  ].join(" ") + "\\n";
}</script>"""


def test_chromium_shows_it_wide_and_narrow(page, awkward_page, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on the PATH")
    # The page runs no script, so another one holds it in frames and measures it.
    frames = [
        f'<iframe name="{width}" width="{width}" src="{path.as_uri()}" onload="measure(this)">'
        "</iframe>"
        for path in (page, awkward_page)
        for width in (1200, 360)
    ]
    (probe := tmp_path / "probe.html").write_text(PROBE + "".join(frames))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [chromium, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300).stdout
    lines = unescape(re.search('<pre id="out">(.*?)</pre>', shown, re.S)[1]).splitlines()
    assert set(lines) == {
        f"{width} overflow=false pictures={count} injected=false The effect of {name} on the hazard"
        for name, count in (("w", 7), (NAME, 4))
        for width in (1200, 360)
    }


@pytest.mark.slow
def test_doubts_of_the_quick_refits_stand_beside_their_rows(vitd, tmp_path):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    fit = model.sample(method="laplace", random_seed=1, progressbar=False)
    text = sections(civ.report(fit, tmp_path / "page.html"))
    assert "other priors on rho are in doubt for Uniform(-1, 1)" in text["warnings"]
    assert "Uniform(-1, 1) refitted (Laplace), in doubt" in text["sensitivity"]
    assert "The refit under Uniform(-1, 1): " in text["sensitivity"]
