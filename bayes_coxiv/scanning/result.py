"""A scan's table of outcomes, with its false-discovery rates and its warnings."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.results.atomic import as_path, write_atomically
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.results.export import as_csv, as_json
from bayes_coxiv.scanning.outcome import FULL

Records = Mapping[str, Mapping[str, Any]]
"""The record of each outcome, by its name."""
_COUNTS = ["people", "events", "prevalent", "dropped"]
_NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]
_COLUMNS = [*_COUNTS[:2], *_NUMBERS, "q_value", "error", "method", *_COUNTS[2:], "warnings"]
_MOST_SHOWN = 20


def q_values(p_values: pd.Series) -> pd.Series:
    """Benjamini and Hochberg's adjusted p-values, among the outcomes that have a p-value."""
    from scipy.stats import false_discovery_control

    tested = p_values.dropna().astype(float)
    adjusted = pd.Series(false_discovery_control(tested.to_numpy()), tested.index)
    return adjusted.reindex(p_values.index)


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Printable):
    """The result of `scan`.

    Attributes:
        formula: The formula, as it was given.
        fdr: The false-discovery rate under which an outcome is a hit.
        warnings: The doubts that were raised as `FitWarning`s.
    """

    formula: str
    fdr: float
    warnings: tuple[str, ...]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """One row for each outcome, in the order given.

        `estimate`, `se`, `lower` and `upper` are of the log hazard ratio on the trial's scale, with
        a 95% interval. `method` says whether they are "quick" or from the "full" anchored fit.
        `p_value` is the anchored test's, and `q_value` its false-discovery rate. `people` and
        `events` are those analysed, without the `prevalent` cases and the rows `dropped` for
        blanks. `error` says why an outcome has no result, and `warnings` holds its own doubts.
        """
        return self._table.copy()

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> Path:
        """Write the summary, atomically, and return the path.

        Args:
            path: Its ending chooses the format: .csv or .json.
            overwrite: False refuses to replace a file.
        """
        writers = {".csv": as_csv, ".json": as_json}
        suffix = as_path(path).suffix.lower()
        if suffix not in writers:
            raise InputError(f"Cannot tell a format from {path}. End it in .csv or .json.")
        write_atomically(path, writers[suffix](self._table.reset_index()), overwrite=overwrite)
        return as_path(path)

    def _page(self) -> Page:
        table = self._table
        tested = table.dropna(subset="p_value").sort_values("p_value", kind="stable")
        hits = int(tested["q_value"].le(self.fdr).sum())
        top = tested.head(min(max(hits, 5), _MOST_SHOWN))
        with np.errstate(over="ignore"):
            ratios = np.exp(top[["estimate", "lower", "upper"]])
        shown = pd.concat([top[["events"]], ratios, top[["p_value", "q_value", "method"]]], axis=1)
        return Page(
            title="A scan of outcomes, anchored on the instrument",
            lines=[
                self.formula,
                f"{len(tested):,} of {len(table):,} outcomes were tested. At a false-discovery "
                f"rate of {100 * self.fdr:g}%, the number of hits is {hits:,}.",
            ],
            table=shown.rename(columns={"estimate": "hazard_ratio"}).reset_index(),
            notes=[
                f"These are the {len(top)} smallest p-values, and summary() has every outcome. The "
                "ratios are on the trial's scale, with 95% intervals, and a quick one is only "
                "approximate. A hit's ratio tends to be too far from 1, since it was picked for it."
            ],
            warnings=self.warnings,
        )


def scan_of(formula: str, fdr: float, quick: Records, full: Records, doubts: Sequence[str]) -> Scan:
    """Join the quick records to the hits' full ones. A doubt that all share is given only once."""
    sound = [record for record in quick.values() if "error" not in record]
    codes = Counter(code for record in sound for code in {code for code, _ in record["warnings"]})
    common = {code for code, count in codes.items() if count == len(sound) > 1}
    said = [text for code, text in sound[0]["warnings"] if code in common] if sound else []
    rows = {name: _row(record, full.get(name), common) for name, record in quick.items()}
    table = pd.DataFrame.from_dict(rows, "index").reindex(columns=_COLUMNS).rename_axis("outcome")
    table = table.astype(dict.fromkeys(_NUMBERS, float) | dict.fromkeys(_COUNTS, "Int64"))
    table["q_value"] = q_values(table["p_value"])
    return Scan(formula, fdr, (*doubts, *said, *_on_rows(table, fdr)), table)


def _row(
    quick: Mapping[str, Any], full: Mapping[str, Any] | None, common: set[str]
) -> dict[str, Any]:
    if "error" in quick:
        return {**quick, "method": "", "warnings": ""}
    record = quick if full is None or "error" in full else full
    own = [text for code, text in record["warnings"] if code not in common]
    if full is not None and "error" in full:
        own.insert(0, f"The {FULL} fit failed. {full['error']}")
    return {**record, "error": "", "warnings": " ".join(own)}


def _on_rows(table: pd.DataFrame, fdr: float) -> list[str]:
    """Warnings that point to the outcomes that failed, and to the hits that are in doubt."""
    said = []
    failed = table["error"][table["error"] != ""]
    if len(failed):
        said.append(
            f"{len(failed):,} of {len(table):,} outcomes have no result: see the summary's error "
            f"column. For {failed.index[0]!r}: {failed.iloc[0]}"
        )
    doubted = table.index[table["q_value"].le(fdr) & table["warnings"].ne("")]
    if len(doubted):
        names = ", ".join(map(repr, doubted[:5]))
        said.append(
            f"{len(doubted):,} of the hits have warnings of their own, first {names}. Read the "
            "summary's warnings column before you report them."
        )
    return said
