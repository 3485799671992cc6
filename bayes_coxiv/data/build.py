"""Build the design from a formula, a table and the options that describe the data."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayes_coxiv._errors import InputError
from bayes_coxiv.data import intervals as cutting
from bayes_coxiv.data.checks import check_design
from bayes_coxiv.data.design import Design, Layout, People, Scaling
from bayes_coxiv.data.encoding import Columns, Encoder
from bayes_coxiv.data.expressions import Evaluator, columns_in
from bayes_coxiv.data.formula import Formula, Term, label_of, parse_formula
from bayes_coxiv.data.options import choice
from bayes_coxiv.data.outcome import read_times, read_treatment, read_weights
from bayes_coxiv.data.strength import weak_instrument_warnings
from bayes_coxiv.data.table import column_names, complete_rows, describe_rows, find_column, select
from bayes_coxiv.data.values import find_levels, level_codes

_MOST_GROUPS = 20
_MOST_BREAKS = 20
_MANY_COLUMNS = 30


def build_design(
    formula: str,
    data: Any,
    *,
    intervals: Any = None,
    treatment_model: str = "auto",
    missing: str = "raise",
    weights: str | None = None,
    weight_type: str | None = None,
    cluster: str | None = None,
    effect_breaks: Any = None,
) -> Design:
    """Check everything, and copy what the fits need out of `data`."""
    parsed = parse_formula(formula)
    choice("treatment_model", treatment_model, ("auto", "probit", "logit", "continuous"))
    choice("missing", missing, ("raise", "drop"))
    _check_weight_options(weights, weight_type, cluster)
    wanted = cutting.read_intervals(intervals)
    breaks = _read_breaks(effect_breaks)
    extra = [name for name in (weights, cluster) if name is not None]
    frame, position, weight, notes = _rows_in_use(
        parsed, data, extra, missing, weights, weight_type
    )

    evaluate = Evaluator(frame, repeats=weight if weight_type == "frequency" else None)
    times, in_days = read_times(parsed, evaluate)
    treatment, treatment_model = read_treatment(parsed.treatment, evaluate, treatment_model)
    encoder = Encoder(evaluate)
    stratum, strata = encoder.strata(parsed.strata)
    covariates, modifiers = hazard_columns(parsed, encoder)
    instruments = instrument_columns(parsed, encoder)
    groups, group_codes = _small_columns(parsed, frame)
    people = People(
        **{role: np.array(values) for role, values in times.items()},
        treatment=np.array(treatment),
        covariates=covariates.values,
        modifiers=modifiers.values,
        instruments=instruments.values,
        stratum=stratum,
        weight=weight,
        cluster=np.arange(len(frame)) if cluster is None else pd.factorize(frame[cluster])[0],
        position=position,
        groups=group_codes,
    )
    if breaks and treatment_model == "continuous" and people.entry.any():
        raise InputError(
            "effect_breaks cannot be combined with both delayed entry and a continuous treatment: "
            "survival to entry is then no longer a one-dimensional integral. Drop the breaks."
        )
    grid, warnings = _choose_grid(people, len(strata), wanted, breaks)
    stage_strata = range(_first_stratum_dummy(parsed, encoder, len(strata)), len(strata))
    layout = Layout(
        formula=formula,
        treatment_model=treatment_model,
        treatment=Scaling.of([label_of(parsed.treatment)], [treatment], weight),
        covariates=Scaling.of(covariates.names, covariates.values, weight),
        modifiers=Scaling.of(modifiers.names, modifiers.values, weight),
        instruments=Scaling.of(instruments.names, instruments.values, weight),
        first_stage_covariates=tuple(
            i for i, term in enumerate(covariates.terms) if term in parsed.first_stage_covariates
        ),
        first_stage_strata=Scaling.of(
            [f"strata({label_of(', '.join(parsed.strata))})[{strata[s]}]" for s in stage_strata],
            ((stratum == s).astype(float) for s in stage_strata),
            weight,
        ),
        intercept=parsed.first_stage_intercept,
        strata=tuple(strata),
        grid=grid,
        effect_breaks=breaks,
        delayed_entry=bool(people.entry.any()),
        interval_censored=bool(np.any(people.upper > people.time)),
        time_name=label_of(parsed.time) + " (days)" * in_days,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        missing=missing,
        counts=_counts(people, weight_type, treatment_model, len(data)),
        encoding=evaluate.state,
        notes=(*notes, *["Times are in days."] * in_days),
    )
    design = Design(layout, people, groups)
    # On a busy machine BLAS's threads wait for each other, and make these checks 50 times slower.
    wide = len(layout.hazard_terms) + len(layout.first_stage.names) > _MANY_COLUMNS
    with threadpool_limits(1, "blas") if wide else nullcontext():
        warnings += [*check_design(design), *_unexcluded_instruments(parsed, column_names(data))]
        return design.with_layout(warnings=(*warnings, *weak_instrument_warnings(design)))


def hazard_columns(parsed: Formula, encoder: Encoder) -> tuple[Columns, Columns]:
    """The covariates, and the columns that multiply the treatment."""
    return encoder.columns(parsed.covariates, beside=[()]), modifier_columns(parsed, encoder)


def modifier_columns(parsed: Formula, encoder: Encoder) -> Columns:
    """The columns that multiply the treatment in its interactions."""
    beside = [(), (parsed.treatment,), *parsed.covariates]
    return encoder.columns(parsed.modifiers, beside=beside, treatment=parsed.treatment)


def instrument_columns(parsed: Formula, encoder: Encoder) -> Columns:
    """The excluded instruments."""
    beside = [*[()] * parsed.first_stage_intercept, *parsed.first_stage_covariates]
    return encoder.columns(parsed.instruments, beside=beside)


def columns_of(terms: Sequence[Term], leave_out: str | None = None) -> list[str]:
    """The data columns that some terms read."""
    sources = [source for term in terms for source in term if source != leave_out]
    return list(dict.fromkeys(name for source in sources for name in columns_in(source)))


def _check_weight_options(weights: Any, weight_type: Any, cluster: Any) -> None:
    for option, value in (("weights", weights), ("cluster", cluster)):
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option} must be the name of a column of the data.")
    if weights is None and weight_type is not None:
        raise InputError('weight_type needs weights="column" too.')
    if weights is not None and weight_type is None:
        raise InputError(
            'Say what the weights are: weight_type="frequency" if each row stands for that many '
            'people, or weight_type="sampling" for inverse probabilities of selection.'
        )
    if weights is not None:
        choice("weight_type", weight_type, ("frequency", "sampling"))


def _read_breaks(given: Any) -> tuple[float, ...]:
    breaks = () if given is None else cutting.increasing_times(given, "effect_breaks").tolist()
    if len(breaks) > _MOST_BREAKS:
        raise InputError(f"The limit is {_MOST_BREAKS} effect_breaks. Use fewer periods.")
    return tuple(breaks)


def _rows_in_use(
    parsed: Formula,
    data: Any,
    extra: list[str],
    missing: str,
    weights: str | None,
    weight_type: str | None,
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, list[str]]:
    """The used columns of the rows that count, their positions and weights, and what to say."""
    required = columns_of([tuple(filter(None, (parsed.entry, parsed.time, parsed.event)))])
    upper = columns_in(parsed.upper) if parsed.upper else []
    treatment = columns_in(parsed.treatment)
    terms = [*parsed.covariates, *parsed.modifiers, *parsed.instruments, parsed.strata]
    others = columns_of(terms, leave_out=parsed.treatment)
    frame = select(data, [*required, *upper, *treatment, *others, *extra])
    outcome = [parsed.time, parsed.event or parsed.upper or ""]
    _check_separate_roles(column_names(data), treatment, columns_of([tuple(outcome)]), others)
    if parsed.upper:
        _check_left_censoring(frame, columns_in(parsed.time), upper)
    keep = complete_rows(
        frame,
        drop=missing == "drop",
        optional=set(upper) - {*required, *treatment, *others, *extra},
        advice='Fill them in, or pass missing="drop" (--missing drop) to leave those rows out.',
    )
    notes = []
    if not keep.all():
        notes.append(f"Dropped {np.sum(~keep):,} of {len(keep):,} rows for missing values.")
    position = np.flatnonzero(keep)
    weight = np.ones(len(position))
    if weights is not None:
        weight = read_weights(frame[weights].iloc[position], weight_type)
        if not weight.all():
            notes.append(f"{np.sum(weight == 0):,} rows have weight 0 and are left out.")
        position, weight = position[weight > 0], weight[weight > 0]
        weight = weight / weight.mean() if weight_type == "sampling" else weight
    return frame if len(position) == len(keep) else frame.iloc[position], position, weight, notes


def _check_separate_roles(
    names: list[Any], treatment: list[str], outcome: list[str], others: list[str]
) -> None:
    dose = {find_column(name, names) for name in treatment}
    result = {find_column(name, names) for name in outcome}
    for name in others:
        if len(dose) == 1 and find_column(name, names) in dose:
            raise InputError(
                f"The treatment's column {name!r} appears in another term. The treatment can "
                "enter only as itself or in an interaction, such as [w ~ z] * x."
            )
    for name in (*treatment, *others):
        if len(result) <= 2 and find_column(name, names) in result:
            raise InputError(f"{name!r} is part of the outcome. Remove it from the right side.")


def _check_left_censoring(frame: pd.DataFrame, lower: list[str], upper: list[str]) -> None:
    """R writes left censoring as a missing lower end. Dropping those would drop early events."""
    left = (frame[lower].isna().any(axis=1) & frame[upper].notna().all(axis=1)).to_numpy()
    if left.any():
        raise InputError(
            f"The lower end {lower[0]!r} is missing, but not the upper, in "
            f"{describe_rows(frame.index, left)}. For an event before the first visit, set it to 0 "
            "(or to the time of entry); otherwise remove those rows."
        )


def _unexcluded_instruments(parsed: Formula, names: list[Any]) -> list[str]:
    """A warning if no instrument has a column of its own, as in `w:z + [w ~ z]`."""
    hazard = columns_of([*parsed.covariates, *parsed.modifiers, parsed.strata])
    shared = {find_column(name, names) for name in hazard}
    instruments = columns_of(parsed.instruments)
    if not instruments or any(find_column(name, names) not in shared for name in instruments):
        return []
    return [
        f"Every column among the instruments ({', '.join(map(repr, instruments[:8]))}) enters the "
        "hazard too, so the estimate rests on the form of those terms. An instrument should act "
        "through the treatment alone: unless this is meant, remove it from the other terms."
    ]


def _first_stratum_dummy(parsed: Formula, encoder: Encoder, strata: int) -> int:
    """The first stratum with a dummy in the treatment equation."""
    if not parsed.first_stage_strata or strata == 1:
        return strata
    spanned = any(len(term) == 1 and encoder.factor(term[0]).levels for term in parsed.instruments)
    return int(parsed.first_stage_intercept or spanned)


def _small_columns(parsed: Formula, frame: pd.DataFrame) -> tuple[dict[str, list[str]], np.ndarray]:
    """The covariates with few values, which can define subgroups later."""
    groups, codes = {}, []
    for name in columns_of(
        [*parsed.covariates, *parsed.modifiers, parsed.strata], parsed.treatment
    ):
        column = frame[name]
        if column.iloc[:1000].nunique() <= _MOST_GROUPS and column.nunique() <= _MOST_GROUPS:
            groups[name] = find_levels(column, name)
            codes.append(level_codes(column, groups[name], name).astype(np.int8))
    return groups, np.array(codes, dtype=np.int8).reshape(len(codes), len(frame))


def _counts(people: People, weight_type: str | None, model: str, given: int) -> dict[str, float]:
    each = people.weight if weight_type == "frequency" else np.ones(len(people))
    counts = {
        "people": each.sum(),
        "rows": len(people),
        "dropped": given - len(people),
        "events": each @ people.failed,
        "follow_up": each @ ((people.time + people.upper) / 2 - people.entry),
        "clusters": people.cluster.max() + 1,
        **({} if model == "continuous" else {"treated": each @ people.treatment}),
    }
    return {name: float(count) for name, count in counts.items()}


def _choose_grid(
    people: People, strata: int, wanted: int | np.ndarray | None, breaks: tuple[float, ...]
) -> tuple[cutting.Grid, list[str]]:
    """Each stratum's edges, from its first entry to its last follow-up, and any warnings."""
    edges, used, failed = [], set(), people.failed
    for rows in cutting.rows_by_group(people.stratum, strata):
        origin, last = people.entry[rows].min(), people.time[rows].max()
        end = people.upper[rows].max()
        events, weight = people.upper[rows][failed[rows]], people.weight[rows][failed[rows]]
        if isinstance(wanted, np.ndarray):
            cuts = wanted
        else:
            count = wanted or cutting.default_count(weight.sum(), strata)
            cuts = cutting.quantile_cuts(events, weight, count)
            for time in breaks:
                # A break is a cut too, and takes the place of a neighbour with no event between.
                low, high = np.minimum(cuts, time), np.maximum(cuts, time)
                seen = np.sort(events)
                cuts = cuts[
                    np.searchsorted(seen, high, "right") > np.searchsorted(seen, low, "right")
                ]
        cuts = np.union1d(cuts[cuts < last], breaks)
        cuts = cuts[(cuts > origin) & (cuts < end)]
        used |= set(cuts.tolist())
        edges.append(np.array([origin, *cuts, end if end > origin else origin + 1]))
    grid = cutting.Grid(tuple(edges))
    cutting.check_interval_count(grid.size)
    idle = sorted(set(wanted.tolist()) - used) if isinstance(wanted, np.ndarray) else []
    warning = (
        f"The cut points {', '.join(f'{cut:g}' for cut in idle[:8])} lie outside the follow-up "
        "and are not used. Check that they are in the units of the time column."
    )
    return grid, [warning] * bool(idle)
