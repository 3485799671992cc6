"""The report's tables, as text for people to read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayes_coxiv.analysis.by_arm.arms import without_coding
from bayes_coxiv.analysis.by_arm.describe import worded
from bayes_coxiv.analysis.comparison import CONDITIONAL, LIKE_FOR_LIKE, TRIAL
from bayes_coxiv.analysis.validity.by_instrument import METHOD_NAMES, ByInstrument
from bayes_coxiv.model.parameters import full_name, is_hazard
from bayes_coxiv.plots.diagnostics import CHECK_NAMES
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts
from bayes_coxiv.results.display import number, p_text
from bayes_coxiv.results.fit import with_hazard_ratios

_RATIO = "Hazard ratio (95%)"
_MOST_INSTRUMENTS = 100


class Table(NamedTuple):
    """The first `labels` columns are text, and the rest numbers."""

    header: list[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


def ratio_text(row: pd.Series) -> str:
    """As in "1.38 (1.23, 1.56)", from a row of a summary."""
    return "{} ({}, {})".format(*ratio_texts(*row[RATIO_COLUMNS]))


def interval_text(row: pd.Series, columns: Any = ("estimate", "lower", "upper")) -> str:
    """The same for any other estimate, and nothing for a missing one."""
    values = [number(float(row[name]), 3) for name in columns]
    return "{} ({}, {})".format(*values) if values[0] else ""


def _grouped(header: list[str], rows: list[list[str]], labels: int) -> Table:
    """Show each label of the first column once."""
    shown, last = [], None
    for first, *rest in rows:
        shown.append(["" if first == last else first, *rest])
        last = first
    return Table(header, shown, labels)


def hazard_table(estimates: pd.DataFrame, terms: Any) -> Table:
    """These hazard terms, by each method."""
    rows = [
        [
            full_name((part, term)),
            method if row["kind"] in (CONDITIONAL, TRIAL, LIKE_FOR_LIKE) else f"{method} †",
            ratio_text(row),
            *(number(row[name], 3) for name in ("estimate", "se")),
        ]
        for (part, term, method), row in estimates.iterrows()
        if is_hazard(part) and term in terms
    ]
    return _grouped(["Term", "Method", _RATIO, "Log ratio", "SE"], rows, 2)


def part_table(estimates: pd.DataFrame, wanted: str) -> Table:
    """The treatment equation or the confounding, by each method."""
    rows = [
        [term, method, interval_text(row), number(row["se"], 3)]
        for (part, term, method), row in estimates.iterrows()
        if part == wanted
    ]
    return _grouped(["Term", "Method", "Estimate (95%)", "SE"], rows, 2)


def effects_table(effects: pd.DataFrame, cause: str | None = None) -> Table:
    """One row for each time: of survival, or of one cause's cumulative incidence."""
    arms, doses = ["if treated", "if untreated"], effects.attrs["arms"]
    arms = arms if doses is None else [f"at dose {dose}" for dose in doses[::-1]]
    if cause is not None:
        titles = [f"Incidence {arms[0]}", f"Incidence {arms[1]}", "Difference"]
        names = [f"incidence_{arm}: {cause}" for arm in ("treated", "untreated", "difference")]
        return _by_time(effects, dict(zip(names, titles, strict=True)))
    columns = {
        "survival_treated": f"Survival {arms[0]}",
        "survival_untreated": f"Survival {arms[1]}",
        "survival_difference": "Difference",
        "rmst_difference": "Difference in restricted mean",
    }
    return _by_time(effects, columns)


def itt_table(effects: pd.DataFrame, cause: str | None = None) -> Table:
    """The instrument's own effects: on survival, or on one cause's cumulative incidence."""
    if cause is not None:
        return _by_time(effects, {f"itt_incidence_difference: {cause}": "Difference"})
    columns = {
        "itt_survival_difference": "Difference in survival",
        "itt_rmst_difference": "Difference in restricted mean",
        "uptake_difference": "Difference in treatment",
    }
    return _by_time(effects, columns)


def complier_table(effects: pd.DataFrame, cause: str | None = None) -> Table:
    """The same effects for each unit of treatment."""
    if cause is not None:
        return _by_time(effects, {f"complier_incidence_difference: {cause}": "Difference"})
    columns = {
        "complier_survival_difference": "Difference in survival",
        "complier_rmst_difference": "Difference in restricted mean",
    }
    return _by_time(effects, columns)


def arm_table(by_arm: pd.DataFrame) -> Table:
    """The conventional intention-to-treat analysis."""
    labels = by_arm.index.to_frame().astype(str)
    rows = [
        [*names, ratio_text(row), p_text(row["p_value"])]
        for names, (_, row) in zip(labels.to_numpy().tolist(), by_arm.iterrows(), strict=True)
    ]
    header = [str(name).capitalize() for name in labels.columns]
    return Table([*header, _RATIO, "Test"], rows, len(header))


def instruments_table(result: ByInstrument) -> Table:
    """Each instrument's own hazard ratio, from the one that agrees least with the rest."""
    table = result.summary().nsmallest(_MOST_INSTRUMENTS, "p_value")
    rows = [
        [
            f"{name} (outlier)" if row["outlier"] else str(name),
            number(row["uptake"], 3),
            _exponentiated(row),
            p_text(row["p_value"]),
        ]
        for name, row in table.iterrows()
    ]
    return Table(["Instrument", "Effect on the treatment", _RATIO, "Agreement"], rows)


def methods_table(result: ByInstrument) -> Table:
    """The summaries of several instruments."""
    table = result.methods.dropna(subset="estimate")
    rows = [
        [METHOD_NAMES[str(name)], _exponentiated(row), p_text(row["p_value"])]
        for name, row in table.iterrows()
    ]
    return Table(["Method", _RATIO, "Test"], rows)


def _exponentiated(row: pd.Series) -> str:
    return ratio_text(pd.Series(with_hazard_ratios(row.to_dict())))


def people_table(described: pd.DataFrame) -> Table:
    """Who was studied."""
    table = worded(described)
    return Table([without_coding(name) for name in table.columns], table.to_numpy().tolist())


def _by_time(effects: pd.DataFrame, columns: dict[str, str]) -> Table:
    rows = [
        [f"{time:.4g}", *(interval_text(effects.loc[(name, time)]) for name in columns)]
        for time in effects.index.unique("time")
    ]
    return Table([effects.attrs["time_name"], *columns.values()], rows)


def priors_table(summary: pd.DataFrame, doubts: dict[str, str]) -> Table:
    """One row for each prior on ρ."""
    found = {"reweighted": "reweighted", "refitted": "refitted (Laplace)"}
    rows = []
    for k, (prior, row) in enumerate(summary.iterrows()):
        how = found[row["method"]] if k else "as fitted"
        if doubts[str(prior)]:
            how += ", in doubt"
        rho = interval_text(row, ("rho", "rho_lower", "rho_upper"))
        rows.append([str(prior), how, ratio_text(row), rho])
    return Table(["Prior on ρ", "Posterior", _RATIO, "ρ (95%)"], rows, 2)


def check_rows(checks: pd.DataFrame) -> list[dict[str, Any]]:
    """Each check's `name`, `ok`, `numbers` and `advice`."""
    rows: list[dict[str, Any]] = []
    for name, row in checks.iterrows():
        value, p = number(float(row["value"]), 3), float(row["p_value"])
        numbers = [f"value {value}"] if value else []
        if not pd.isna(p):
            numbers.append(p_text(p))
        title = CHECK_NAMES.get(str(name), name)
        rows.append({"name": title, "numbers": ", ".join(numbers), **row[["ok", "advice"]]})
    return rows
