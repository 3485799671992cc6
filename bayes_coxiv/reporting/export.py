"""The report's tables as CSV and JSON."""

import csv
import json
import math
from typing import Any

import pandas as pd

from bayes_coxiv.analysis.sensitivity.rho_priors import prior_doubts
from bayes_coxiv.reporting.results import Results

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
"""A spreadsheet runs a cell that starts with one of these. The last four are full-width forms."""


def tables(results: Results) -> dict[str, pd.DataFrame]:
    """Every table that these results allow, by name, with its index turned into columns."""
    found = {
        "description": results.described,
        "estimates": results.estimates,
        "trial-hazard-ratios": results.trial_estimates,
        "intention-to-treat": results.by_arm,
        "effects": results.effects,
        "anchored-effects": results.anchored_effects,
        "instrument-effects": results.instrument,
        "checks": results.checks,
    }
    if results.each_instrument is not None:
        found["by-instrument"] = results.each_instrument.summary()
        found["by-instrument-methods"] = results.each_instrument.methods
    for name, profile in results.named_profiles.items():
        found[name] = profile.summary()
    if results.sigmas is not None:
        found["sigma-sensitivity"] = results.sigmas.summary()
    if results.copulas is not None:
        found["copula-sensitivity"] = results.copulas.summary()
    if results.priors is not None:
        doubts = pd.Series(prior_doubts(results.priors))
        found["rho-sensitivity"] = results.priors.summary().assign(warnings=doubts)
    return {
        name: pd.DataFrame(table).reset_index()
        for name, table in found.items()
        if table is not None
    }


def table_files(tables: dict[str, pd.DataFrame]) -> dict[str, bytes]:
    """Each table as CSV and as JSON, by the name of its file."""
    files: dict[str, bytes] = {}
    for name, table in tables.items():
        files |= {f"{name}.csv": as_csv(table), f"{name}.json": as_json(table)}
    return files


def as_csv(table: pd.DataFrame) -> bytes:
    """The table as CSV, with an apostrophe before any text that a spreadsheet would run."""
    table = table.map(_escape_formula).rename(columns=_escape_formula)
    # Quoted, text stays one cell even in a spreadsheet that splits at semicolons.
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    return text.encode(errors="backslashreplace")


def _escape_formula(cell: Any) -> Any:
    """The cell, with a leading apostrophe if a spreadsheet would take it for a formula."""
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell


def as_json(table: pd.DataFrame) -> bytes:
    """The table as a JSON list of rows. JSON has neither NaN nor infinity, so both are null."""
    rows = [
        {column: _finite_or_none(cell) for column, cell in row.items()}
        for row in table.to_dict("records")
    ]
    text = json.dumps(rows, indent=1, allow_nan=False, ensure_ascii=False)
    return f"{text}\n".encode(errors="backslashreplace")


def _finite_or_none(cell: Any) -> Any:
    """The cell, or None if it is NaN or infinite."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None
    return cell
