"""The summaries that the calibration studies share."""

from typing import Any

import pandas as pd

from bayes_coxiv.simulation.result import Study
from validation.runs import SEED

COUNTS = ["replications", "failed", "unconverged", "boundary"]
MEASURES = [f"{m}{e}" for m in ("bias", "rmse", "coverage", "width") for e in ("", "_mcse")]


def summarise(fits: pd.DataFrame) -> pd.DataFrame:
    """A study's summary, with its index as columns."""
    return Study(SEED, fits).summary().reset_index()


def about(fits: pd.DataFrame) -> dict[str, Any]:
    """The columns that open a table's row for one world."""
    return {
        "world": fits["scenario"].iloc[0],
        "n": fits["n"].iloc[0],
        "runs": len(fits),
        "failed": fits["error"].ne("").sum(),
    }


def limits_of(row: pd.Series, prefix: str) -> dict[str, float]:
    """An estimate and its limits, under the names that `covers` looks for."""
    return {prefix + name: row[name] for name in ("estimate", "lower", "upper")}


def covers(fits: pd.DataFrame, truth: float | pd.Series, prefix: str = "") -> pd.Series:
    """Whether each interval holds the truth. A failed fit has no limits, and does not."""
    return (fits[f"{prefix}lower"] <= truth) & (truth <= fits[f"{prefix}upper"])


def as_survival(fits: pd.DataFrame, truths: dict[str, float]) -> pd.DataFrame:
    """The same fits, with the survival difference in place of the log hazard ratio."""
    return fits.assign(
        truth=fits["scenario"].map(truths),
        **{name: fits[f"survival_{name}"] for name in ("estimate", "lower", "upper")},
    )


def chain_health(fits: pd.DataFrame) -> dict[str, float]:
    """Short chains often miss the thresholds of `converged`, so this says by how much."""
    return {
        "fits": len(fits),
        "failed": fits["error"].ne("").sum(),
        "with_divergences": fits["divergences"].gt(0).sum(),
        "r_hat_above_1.05": fits["r_hat"].gt(1.05).sum(),
    }
