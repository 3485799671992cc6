"""Run the checks of a design that is being built, and gather their warnings in order."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, texts
from bayes_coxiv._threads import one_blas_thread
from bayes_coxiv.columns.table import column_names, find_column
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.checks import columns as column_checks
from bayes_coxiv.design.checks import outcomes as outcome_checks
from bayes_coxiv.design.checks.doses import dose_doubts
from bayes_coxiv.design.checks.instrument_groups import instrument_group_doubts
from bayes_coxiv.design.checks.repeats import repeat_warnings
from bayes_coxiv.design.checks.strength import weak_instrument
from bayes_coxiv.design.checks.times import coarse_times, nobody_censored, remote_time
from bayes_coxiv.design.checks.whole import check_design
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.memo import Once
from bayes_coxiv.design.outcomes.rounding import Times
from bayes_coxiv.design.rows import Rows
from bayes_coxiv.design.sites import with_comparison
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula
from bayes_coxiv.formula.syntax import columns_of

_MANY_COLUMNS = 30


def checked(
    design: Design,
    data: Any,
    input_doubts: list[Note],
    grid_warnings: list[str],
    strays: set[str],
    once: Once,
) -> Design:
    """Refuse a design that cannot be fitted, and return any other with all of its warnings."""
    layout = design.layout
    doubts = list(input_doubts)
    with _threads_for(layout):
        with explained_by(texts(doubts)):
            doubts += doubt("cut_points", *grid_warnings)
            doubts += doubt("thin_data", *check_design(design, strays, once))
        if not any(note.code == "missing_code" for note in doubts):
            doubts += doubt("few_doses", *once(dose_doubts, design))
        doubts += doubt("levels_by_form", *_levels_by_form(layout))
        unexcluded = _unexcluded_instruments(layout.parsed, column_names(data))
        doubts += doubt("not_excluded", *unexcluded)
        design = with_comparison(design)
        of_groups = once(instrument_group_doubts, without_added_terms(design), data)
    if any(note.code == "repeated_people" for note in doubts):  # which has named that cause
        of_groups = [note for note in of_groups if note.code != "needs_cluster"]
    doubts += of_groups
    return design.with_layout(notes=(*doubts, *design.layout.notes))


def with_strength(design: Design, once: Once) -> Design:
    """The design with any warning of a weak instrument, after its other warnings."""
    with _threads_for(design.layout):
        weak = once(weak_instrument, design)
    notes = sorted([*design.layout.notes, *weak], key=lambda note: -note.severity)
    return design.with_layout(notes=tuple(notes))


def _threads_for(layout: Layout) -> Any:
    """On a busy machine BLAS's threads wait for each other, and make checks 50 times slower."""
    wide = len(layout.hazard_terms) + len(layout.first_stage.names) > _MANY_COLUMNS
    return one_blas_thread if wide else nullcontext()


@contextmanager
def explained_by(causes: Sequence[str]) -> Iterator[None]:
    """Add to a refusal the doubts that may be its cause."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([str(error), *causes[:2]])) from None


def input_doubts_of(
    design: Design, data: Any, rows: Rows, times: Times, state: dict[str, Any]
) -> tuple[list[Note], set[str]]:
    """Warn, once for each cause, that the table may not mean what it is read as.

    The labels that look misspelt are returned too, so that they get no second warning.
    `rows` and `times` are as given, since joining start-stop rows hides all but the first's cells.
    """
    layout, people = design.layout, design.people
    parsed = layout.parsed
    position = rows.position
    failed = (times.event == 1) | (times.upper > times.time)
    repeats = rows.weight if layout.weight_type == "frequency" else None
    evaluate = Evaluator(rows.frame, state, repeats)
    labels, strays = column_checks.stray_labels(parsed, evaluate, position)
    codes = column_checks.missing_codes(parsed, rows.frame, evaluate.state, position)
    remote = remote_time(people)
    if remote:
        time_columns = columns_of([(parsed.time, parsed.upper or parsed.time)])
        codes = {name: text for name, text in codes.items() if name not in time_columns}
    flags = outcome_checks.reversed_flags(parsed, Evaluator(rows.frame), failed)
    repeated = [] if layout.id else repeat_warnings(layout, people, times.recorded, data)
    names = column_checks.name_warnings(layout.formula, parsed, data, evaluate, position)
    found: dict[str, Iterable[str]] = {
        "repeated_people": repeated,
        "column_names": names,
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
    doubts = []
    for code, warnings in found.items():
        doubts += doubt(code, *warnings)
    return doubts, strays


def _levels_by_form(layout: Layout) -> list[str]:
    """Warn if the treatment's levels have more hazard ratios than there are instruments."""
    ratios = len(layout.dose_labels) - 1
    instruments = len(layout.instruments.names)
    if not 0 < instruments < ratios:
        return []
    return [
        f"The treatment's levels have {ratios} hazard ratios, and there are fewer instruments, so "
        "only the model's form tells them apart. Report model.fit_anchored(), which gives one "
        "ratio for each step up, or give the levels numbers."
    ]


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
