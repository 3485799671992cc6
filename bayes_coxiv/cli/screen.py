"""What the command prints: the verdict and at most a screen, unless it is asked for all."""

import textwrap
from typing import Any

import pandas as pd

from bayes_coxiv._errors import warn
from bayes_coxiv.analysis.comparison import ORDINARY_COX
from bayes_coxiv.model.parameters import full_name, is_hazard
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.differences import COMPLIERS, quoted_differences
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
    if len(table) > most:
        notes = [f"... and {len(table) - most} more: add --full.", *notes]
    text = as_text(Page("", (), table.head(most), 1, notes))
    return "\n".join(filter(None, text.splitlines()))


def _ratios(results: Results) -> str:
    """The anchored ratios beside the model's and ordinary Cox, on the trial's scale if possible."""
    estimates, title = results.trial_estimates, "trial HR (95%)"
    note = "* Not adjusted for unmeasured confounding."
    if estimates is None or not results.has_trial_scale(results.headline):
        estimates, title = results.estimates, "hazard ratio (95%)"
        note = (
            "* Another kind of ratio: it ignores the confounder U, on which the others are "
            "conditional."
        )
    fits = [results.headline, results.anchored, results.lead]
    methods = [name for shown in fits for name, fit in results.fits.items() if fit is shown]
    columns: dict[str, dict[str, str]] = {method: {} for method in (*methods, ORDINARY_COX)}
    terms = results.treatment_terms
    for (part, term, method), row in estimates.iterrows():
        if method in columns and is_hazard(part) and term in terms:
            columns[method][full_name((part, term))] = ratio_text(row)
    table = pd.DataFrame({method: cells for method, cells in columns.items() if cells}).fillna("")
    notes = [note] if ORDINARY_COX in table else []
    if results.changes_with_time:
        notes.append("These are averages over time, and may hide harm or benefit.")
    table = table.rename(columns={ORDINARY_COX: f"{ORDINARY_COX}*"})
    return _block(table.reset_index(names=title), _MOST_TERMS, notes)


def _differences(results: Results) -> str:
    """At each time, the differences for those whom the verdict speaks of first."""
    quoted, layout = quoted_differences(results), results.lead.layout
    if not quoted:
        return ""
    if quoted[0].whom == COMPLIERS:
        table, prefix = results.instrument, "complier_"
        note = "These are differences among compliers, from the instrument alone"
        if not layout.family.arms:
            note += f", for each unit of {layout.treatment.names[0]}"
    else:
        name, table, prefix = "anchored", results.anchored_effects, ""
        if table is None:
            name, table = results.lead_name, results.effects
        contrast = "everyone treated and nobody"
        if (doses := quoted[-1].doses) is not None:
            contrast = f"{layout.treatment.names[0]} = {doses[1]} and {doses[0]}"
        note = f"These are differences between {contrast}, from the {name} fit"
    assert table is not None
    columns = {f"incidence: {cause}": f"incidence_difference: {cause}" for cause in layout.causes}
    columns = columns or {"survival": "survival_difference", "restricted mean": "rmst_difference"}
    rows = [
        [f"{time:.4g}", *(interval_text(table.loc[(prefix + q, time)]) for q in columns.values())]
        for time in table.index.unique("time")
    ]
    return _block(
        pd.DataFrame(rows, columns=[layout.time_name, *columns]), _MOST_TIMES, [f"{note}."]
    )


def print_in_full(results: Results) -> None:
    """The study, the model's best fit, the comparison, the effects and the checks."""
    shown: list[Any] = [results.described, as_text(results.lead.page())]
    shown += [results.trial_estimates, results.estimates]
    by_fit = {results.lead_name: results.effects, "anchored fit": results.anchored_effects}
    for name, table in by_fit.items():
        if table is not None and name != "anchored":
            shown.append(f"From the {name}:\n{table!r}")
    shown += [results.by_arm, results.instrument, results.checks]
    print(*(part for part in shown if part is not None), sep="\n\n")
