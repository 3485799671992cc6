"""The model's own finding, for a report that has no anchored fit to lead with."""

import numpy as np
import pandas as pd

from bayes_coxiv.data.design import Layout
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_texts
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import assumption, cause_name, counted, listed, points
from bayes_coxiv.results.posterior import Draws


def finding(results: Results) -> list[str]:
    """The main sentence, and then those that qualify it."""
    fit = results.lead
    layout, spec = fit.layout, fit.spec
    ratios = fit.summary()[RATIO_COLUMNS].to_numpy()[fit.parameters.effects]
    kind = "credible" if isinstance(fit, Draws) else "confidence"
    periods, (name,) = _periods(layout), layout.treatment.names
    sizes = [
        "{} (95% {kind} interval {} to {}){period}".format(
            *ratio_texts(*row), kind=kind, period=period
        )
        for row, period in zip(ratios, periods, strict=True)
    ]
    premise = "if the model's assumptions hold"
    if not spec.has_instrument or not spec.rho_is_free:
        premise += f", with {assumption('ρ', fit.options['rho'])}"
    subject = (
        f"{name}, against its lowest level,"
        if layout.per_level
        else layout.family.subject.format(name)
    )
    main = f"{premise}, {subject} multiplies the hazard by an estimated {listed(sizes)}"
    if layout.modifiers.names:
        main += ", where the covariates that interact with it are 0 or at their reference level"
    verdict, caution = _caution(results)
    sentences = [f"{verdict}: {main}." if verdict else f"{main[0].upper()}{main[1:]}."]
    sentences += fit.effect_caution()
    unclear = (ratios[:, 1] <= 1) & (ratios[:, 2] >= 1)
    if unclear.any():
        which = "The interval includes" if len(ratios) == 1 else "Each interval includes"
        if not unclear.all():
            names = [period.strip() for period, u in zip(periods, unclear, strict=True) if u]
            which = f"For the time {listed(names)} the interval includes"
            if layout.causes or layout.per_level:
                which = f"The interval {listed(names)} includes"
        there = " there" * (bool(layout.modifiers.names) or not unclear.all())
        sentences.append(f"{which} 1, so the data are compatible with no effect{there}.")
    if layout.modifiers.names:
        sentences.append(f"For other people the ratio changes by {listed(layout.modifiers.names)}.")
    sentences.append("The ratio compares people alike in the unmeasured confounder U.")
    if results.effects is not None:
        sentences.append(population_sentence(results.effects, layout))
        sentences += ["That interval is likely to be too narrow."] * bool(fit.derived_caution())
    if not spec.has_instrument:
        sentences.append(
            "There is no instrument, so this is a sensitivity analysis: the result follows from "
            "what was assumed about ρ."
        )
    return sentences + caution


def _periods(layout: Layout) -> list[str]:
    """When, for which level and for which cause each of the treatment's terms holds."""
    marks, periods = [f"{time:g}" for time in layout.effect_breaks], [""]
    if marks:
        middle = [f" from {marks[k]} to {marks[k + 1]}" for k in range(len(marks) - 1)]
        periods = [f" up to {layout.time_name} = {marks[0]}", *middle, f" after {marks[-1]}"]
    levels = [f" at {level!r}" for level in layout.dose_labels[1:] * layout.per_level] or [""]
    causes = [f" for {cause_name(layout, label)}" for label in layout.causes] or [""]
    return [cause + level + period for cause in causes for period in periods for level in levels]


def _caution(results: Results) -> tuple[str, list[str]]:
    """A word to put before the finding, and its reason."""
    if not results.lead.converged:
        return "Not to be reported", ["The fit has not passed its own checks of convergence."]
    reasons = sum(concern.rank < Rank.MINOR for concern in concerns(results))
    sentences = [f"Read the {counted(reasons, 'warning')} before relying on this."] * bool(reasons)
    if results.checks is None:
        sentences.append("The checks of the model and the instruments could not be run.")
    return "In doubt" if reasons else "Unchecked" if sentences else "", sentences


def population_sentence(table: pd.DataFrame, layout: Layout) -> str:
    """The difference in survival, or in each incidence, at the middle time of `effects`."""
    times = np.sort(table.index.unique("time"))
    time = times[len(times) // 2]
    arms = ["everyone were treated", "nobody were"]
    if (doses := table.attrs["arms"]) is not None:
        arms = [
            f"everyone had {layout.treatment.names[0]} = {doses[1]}",
            f"everyone had {doses[0]}",
        ]
    who = "those event-free at the first entry" if layout.delayed_entry else "the population"
    beyond = time > min(edges[-1] for edges in layout.grid.edges)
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
    when = f"At {layout.time_name} = {time:.4g}{' (past the last follow-up)' * bool(beyond)}, "
    return when + " Also, ".join(sentences)
