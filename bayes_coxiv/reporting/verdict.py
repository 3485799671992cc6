"""The one answer that a report leads with: the instrument's, and whom and when it is about."""

import math

from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.analysis.trial.shared_frailty import survives_shared_frailty
from bayes_coxiv.design.design import Layout
from bayes_coxiv.reporting import differences
from bayes_coxiv.reporting.concerns import concerns
from bayes_coxiv.reporting.finding import finding
from bayes_coxiv.reporting.ratios import Ratio, has_subgroups, subgroup_ratios, term_ratios
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import capitalised, cause_name, fit_name, listed
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.posterior import Draws

_SIGNIFICANCE = 0.05
_IF_VALID = "If the instrument is valid,"
_IF_AS_ASSUMED = "If the instrument's direct effect is as assumed,"
_STANDINGS = {
    "agrees": "The instrument agrees with the model, as fitted by {}.",
    "contradicted": "The instrument contradicts {}: do not report that as the effect.",
    "unsupported": "The model's assumptions, more than the instrument, are behind {}: do not "
    "report that as the effect.",
    "unchecked": "The instrument has not checked {}.",
    "unconverged": "Not to be reported, for lack of convergence: {}.",
    "untimely": "The ratios of {} are averages too: do not report them as the effect.",
}


def verdict(results: Results) -> list[str]:
    """The main sentence, and then those that qualify it."""
    anchored = results.anchored
    if anchored is None:
        return _unanchored(results)
    if results.changes_with_time:
        sentences = _over_time(results, anchored)
    elif anchored.layout.causes:
        sentences = _by_cause(results, anchored)
    else:
        sentences = _by_ratio(results, anchored)
    if anchored.layout.direct_effects:
        sentences[0] = sentences[0].replace(_IF_VALID, _IF_AS_ASSUMED)
    if doubts := list(dict.fromkeys(c.reason for c in concerns(results) if c.reason)):
        sentences[0] = f"In doubt: {sentences[0][0].lower()}{sentences[0][1:]}"
        sentences.insert(1, f"It is in doubt because {listed(doubts)}.")
    return sentences + _qualifications(results, anchored) + _other_fits(results)


def _unanchored(results: Results) -> list[str]:
    sentences, fit = finding(results), results.lead
    if fit.anchored:
        sentences.append(fit.own_test())
    elif fit.spec.has_instrument:
        sentences.append(
            "This is the model's own estimate: it could not be anchored on the instrument."
        )
    sentences += fit.saying("direct_effect", "acting_directly")
    sentences += _when_it_starts(fit.layout)
    if fit.anchored:
        sentences += _other_fits(results)
    return sentences


def _by_ratio(results: Results, anchored: Fit) -> list[str]:
    """With one cause, the hazard ratios come first."""
    if anchored.layout.effect_varies:
        main = _several_effects(results, anchored)
    else:
        main = _one_effect(results, anchored)
    sentences = [main, anchored.own_test(), *_scales(results)]
    if compliers := _compliers(results):
        sentences.append(f"{capitalised(compliers)}.")
    return sentences + _everyone(results)


def _one_effect(results: Results, anchored: Fit) -> str:
    subject, (ratio,) = _subject(anchored.layout), _stated(results)
    name, interval = _ratio_name(results), _interval_name(results.headline)
    estimate, lower, upper = ratio.texts()
    if ratio.bounded:
        size = f"the {name} is {estimate} (95% {interval} {lower} to {upper})"
    elif math.isfinite(ratio.lower):
        size = f"the 95% {interval} holds every {name} above {lower}"
    elif math.isfinite(ratio.upper):
        size = f"the 95% {interval} holds every {name} below {upper}"
    else:
        size = f"the 95% {interval} for the {name} is unbounded both ways"
    hazard = "the hazard, on average over the doses" if results.dose_bends else "the hazard"
    (tested,) = term_ratios(anchored, trial=False)
    if not tested.sign:
        return f"These data cannot tell whether {subject} raises or lowers {hazard}: {size}."
    return f"{_IF_VALID} {subject} {_verb(tested)} {hazard}: {size}."


def _several_effects(results: Results, anchored: Fit) -> str:
    subject = _subject(anchored.layout)
    if _finds_an_effect(anchored):
        return f"{_IF_VALID} {subject} changes the hazard: {_each_ratio(results)}."
    return f"These data cannot tell whether {subject} changes the hazard: {_each_ratio(results)}."


def _by_cause(results: Results, anchored: Fit) -> list[str]:
    """With several causes, the incidences come first, since they need no model of the frailty."""
    subject, compliers = _subject(anchored.layout), _compliers(results)
    if not _finds_an_effect(anchored):
        main = f"These data cannot tell whether {subject} changes the incidence of any cause"
        if compliers:
            main += f": {compliers}"
    elif compliers:
        main = f"{_IF_VALID} {compliers}"
    else:
        main = f"{_IF_VALID} {subject} changes the incidence of at least one cause"
    return [
        f"{main}.",
        anchored.own_test(),
        *_everyone(results),
        " ".join([f"{capitalised(_each_ratio(results))}.", *_claims(results, anchored)]),
        *_scales(results),
    ]


def _claims(results: Results, anchored: Fit) -> list[str]:
    """Which causes' hazards the treatment can be said to change."""
    layout, fit = anchored.layout, results.headline
    ratios = term_ratios(anchored, trial=False)
    if not _finds_an_effect(anchored) or not any(ratio.sign for ratio in ratios):
        return []
    if not results.has_trial_scale(fit):
        return ["No one cause's effect is claimed: a frailty that they share could not be tried."]
    survives, count = survives_shared_frailty(fit), len(ratios) // len(layout.causes)
    claimed, explained = [], []
    for k, cause in enumerate(layout.causes):
        own, name = ratios[k * count : (k + 1) * count], cause_name(layout, cause)
        if not any(ratio.sign for ratio in own):
            continue
        if survives[cause]:
            claimed.append(f"{_verb(own[0]) if count == 1 else 'changes'} the hazard of {name}")
        else:
            explained.append(name)
    sentences = []
    if claimed:
        sentences.append(f"Even if the causes share a frailty, the treatment {listed(claimed)}.")
    if explained:
        sentences.append(
            f"No effect is claimed on the hazard of {listed(explained)}: a frailty that the causes "
            "share could account for it."
        )
    return sentences


def _over_time(results: Results, anchored: Fit) -> list[str]:
    """Where the fit does not follow the effect through time, only the instrument is quoted."""
    (name,) = anchored.layout.treatment.names
    change = "changes with time"
    if results.dose_bends:
        change = "differs between doses, or with time"
    varies = f"the effect of {name} {change}, and no single hazard ratio describes it."
    main = f"{_IF_VALID} {varies}"
    if not _finds_an_effect(anchored):
        main = (
            f"These data cannot tell whether there is an effect overall, but it seems that {varies}"
        )
    sentences = [main]
    if compliers := _compliers(results):
        sentences.append(f"{capitalised(compliers)}.")
    return [*sentences, anchored.own_test()]


def _finds_an_effect(anchored: Fit) -> bool:
    return bool(anchored.findings["p_value"] < _SIGNIFICANCE)


def _verb(ratio: Ratio) -> str:
    return "raises" if ratio.sign > 0 else "lowers"


def _subject(layout: Layout) -> str:
    (name,) = layout.treatment.names
    if layout.per_level:
        return f"{name}, against {layout.dose_labels[0]!r},"
    return _one_unit(layout)


def _one_unit(layout: Layout) -> str:
    """As in "treatment (w)", or "each unit more of w"."""
    (name,) = layout.treatment.names
    return f"each step up in {name}" if layout.dose_labels else layout.family.subject.format(name)


def _ratio_name(results: Results) -> str:
    return "trial hazard ratio" if results.has_trial_scale(results.headline) else "hazard ratio"


def _interval_name(fit: Fit) -> str:
    return "credible interval" if isinstance(fit, Draws) else "confidence interval"


def _stated(results: Results) -> list[Ratio]:
    """The headline's ratios: on the trial's scale if that can be had, and then by any subgroups."""
    fit = results.headline
    if not results.has_trial_scale(fit):
        return term_ratios(fit, trial=False)
    return subgroup_ratios(fit) if has_subgroups(fit) else term_ratios(fit, trial=True)


def _each_ratio(results: Results) -> str:
    sizes = listed([str(ratio) for ratio in _stated(results)])
    return f"the {_ratio_name(results)} (95% {_interval_name(results.headline)}) is {sizes}"


def _scales(results: Results) -> list[str]:
    """What a trial hazard ratio is, and the ratio given U with its σ."""
    fit = results.headline
    conditional = term_ratios(fit, trial=False)
    if not any(ratio.bounded for ratio in conditional):
        return []
    alike = f"people alike in the unmeasured confounder U (its SD σ {_sigma(fit)})"
    if not results.has_trial_scale(fit):
        return [f"The ratio compares {alike}, and so lies further from 1 than a trial's would."]
    sizes = [str(ratio) for ratio in conditional]
    return [
        "A trial hazard ratio is what a trial with full compliance would print, here from the "
        f"{fit_name(estimator_of(fit).label)}. Between {alike}, the ratio is {listed(sizes)}."
    ]


def _sigma(fit: Fit) -> str:
    """As in "fixed at 1", or "estimated at 0.85"."""
    estimates = fit.summary()["estimate"]
    each = [
        f"fixed at {fit.fixed[k]:g}" if k in fit.fixed else f"estimated at {estimates.iloc[k]:.2f}"
        for k in fit.parameters.sigmas
    ]
    if len(set(each)) == 1:
        return each[0]
    if not any(k in fit.fixed for k in fit.parameters.sigmas):
        each[1:] = [text.removeprefix("estimated at ") for text in each[1:]]
    return listed(each)


def _compliers(results: Results) -> str:
    """A clause on the compliers' share and effect, or nothing."""
    found = differences.of_compliers(results)
    if not found:
        return ""
    clause = differences.complier_clause(results, found, _one_unit(results.lead.layout))
    if results.dose_bends:
        clause += ", on average over the doses that the instrument moves them between"
    elif results.lead.layout.modifiers.names:
        clause += ", on average over people whose effects may differ"
    return clause


def _everyone(results: Results) -> list[str]:
    found = differences.of_everyone(results)
    return [differences.extrapolation(results.lead.layout, found)] if found else []


def _qualifications(results: Results, anchored: Fit) -> list[str]:
    sentences = anchored.saying("direct_effect")
    if results.tipping:
        sentences.append(results.tipping)
    if anchored.findings["overall"] and not results.changes_with_time:
        sentences.append(
            "This is the overall effect. fit_anchored(overall=False) gives each of the formula's."
        )
    if results.dose_bends:
        sentences.append("The dose's effect seems to bend, so no two doses are compared here.")
    if "proportional_hazards" in results.failed_checks and not results.changes_with_time:
        sentences.append("The ratio may change with time, so read it as an average.")
    return sentences + _when_it_starts(anchored.layout)


def _when_it_starts(layout: Layout) -> list[str]:
    if not layout.delayed_entry:
        return []
    if layout.selected_by_entry:
        return [
            "The treatment is taken to have acted before entry, as a gene does. For a drug that is "
            'begun at entry, use treatment_starts="entry".'
        ]
    return ['The treatment is taken to start at entry (treatment_starts="entry").']


def _other_fits(results: Results) -> list[str]:
    """The fits that are not quoted, grouped by how they stand with the instrument."""
    sentences = []
    if results.anchored_posterior not in (None, results.headline) and not results.changes_with_time:
        sentences.append(f"The anchored posterior is not quoted, since {results.passed_over}.")
    groups: dict[str, list[str]] = {}
    for name, fit in results.fits.items():
        if fit.anchored:
            continue
        standing = results.standing(fit) if fit.converged else "unconverged"
        if standing == "agrees" and results.changes_with_time:
            standing = "untimely"
        text = f"the {name}"
        if standing in ("contradicted", "unsupported"):
            text += _its_ratio(results, fit)
        groups.setdefault(standing, []).append(text)
    return sentences + [_STANDINGS[key].format(listed(names)) for key, names in groups.items()]


def _its_ratio(results: Results, fit: Fit) -> str:
    """A fit's only ratio in brackets, on the headline's scale; or nothing."""
    trial = results.has_trial_scale(results.headline)
    if fit.layout.effect_varies or fit.layout.causes or results.changes_with_time:
        return ""
    if trial and not results.has_trial_scale(fit):
        return ""
    return " ({}, {} to {})".format(*term_ratios(fit, trial=trial)[0].texts())
