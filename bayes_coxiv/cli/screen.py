"""What the command prints: the verdict and at most a screen, unless it is asked for all."""

import textwrap
from typing import Any

import pandas as pd

from bayes_coxiv._errors import warn
from bayes_coxiv.analysis.comparison import ORDINARY_COX
from bayes_coxiv.hazard.parameters import full_name, is_hazard
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.glance import glance
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.tables import interval_text, ratio_text
from bayes_coxiv.reporting.verdict import verdict
from bayes_coxiv.results.display import Page, as_text

_MOST_TERMS, _MOST_TIMES = 6, 3


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)


def print_verdict(results: Results) -> None:
    """The main sentence, those that qualify it, and on standard error one warning to a cause."""
    first, *rest = verdict(results)
    print(_wrapped(first), _wrapped(" ".join(rest)), sep="\n\n", end="\n\n")
    warn(concern.text for concern in concerns(results) if concern.rank < Rank.MINOR)


def print_screen(results: Results) -> None:
    """The study, the treatment's hazard ratios and its effect on survival."""
    lines = [f"{heading}: {text}" for heading, text in glance(results).items()]
    lines += [f"Note: {c.text}" for c in concerns(results) if c.rank == Rank.MINOR]
    print(*(_wrapped(line, "  ") for line in lines), sep="\n", end="\n\n")
    print(*filter(None, [_ratios(results), _differences(results)]), sep="\n\n")


def _block(table: pd.DataFrame, most: int, notes: list[str]) -> str:
    more = [f"... and {len(table) - most} more: add --full."] * (len(table) > most)
    text = as_text(Page("", (), table.head(most), 1, [*more, *notes]))
    return "\n".join(filter(None, text.splitlines()))


def _ratios(results: Results) -> str:
    methods = [name for name, fit in results.fits.items() if fit is results.anchored]
    columns: dict[str, dict[str, str]] = {
        m: {} for m in (*methods, results.lead_name, ORDINARY_COX)
    }
    terms = results.treatment_terms
    for (part, term, method), row in results.estimates.iterrows():
        if method in columns and is_hazard(part) and term in terms:
            columns[method][full_name((part, term))] = ratio_text(row)
    table = pd.DataFrame({m: cells for m, cells in columns.items() if cells}).fillna("")
    kinds = (
        "* Another kind of ratio: it ignores the confounder U, on which the others are conditional."
    )
    return _block(
        table.rename(columns={ORDINARY_COX: f"{ORDINARY_COX}*"}).reset_index(
            names="hazard ratio (95%)"
        ),
        _MOST_TERMS,
        [kinds] * (ORDINARY_COX in table),
    )


def _differences(results: Results) -> str:
    name, effects = "anchored", results.anchored_effects
    if effects is None:
        name, effects = results.lead_name, results.effects
    if effects is None:
        return ""
    layout, doses = results.lead.layout, effects.attrs["arms"]
    columns = {f"incidence: {cause}": f"incidence_difference: {cause}" for cause in layout.causes}
    columns = columns or {"survival": "survival_difference", "restricted mean": "rmst_difference"}
    rows = [
        [f"{time:.4g}", *(interval_text(effects.loc[(q, time)]) for q in columns.values())]
        for time in effects.index.unique("time")
    ]
    contrast = "everyone treated and nobody"
    if doses is not None:
        contrast = f"{layout.treatment.names[0]} = {doses[1]} and {doses[0]}"
    table = pd.DataFrame(rows, columns=[layout.time_name, *columns])
    return _block(
        table, _MOST_TIMES, [f"These are differences between {contrast}, from the {name} fit."]
    )


def print_in_full(results: Results) -> None:
    """The study, the model's best fit, the comparison, the effects and the checks."""
    shown: list[Any] = [results.described, as_text(results.lead.page()), results.estimates]
    by_fit = {results.lead_name: results.effects, "anchored fit": results.anchored_effects}
    for name, table in by_fit.items():
        if table is not None and name != "anchored":
            shown.append(f"From the {name}:\n{table!r}")
    shown += [results.instrument, results.checks]
    print(*(part for part in shown if part is not None), sep="\n\n")
