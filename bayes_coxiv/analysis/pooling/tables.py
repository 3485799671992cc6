"""Pool the tables that hold no estimate of the model: a description, checks, and tests by arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._rubin import added_variance, as_normal, degrees_of_freedom, missing_information
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.design.design import Design
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import with_hazard_ratios
from bayes_coxiv.results.pooling.fits import members
from bayes_coxiv.results.pooling.rules import by_rubins_rules
from bayes_coxiv.results.public import unwrapped


def designs_of(model: Any) -> list[Design]:
    """The design of a model or a fit; or of each imputation, if the fit is pooled."""
    return [specification_of(member).design for member in members(unwrapped(model))]


def mean_table(tables: Sequence[Any]) -> Any:
    """The mean of the imputations' descriptions; or the first, if they group people otherwise."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if all(t.index.equals(first.index) and t.columns.equals(first.columns) for t in tables):
        values = np.mean([table.to_numpy() for table in tables], axis=0)
        said = f"Each number is the mean over {len(tables)} imputations."
    else:
        values = first.to_numpy()
        said = f"This is the first of {len(tables)} imputations alone, since their groups differ."
    frame = pd.DataFrame(values, first.index, first.columns)
    return type(first).of(frame, first.attrs["title"], [said, *first.attrs["notes"]])


def median_checks(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """For each check, the row of the imputation with the median result.

    So a check fails if it does in half of them, and not by chance in one of many. Convergence is
    the exception, which every one must pass.
    """
    if len(tables) == 1:
        return tables[0]
    rows = []
    for check, each in pd.concat(tables).groupby("check", sort=False):
        ranked = each.sort_values(["ok", "p_value", "value"])
        at = (len(ranked) - 1) // 2
        if check == "convergence":
            ranked = each.sort_values(["ok", "value"], ascending=[True, False])
            at = 0
        row = ranked.iloc[[at]]
        if failed := int((~each["ok"]).sum()):
            count = f" It failed in {failed} of the {len(tables)} imputations."
            row = row.assign(advice=row["advice"] + count)
        rows.append(row)
    said = (
        f"Each check was made in each of {len(tables)} imputations. The table shows the median "
        "one, and for convergence the worst."
    )
    notes = [said, *_shared_notes(tables)]
    return NotedFrame.of(pd.concat(rows), tables[0].attrs["title"], notes)


def pooled_by_arm(tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    """Rubin's rules for the log hazard ratios by arm, and for the signed roots of their tests."""
    first = tables[0]
    if all(table.equals(first) for table in tables):  # nothing that they use was imputed
        return first
    if not all(table.index.equals(first.index) for table in tables):
        raise InputError(
            "The instrument has other values in each imputation, so the arms differ. Make it a "
            "category with C(), or use instrument_effects()."
        )
    roots = np.array([np.copysign(ndtri(t["p_value"] / 2), t["estimate"]) for t in tables])
    roots = roots.clip(-37, 37)  # a p-value may have been rounded to 0
    added = added_variance(roots)
    freedom = degrees_of_freedom(missing_information(added, 1 + added), len(tables))
    statistic = as_normal(roots.mean(axis=0) / np.sqrt(1 + added), freedom)
    columns = with_hazard_ratios(by_rubins_rules(tables, level))
    table = pd.DataFrame(columns, first.index).assign(p_value=2 * ndtr(-np.abs(statistic)))
    said = f"The ratios and the tests are pooled over {len(tables)} imputations, by Rubin's rules."
    return NotedFrame.of(table, first.attrs["title"], [*_shared_notes(tables), said], level=level)


def _shared_notes(tables: Sequence[pd.DataFrame]) -> list[str]:
    """The notes that are true of every imputation."""
    first, *others = (table.attrs["notes"] for table in tables)
    return [text for text in first if all(text in notes for notes in others)]
