"""Say what is lost when some of a person's start-stop rows are left out, and the others stay."""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.table import describe_positions
from bayes_coxiv.columns.values import as_numbers
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula
from bayes_coxiv.formula.syntax import columns_in


def parts_lost(parsed: Formula, frame: pd.DataFrame, keep: np.ndarray, id: str) -> list[str]:
    """A warning if the rows that go are not whole people. `frame` holds every row."""
    person = pd.factorize(frame[id])[0]
    lost = ~keep & (np.isin(person, person[keep]) | (person < 0))
    if not lost.any() or not (parsed.entry and parsed.event):
        return []
    flag = f"({parsed.event}) not in {parsed.censored}" if parsed.censored else parsed.event
    events = _where_given(frame, flag)
    time = _where_given(frame, parsed.time) - _where_given(frame, parsed.entry)
    gaps = [name for name in frame if frame[name][lost].isna().any()]
    if not gaps:
        reason = "a weight of 0"
        way_out = "Give all of a person's rows one weight"
    else:
        reason = f"blanks in {', '.join(map(repr, gaps[:5]))}"
        way_out = "Fill the blanks in, as by carrying the last value forward"
    if set(gaps) & set(columns_in(parsed.event)):
        way_out = "If a blank status means that nothing happened yet, fill it in as censored"
    people = len(np.unique(person[lost & (person >= 0)]))
    whose = f"{people:,} people who otherwise stay" if people else f"people with no {id!r}"
    return [
        f"Leaving out {describe_positions(np.arange(len(frame)), lost)} for {reason} takes part of "
        f"the follow-up of {whose}: {np.nansum(events[lost]):,.0f} of the {np.nansum(events):,.0f} "
        f"events, and {np.nansum(time[lost]):,.6g} of the {np.nansum(time):,.6g} units of "
        f"person-time. That can bias the estimate, and even reverse it. {way_out}, or leave those "
        "people out whole."
    ]


def _where_given(frame: pd.DataFrame, source: str) -> np.ndarray:
    """A factor as numbers, and NaN where it cannot be computed."""
    values = np.full(len(frame), np.nan)
    given = frame[columns_in(source)].notna().all(axis=1).to_numpy()
    # Faults in the rows that stay are refused when those are read.
    with suppress(InputError):
        values[given] = as_numbers(Evaluator(frame[given]).column(source), source, finite=False)
    return values
