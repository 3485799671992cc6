"""One HTML page that holds everything it shows."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import SAMPLER_NAMES, estimator_of
from bayes_coxiv._notes import texts
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.sensitivity.refits import doubts_by_refit, own_doubts
from bayes_coxiv.analysis.sensitivity.rho_priors import prior_doubts
from bayes_coxiv.analysis.sensitivity.rho_profile import tipping_sentences
from bayes_coxiv.analysis.trial.hazard_ratio import MEANING
from bayes_coxiv.reporting import tables
from bayes_coxiv.reporting.concerns import Rank, concerns, of_refits
from bayes_coxiv.reporting.description import assumptions, facts
from bayes_coxiv.reporting.glance import glance
from bayes_coxiv.reporting.methods import methods, priors
from bayes_coxiv.reporting.pictures import pictures
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.template import filled
from bayes_coxiv.reporting.verdict import verdict
from bayes_coxiv.reporting.wording import cause_name
from bayes_coxiv.results.atomic import as_path, write_atomically
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import Pooled
from bayes_coxiv.results.public import AnyFit
from bayes_coxiv.results.standalone import Standalone, standalone_fits


@busy("Making the report")
def report(
    fits: AnyFit | Standalone | Sequence[AnyFit | Standalone],
    path: str | os.PathLike[str],
    *,
    times: ArrayLike | None = None,
    doses: tuple[float, float] | tuple[str, str] | None = None,
    overwrite: bool = True,
) -> Path:
    """Write one self-contained HTML page, which needs no network and shows no person's row.

    It leads with the anchored trial hazard ratio, the effect on compliers and the intention to
    treat, and says whether the model's fits agree. Then come the warnings, one to a cause; who was
    studied; the instrument's strength and Kaplan–Meier curves; the estimates beside ordinary Cox;
    survival curves; the sensitivity to ρ, σ and the copula; the checks, the assumptions and a
    methods paragraph. For a fit that was saved without its rows, it says which sections need them.
    The fits of a `Crossover` get a page of their own kind.

    Args:
        fits: A fit, or a list of fits of one model. The anchored fit is made if it is not among
            them, with each of the formula's effects. A sound anchored posterior gives the ratio.
            The checks are of a fit that converged: a posterior, or else the MLE or the EM.
        path: The file to write, atomically.
        times: When to give the effects; by default round times near the quartiles of the event
            times. The survival curves end at the last that you give.
        doses: As for `effects`.
        overwrite: False refuses to replace a file.

    Returns:
        The path of the page.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 500, 1))
        >>> civ.report(model.fit_mle(), "report.html").name
        'report.html'
    """
    target = as_path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path}. Name a file, in a folder that exists.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    if own := standalone_fits(fits):
        page = standalone_page(own, times, doses)
    else:
        results = Results.of(fits, times, doses)
        page = render(results, pictures(results))
    write_atomically(path, page, overwrite=overwrite)
    return target


def standalone_page(fits: list[Standalone], times: ArrayLike | None, doses: object) -> bytes:
    """The page of fits that make their own."""
    if doses is not None:
        raise InputError("doses is for fits of CoxIV. Leave it out.")
    return fits[0]._own_report(fits, times)  # noqa: SLF001


def render(results: Results, images: dict[str, bytes]) -> bytes:
    """The page."""
    lead, posterior, overview = results.lead, results.posterior, glance(results)
    sentences, found = verdict(results), concerns(results)
    return filled(
        "bayes_coxiv.reporting",
        images,
        results=results,
        layout=lead.layout,
        alerts=[concern.text for concern in found if concern.rank < Rank.MINOR],
        asides=[concern.text for concern in found if concern.rank == Rank.MINOR],
        own_warnings=_by_text(results, lambda fit: texts(own_doubts(fit))),
        glance=overview,
        cause_name=cause_name,
        tipping=tipping_sentences,
        of_refits=lambda result: of_refits(doubts_by_refit(result)) if result else [],
        finding=sentences,
        trial_estimates=results.trial_estimates,
        trial_meaning=MEANING,
        samplers=SAMPLER_NAMES,
        posterior_name=posterior and estimator_of(posterior).label,
        wald_caution=lead.derived_caution(),
        facts=facts(lead.layout, tabled=results.described is not None),
        notes=[*results.remarks, *_on_imputations(lead), *lead.spec.remarks],
        own_remarks=_by_text(
            results, lambda fit: [t for t in fit.remarks if t not in lead.spec.remarks]
        ),
        tables=tables,
        prior_doubts=results.priors and prior_doubts(results.priors),
        assumptions=assumptions(lead),
        methods=methods(results),
        priors=posterior and tables.Table(["Part", "Term", "Prior"], priors(posterior), 3),
    )


def _on_imputations(fit: Fit) -> list[str]:
    """Which parts of a pooled fit's report are of one imputation."""
    if not isinstance(fit, Pooled):
        return []
    return [
        f"{fit.pooling()} Counts are means over them. The Kaplan–Meier curves, the means in the "
        "list above, any default prior's scale and any figures in notes and warnings on the data "
        "are those of one imputation, the first unless another is named."
    ]


def _by_text(results: Results, said: Callable[[Fit], Iterable[str]]) -> dict[str, list[str]]:
    """Each text once, with the fits that say it."""
    found: dict[str, list[str]] = {}
    for name, fit in results.fits.items():
        for text in said(fit):
            found.setdefault(text, []).append(name)
    return found
