"""Build the design from a formula, a table and the options that describe the data."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, remark, texts
from bayes_coxiv._threads import one_blas_thread
from bayes_coxiv.data import column_checks, outcome_checks, spells
from bayes_coxiv.data import intervals as cutting
from bayes_coxiv.data.checks import check_design
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import CENSORING, TREATMENT_STARTS, Design, Layout, Scaling
from bayes_coxiv.data.dose_checks import dose_doubts
from bayes_coxiv.data.encoding import Encoder
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula, label_of, parse_formula, treatment_name
from bayes_coxiv.data.grids import choose_grid
from bayes_coxiv.data.instrument_groups import instrument_group_doubts
from bayes_coxiv.data.new_data import reading_of
from bayes_coxiv.data.options import choice
from bayes_coxiv.data.outcome import Treatment, read_times, read_treatment
from bayes_coxiv.data.people import People, at_risk
from bayes_coxiv.data.repeats import repeat_warnings
from bayes_coxiv.data.rounding import Times
from bayes_coxiv.data.rows import Rows, rows_in_use
from bayes_coxiv.data.strength import weak_instrument
from bayes_coxiv.data.syntax import columns_of, hazard_columns, own_instruments
from bayes_coxiv.data.table import column_names, find_column
from bayes_coxiv.data.time_checks import coarse_times, nobody_censored, remote_time
from bayes_coxiv.data.treatments import FAMILIES, Family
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
    id: str | None = None,
    copula: str = "gaussian",
    censoring: str = "by treatment",
    treatment_starts: str = "before entry",
) -> Design:
    """Check everything, and copy what the fits need out of `data`."""
    choice("treatment_model", treatment_model, ("auto", *FAMILIES))
    choice("missing", missing, ("raise", "drop"))
    choice("copula", copula, list(COPULAS))
    choice("censoring", censoring, CENSORING)
    choice("treatment_starts", treatment_starts, TREATMENT_STARTS)
    _check_column_options(weights, weight_type, cluster, id)
    wanted = cutting.read_intervals(intervals)
    breaks = _read_breaks(effect_breaks)
    unquoted = column_checks.unquoted_names(formula, data)
    with _explained_by(column_checks.backtick_advice(unquoted)):
        parsed = parse_formula(formula)
        if id is not None:
            spells.check_outcome(parsed)
        rows = rows_in_use(parsed, data, missing, weights, weight_type, cluster, id)
    dropped, person = len(data) - len(rows.frame), None

    def evaluator(rows: Rows) -> Evaluator:
        return Evaluator(rows.frame, repeats=rows.weight if weight_type == "frequency" else None)

    times = read_times(parsed, evaluate := evaluator(rows))
    given_rows, given_times, given_state = rows, times, evaluate.state
    if id is not None:
        with _explained_by(rows.warnings):
            rows, times, person = spells.join(parsed, rows, times, id, weights, cluster)
        evaluate = evaluator(rows)
    frame = rows.frame
    with _explained_by(rows.warnings):
        treatment = read_treatment(parsed.treatment, evaluate, treatment_model)

    encoder = Encoder(evaluate)
    stratum, strata = encoder.strata(parsed.strata)
    covariates, modifiers = encoder.covariates(parsed), encoder.modifiers(parsed)
    instruments = encoder.instruments(parsed)
    groups, group_codes = _small_columns(parsed, frame)
    people = People(
        entry=np.array(times.entry),
        time=np.array(times.time),
        upper=np.array(times.upper),
        event=np.array(times.event),
        treatment=np.array(treatment.values),
        covariates=covariates.values,
        modifiers=modifiers.values,
        instruments=instruments.values,
        stratum=stratum,
        weight=rows.weight,
        cluster=np.arange(len(frame)) if cluster is None else pd.factorize(frame[cluster])[0],
        position=rows.position,
        groups=group_codes,
        cause=times.cause,
        illness=times.illness,
    )
    origins = times.origin
    if person is not None:
        people = spells.gather(people, person)
        origins = people.entry
        if weight_type == "sampling":
            people = replace(people, weight=people.weight / people.weight.mean())
    _check_combination(treatment, people, times, parsed, copula)

    causes, weight, by_time = len(times.causes) or 1, people.weight, spells.shares(people)
    grid, of_grid = choose_grid(people, origins, causes, len(strata), wanted, breaks)
    staged = [i for i, t in enumerate(covariates.terms) if t in parsed.first_stage_covariates]
    flat = [i for i in staged if people.spells and not np.ptp(people.covariates[i])]
    stage_strata = range(_first_stratum_dummy(parsed, encoder, len(strata)), len(strata))
    layout = Layout(
        formula=formula,
        treatment_model=treatment.family.name,
        treatment=Scaling.of([treatment_name(parsed)], [people.treatment], weight),
        covariates=Scaling.of(covariates.names, covariates.values, by_time),
        modifiers=Scaling.of(modifiers.names, modifiers.values, by_time),
        instruments=Scaling.of(instruments.names, people.instruments, weight),
        first_stage_covariates=tuple(i for i in staged if i not in flat),
        first_stage_strata=Scaling.of(
            [f"strata({label_of(', '.join(parsed.strata))})[{strata[s]}]" for s in stage_strata],
            ((people.stratum == s).astype(float) for s in stage_strata),
            weight,
        ),
        intercept=parsed.first_stage_intercept,
        strata=tuple(strata),
        grid=grid,
        effect_breaks=breaks,
        delayed_entry=bool(people.entry.any()),
        interval_censored=bool(np.any(people.upper > people.time)),
        time_name=f"{label_of(parsed.time)} (days)" if times.in_days else label_of(parsed.time),
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        missing=missing,
        counts=_counts(people, weight_type, treatment.family, times.causes)
        | {"dropped": float(dropped)},
        encoding=evaluate.state | reading_of(parsed, frame, evaluate.state, rows.blanks),
        notes=(
            *rows.notes,
            *remark("times", *(["Times are in days."] if times.in_days else []), *times.notes),
            *remark("time_varying", *spells.remarks(people, [covariates.names[i] for i in flat])),
        ),
        causes=times.causes,
        id=id,
        copula=copula,
        doses=treatment.doses,
        dose_labels=treatment.labels,
        per_level=bool(treatment.labels),
        censoring=censoring,
        treatment_starts=treatment_starts,
    )
    design = Design(layout, people, groups)
    doubts, strays = _input_doubts(
        design, data, given_rows, given_times, given_state | evaluate.state
    )
    # On a busy machine BLAS's threads wait for each other, and make these checks 50 times slower.
    wide = len(layout.hazard_terms) + len(layout.first_stage.names) > _MANY_COLUMNS
    with one_blas_thread if wide else nullcontext():
        with _explained_by(texts(doubts)):
            doubts += doubt("cut_points", *of_grid)
            doubts += doubt("thin_data", *check_design(design, parsed, strays))
        if not any(note.code == "missing_code" for note in doubts):
            doubts += doubt("few_doses", *dose_doubts(design))
        doubts += doubt("levels_by_form", *_levels_by_form(layout))
        doubts += doubt("not_excluded", *_unexcluded_instruments(parsed, column_names(data)))
        doubts += instrument_group_doubts(design, data, doubts)
        return design.with_layout(notes=(*doubts, *weak_instrument(design), *layout.notes))


@contextmanager
def _explained_by(causes: Sequence[str]) -> Iterator[None]:
    """Add to a refusal the doubts that may be its cause."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([str(error), *causes[:2]])) from None


def _input_doubts(
    design: Design, data: Any, rows: Rows, times: Times, state: dict[str, Any]
) -> tuple[list[Note], set[str]]:
    """Warnings that the table may not mean what it is read as, one to a cause; and stray labels.

    `rows` and `times` are as given, since joining start-stop rows hides all but the first's cells.
    """
    layout, people, position = design.layout, design.people, rows.position
    parsed, failed = layout.parsed, (times.event == 1) | (times.upper > times.time)
    repeats = rows.weight if layout.weight_type == "frequency" else None
    evaluate = Evaluator(rows.frame, state, repeats)
    labels, strays = column_checks.stray_labels(parsed, evaluate, position)
    codes = column_checks.missing_codes(parsed, rows.frame, evaluate.state, position)
    if remote := remote_time(people):
        ends = columns_of([(parsed.time, parsed.upper or parsed.time)])
        codes = {name: text for name, text in codes.items() if name not in ends}
    flags = outcome_checks.reversed_flags(parsed, Evaluator(rows.frame), failed)
    found: dict[str, Iterable[str]] = {
        "repeated_people": []
        if layout.id
        else repeat_warnings(layout, people, times.recorded, data),
        "column_names": column_checks.name_warnings(
            layout.formula, parsed, data, evaluate, position
        ),
        "reversed_flag": flags.values(),
        # Read backwards, those censored at the end of the study are a heap of tied events.
        "coarse_times": [] if "the event" in flags else coarse_times(layout, people),
        "third_status": outcome_checks.third_status(parsed, rows.frame, failed, position, strays),
        "doubtful_cause": outcome_checks.doubtful_causes(parsed, times.causes, strays),
        "selected_rows": rows.warnings or nobody_censored(people),
        "rounding": times.warnings,
        "remote_time": remote,
        "missing_code": codes.values(),
        "text_codes": column_checks.text_codes(parsed, evaluate),
        "stray_label": labels,
    }
    return [note for code, said in found.items() for note in doubt(code, *said)], strays


def _check_combination(
    treatment: Treatment, people: People, times: Times, parsed: Formula, copula: str
) -> None:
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


def _levels_by_form(layout: Layout) -> list[str]:
    ratios, instruments = len(layout.dose_labels) - 1, len(layout.instruments.names)
    if not 0 < instruments < ratios:
        return []
    return [
        f"The treatment's levels have {ratios} hazard ratios, and there are fewer instruments, so "
        "only the model's form tells them apart. Report model.fit_anchored(), which gives one "
        "ratio for each step up, or give the levels numbers."
    ]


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
    """The covariates with few values, which can define subgroups later.

    An instrument that enters only through interactions is kept too, to group the people by.
    """
    groups, codes = {}, []
    names = hazard_columns(parsed)
    if not own_instruments(parsed):
        names += [name for name in columns_of(parsed.instruments) if name not in names]
    for name in names:
        column = frame[name]
        if column.iloc[:1000].nunique() <= _MOST_GROUPS and column.nunique() <= _MOST_GROUPS:
            groups[name] = find_levels(column, name)
            codes.append(level_codes(column, groups[name], name).astype(np.int8))
    return groups, np.array(codes, dtype=np.int8).reshape(len(codes), len(frame))


def _counts(
    people: People, weight_type: str | None, family: Family, causes: tuple[str, ...]
) -> dict[str, float]:
    def each(rows: People) -> np.ndarray:
        return rows.weight if weight_type == "frequency" else np.ones(len(rows))

    def totals(rows: People, suffix: str = "") -> dict[str, Any]:
        followed = each(rows) @ ((rows.time + rows.upper) / 2 - rows.entry)
        return {f"events{suffix}": each(rows) @ rows.failed, f"follow_up{suffix}": followed}

    counts = {
        "people": each(people).sum(),
        "rows": len(people),
        **totals(people.by_spell()),
        "clusters": people.cluster.max() + 1,
        **family.counts(people.treatment, each(people)),
        **({"spells": len(people.spells.person)} if people.spells else {}),
    }
    for label, own in zip(causes, at_risk(people, len(causes)), strict=False):
        counts |= totals(own.rows, f": {label}")
    return {name: float(count) for name, count in counts.items()}
