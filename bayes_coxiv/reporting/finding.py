"""The model's own finding, for a report that has no anchored fit to lead with."""

import numpy as np
import pandas as pd

from bayes_coxiv.data.design import Layout
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_texts
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import assumption, counted, listed
from bayes_coxiv.results.posterior import Draws


def finding(results: Results) -> list[str]:
    """The main sentence, and then those that qualify it."""
    fit = results.lead
    layout, spec = fit.layout, fit.spec
    ratios = fit.summary()[RATIO_COLUMNS].to_numpy()[: len(layout.effect_terms)]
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
    subject = layout.family.subject.format(name)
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
    marks = [f"{time:g}" for time in layout.effect_breaks]
    if not marks:
        return [""]
    middle = [f" from {marks[k]} to {marks[k + 1]}" for k in range(len(marks) - 1)]
    return [f" up to {layout.time_name} = {marks[0]}", *middle, f" after {marks[-1]}"]


def _caution(results: Results) -> tuple[str, list[str]]:
    """A word to put before the finding, and its reason."""
    if not results.lead.converged:
        return "Not to be reported", ["The fit has not passed its own checks of convergence."]
    counts = {"warning": len(results.fit_warnings), "failed check": len(results.failed_checks)}
    reasons = [counted(count, noun) for noun, count in counts.items() if count]
    sentences = [f"Read the {listed(reasons)} before relying on this."] * bool(reasons)
    if results.checks is None:
        sentences.append("The checks of the model and the instruments could not be run.")
    return "In doubt" if reasons else "Unchecked" if sentences else "", sentences


def population_sentence(table: pd.DataFrame, layout: Layout) -> str:
    """The difference in survival at the middle one of the times of `effects`."""
    times = np.sort(table.index.unique("time"))
    time = times[len(times) // 2]
    treated, untreated, difference = (
        100 * table.loc[(f"survival_{name}", time)]
        for name in ("treated", "untreated", "difference")
    )
    arms = ["everyone were treated", "nobody were"]
    if (doses := table.attrs["doses"]) is not None:
        arms = [f"everyone had {layout.treatment.names[0]} = {doses[1]:.4g}"]
        arms.append(f"everyone had {doses[0]:.4g}")
    who = "those event-free at the first entry" if layout.delayed_entry else "the population"
    beyond = time > min(edges[-1] for edges in layout.grid.edges)
    return (
        f"At {layout.time_name} = {time:.4g}{' (past the last follow-up)' * bool(beyond)}, "
        f"{treated['estimate']:.1f}% of {who} would be free of the event if {arms[0]}, and "
        f"{untreated['estimate']:.1f}% if {arms[1]}: a difference of {difference['estimate']:.1f} "
        f"percentage points ({difference['lower']:.1f} to {difference['upper']:.1f})."
    )
