"""The model's own finding, for a report that has no anchored fit to lead with."""

import numpy as np
import pandas as pd

from bayes_coxiv.design.design import Layout
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.differences import middle_time, time_phrase
from bayes_coxiv.reporting.ratios import effect_scopes, term_ratios
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import (
    assumption,
    capitalised,
    cause_name,
    counted,
    listed,
    points,
)
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.posterior import Draws


def finding(results: Results) -> list[str]:
    """The main sentence, and then those that qualify it."""
    fit, layout = results.lead, results.lead.layout
    label, caution = _caution(results)
    main = _main_clause(fit)
    sentences = [f"{label}: {main}." if label else f"{capitalised(main)}."]
    sentences += fit.effect_caution()
    sentences += _unclear(fit)
    if layout.modifiers.names:
        sentences.append(f"For other people the ratio changes by {listed(layout.modifiers.names)}.")
    sentences.append("The ratio compares people alike in the unmeasured confounder U.")
    if results.has_trial_scale(fit):
        sizes = listed([str(ratio) for ratio in term_ratios(fit, trial=True)])
        sentences.append(f"A trial with full compliance would print {sizes}.")
    if results.effects is not None:
        sentences.append(_population(results.effects, layout))
        if fit.derived_caution():
            sentences.append("That interval is likely to be too narrow.")
    if not fit.spec.has_instrument:
        sentences.append(
            "There is no instrument, so this is a sensitivity analysis: the result follows from "
            "what was assumed about ρ."
        )
    return sentences + caution


def _ratios(fit: Fit) -> np.ndarray:
    """The ratio and its limits, a row for each of the treatment's own terms."""
    return fit.summary()[RATIO_COLUMNS].to_numpy()[fit.parameters.effects]


def _main_clause(fit: Fit) -> str:
    layout, spec = fit.layout, fit.spec
    kind = "credible" if isinstance(fit, Draws) else "confidence"
    sizes = []
    for row, scope in zip(_ratios(fit), effect_scopes(layout), strict=True):
        ratio, lower, upper = ratio_texts(*row)
        sizes.append(f"{ratio} (95% {kind} interval {lower} to {upper}){scope}")
    premise = "if the model's assumptions hold"
    if fit.anchored and layout.free_direct_effects:
        premise = "if the instrument acts directly only as its prior allows"
    if not spec.has_instrument or not spec.rho_is_free:
        premise += f", with {assumption('ρ', fit.options['rho'])}"
    (name,) = layout.treatment.names
    subject = layout.family.subject.format(name)
    if layout.per_level:
        subject = f"{name}, against its lowest level,"
    main = f"{premise}, {subject} multiplies the hazard by an estimated {listed(sizes)}"
    if layout.modifiers.names:
        main += ", where the covariates that interact with it are 0 or at their reference level"
    return main


def _unclear(fit: Fit) -> list[str]:
    """A sentence on the intervals that include no effect, if any does."""
    layout = fit.layout
    _, lower, upper = _ratios(fit).T
    unclear = (lower <= 1) & (upper >= 1)
    if not unclear.any():
        return []
    scopes = listed([effect_scopes(layout)[k].strip() for k in np.flatnonzero(unclear)])
    if len(unclear) == 1:
        which = "The interval"
    elif unclear.all():
        which = "Each interval"
    elif layout.causes or layout.per_level:
        which = f"The interval {scopes}"
    else:
        which = f"For the time {scopes} the interval"
    nothing = "no effect there" if layout.modifiers.names or not unclear.all() else "no effect"
    return [f"{which} includes 1, so the data are compatible with {nothing}."]


def _caution(results: Results) -> tuple[str, list[str]]:
    """A word to put before the finding, and its reason."""
    if not results.lead.converged:
        return "Not to be reported", ["The fit has not passed its own checks of convergence."]
    label, sentences = "", []
    grave = [concern for concern in concerns(results) if concern.rank < Rank.MINOR]
    if results.lead.anchored:  # which does not rest on the model's own fits
        grave = [concern for concern in grave if concern.of_lead]
    if reasons := len(grave):
        label = "In doubt"
        sentences.append(f"Read the {counted(reasons, 'warning')} before relying on this.")
    if results.checks is None:
        label = label or "Unchecked"
        sentences.append("The checks of the model and the instruments could not be run.")
    return label, sentences


def _population(table: pd.DataFrame, layout: Layout) -> str:
    """The difference in survival, or in each incidence, at the middle time of `effects`."""
    time = middle_time(table)
    arms = ["everyone were treated", "nobody were"]
    if (doses := table.attrs["arms"]) is not None:
        arms = [
            f"everyone had {layout.treatment.names[0]} = {doses[1]}",
            f"everyone had {doses[0]}",
        ]
    who = "those event-free at the first entry" if layout.delayed_entry else "the population"
    outcomes = [
        ("incidence", f": {label}", f"have had {cause_name(layout, label)}")
        for label in layout.causes
    ]
    sentences = []
    for kind, suffix, outcome in outcomes or [("survival", "", "be free of the event")]:
        treated, untreated, difference = (
            table.loc[(f"{kind}_{name}{suffix}", time)]
            for name in ("treated", "untreated", "difference")
        )
        sentences.append(
            f"{treated['estimate']:.1%} of {who} would {outcome} if {arms[0]}, and "
            f"{untreated['estimate']:.1%} if {arms[1]}: a difference of {points(difference)}."
        )
    return f"At {time_phrase(layout, time)}, {' Also, '.join(sentences)}"
