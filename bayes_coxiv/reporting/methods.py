"""A methods paragraph, made from what the fits and the analyses record."""

from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import assumption, counted, listed
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import Draws

_SOFTWARE = ("bayes-coxiv", "python", "numpy", "scipy", "numba")


def methods(results: Results) -> str:
    """The model, each fit, the further analyses, and the software."""
    fits = list(results.fits.values())
    sentences = _model(results.lead)
    for fit in fits:
        if fit.formula != results.lead.formula:
            sentences.append(f"The next fit is of {fit.formula}.")
        sentences.append(_sampled(fit) if isinstance(fit, Draws) else _maximised(fit))
        sentences += ["It did not pass its checks of convergence."] * (not fit.converged)
    if results.instrument is not None:
        sentences.append(
            "The instrument's strength was measured by its partial F and R² in a linear model. "
            "Intention-to-treat effects allowed for any covariates and for censoring."
        )
    if results.effects is not None:
        sentences.append(
            f"Population effects from the {results.lead_name} were averaged over U and the "
            f"sample's covariates, with intervals from {results.lead.derived_intervals()}."
        )
    if results.profiles:
        grid = results.profiles[0].summary().index
        sentences.append(
            f"The effect was estimated again at {len(grid)} fixed values of ρ from {grid[0]:g} to "
            f"{grid[-1]:g}."
        )
    others = {"with other values of σ": results.sigmas, "under other copulas": results.copulas}
    if done := [text for text, result in others.items() if result is not None]:
        sentences.append(f"The likelihood was also maximised {listed(done)}.")
    if results.priors is not None:
        ways = {"reweighted": "importance reweighting", "refitted": "a Laplace approximation"}
        used = [ways[way] for way in results.priors.summary()["method"].iloc[1:].unique()]
        sentences.append(f"Posteriors under other priors on ρ were found by {' or '.join(used)}.")
    packages = [
        *_SOFTWARE,
        *["nutpie"]
        * any(fit.method == "nuts" and fit.findings.get("sampler") != "rotation" for fit in fits),
    ]
    versions = [f"{name} {dict(fit.versions).get(name, '')}" for name in packages for fit in fits]
    return " ".join([*sentences, f"The fits were made with {listed([*dict.fromkeys(versions)])}."])


def priors(posterior: Draws) -> list[tuple[str, str, str]]:
    """(part, term, prior), in the data's units."""
    return JointPrior(posterior.spec).described


def _model(fit: Fit) -> list[str]:
    layout, counts = fit.layout, fit.layout.counts
    instruments = "no instrument, as a sensitivity analysis"
    if names := layout.instruments.names:
        instruments = f"{listed(names)} as instrument{'s' * (len(names) > 1)}"
    sentences = [
        f"We estimated the effect of {layout.treatment.names[0]} on the hazard in "
        f"{counts['people']:,.0f} people with {counted(counts['events'], 'event')}, with "
        f"{instruments}. The model (Orihara, 2022) joins a Cox model with a normal unmeasured "
        f"confounder U, of SD σ, to a {layout.family.stage} model of the treatment whose error has "
        f"{layout.family.correlation} ρ with U."
    ]
    copula = COPULAS[layout.copula]
    clauses = {
        f"We adjusted for {listed(layout.covariates.names)}.": layout.covariates.names,
        f"The model had the interactions {listed(layout.modifiers.names)}.": layout.modifiers.names,
        f"The hazard ratio could change at {listed([f'{t:g}' for t in layout.effect_breaks])}.": (
            layout.effect_breaks
        ),
        f"Each of {len(layout.strata)} strata had its own baseline.": len(layout.strata) > 1,
        "Each cause had its own baseline, coefficients and confounder.": layout.causes,
        f"U and that error were joined by a {copula.title} copula.": not copula.normal,
        "Covariates could change over time, within a person's one U.": layout.has_spells,
        "The likelihood was conditioned on survival to entry.": layout.delayed_entry,
        "Some or all event times were interval-censored.": layout.interval_censored,
        f"Rows had {layout.weight_type} weights ({layout.weights}).": layout.weights,
        f"Standard errors allowed for {counts['clusters']:,.0f} clusters.": layout.cluster,
        f"We left out {counted(counts['dropped'], 'row')} with a missing value or no weight.": (
            counts["dropped"]
        ),
    }
    return sentences + [text for text, applies in clauses.items() if applies]


def _baseline(fit: Fit) -> str:
    if fit.grid.jumps:
        return "Breslow's baseline hazard"
    return f"a baseline hazard constant on each of {counted(fit.grid.size, 'interval')}"


def _sampled(fit: Draws) -> str:
    options = fit.options
    if fit.method == "laplace":
        how = (
            "a Laplace approximation with Pareto-smoothed importance resampling "
            f"({options['draws']:,} draws; Pareto k {fit.findings['pareto_k']:.2f}"
        )
    else:
        r_hat = f"; largest R-hat {fit.findings['r_hat']:.3f}" * (options["chains"] > 1)
        rotated = fit.findings.get("sampler") == "rotation"
        how = (
            f"{'preconditioned Crank–Nicolson Metropolis' if rotated else 'NUTS'}"
            f"{', with each U as a parameter' * options['latent']} "
            f"({counted(options['chains'], 'chain')} of {options['draws']:,} draws after "
            f"{options['tune']:,} of warm-up; "
            f"{counted(fit.findings['divergences'] or 0, 'divergence')}{r_hat}"
        )
    given = [_baseline(fit), assumption("ρ", options["rho"]), assumption("σ", options["sigma"])]
    return (
        f"The posterior, with {listed(given)}, was sampled by {how}; seed {fit.random_seed}), and "
        "is summarised by means and equal-tailed intervals."
    ) + (
        " Its likelihood was divided by the design effect, and its draws were rescaled to agree "
        "with the sandwich formula."
    ) * fit.layout.sandwich


def _maximised(fit: Fit) -> str:
    options, given = fit.options, [_baseline(fit)]
    for symbol, value in (("ρ", options["rho"]), ("σ", options["sigma"])):
        for label, own in value.items() if isinstance(value, dict) else [("", value)]:
            text = assumption(symbol, own) if isinstance(own, float) else f"{symbol} estimated"
            given.append(text + f" for {label!r}" * bool(label))
    if fit.method == "anchored":
        return (
            "The anchored estimate tests the instrument by a log-rank score, adjusted for the "
            "covariates and weighted for censoring. Its interval holds the hazard ratios whose "
            "implied effect on compliers passes an Anderson–Rubin test, with the model's other "
            f"parameters at their maximum-likelihood values, and with {listed(given)}."
        )
    how, errors, intervals = "Newton's method", "the observed information", "Wald intervals"
    if isinstance(fit, Point) and fit.history is not None:
        how = (
            f"{'an accelerated' if options['accelerate'] else 'a plain'} stochastic EM "
            f"({counted(len(fit.history) - 1, 'iteration')}; seed {fit.random_seed})"
        )
        errors = "Louis's identity"
    if options.get("interval") == "profile":
        intervals = (
            "profile-likelihood intervals for the treatment" + " and ρ" * fit.spec.rho_is_free
        )
    errors = "the sandwich formula" if fit.layout.sandwich else errors
    return (
        f"The likelihood, with {listed(given)}, was maximised by {how}, giving {intervals}, and "
        f"standard errors from {errors}."
    )
