"""The report's tables as CSV and JSON."""

import csv
import json
import math
from typing import Any

import pandas as pd

from bayes_coxiv.analysis.sensitivity.rho_priors import prior_doubts
from bayes_coxiv.reporting.results import Results

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def tables(results: Results) -> dict[str, pd.DataFrame]:
    """Those that these fits allow, by name, with their indexes as columns."""
    found = {
        "description": results.described,
        "estimates": results.estimates,
        "trial-hazard-ratios": results.trial_estimates,
        "intention-to-treat": results.by_arm,
        "effects": results.effects,
        "anchored-effects": results.anchored_effects,
        "instrument-effects": results.instrument,
        "checks": results.checks,
        **{name: profile.summary() for name, profile in results.named_profiles.items()},
        "sigma-sensitivity": results.sigmas and results.sigmas.summary(),
        "copula-sensitivity": results.copulas and results.copulas.summary(),
    }
    if results.priors is not None:
        doubts = pd.Series(prior_doubts(results.priors))
        found["rho-sensitivity"] = results.priors.summary().assign(warnings=doubts)
    return {name: pd.DataFrame(t).reset_index() for name, t in found.items() if t is not None}


def as_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and (
            cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
        )
        return f"'{cell}" if runs else cell

    # Quoted, text stays one cell even in a spreadsheet that splits at semicolons.
    table = table.map(inert).rename(columns=inert)
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    return text.encode(errors="backslashreplace")


def as_json(table: pd.DataFrame) -> bytes:
    """A list of rows. JSON has neither NaN nor infinity, so both are null."""
    rows = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]
    text = json.dumps(rows, indent=1, allow_nan=False, ensure_ascii=False)
    return f"{text}\n".encode(errors="backslashreplace")
