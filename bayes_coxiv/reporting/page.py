"""One HTML page that holds everything it shows."""

import base64
import os
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.rho_sensitivity import prior_doubts
from bayes_coxiv.plots.diagnostics import CHECK_NAMES
from bayes_coxiv.reporting import tables
from bayes_coxiv.reporting.description import assumptions, facts
from bayes_coxiv.reporting.methods import methods, priors
from bayes_coxiv.reporting.pictures import pictures
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.verdict import verdict
from bayes_coxiv.results.atomic import as_path, write_atomically

_ALSO_WARNINGS = ("instrument_agrees", "instrument_supports")


@busy("Making the report")
def report(
    fits: Any,
    path: str | os.PathLike[str],
    *,
    times: Any = None,
    doses: tuple[float, float] | None = None,
    overwrite: bool = True,
) -> Path:
    """Write one self-contained HTML page, which needs no network and shows no person's row.

    It leads with the anchored fit's answer, and says whether the model's fits agree. Then come the
    warnings, the data, the estimates beside ordinary Cox, survival curves, the sensitivity to ρ,
    the checks, the assumptions and a methods paragraph. For a fit that was saved without its rows,
    it says which sections need them.

    Args:
        fits: A fit, or a list of fits of one model. The anchored fit is made if it is not among
            them. The checks are of one that converged: a posterior, or else the MLE or the EM.
        path: The file to write, atomically.
        times: As for `effects`. The survival curves end at the last of them.
        doses: As for `effects`.
        overwrite: False refuses to replace a file.

    Returns:
        The path of the page.
    """
    results, target = Results.of(fits, times, doses), as_path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path}. Name a file, in a folder that exists.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    write_atomically(path, render(results, pictures(results)), overwrite=overwrite)
    return target


def render(results: Results, images: dict[str, bytes]) -> bytes:
    """The page. The template escapes every value, so users' text stays text."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files("bayes_coxiv.reporting").joinpath("page.html").read_text("utf-8")
    _ = results.instrument  # it may add to the doubts
    lead, posterior, sentences = results.lead, results.posterior, verdict(results)
    alerts = [
        (", ".join(names) * (len(names) < len(results.fits)), text)
        for text, names in results.fit_warnings.items()
    ]
    alerts += [
        (CHECK_NAMES.get(name, name), text)
        for name, text in results.failed_checks.items()
        if name not in _ALSO_WARNINGS or "standing" not in lead.findings
    ]
    page = environment.from_string(source).render(
        results=results,
        layout=lead.layout,
        alerts=alerts + [("", text) for text in results.doubts],
        finding=sentences,
        wald_caution=lead.derived_caution(),
        facts=facts(lead.layout),
        notes=dict.fromkeys(
            [*results.remarks, *(n for f in results.fits.values() for n in f.remarks)]
        ),
        tables=tables,
        prior_doubts=results.priors and prior_doubts(results.priors),
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        assumptions=assumptions(lead),
        methods=methods(results),
        priors=posterior and tables.Table(["Part", "Term", "Prior"], priors(posterior), 3),
    )
    return page.encode(errors="backslashreplace")
