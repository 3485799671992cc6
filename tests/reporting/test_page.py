"""The page, as a parser and as a browser see it."""

import base64
import os
import re
import shutil
import subprocess
from html import unescape

import pytest
import statsmodels.formula.api as smf
from design_simulators import DESIGNS

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
NAME = '=<b id="injected">é & $x$ {{ 1 }}'
ORDER = ["finding", "data", "instrument", "estimates", "survival", "sensitivity"]
PLOTS = ["kaplan-meier", "forest", "anchored", "survival", "rho-profile"]
PLOTS += ["sigma-sensitivity", "copula-sensitivity"]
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
QUICK = ("delayed_entry", "sampling_weights", "continuous")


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
    assert plots(page) == [*PLOTS[:5], "rho-sensitivity", *PLOTS[5:], "trace", "em"]


def test_the_page_is_in_a_referees_order(page, model, data):
    text = sections(page)
    assert [name for name in text if name not in ("warnings", "asides")][:6] == ORDER
    full, short = (smf.ols(f"w ~ {terms}", data).fit() for terms in ("x + z", "x"))
    strength = f"partial F is {full.compare_f_test(short)[0]:.0f}, and its partial R² is "
    assert f"{strength}{1 - full.ssr / short.ssr:.1%}" in text["finding"]
    estimate, _, lower, upper = 100 * civ.instrument_effects(model, [0.2]).iloc[0]
    assert f"{estimate:.1f} percentage points ({lower:.1f} to {upper:.1f})" in text["finding"]
    assert "All Std. diff. People" in text["data"]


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
    assert lacking == [*ORDER[1:], "checks"]
    assert "could not be anchored" in text["finding"]
    assert plots(path) == ["forest", "trace"]
    with pytest.raises(civ.InputError, match="per-person rows"):
        civ.report(bare, path, times=[1])


@pytest.mark.parametrize(
    "design",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in PHRASES],
)
def test_every_design_has_every_section(design, tmp_path):
    fit = DESIGNS[design](400, 1).model().fit_mle(interval="wald")
    text = " ".join(sections(path := civ.report(fit, tmp_path / "page.html")).values())
    assert PHRASES[design] in text
    assert "could not be" not in text
    assert plots(path) == PLOTS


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
    "answered=" + (page.querySelector(".lead").getBoundingClientRect().bottom < frame.height),
    "injected=" + !!page.getElementById("injected"), page.querySelector("h1").innerText,
  ].join(" ") + "\\n";
}</script>"""


@pytest.fixture
def chromium(tmp_path):
    """Run it with more arguments, and return what it prints."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on the PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [program, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    return lambda *more: (
        subprocess.run([*command, *more], capture_output=True, encoding="utf-8", timeout=300).stdout
    )


def test_chromium_shows_it_on_a_desk_a_phone_and_paper(page, awkward_page, chromium, tmp_path):
    # Under the print rules at the width of A4's text, a wide table would spill off the paper.
    (paper := tmp_path / "paper.html").write_bytes(
        page.read_bytes().replace(b"@media print", b"@media all")
    )
    views = [(path, width) for path in (page, awkward_page) for width in (1200, 360)]
    # The page runs no script, so another one holds it in frames and measures it.
    frames = [
        f'<iframe name="{width}" width="{width}" height="640" src="{path.as_uri()}" '
        'onload="measure(this)"></iframe>'
        for path, width in [*views, (paper, 672)]
    ]
    (probe := tmp_path / "probe.html").write_text(PROBE + "".join(frames))
    shown = chromium("--dump-dom", probe.as_uri())
    lines = unescape(re.search('<pre id="out">(.*?)</pre>', shown, re.S)[1]).splitlines()
    assert set(lines) == {
        f"{width} overflow=false pictures={len(plots(path))} answered=true injected=false "
        f"The effect of {NAME if path == awkward_page else 'w'} on the hazard"
        for path, width in [*views, (paper, 672)]
    }


def test_chromium_prints_every_picture(page, chromium, tmp_path):
    chromium(f"--print-to-pdf={tmp_path / 'page.pdf'}", page.as_uri())
    printed = (tmp_path / "page.pdf").read_bytes()
    assert 6 <= len(re.findall(rb"/Type /Page\b", printed)) <= 14
    masks = printed.count(b"/SMask ")  # each is stored as one more image
    assert printed.count(b"/Subtype /Image") - masks == len(plots(page))


@pytest.mark.slow
def test_doubts_of_the_quick_refits_stand_beside_their_rows(vitd, tmp_path):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    fit = model.sample(method="laplace", random_seed=1, progressbar=False)
    text = sections(civ.report(fit, tmp_path / "page.html"))
    assert "Uniform(-1, 1)" not in text["warnings"]
    assert "Uniform(-1, 1) refitted (Laplace), in doubt" in text["sensitivity"]
    assert re.search(r"In doubt\. With [^:]*Uniform\(-1, 1\)[^:]*: rho runs", text["sensitivity"])
