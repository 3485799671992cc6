"""Build the design from a formula, a table and the options that describe the data."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, remark, texts
from bayes_coxiv.data import column_checks
from bayes_coxiv.data import intervals as cutting
from bayes_coxiv.data.checks import check_design
from bayes_coxiv.data.design import Design, Layout, People, Scaling
from bayes_coxiv.data.encoding import Encoder
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula, label_of, parse_formula
from bayes_coxiv.data.new_data import reading_of
from bayes_coxiv.data.options import choice
from bayes_coxiv.data.outcome import read_times, read_treatment, reversed_flags, third_status
from bayes_coxiv.data.repeats import repeat_warnings
from bayes_coxiv.data.rounding import Times
from bayes_coxiv.data.rows import Rows, rows_in_use
from bayes_coxiv.data.strength import weak_instrument
from bayes_coxiv.data.syntax import columns_in, columns_of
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
) -> Design:
    """Check everything, and copy what the fits need out of `data`."""
    choice("treatment_model", treatment_model, ("auto", *FAMILIES))
    choice("missing", missing, ("raise", "drop"))
    _check_weight_options(weights, weight_type, cluster)
    wanted = cutting.read_intervals(intervals)
    breaks = _read_breaks(effect_breaks)
    unquoted = column_checks.unquoted_names(formula, data)
    with _explained_by(column_checks.backtick_advice(unquoted)):
        parsed = parse_formula(formula)
        rows = rows_in_use(parsed, data, missing, weights, weight_type, cluster)
    frame, position, weight = rows.frame, rows.position, rows.weight

    evaluate = Evaluator(frame, repeats=weight if weight_type == "frequency" else None)
    times = read_times(parsed, evaluate)
    with _explained_by(rows.warnings):
        treatment, family = read_treatment(parsed.treatment, evaluate, treatment_model)
    encoder = Encoder(evaluate)
    stratum, strata = encoder.strata(parsed.strata)
    covariates, modifiers = encoder.covariates(parsed), encoder.modifiers(parsed)
    instruments = encoder.instruments(parsed)
    groups, group_codes = _small_columns(parsed, frame)
    people = People(
        **{role: np.array(getattr(times, role)) for role in ("entry", "time", "upper", "event")},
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
    if refusal := family.refusal(entry=bool(people.entry.any()), breaks=bool(breaks)):
        raise InputError(refusal)
    grid, of_grid = _choose_grid(people, times.origin, len(strata), wanted, breaks)
    stage_strata = range(_first_stratum_dummy(parsed, encoder, len(strata)), len(strata))
    layout = Layout(
        formula=formula,
        treatment_model=family.name,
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
        time_name=label_of(parsed.time) + " (days)" * times.in_days,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        missing=missing,
        counts=_counts(people, weight_type, family, len(data)),
        encoding=evaluate.state | reading_of(parsed, frame, rows.blanks),
        notes=(
            *rows.notes,
            *remark("times", *["Times are in days."] * times.in_days, *times.notes),
        ),
    )
    design = Design(layout, people, groups)
    doubts, strays = _input_doubts(design, parsed, data, rows, times, evaluate)
    # On a busy machine BLAS's threads wait for each other, and make these checks 50 times slower.
    wide = len(layout.hazard_terms) + len(layout.first_stage.names) > _MANY_COLUMNS
    with threadpool_limits(1, "blas") if wide else nullcontext():
        with _explained_by(texts(doubts)):
            doubts += doubt("cut_points", *of_grid)
            doubts += doubt("thin_data", *check_design(design, parsed, strays))
        doubts += doubt("not_excluded", *_unexcluded_instruments(parsed, column_names(data)))
        return design.with_layout(notes=(*doubts, *weak_instrument(design), *layout.notes))


@contextmanager
def _explained_by(causes: Sequence[str]) -> Iterator[None]:
    """Add to a refusal the doubts that may be its cause."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([str(error), *causes[:2]])) from None


def _input_doubts(
    design: Design, parsed: Formula, data: Any, rows: Rows, times: Times, evaluate: Evaluator
) -> tuple[list[Note], set[str]]:
    """Warnings that the table may not mean what it is read as, one to a cause; and stray labels."""
    layout, people, position = design.layout, design.people, rows.position
    labels, strays = column_checks.stray_labels(parsed, evaluate, position)
    codes = column_checks.missing_codes(parsed, rows.frame, evaluate.state, position)
    if remote := remote_time(people):
        ends = columns_of([(parsed.time, parsed.upper or parsed.time)])
        codes = {name: text for name, text in codes.items() if name not in ends}
    coded_dose = codes.keys() & columns_in(parsed.treatment)
    flags = reversed_flags(parsed, people.treatment)
    found: dict[str, Iterable[str]] = {
        "repeated_people": repeat_warnings(layout, people, times.recorded, data),
        "column_names": column_checks.name_warnings(
            layout.formula, parsed, data, evaluate, position
        ),
        "reversed_flag": flags.values(),
        # Read backwards, those censored at the end of the study are a heap of tied events.
        "coarse_times": [] if "the event" in flags else coarse_times(layout, people),
        "third_status": third_status(parsed, rows.frame, people.failed, position, strays),
        "selected_rows": rows.warnings or nobody_censored(people),
        "rounding": times.warnings,
        "remote_time": remote,
        "missing_code": codes.values(),
        "few_doses": []
        if coded_dose
        else layout.family.doubts(layout.treatment.names[0], people.treatment),
        "text_codes": column_checks.text_codes(parsed, evaluate),
        "stray_label": labels,
    }
    return [note for code, said in found.items() for note in doubt(code, *said)], strays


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


def _counts(
    people: People, weight_type: str | None, family: Family, given: int
) -> dict[str, float]:
    each = people.weight if weight_type == "frequency" else np.ones(len(people))
    counts = {
        "people": each.sum(),
        "rows": len(people),
        "dropped": given - len(people),
        "events": each @ people.failed,
        "follow_up": each @ ((people.time + people.upper) / 2 - people.entry),
        "clusters": people.cluster.max() + 1,
        **family.counts(people.treatment, each),
    }
    return {name: float(count) for name, count in counts.items()}


def _choose_grid(
    people: People,
    origins: np.ndarray,
    strata: int,
    wanted: int | np.ndarray | None,
    breaks: tuple[float, ...],
) -> tuple[cutting.Grid, list[str]]:
    """Each stratum's edges, from its first entry to its last follow-up, and any warnings."""
    edges, used, failed = [], set(), people.failed
    for rows in cutting.rows_by_group(people.stratum, strata):
        origin, last = origins[rows].min(), people.time[rows].max()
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
