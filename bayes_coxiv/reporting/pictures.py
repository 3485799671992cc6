"""The report's plots as PNG."""

import numpy as np
from matplotlib.figure import Figure

from bayes_coxiv._progress import busy
from bayes_coxiv.plots.anchored import plot_anchored
from bayes_coxiv.plots.by_instrument import plot_by_instrument
from bayes_coxiv.plots.copula_sensitivity import plot_copula_sensitivity
from bayes_coxiv.plots.drawing.canvas import as_png, offscreen
from bayes_coxiv.plots.em import plot_em
from bayes_coxiv.plots.forest import plot_forest
from bayes_coxiv.plots.kaplan_meier import plot_kaplan_meier
from bayes_coxiv.plots.rho_profile import plot_rho_profile
from bayes_coxiv.plots.rho_sensitivity import plot_rho_sensitivity
from bayes_coxiv.plots.sigma_sensitivity import plot_sigma_sensitivity
from bayes_coxiv.plots.survival import plot_survival
from bayes_coxiv.plots.trace import plot_trace
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.results.point import Point

_MOST_TERMS = 6
"""The most terms in the forest plot, over all causes. More would not fit on a printed page."""


@busy("Drawing the plots")
@offscreen()
def pictures(results: Results) -> dict[str, bytes]:
    """Every plot that these results allow, by name, as the bytes of a PNG."""
    fits = list(results.fits.values())
    layout = results.lead.layout
    points = [fit for fit in fits if isinstance(fit, Point)]
    terms = [*results.treatment_terms, *layout.covariates.names]
    terms_per_cause = max(_MOST_TERMS // len(layout.suffixes), 1)
    figures: dict[str, Figure | None] = {}
    figures["forest"] = plot_forest(*fits, terms=terms[:terms_per_cause])
    if results.described is not None:
        figures["kaplan-meier"] = results.attempt(
            "Kaplan-Meier curves", lambda: plot_kaplan_meier(results.lead)
        )
    if results.each_instrument is not None:
        figures["by-instrument"] = plot_by_instrument(results.each_instrument)
    if results.anchored is not None:
        others = [fit for fit in fits if fit is not results.anchored]
        figures["anchored"] = plot_anchored(results.anchored, *others)
    if results.effects is not None:
        figures["survival"] = results.attempt("survival curves", lambda: _survival(results))
    for name, profile in results.named_profiles.items():
        figures[name] = plot_rho_profile(profile)
    if results.sigmas is not None:
        figures["sigma-sensitivity"] = plot_sigma_sensitivity(results.sigmas)
    if results.copulas is not None:
        figures["copula-sensitivity"] = plot_copula_sensitivity(results.copulas)
    if results.priors is not None:
        figures["rho-sensitivity"] = plot_rho_sensitivity(results.priors)
    posterior = results.posterior
    if posterior is not None:
        # Under another σ, every coefficient is on another scale.
        alike = [fit for fit in points if fit.options["sigma"] == posterior.options["sigma"]]
        figures["trace"] = plot_trace(posterior, *alike)
    em_fits = [fit for fit in points if fit.history is not None]
    if em_fits:
        figures["em"] = plot_em(em_fits[0])
    return {name: as_png(figure) for name, figure in figures.items() if figure is not None}


def _survival(results: Results) -> Figure:
    """Plot the survival curves of the anchored fit if it has effects, or else of the leading fit.

    They run to the last time that was asked for, if that is past the start of follow-up.
    """
    assert results.effects is not None
    start = min(edges[0] for edges in results.lead.layout.grid.edges)
    times = np.asarray(results.effects.index.unique("time"))
    asked = results.times is not None and times.max() > start
    fit = results.lead
    if results.anchored is not None and results.anchored_effects is not None:
        fit = results.anchored
    return plot_survival(fit, times if asked else None, doses=results.doses)
