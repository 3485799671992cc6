"""What a crossover's fits say: their warnings, their notes, and the sentences for a paper."""

import math

import numpy as np
import pandas as pd

from bayes_coxiv._notes import Note, Severity, doubt, remark, texts
from bayes_coxiv.crossover.estimate import (
    CRITICAL,
    HAZARD_RATIO,
    ITT,
    LEVEL,
    TIME_RATIO,
    TimeRatioFit,
)
from bayes_coxiv.crossover.posterior import SWITCHERS, TimeRatioPosterior
from bayes_coxiv.crossover.reading import CrossoverData
from bayes_coxiv.formula.parts import parse_formula
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts
from bayes_coxiv.results.display import Page, p_text

AnyTimeRatio = TimeRatioFit | TimeRatioPosterior
NAMES = {
    TIME_RATIO: "Time ratio",
    HAZARD_RATIO: "Hazard ratio had nobody switched",
    ITT: "Hazard ratio by intention to treat",
    SWITCHERS: "Switchers' share of the effect",
}
MEANING = (
    "A time ratio above 1 means a longer life on the drug: 1.25 is a quarter longer. The hazard "
    "ratio had nobody switched compares always taking the drug with never taking it."
)
_NOTABLE_PART = 0.2
"""Roots or gaps that span less of the interval than this come from the steps in Z."""
_LEVELLED_OFF = 3.0
"""With |Z| under this at the largest effects, a posterior's tail is its prior's."""


def ratio(row: pd.Series) -> str:
    """As in "1.20 (1.00, 1.42)", from a row of a summary. A share is not exponentiated."""
    values = row[["estimate", "lower", "upper"]].to_numpy(float)
    if row.name == SWITCHERS:
        return "{:.2f} ({:.2f}, {:.2f})".format(*values)
    if np.isnan(values).all():
        return "none"
    with np.errstate(over="ignore"):
        return "{} ({}, {})".format(*ratio_texts(*np.exp(values)))


def title_of(fit: AnyTimeRatio) -> str:
    """What a column or a line of a forest plot is called."""
    if isinstance(fit, TimeRatioPosterior):
        return "Posterior"
    return "Estimate"


def describe_arms(data: CrossoverData) -> list[str]:
    """A line on each arm."""
    people, events, switchers = (data.counts[name] for name in ("people", "events", "switchers"))
    roles = (("Control", "took the drug"), ("Drug", "spent time off it"))
    return [
        f"{role} arm ({data.arm_names[k]}): {people[k]:,} people, {events[k]:,} events; "
        f"{switchers[k]:,} {what}."
        for k, (role, what) in enumerate(roles)
    ]


def name_of_test(data: CrossoverData) -> str:
    """The test that compares the arms."""
    parsed = parse_formula(data.formula, may_repeat_treatment=True)
    name = "Wald test of Cox's model with the covariates" if parsed.covariates else "log-rank test"
    return f"stratified {name}" if parsed.strata else name


def notes_of(fit: AnyTimeRatio) -> list[Note]:
    """Every warning, the gravest first, and then every remark."""
    notes = [*fit.data.notes, *_on_design(fit)]
    if isinstance(fit, TimeRatioPosterior):
        notes += _on_posterior(fit)
    else:
        notes += [*_on_crossings(fit), *_on_recensoring(fit)]
        if abs(fit.itt.z) < 1:
            notes += remark(
                "small_z",
                "The arms hardly differ, so the hazard ratio's interval is kept at least as wide "
                "as that of the intention to treat.",
            )
    return sorted([*notes, *remark("share", _on_share(fit))], key=lambda note: -note.severity)


def _on_design(fit: AnyTimeRatio) -> list[Note]:
    counts = fit.data.counts
    if not any(counts["switchers"]):
        return doubt(
            "no_switching",
            "Nobody switched, so nothing is adjusted. Check the switch times and the treatment.",
        )
    if not fit.recensor:
        return remark(
            "not_recensored",
            "With recensor=False, censoring may depend on who switched, and that can bias this.",
        )
    if fit.data.options["censor_time"] is None and counts["events"] != counts["people"]:
        return doubt(
            "not_recensored",
            "Without censor_time nobody can be re-censored, so the result may be biased. Pass "
            'censor_time="column", with the time at which the study would have ended for each '
            "person.",
        )
    return []


def _on_share(fit: AnyTimeRatio) -> str:
    if isinstance(fit.switchers, str):
        return (
            f"The share of the effect that controls get when they switch has the prior "
            f"{fit.switchers}. The data cannot test it, and hardly move it."
        )
    gain = "as much as" if fit.switchers == 1 else f"{fit.switchers:g} times as much as"
    return (
        f"Controls who switch are taken to gain {gain} those who start on the drug, in log time. "
        "The data cannot test that, so report other values of switchers too."
    )


def _on_crossings(fit: TimeRatioFit) -> list[Note]:
    """One warning, if Z does not cross 0 and each critical value about once."""
    curve = fit.adjustment.curve
    stretches = curve.accepted(CRITICAL)
    lower, upper = curve.interval(CRITICAL)
    roots = curve.roots()
    said = []
    if not stretches:
        said.append("The test rejects every time ratio, so the model does not fit this trial.")
    elif not len(roots):
        said.append("No time ratio makes the arms agree, so there is no estimate.")
    if math.isinf(upper - lower):
        sides = [side for side, end in (("lower", lower), ("upper", upper)) if math.isinf(end)]
        said.append(
            f"The time ratio's interval has no {' or '.join(sides)} limit, because the arms' "
            "treatment differs too little for this many events. The hazard ratio's interval does "
            "not show that, and is too narrow."
        )
    elif len(roots) and np.ptp(roots) > _NOTABLE_PART * (upper - lower):
        said.append(
            f"The arms agree at time ratios from {math.exp(roots[0]):.3g} to "
            f"{math.exp(roots[-1]):.3g}, so the estimate is only one of several."
        )
    elif sum(end - start for start, end in stretches) < (1 - _NOTABLE_PART) * (upper - lower):
        said.append(
            "The time ratios that the test accepts lie in separate stretches, and the interval "
            "spans them all."
        )
    if not said:
        return []
    advice = "See plot_crossover(fit), and lead with the intention to treat."
    return doubt("crossings", " ".join([*said, advice]))


def _on_recensoring(fit: TimeRatioFit) -> list[Note]:
    if fit.without_recensoring is None:
        return []
    plain = fit.without_recensoring.summary(fit.itt, LEVEL)
    without = (
        f"Without re-censoring, the time ratio is {ratio(plain.loc[TIME_RATIO])} and the hazard "
        f"ratio {ratio(plain.loc[HAZARD_RATIO])}."
    )
    if not fit.adjustment.events:
        return remark("recensoring", without)
    events = fit.data.counts["events"]
    lost = np.subtract(events, fit.adjustment.events)
    text = (
        f"Re-censoring discards {lost[0]:,} of the control arm's {events[0]:,} events, and "
        f"{lost[1]:,} of the drug arm's {events[1]:,}. {without}"
    )
    if np.any(2 * lost > events):
        early = "So the result is about early follow-up only: report both."
        return doubt("recensoring", f"{text} {early}")
    return remark("recensoring", text)


def _on_posterior(fit: TimeRatioPosterior) -> list[Note]:
    notes = []
    if fit.least_z > CRITICAL:
        notes += doubt(
            "crossings",
            "The test rejects every time ratio that the prior allows. Widen the prior, and see "
            "plot_crossover(trial.fit()).",
        )
    elif fit.farthest_z < _LEVELLED_OFF:
        notes += doubt(
            "crossings",
            "The data cannot rule out very large effects, so the posterior's mean and its tail "
            f"come from the prior, {fit.prior}. Try others, with prior=.",
        )
    if HAZARD_RATIO not in fit.idata["posterior"]:
        notes += remark(
            "no_hazard_ratio",
            "There is no hazard ratio, because at some of the draws it is 0 or infinite.",
        )
    return notes + remark(
        "method",
        f"The log time ratio has the prior {fit.prior}, and the likelihood exp(−Z²/2). The "
        "intention to treat is Cox's estimate, and no posterior.",
    )


def finding(fit: AnyTimeRatio) -> list[str]:
    """The sentences for a paper's results."""
    summary = fit.summary(LEVEL)
    people, switchers = fit.data.counts["people"], fit.data.counts["switchers"]
    switched = f"{switchers[0]:,} of {people[0]:,} controls took the drug"
    if switchers[1]:
        switched += f", and {switchers[1]:,} of {people[1]:,} in its own arm spent time off it"
    interval = "credible" if isinstance(fit, TimeRatioPosterior) else "confidence"
    adjusted = f"Adjusted for switching, the time ratio was {ratio(summary.loc[TIME_RATIO])}"
    if summary["estimate"].notna()[HAZARD_RATIO]:
        adjusted += f" and the hazard ratio {ratio(summary.loc[HAZARD_RATIO])}"
    return [
        f"{adjusted}, with 95% {interval} intervals.",
        f"By intention to treat the hazard ratio was {ratio(summary.loc[ITT])}, and "
        f"{p_text(fit.itt.p_value)}.",
        f"{switched}.",
    ]


def methods(fit: AnyTimeRatio) -> str:
    """A paragraph for a paper's methods."""
    said = [
        "We adjusted for treatment switching with a rank-preserving structural failure time model "
        "(Robins and Tsiatis 1991), in which time on the drug is stretched by one time ratio.",
    ]
    if isinstance(fit, TimeRatioPosterior):
        said.append(
            f"The arms' untreated times were compared by the {name_of_test(fit.data)}, whose "
            "statistic Z gave the likelihood exp(−Z²/2). The posterior was computed on a grid, "
            f"with the prior {fit.prior} on the log time ratio."
        )
    else:
        said.append(
            "The estimate is the ratio at which the arms' untreated times agree, by the "
            f"{name_of_test(fit.data)}, and its interval spans every ratio that this test does not "
            "reject. The hazard ratio is from Cox's model of the times had nobody switched, with "
            "an interval that keeps the intention-to-treat p-value (White and others 1999)."
        )
    if is_recensored(fit):
        said.append("Times were re-censored in any arm in which people switched.")
    else:
        said.append("Times were not re-censored.")
    if isinstance(fit.switchers, str):
        said.append(f"The switchers' share of the effect had the prior {fit.switchers}.")
    else:
        said.append(f"Controls who switched were given {fit.switchers:.0%} of the effect.")
    return " ".join([*said, f"We used bayes-coxiv {fit.versions['bayes-coxiv']}."])


def is_recensored(fit: AnyTimeRatio) -> bool:
    """Whether re-censoring was asked for, possible and needed."""
    possible = fit.data.options["censor_time"] is not None
    return fit.recensor and possible and any(fit.data.counts["switchers"])


def page_of(fit: AnyTimeRatio) -> Page:
    """What a fit prints."""
    rows = [[NAMES[str(name)], ratio(row)] for name, row in fit.summary(LEVEL).iterrows()]
    table = pd.DataFrame(rows, columns=["", f"{title_of(fit)} (95% interval)"])
    notes = notes_of(fit)
    kept = f"By the {name_of_test(fit.data)}, {p_text(fit.itt.p_value)} with or without adjustment."
    return Page(
        title="Adjusted for crossover, by a rank-preserving structural failure time model",
        lines=[fit.data.formula, *describe_arms(fit.data)],
        table=table,
        notes=[kept, MEANING, *texts(notes, Severity.REMARK)],
        warnings=texts(notes),
    )


def headings(fits: list[AnyTimeRatio]) -> list[str]:
    """A different name for each fit, which says how it departs from the defaults."""
    names = []
    for fit in fits:
        parts = [title_of(fit)]
        if not is_recensored(fit):
            parts.append("not re-censored")
        if fit.switchers != 1 and not isinstance(fit.switchers, str):
            parts.append(f"share {fit.switchers:g}")
        names.append(", ".join(parts))
    if len(set(names)) < len(names):
        return [f"({k}) {name}" for k, name in enumerate(names, 1)]
    return names


def side_by_side(fits: dict[str, AnyTimeRatio], level: float) -> Page:
    """Fits as the columns of a paper's table."""
    columns = {}
    notes = [MEANING]
    for heading, fit in fits.items():
        cells = {NAMES[str(name)]: ratio(row) for name, row in fit.summary(level).iterrows()}
        cells["Test of no effect"] = p_text(fit.itt.p_value)
        for name, (control, drug) in fit.data.counts.items():
            cells[f"{name.capitalize()}, drug / control"] = f"{drug:,} / {control:,}"
        columns[heading] = cells
        notes.append(f"{heading}: {fit.data.formula}. {methods(fit)}")
        if texts(notes_of(fit)):
            notes.append(f"{heading} has warnings: read them before you report it.")
    labels = dict.fromkeys([*NAMES.values(), *next(iter(columns.values()))])
    table = pd.DataFrame(columns, list(labels)).dropna(how="all").fillna("")
    title = f"The effect adjusted for crossover, with {100 * level:g}% intervals"
    return Page(title, (), table.reset_index(names=""), 1, notes)
