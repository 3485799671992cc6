"""Repeat the paper's simulations, and set its printed figures beside ours."""

import numpy as np
import pandas as pd

from bayes_coxiv.simulation.result import Study
from validation import runs
from validation.pictures import plot_against_paper
from validation.publish import HERE, save_picture, save_table

LABELS = {
    "printed ordinary": "*Printed: Ordinary*",
    "ordinary": "Ordinary Cox",
    "printed given_u": "*Printed: Ordinary (infeasible)*",
    "given_u": "Cox given U",
    "printed proposed": "*Printed: Proposed*",
    "paper_em_0.3": "Paper's EM from ρ = 0.3",
    "paper_em_0.5": "Paper's EM from ρ = 0.5",
    "em": "Converged EM",
    "mle": "Exact MLE",
    "posterior": "Posterior mean",
    "two_stage": "Two-stage",
    "control_function": "Control function",
}
SCENARIO_3 = {"beta_w": 0.5, "beta_x": 0.2, "alpha": 1.0, "sigma": 1.0, "rho": 0.1}
_COLUMNS = [
    *("replications", "failed", "unconverged", "boundary"),
    *("mean", "sd", "median", "min", "max", "rmse", "mean_mcse", "sd_mcse", "rmse_mcse"),
]


def printed() -> pd.DataFrame:
    """The paper's own figures."""
    table = pd.read_csv(HERE / "printed.csv", comment="#", dtype={"scenario": str})
    return table.assign(method="printed " + table["method"], replications=1000)


def _in_order(table: pd.DataFrame, first: list[str]) -> pd.DataFrame:
    table = table.assign(method=pd.Categorical(table["method"], list(LABELS)))
    return table.sort_values([*first, "method"])[[*first, "method", *_COLUMNS]]


def hazard_ratios(fits: pd.DataFrame) -> pd.DataFrame:
    """The paper's two tables of the hazard ratio."""
    ours = Study(runs.SEED, fits).summary(scale="hazard_ratio").reset_index()
    theirs = printed().query("quantity == 'hazard_ratio'")
    return _in_order(pd.concat([theirs, ours]), ["n", "scenario"])


def all_parameters(fits: pd.DataFrame) -> pd.DataFrame:
    """The paper's table for scenario 3."""
    fits = fits.query("scenario == '3' and n == 500 and rho.notna()").eval("beta_w = estimate")
    parts = [printed().query("quantity != 'hazard_ratio'")]
    for name, truth in SCENARIO_3.items():
        summary = Study(runs.SEED, fits.assign(estimate=fits[name], truth=truth)).summary()
        parts.append(summary.reset_index().assign(quantity=name))
    table = pd.concat(parts)
    table["quantity"] = pd.Categorical(table["quantity"], list(SCENARIO_3))
    return _in_order(table, ["quantity"]).eval("cv = sd / mean")


def spreads(fits: pd.DataFrame) -> pd.DataFrame:
    """The SD of the log hazard ratio at n = 500, and how far the paper's EM got."""
    fits = fits.query("n == 500")
    table = fits.pivot_table("estimate", "scenario", "method", aggfunc="std")
    theirs = printed().query("n == 500 and quantity == 'hazard_ratio'").set_index("scenario")
    theirs = theirs[theirs["method"] == "printed proposed"]
    # The paper prints the hazard ratio only; this is exact if that is lognormal.
    table["printed proposed"] = np.sqrt(np.log1p((theirs["sd"] / theirs["mean"]) ** 2))
    table["median_steps"] = fits.groupby("scenario")["steps"].median()
    kept = ["printed proposed", "paper_em_0.3", "paper_em_0.5", "em", "mle", "median_steps"]
    return table[kept].reset_index()


def main() -> None:
    """Run or resume the study, and then rewrite its tables and its picture."""
    fits = runs.paper()
    ratios, parameters, spread = hazard_ratios(fits), all_parameters(fits), spreads(fits)
    save_table("paper_hazard_ratios", ratios)
    save_table("paper_scenario_3", parameters)
    save_table("paper_spreads", spread)
    save_picture("validation-paper", plot_against_paper(ratios, LABELS))


if __name__ == "__main__":
    main()
