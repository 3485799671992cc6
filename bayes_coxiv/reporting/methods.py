"""A methods paragraph, made from what the fits and the analyses record."""

from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.analysis.by_arm.arms import without_coding
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.reporting.results import Results, refitting_method
from bayes_coxiv.reporting.wording import assumption, counted, listed
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled, members
from bayes_coxiv.results.posterior import Draws

_SOFTWARE = ("bayes-coxiv", "python", "numpy", "scipy", "numba")
_SAMPLERS = {
    "nuts": "NUTS",
    "metropolis": "preconditioned Crank–Nicolson Metropolis",
    "laplace": "a Laplace approximation with Pareto-smoothed importance resampling",
}


def methods(results: Results) -> str:
    """The model, each fit, the further analyses, and the software."""
    sentences = _model(results.lead)
    for fit in results.fits.values():
        if fit.formula != results.lead.formula:
            sentences.append(f"The next fit is of {fit.formula}.")
        if isinstance(fit, Draws):
            sentences += _sampled(fit)
        elif fit.anchored:
            sentences += _anchored(fit)
        else:
            sentences.append(_maximised(members(fit)[0]))
        if isinstance(fit, Pooled):
            sentences += _pooled(fit)
        if not fit.converged:
            sentences.append("It did not pass its checks of convergence.")
    sentences += _derived(results) + _sensitivity(results)
    return " ".join([*sentences, _software(list(results.fits.values()))])


def _pooled(fit: Pooled) -> list[str]:
    """How the imputations' fits became one."""
    how = "the results were pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom"
    if isinstance(fit, Draws):
        how = "their draws were mixed with equal weights; R-hat was found within each"
    elif fit.anchored:
        how = "the test was pooled by Rubin's rules at each hazard ratio before it was inverted"
    missing = fit.findings["missing_information"]
    sentences = [
        f"That was done for each of {len(fit.members)} imputed data sets, and {how}. The fraction "
        f"of missing information on the effect was {missing:.0%}."
    ]
    if fit.method == "em":
        sentences.append("Its iterations and its seed are given for the first.")
    return sentences


def _derived(results: Results) -> list[str]:
    """The trial's scale, the instrument's own effects, and the population effects."""
    sentences = []
    if results.trial_estimates is not None:
        sentences.append(
            "Trial hazard ratios solve the expected score equation of a Cox model, with the same "
            "covariates and strata, on each fit's survival curves, with the treatment assigned at "
            "random and the Kaplan–Meier curve of censoring."
        )
    if results.by_arm is not None:
        sentences.append(
            "The conventional intention-to-treat analysis was a Cox model of the instrument alone, "
            "with Efron's ties, and its log-rank or score test."
        )
    if results.instrument is not None:
        sentences.append(
            "The instrument's strength was measured by its partial F and R² in a linear model. "
            "Its effects on survival allowed for any covariates and for censoring, and were "
            "divided by its effect on the treatment to give the compliers', with Anderson–Rubin "
            "intervals."
        )
    sources: dict[str, Fit] = {}
    if results.anchored is not None and results.anchored_effects is not None:
        sources["anchored fit"] = results.anchored
    if results.effects is not None and results.lead is not results.anchored:
        sources[results.lead_name] = results.lead
    if each := [f"{fit.derived_intervals()} for the {name}" for name, fit in sources.items()]:
        sentences.append(
            "Population effects were averaged over U and the sample's covariates, with intervals "
            f"from {listed(each)}."
        )
    return sentences


def _sensitivity(results: Results) -> list[str]:
    sentences = []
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
        refitted = "NUTS" if refitting_method(results.lead) == "nuts" else "a Laplace approximation"
        ways = {"reweighted": "importance reweighting", "refitted": refitted}
        used = [ways[way] for way in results.priors.summary()["method"].iloc[1:].unique()]
        sentences.append(f"Posteriors under other priors on ρ were found by {' or '.join(used)}.")
    return sentences


def _software(fits: list[Fit]) -> str:
    packages = list(_SOFTWARE)
    if any(isinstance(fit, Draws) and fit.sampler == "nuts" for fit in fits):
        packages.append("nutpie")
    versions = [f"{name} {dict(fit.versions).get(name, '')}" for name in packages for fit in fits]
    return f"The fits were made with {listed(list(dict.fromkeys(versions)))}."


def priors(posterior: Draws) -> list[tuple[str, str, str]]:
    """(part, term, prior), in the data's units."""
    described = JointPrior(posterior.spec).described
    if posterior.layout.has_offsets:
        return [*described, ("added", "all", "as you wrote them in PyMC")]
    return described


def _model(fit: Fit) -> list[str]:
    layout, counts = fit.layout, fit.layout.counts
    instruments = "no instrument, as a sensitivity analysis"
    if names := [without_coding(name) for name in layout.instruments.names]:
        instruments = f"{listed(names)} as {'instrument' if len(names) == 1 else 'instruments'}"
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
        f"Each of {len(layout.sites):,} groups of {layout.site_name} had correlated normal random "
        "effects on the hazard and on the treatment.": layout.sites,
        "Further terms were added to the hazard in PyMC.": layout.hazard_offsets,
        "Further terms were added to the treatment's equation in PyMC.": layout.treatment_offsets,
        "Each cause had its own baseline, coefficients and confounder.": layout.causes,
        f"U and that error were joined by a {copula.title} copula.": not copula.normal,
        "Covariates could change over time, within a person's one U.": layout.has_spells,
        "The likelihood was conditioned on survival to entry, before which the treatment was taken "
        "to act.": layout.selected_by_entry,
        "People were at risk from their entry, when the treatment was taken to start.": (
            layout.delayed_entry and not layout.selected_by_entry
        ),
        "Some or all event times were interval-censored.": layout.interval_censored,
        f"Rows had {layout.weight_type} weights ({layout.weights}).": layout.weights,
        f"Standard errors allowed for {counts['clusters']:,.0f} clusters.": layout.cluster,
        f"We left out {counted(counts['dropped'], 'row')} with a missing value or no weight.": (
            counts["dropped"]
        ),
    }
    sentences += fit.saying("score", "direct_effect")
    return sentences + [text for text, applies in clauses.items() if applies]


def _baseline(fit: Fit) -> str:
    if fit.grid.jumps:
        return "Breslow's baseline hazard"
    return f"a baseline hazard constant on each of {counted(fit.grid.size, 'interval')}"


def _sampled(fit: Draws) -> list[str]:
    options, sentences = fit.options, []
    if fit.anchored:
        sentences.append(
            "The anchored posterior is a quasi-posterior: in it, the effect's profile likelihood "
            "is replaced by exp(−Q/2), where Q is the instrument's Anderson–Rubin χ², while the "
            "other parameters keep their posterior given the effect."
        )
    given = [_baseline(fit), assumption("ρ", options["rho"]), assumption("σ", options["sigma"])]
    sentences.append(
        f"The {estimator_of(fit).label}, with {listed(given)}, was sampled by {_sampler(fit)}, and "
        "is summarised by means and equal-tailed intervals."
    )
    if "prior_share" in fit.findings:
        sentences.append(f"The priors gave {fit.findings['prior_share']:.0%} of its precision.")
    if fit.layout.sandwich:
        adjusted = "the other parameters' draws" if fit.anchored else "its draws"
        sentences.append(
            f"Its likelihood was divided by the design effect, and {adjusted} were rescaled to "
            "agree with the sandwich formula."
        )
    return sentences


def _sampler(fit: Draws) -> str:
    """What ran, and in brackets how long it ran and what it measured."""
    options, name = fit.options, _SAMPLERS[fit.sampler]
    if options["latent"]:
        name += ", with each U as a parameter"
    length = f"{options['draws']:,} draws"
    if fit.sampler != "laplace":
        chains = counted(members(fit)[0].options["chains"], "chain")
        length = f"{chains} of {length} after {options['tune']:,} of warm-up"
    details = [length, fit.sampler_checks()]
    if fit.sampler != "laplace" and members(fit)[0].options["chains"] > 1:
        details.append(f"largest R-hat {fit.findings['r_hat']:.3f}")
    seeds = listed(list(dict.fromkeys(str(member.random_seed) for member in members(fit))))
    return f"{name} ({'; '.join(details)}; seed {seeds})"


def _assumed(fit: Fit) -> str:
    """A point fit's baseline, and whether each ρ and σ was fixed or estimated."""
    options, given = fit.options, [_baseline(fit)]
    for symbol, value in (("ρ", options["rho"]), ("σ", options["sigma"])):
        by_cause = value if isinstance(value, dict) else {"": value}
        for label, own in by_cause.items():
            text = assumption(symbol, own) if isinstance(own, float) else f"{symbol} estimated"
            given.append(f"{text} for {label!r}" if label else text)
    return listed(given)


def _anchored(fit: Fit) -> list[str]:
    censoring = "the treatment, the instrument and the covariates"
    if fit.layout.censoring == "independent":
        censoring = "the instrument and the covariates"
    sentences = [
        "The anchored estimate tests the instrument by a log-rank score, adjusted for the "
        f"covariates and weighted for censoring that may depend on {censoring}.",
        "Its interval holds the hazard ratios whose implied effect on compliers passes an "
        "Anderson–Rubin test, with the model's other parameters at their maximum-likelihood "
        f"values, and with {_assumed(fit)}.",
    ]
    if fit.layout.effect_varies:
        sentences.append("Each of the treatment's effects had an equation of its own.")
    if fit.layout.sites:
        how = "was made within groups" if fit.layout.within_sites else "took the groups as clusters"
        sentences.append(f"The test {how}.")
    if fit.layout.has_added_terms:
        sentences.append("Random effects and added terms were held at their posterior means.")
    return sentences


def _maximised(fit: Fit) -> str:
    options = fit.options
    how, errors, intervals = "Newton's method", "the observed information", "Wald intervals"
    if isinstance(fit, Point) and fit.history is not None:
        how = (
            f"{'an accelerated' if options['accelerate'] else 'a plain'} stochastic EM "
            f"({counted(len(fit.history) - 1, 'iteration')}; seed {fit.random_seed})"
        )
        errors = "Louis's identity"
    if options.get("interval") == "profile":
        intervals = "profile-likelihood intervals for the treatment"
        if fit.spec.rho_is_free:
            intervals += " and ρ"
    if fit.layout.sandwich:
        errors = "the sandwich formula"
    return (
        f"The likelihood, with {_assumed(fit)}, was maximised by {how}, giving {intervals}, and "
        f"standard errors from {errors}."
    )
