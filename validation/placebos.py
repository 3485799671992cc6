"""Real cohorts with a made-up treatment, whose true effect is 0 and which follow no model of ours.

The times, events and covariates are kept. The offer is a coin's toss, and the treatment follows
the offer, a covariate and a real prognostic column that the formula leaves out.
"""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import bayes_coxiv as civ


@cache
def _cohort(file: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BAYES_COXIV_DATA"], file))


def _normal_scores(column: pd.Series) -> np.ndarray:
    return ndtri((column.fillna(column.median()).rank() - 0.5).to_numpy() / len(column))


class Placebo(NamedTuple):
    """A public study's file, and the roles of its columns."""

    file: str
    outcome: str
    covariate: str
    hidden: str

    @property
    def n(self) -> int:
        """Everyone is used."""
        return len(_cohort(self.file))

    def draw(self, effect: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """The cohort, with a new offer and treatment."""
        data = _cohort(self.file)
        z = rng.binomial(1, 0.5, n)
        seen, hidden = (_normal_scores(data[name]) for name in (self.covariate, self.hidden))
        index = 0.8 * z - 0.4 + 0.3 * seen + 0.7 * hidden + 0.7 * rng.normal(size=n)
        return data.assign(z=z, w=(index > 0) * 1)

    def model(self, data: pd.DataFrame) -> Any:
        """With every default."""
        return civ.CoxIV(f"{self.outcome} ~ {self.covariate} + [w ~ z]", data)


PLACEBOS = {
    "JTPA": Placebo("clean_dataset_JTPA.csv", "Surv(days, delta)", "male", "age"),
    "Illinois": Placebo("illinois_jsie.csv", "Surv(weeks, event)", "age", "benefit"),
    "Vitamin D": Placebo("vitd.csv", "Surv(time, death)", "vitd", "age"),
    "MGUS": Placebo("mgus2.csv", "Surv(futime, death)", "age", "hgb"),
}
