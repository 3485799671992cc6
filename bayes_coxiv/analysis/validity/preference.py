"""Build an instrument from what each prescriber gave their earlier patients."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import whole_number
from bayes_coxiv.columns.table import complete_rows, select
from bayes_coxiv.columns.values import as_flag, as_numbers, is_date, is_text, stated_order


def preference(
    data: Any, prescriber: str, treatment: str, order: str, last: int | None = None
) -> pd.Series:
    """Each patient's prescriber's mean treatment of earlier patients.

    A share that includes the patient, or later ones, carries their confounders into the instrument.
    Patients at the same place in the order, as on one day, are not earlier than each other.

    Args:
        data: A table with one row for each patient, in any order. It is never changed.
        prescriber: The column that says who treated each. Pass it to `CoxIV` as `cluster=`.
        treatment: The column of the treatment: 0/1, yes/no or a dose.
        order: The column that says when each was treated: dates, or numbers.
        last: How many of the latest earlier patients to use, for a habit that changes; by default
            all. Any who tie with the earliest of those are used too.

    Returns:
        A Series with the table's index. It is missing for each prescriber's first patients, whom
        you leave out with `missing="drop"`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> import pandas as pd
        >>> data = pd.DataFrame({"doctor": "A", "drug": [1, 0, 0, 1], "day": [1, 2, 3, 3]})
        >>> civ.preference(data, prescriber="doctor", treatment="drug", order="day").tolist()
        [nan, 1.0, 0.5, 0.5]
    """
    for name, given in (("prescriber", prescriber), ("treatment", treatment), ("order", order)):
        if not isinstance(given, str):
            raise InputError(f"{name} must be the name of a column of the data.")
    if last is not None:
        last = whole_number("last", last)
    frame = select(data, [prescriber, treatment, order])
    complete_rows(frame, drop=False, advice="Fill them in, or leave those patients out first.")
    dose = as_flag(frame[treatment])
    if dose is None:
        dose = as_numbers(frame[treatment], treatment)
    who = pd.factorize(frame[prescriber])[0]
    when = _ranks(frame[order], order)

    # In this order, a patient's earlier ones run from their prescriber's first row to their tie's.
    key = who * (when.max() + 1) + when
    rows = np.argsort(key, kind="stable")
    in_order = key[rows]
    start = np.searchsorted(who[rows], who)
    stop = np.searchsorted(in_order, key)
    if last is not None:
        start = np.searchsorted(in_order, in_order[np.maximum(stop - last, start)])
    totals = np.append(0, np.cumsum(dose[rows]))
    shares = np.full(len(frame), np.nan)
    np.divide(totals[stop] - totals[start], stop - start, out=shares, where=stop > start)
    if np.isnan(shares).all():
        raise InputError(
            f"No patient has an earlier one with the same {prescriber!r}. Check that this column "
            f"names the prescriber, and that {order!r} differs between their patients."
        )
    index = data.index if isinstance(data, pd.DataFrame) else None
    return pd.Series(shares, index, name="preference")


def _ranks(column: pd.Series, name: str) -> np.ndarray:
    """Each row's place in time, from 0. Text could sort wrongly, so it must be ISO dates."""
    if stated_order(column):
        return column.cat.codes.to_numpy(np.int64)
    if is_text(column) and not is_date(column):
        cells = column.astype(str)
        if cells.str.match(r"\s*\d{4}-\d\d-\d\d").all():
            try:
                column = pd.to_datetime(cells.str.strip(), format="ISO8601", utc=True)
            except ValueError:
                raise InputError(f"{name!r} has a date that does not exist. Correct it.") from None
        elif pd.to_numeric(cells, errors="coerce").isna().any():
            raise InputError(
                f"{name!r} holds text such as {cells.iloc[0][:30]!r}, whose order is not known. "
                "Parse it first, as with pd.to_datetime(..., dayfirst=True), or give numbers."
            )
    values = column if is_date(column) else as_numbers(column, name)
    return pd.factorize(values, sort=True)[0].astype(np.int64)
