"""Population effects: survival if everyone were treated, against survival if nobody were."""

from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.effects.averages import Averager, quantities
from bayes_coxiv.analysis.effects.effect_draws import check_draws, labelled_effects
from bayes_coxiv.analysis.effects.new_sites import for_new_data
from bayes_coxiv.analysis.effects.population import subgroups
from bayes_coxiv.analysis.inputs import read_numbers, read_times
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.columns.values import level_label
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.people import People
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import members
from bayes_coxiv.results.public import AnyFit, require_fit


@overload
def effects(
    fit: AnyFit,
    times: Any = ...,
    *,
    level: float = ...,
    population: str = ...,
    data: Any = ...,
    by: str | None = ...,
    doses: tuple[float, float] | None = ...,
    draws: Literal[False] = ...,
) -> pd.DataFrame: ...


@overload
def effects(
    fit: AnyFit,
    times: Any = ...,
    *,
    level: float = ...,
    population: str = ...,
    data: Any = ...,
    by: str | None = ...,
    doses: tuple[float, float] | None = ...,
    draws: bool,
) -> Any: ...


@busy("Averaging the effects")
def effects(
    fit: AnyFit,
    times: Any = None,
    *,
    level: float = 0.95,
    population: str = "all",
    data: Any = None,
    by: str | None = None,
    doses: tuple[float, float] | None = None,
    draws: bool = False,
) -> Any:
    """Survival with and without treatment, averaged over U and the covariates.

    Unlike the hazard ratio of `summary()`, these depend little on the assumed σ. A posterior's
    uncertainty comes from its draws. A point fit's follows its profile, or its anchored interval,
    unless the likelihood is near enough to quadratic for the delta method. All take the covariates
    as given.

    Args:
        fit: Any fit.
        times: When to evaluate; by default the quartiles of the event times.
        level: The intervals' probability.
        population: "all", or "treated" for the effect on those who took a binary treatment, among
            whom U has another distribution.
        data: Other people to average over, with the formula's covariates (and for "treated", its
            instruments and treatment). By default the fit's own. After a fit with `id=`,
            start-stop rows are joined by that column, and each person counts once.
        by: A column that defines subgroups. It becomes the first level of the index.
        doses: For a continuous treatment, the "untreated" and the "treated" dose; by default its
            lower and upper quartile. For an ordinal one, two levels; by default the lowest and the
            highest.
        draws: True gives a posterior's draws of each quantity, instead of their summary.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (quantity, time). The quantities are
        `survival_treated`, `survival_untreated`, `survival_difference`, the same three for `rmst`
        (restricted mean survival time), and `marginal_hazard_ratio`. With several causes those
        mean free of any event, and the same three for `incidence` take the ratio's place, as in
        `"incidence_treated: relapse"`. For illness and death they mean alive, and the chances of
        the states follow, as in `"state_treated: ill"`.

        With `draws=True`, an xarray Dataset that ArviZ takes as it is. It has a variable for each
        quantity, over `chain`, `draw`, any `by` column and `time`. No draw is left out.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> found = civ.effects(model.fit_mle(), times=[0.5, 1])
        >>> list(found.loc["survival_difference"].index)
        [0.5, 1.0]
    """
    fit, on_groups = for_new_data(require_fit(fit), data)
    level = interval_level(level)
    layout = fit.layout
    treated = choice("population", population, ("all", "treated")) == "treated"
    if treated and not layout.family.arms:
        raise InputError(
            'population="treated" needs a binary treatment. Compare two doses instead.'
        )
    times = times_of(fit, times)
    pair = doses_of(fit, doses)
    groups = _groups(fit, data, by, treated)
    if not isinstance(draws, bool | np.bool_):
        raise InputError(f"draws must be True or False; got {draws!r}.")
    if draws:
        check_draws(fit, by, len(groups), len(times))
    cautions = overall_doubt(fit, for_some_people=by is not None or data is not None)
    warn(cautions)
    if by is not None and not cautions and not layout.modifiers.names:
        cautions = ["The formula has no interaction, so every subgroup has the same hazard ratio."]
    who = "the sample" if data is None else "the new data"
    if treated:
        who = f"the treated in {who}"
    if layout.sites and data is None:
        who += f", and over its groups of {layout.site_name}"
    tables = {}
    with limit_cores():
        size = sum(len(group[0]) for group in groups.values())
        averager = Averager(fit, times, pair, level, size, treated=treated, thin=not draws)
        if draws:
            drawn = {label: averager.draws(group) for label, group in groups.items()}
            return labelled_effects(fit, drawn, times, by)
        for label, group in groups.items():
            tables[label] = {name: values.ravel() for name, values in averager.of(group).items()}
    levels = [pd.Index(quantities(layout)), pd.Index(times)]
    names = ["quantity", "time"]
    if by is not None:
        levels = [pd.Index(list(tables)), *levels]
        names = [by, *names]
    # Codes that count up keep the index sorted, so that pandas can slice it.
    codes = np.indices([len(values) for values in levels]).reshape(len(levels), -1)
    stacked = {name: np.concatenate([t[name] for t in tables.values()]) for name in tables[label]}
    return NotedFrame.of(
        pd.DataFrame(stacked, pd.MultiIndex(levels, codes, names=names)),
        f"Population effects of {layout.treatment.names[0]}, with {100 * level:g}% intervals",
        [
            f"Averaged over U and the covariates of {who}.",
            *on_groups,
            *cautions,
            *reading(fit, pair),
            *averager.notes,
        ],
        level=level,
        doses=None if layout.family.arms else pair,
        time_name=layout.time_name,
        population=population,
        causes=layout.causes,
        arms=None if layout.family.arms else tuple(dose_name(layout, dose) for dose in pair),
    )


def _groups(fit: Fit, data: Any, by: Any, treated: bool) -> dict[str | None, list[People]]:
    """By its label, each subgroup's people in each of the fit's data sets."""
    each = [
        dict(subgroups(member.spec.design, data=data, by=by, treated=treated))
        for member in members(fit)
    ]
    if any(own.keys() != each[0].keys() for own in each):
        raise InputError(
            f"{by!r} has other values in each imputation, so its subgroups cannot be pooled. "
            "Impute only values that were seen, or pass the people to average over as data=."
        )
    return {label: [own[label] for own in each] for label in each[0]}


def overall_doubt(fit: Fit, *, for_some_people: bool) -> list[str]:
    """A warning if these effects need a part of the formula that an overall fit left out."""
    if not fit.findings.get("overall"):
        return []
    # Older fits do not record what they left out.
    guessed = ("interactions",) if fit.layout.parsed.modifiers else ("periods or levels",)
    needed = [
        kind
        for kind in fit.findings.get("left_out", guessed)
        if for_some_people or kind != "interactions"
    ]
    if not needed:
        return []
    return [
        f"This anchored fit has one overall hazard ratio, and leaves out the treatment's "
        f"{' and '.join(needed)}, so these effects may even have the wrong sign. Use "
        "model.fit_anchored(overall=False), or model.sample(anchored=True)."
    ]


def dose_name(layout: Layout, dose: float) -> str:
    """A dose as people read it."""
    return layout.dose_labels[int(dose)] if layout.dose_labels else f"{dose:.4g}"


def times_of(fit: Fit, given: Any) -> np.ndarray:
    """The times asked for, or else the quartiles of the event times."""
    if given is None:
        return pd.unique(fit.spec.design.people.event_quantiles([0.25, 0.5, 0.75]))
    times = read_times(given)
    edges = fit.layout.grid.edges
    last = min(e[-1] for e in edges)
    first = min(e[0] for e in edges)
    if times.max() > last:
        others_go_on = times.max() <= max(e[-1] for e in edges)
        whose = " of a stratum" if len(fit.layout.strata) > 1 and others_go_on else ""
        assumed = (
            "no further hazard" if fit.grid.jumps else "that the last interval's hazard goes on"
        )
        warn(
            f"Time {times.max():g} is past the last follow-up{whose} ({last:g}). The curves there "
            f"are extrapolated, and assume {assumed}."
        )
    if times.min() < first:
        warn(
            f"Time {times.min():g} is before the first entry ({first:g}). Survival counts from "
            "then, so it is 1 at any earlier time. Give times on the scale of the data."
        )
    return times


def check_doses(layout: Layout, doses: Any) -> np.ndarray:
    """The untreated and the treated dose, as the user gave them."""
    if layout.family.arms:
        raise InputError("doses is for a continuous treatment, and this one is binary.")
    if labels := layout.dose_labels:
        several = np.iterable(doses) and not isinstance(doses, str)
        named = [level_label(dose) for dose in doses] if several else []
        if len(set(named)) != 2 or not set(named) <= set(labels):
            raise InputError(f"doses must be two of the levels {labels}; got {doses}.")
        doses = [labels.index(label) for label in named]
    if len(pair := read_numbers("doses", doses, "(25, 75)")) != 2:
        raise InputError(f"doses must be two different numbers, (untreated, treated); got {doses}.")
    return pair


def doses_of(fit: Fit, doses: Any) -> tuple[float, float]:
    """The untreated and the treated dose: those asked for, or else the usual pair."""
    if doses is None and (levels := fit.layout.family.levels):
        return levels[0], levels[-1]
    if doses is None:
        people = fit.spec.design.people
        pair = weighted_quantiles(people.treatment, people.weight, [0.25, 0.75])
        doses = pair if pair[0] < pair[1] else (people.treatment.min(), people.treatment.max())
    pair = check_doses(fit.layout, doses)
    rows = fit.spec.design.rows
    if rows is not None and (
        pair.min() < rows.treatment.min() or pair.max() > rows.treatment.max()
    ):
        warn(
            f"The doses {pair[0]:g} and {pair[1]:g} are not both within those seen "
            f"({rows.treatment.min():g} to {rows.treatment.max():g}), so they are extrapolated."
        )
    return float(pair[0]), float(pair[1])


def reading(fit: Fit, doses: tuple[float, float]) -> list[str]:
    """How to read a fit's curves."""
    layout = fit.layout
    notes = []
    if not layout.family.arms:
        name = layout.treatment.names[0]
        low, high = (dose_name(layout, d) if layout.dose_labels else f"{d:g}" for d in doses)
        notes.append(f'"Treated" is {name} = {high}, and "untreated" is {name} = {low}.')
    if layout.causes:
        meaning = "alive" if layout.has_illness else "free of any event"
        notes.append(f"Survival and RMST mean {meaning}.")
    if layout.has_offsets:
        notes.append("The curves include the terms that were added in PyMC.")
    if layout.has_spells:
        notes.append("Covariates are held at each person's first values.")
    notes += fit.saying("delayed_entry", "no_instrument")
    if layout.delayed_entry:
        notes.append("RMST counts from the first entry too.")
    if fit.warnings:
        notes.append(f"The fit has {len(fit.warnings)} warning(s), which hold here too.")
    return notes
