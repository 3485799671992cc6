"""The one answer that a report leads with: the instrument's, with the model's fits beside it."""

import math

from bayes_coxiv.hazard.parameters import Cause
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_texts
from bayes_coxiv.reporting.concerns import concerns
from bayes_coxiv.reporting.finding import finding, population_sentence
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import cause_name, listed
from bayes_coxiv.results.point import Point


def verdict(results: Results) -> list[str]:
    """The main sentence, and then those that qualify it."""
    fit = results.anchored
    if fit is None:
        unanchored = "This is the model's own estimate: it could not be anchored on the instrument."
        return finding(results) + [unanchored] * results.lead.spec.has_instrument
    assert fit.p_value is not None
    rows = fit.summary().iloc[fit.parameters.effects]
    bounded = math.isfinite((rows["upper"] - rows["lower"]).sum())
    sentences = [" ".join(_answer(fit, cause) for cause in fit.parameters.causes), fit.own_test()]
    if fit.findings["overall"]:
        sentences.append("This is the overall effect; only the model says how it varies.")
    if bounded and results.anchored_effects is not None:
        sentences.append("The ratio compares people alike in the unmeasured confounder U.")
        sentences.append(population_sentence(results.anchored_effects, fit.layout))
    if doubts := list(dict.fromkeys(c.reason for c in concerns(results) if c.reason)):
        sentences[0] = f"In doubt: {sentences[0][0].lower()}{sentences[0][1:]}"
        sentences.insert(1, f"It is in doubt because {listed(doubts)}.")
    if "proportional_hazards" in results.failed_checks:
        sentences.append("The ratio may change with time, so read it as an average.")
    return sentences + _beside(results)


def _answer(fit: Point, cause: Cause) -> str:
    row, layout = fit.summary().iloc[cause.effect.start], fit.layout
    hazard = "the hazard" + f" of {cause_name(layout, cause.suffix[2:])}" * bool(cause.suffix)
    ratio, lower, upper = ratio_texts(*row[RATIO_COLUMNS])
    (name,), (low, high) = layout.treatment.names, row[["lower", "upper"]]
    subject = ("each step up in {}" if layout.dose_labels else layout.family.subject).format(name)
    if math.isfinite(high - low):
        size = f"the hazard ratio is {ratio} (95% confidence interval {lower} to {upper})"
    elif math.isfinite(low) or math.isfinite(high):
        side = f"above {lower}" if math.isfinite(low) else f"below {upper}"
        size = f"the 95% confidence interval holds every hazard ratio {side}"
    else:
        size = "the 95% confidence interval for the hazard ratio is unbounded both ways"
    if low <= 0 <= high:
        return f"These data cannot tell whether {subject} raises or lowers {hazard}: {size}."
    change = "raises" if low > 0 else "lowers"
    return f"If the instrument is valid, {subject} {change} {hazard}: {size}."


def _beside(results: Results) -> list[str]:
    """The model's fits, grouped by how they stand with the instrument."""
    groups: dict[str, list[str]] = {}
    for name, fit in results.fits.items():
        if fit.method == "anchored":
            continue
        single = not (fit.layout.effect_varies or fit.layout.causes)
        numbers = "{}, {} to {}".format(*ratio_texts(*fit.summary().iloc[0][RATIO_COLUMNS]))
        standing = results.standing(fit) if fit.converged else "unconverged"
        groups.setdefault(standing, []).append(f"the {name}" + f" ({numbers})" * single)
    phrases = {
        "agrees": "The instrument agrees with the model, as fitted by {}.",
        "contradicted": "The instrument contradicts {}: do not report that as the effect.",
        "unsupported": "The model's assumptions, more than the instrument, are behind {}: do not "
        "report that as the effect.",
        "unchecked": "The instrument has not checked {}.",
        "unconverged": "Not to be reported, for lack of convergence: {}.",
    }
    return [phrases[standing].format(listed(names)) for standing, names in groups.items()]
