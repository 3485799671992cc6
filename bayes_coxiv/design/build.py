"""Build the design from a formula, a table and the options that describe the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import remark
from bayes_coxiv.columns.options import choice
from bayes_coxiv.columns.values import find_levels, level_codes
from bayes_coxiv.design import intervals as cutting
from bayes_coxiv.design import spells
from bayes_coxiv.design.checks import columns as column_checks
from bayes_coxiv.design.design import CENSORING, TREATMENT_STARTS, Design, Layout, Scaling
from bayes_coxiv.design.doubts import checked, explained_by, input_doubts_of, with_strength
from bayes_coxiv.design.grids import choose_grid
from bayes_coxiv.design.memo import Memo, Once
from bayes_coxiv.design.new_data import reading_of
from bayes_coxiv.design.outcomes.roles import Treatment, read_times, read_treatment
from bayes_coxiv.design.outcomes.rounding import Times
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.design.rows import Rows, rows_in_use
from bayes_coxiv.design.score import score_of, with_score
from bayes_coxiv.design.sites import read_sites
from bayes_coxiv.design.source import Source
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.families.treatments import FAMILIES, Family
from bayes_coxiv.formula.encoding import Columns, Encoder
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of, parse_formula, treatment_name
from bayes_coxiv.formula.seen import seen_values
from bayes_coxiv.formula.syntax import columns_of, hazard_columns, own_instruments

_MOST_GROUPS = 20
_MOST_BREAKS = 20


class _Options(NamedTuple):
    """The checked options of `build_design` that describe the data and the model."""

    intervals: int | np.ndarray | None
    treatment_model: str
    missing: str
    weights: str | None
    weight_type: str | None
    cluster: str | None
    effect_breaks: tuple[float, ...]
    id: str | None
    copula: str
    censoring: str
    treatment_starts: str


class _Table(NamedTuple):
    """The rows in use, their outcome, and the evaluator that computes factors on them."""

    rows: Rows
    times: Times
    evaluate: Evaluator
    person: np.ndarray | None = None
    """Whose each row is, once start-stop rows have been joined."""


class _Regressors(NamedTuple):
    """The right side of the formula, coded as numbers for each row."""

    treatment: Treatment
    covariates: Columns
    modifiers: Columns
    instruments: Columns
    stratum: np.ndarray
    strata: list[str]
    first_stage_strata: range
    """The strata that have a dummy in the treatment equation."""
    site: np.ndarray | None
    sites: tuple[str, ...]
    state: dict[str, Any]
    """The levels, means and knots that coded them."""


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
    id: str | None = None,
    copula: str = "gaussian",
    censoring: str = "by treatment",
    treatment_starts: str = "before entry",
    instrument_weights: Any = None,
    memo: Memo | None = None,
) -> Design:
    """Check the formula, the table and the options, and copy what the fits need out of `data`.

    The outcomes of a scan pass one `memo`, and so share the steps that do not read the outcome.
    """
    choice("treatment_model", treatment_model, ("auto", *FAMILIES))
    choice("missing", missing, ("raise", "drop"))
    choice("copula", copula, list(COPULAS))
    choice("censoring", censoring, CENSORING)
    choice("treatment_starts", treatment_starts, TREATMENT_STARTS)
    _check_column_options(weights, weight_type, cluster, id)
    options = _Options(
        intervals=cutting.read_intervals(intervals),
        treatment_model=treatment_model,
        missing=missing,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        effect_breaks=_read_breaks(effect_breaks),
        id=id,
        copula=copula,
        censoring=censoring,
        treatment_starts=treatment_starts,
    )
    unquoted = column_checks.unquoted_names(formula, data)
    with explained_by(column_checks.backtick_advice(unquoted)):
        parsed = parse_formula(formula)
        if id is not None:
            spells.check_outcome(parsed)
        rows = rows_in_use(parsed, data, missing, weights, weight_type, cluster, id)

    evaluate = _evaluator(rows, weight_type)
    given = _Table(rows, read_times(parsed, evaluate), evaluate)
    table = _join_spells(parsed, given, options)
    once = (memo or Memo()).for_rows(table.rows.position)
    regressors = once(_encode, parsed, table, treatment_model)
    groups, group_codes = once(_subgroup_columns, parsed, table.rows.frame)
    people = _people(table, regressors, group_codes, options)
    check_combination(regressors.treatment, people, table.times, parsed, copula)

    dropped = len(data) - len(rows.frame)
    layout, grid_warnings = _layout(
        formula, parsed, table, regressors, people, options, dropped, once
    )
    design = Design(layout, people, groups, Source(data))
    state = given.evaluate.state | regressors.state
    doubts, strays = input_doubts_of(design, data, given.rows, given.times, state)
    design = checked(design, data, doubts, grid_warnings, strays, once)
    if instrument_weights is not None:
        design = with_score(design, once(score_of, design, instrument_weights))
    return with_strength(design, once)


def _evaluator(rows: Rows, weight_type: str | None) -> Evaluator:
    return Evaluator(rows.frame, repeats=rows.weight if weight_type == "frequency" else None)


def _join_spells(parsed: Formula, given: _Table, options: _Options) -> _Table:
    """The table with each person's start-stop rows in order; without `id`, the table as given."""
    if options.id is None:
        return given
    with explained_by(given.rows.warnings):
        rows, times, person = spells.join(
            parsed, given.rows, given.times, options.id, options.weights, options.cluster
        )
    return _Table(rows, times, _evaluator(rows, options.weight_type), person)


def _encode(parsed: Formula, table: _Table, treatment_model: str) -> _Regressors:
    """Read the treatment, and turn the formula's other terms into numeric columns."""
    evaluate = Evaluator(table.rows.frame, repeats=table.evaluate.repeats)
    with explained_by(table.rows.warnings):
        treatment = read_treatment(parsed.treatment, evaluate, treatment_model)
    encoder = Encoder(evaluate)
    stratum, strata = encoder.strata(parsed.strata)
    repeats = evaluate.repeats
    site, sites = read_sites(parsed, table.rows.frame, None if repeats is None else repeats.sum())
    return _Regressors(
        treatment=treatment,
        covariates=encoder.covariates(parsed),
        modifiers=encoder.modifiers(parsed),
        instruments=encoder.instruments(parsed),
        stratum=stratum,
        strata=strata,
        first_stage_strata=_strata_with_dummies(parsed, encoder, len(strata)),
        site=site,
        sites=sites,
        state=evaluate.state,
    )


def _people(
    table: _Table, regressors: _Regressors, group_codes: np.ndarray, options: _Options
) -> People:
    """Copy the outcome and the regressors into a record with one entry for each person."""
    rows, times = table.rows, table.times
    if options.cluster is None:
        cluster = np.arange(len(rows.frame))
    else:
        cluster = pd.factorize(rows.frame[options.cluster])[0]
    people = People(
        entry=np.array(times.entry),
        time=np.array(times.time),
        upper=np.array(times.upper),
        event=np.array(times.event),
        treatment=np.array(regressors.treatment.values),
        covariates=regressors.covariates.values,
        modifiers=regressors.modifiers.values,
        instruments=regressors.instruments.values,
        stratum=regressors.stratum,
        weight=rows.weight,
        cluster=cluster,
        position=rows.position,
        groups=group_codes,
        cause=times.cause,
        illness=times.illness,
        site=regressors.site,
    )
    if table.person is None:
        return people
    people = spells.gather(people, table.person)
    if options.weight_type == "sampling":
        people = replace(people, weight=people.weight / people.weight.mean())
    return people


def _layout(
    formula: str,
    parsed: Formula,
    table: _Table,
    regressors: _Regressors,
    people: People,
    options: _Options,
    dropped: int,
    once: Once,
) -> tuple[Layout, list[str]]:
    """Describe the data apart from its rows, and warn of cut points that were not used."""
    rows, times = table.rows, table.times
    state = table.evaluate.state | regressors.state
    treatment, covariates = regressors.treatment, regressors.covariates
    grid, grid_warnings = choose_grid(
        people,
        origins=times.origin if table.person is None else people.entry,
        causes=len(times.causes) or 1,
        strata=len(regressors.strata),
        wanted=options.intervals,
        breaks=options.effect_breaks,
    )
    first_stage_covariates, constant_at_start = _first_stage_covariates(parsed, covariates, people)
    counts = _counts(people, options.weight_type, treatment.family, times.causes)
    counts["dropped"] = float(dropped)
    seen = once(seen_values, parsed, rows.frame, state, rows.blanks)
    time_name = label_of(parsed.time)
    time_notes = times.notes
    if times.in_days:
        time_name += " (days)"
        time_notes = ("Times are in days.", *time_notes)
    layout = Layout(
        formula=formula,
        treatment_model=treatment.family.name,
        **once(_scalings, parsed, regressors, people),
        first_stage_covariates=first_stage_covariates,
        intercept=parsed.first_stage_intercept,
        strata=tuple(regressors.strata),
        grid=grid,
        effect_breaks=options.effect_breaks,
        delayed_entry=bool(people.entry.any()),
        interval_censored=bool(np.any(people.upper > people.time)),
        time_name=time_name,
        weights=options.weights,
        weight_type=options.weight_type,
        cluster=options.cluster,
        missing=options.missing,
        counts=counts,
        encoding=state | reading_of(parsed, rows.frame, rows.blanks, seen),
        notes=(
            *rows.notes,
            *remark("times", *time_notes),
            *remark("time_varying", *spells.remarks(people, constant_at_start)),
        ),
        causes=times.causes,
        id=options.id,
        copula=options.copula,
        doses=treatment.doses,
        dose_labels=treatment.labels,
        per_level=bool(treatment.labels),
        censoring=options.censoring,
        treatment_starts=options.treatment_starts,
        sites=regressors.sites,
    )
    return layout, grid_warnings


def _scalings(parsed: Formula, regressors: _Regressors, people: People) -> dict[str, Any]:
    """The `Scaling` of each block of columns, under its name in `Layout`."""
    covariates, modifiers = regressors.covariates, regressors.modifiers
    spell_weight = spells.shares(people)
    return {
        "treatment": Scaling.of([treatment_name(parsed)], [people.treatment], people.weight),
        "covariates": Scaling.of(covariates.names, covariates.values, spell_weight),
        "modifiers": Scaling.of(modifiers.names, modifiers.values, spell_weight),
        "instruments": Scaling.of(regressors.instruments.names, people.instruments, people.weight),
        "first_stage_strata": _stratum_dummies(parsed, regressors, people),
    }


def _first_stage_covariates(
    parsed: Formula, covariates: Columns, people: People
) -> tuple[tuple[int, ...], list[str]]:
    """The positions of the treatment equation's covariates, and the names of those left out.

    That equation sees only each person's first row, so it leaves out what is alike in all of them.
    """
    kept = []
    constant_at_start = []
    for i, term in enumerate(covariates.terms):
        if term not in parsed.first_stage_covariates:
            continue
        if people.spells and np.ptp(people.covariates[i]) == 0:
            constant_at_start.append(covariates.names[i])
        else:
            kept.append(i)
    return tuple(kept), constant_at_start


def _stratum_dummies(parsed: Formula, regressors: _Regressors, people: People) -> Scaling:
    """The names and the scaling of the strata's dummies in the treatment equation."""
    term = f"strata({label_of(', '.join(parsed.strata))})"
    names = [f"{term}[{regressors.strata[s]}]" for s in regressors.first_stage_strata]
    dummies = ((people.stratum == s).astype(float) for s in regressors.first_stage_strata)
    return Scaling.of(names, dummies, people.weight)


def check_combination(
    treatment: Treatment, people: People, times: Times, parsed: Formula, copula: str
) -> None:
    """Refuse the features that the model has singly but not together."""
    if refusal := treatment.family.refusal(entry=bool(people.entry.any())):
        raise InputError(refusal)
    if times.causes and not COPULAS[copula].normal:
        raise InputError(
            f'copula="{copula}" cannot be combined with several causes or transitions, whose '
            'confounders are joined by a normal distribution. Use copula="gaussian".'
        )
    if treatment.labels and parsed.modifiers:
        raise InputError(
            "A treatment with labelled levels cannot have interactions. Give the levels numbers, "
            "so that it has one slope, or fit each subgroup apart."
        )


def _check_column_options(weights: Any, weight_type: Any, cluster: Any, id: Any) -> None:
    for option, value in (("weights", weights), ("cluster", cluster), ("id", id)):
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


def _strata_with_dummies(parsed: Formula, encoder: Encoder, strata: int) -> range:
    """The strata that have a dummy in the treatment equation.

    The first has none if an intercept, or a categorical instrument, already spans the constant.
    """
    if not parsed.first_stage_strata or strata == 1:
        return range(0)
    has_categorical_instrument = any(
        len(term) == 1 and encoder.factor(term[0]).levels for term in parsed.instruments
    )
    if parsed.first_stage_intercept or has_categorical_instrument:
        return range(1, strata)
    return range(strata)


def _subgroup_columns(
    parsed: Formula, frame: pd.DataFrame
) -> tuple[dict[str, list[str]], np.ndarray]:
    """The labels and codes of the covariates with few values, which can define subgroups later.

    An instrument that enters only through interactions is kept too, to group the people by.
    """
    groups = {}
    codes = []
    names = hazard_columns(parsed)
    if not own_instruments(parsed):
        names += [name for name in columns_of(parsed.instruments) if name not in names]
    for name in names:
        column = frame[name]
        if column.iloc[:100].nunique() <= _MOST_GROUPS and column.nunique() <= _MOST_GROUPS:
            groups[name] = find_levels(column, name)
            codes.append(level_codes(column, groups[name], name).astype(np.int8))
    return groups, np.array(codes, dtype=np.int8).reshape(len(codes), len(frame))


def _counts(
    people: People, weight_type: str | None, family: Family, causes: tuple[str, ...]
) -> dict[str, float]:
    """Count the people, events and person-time, in all and for each cause."""

    def frequency(rows: People) -> np.ndarray:
        return rows.weight if weight_type == "frequency" else np.ones(len(rows))

    def totals(rows: People, suffix: str = "") -> dict[str, Any]:
        events = frequency(rows) @ rows.failed
        # An event within an interval counts as having happened at its middle.
        follow_up = frequency(rows) @ ((rows.time + rows.upper) / 2 - rows.entry)
        return {f"events{suffix}": events, f"follow_up{suffix}": follow_up}

    counts = {
        "people": frequency(people).sum(),
        "rows": len(people),
        **totals(people.by_spell()),
        "clusters": people.cluster.max() + 1,
        **family.counts(people.treatment, frequency(people)),
    }
    if people.spells:
        counts["spells"] = len(people.spells.person)
    for label, risk_set in zip(causes, at_risk(people, len(causes)), strict=False):
        counts |= totals(risk_set.rows, f": {label}")
    return {name: float(count) for name, count in counts.items()}
