"""Measure whether the intervals are honest, and what a wrong assumption costs."""

import numpy as np
import pandas as pd
from scipy.stats import chisquare

from bayes_coxiv.simulation.performance import proportion
from validation import runs, sbc, wrong
from validation.clustered import publish_clustered
from validation.coverage import publish_coverage
from validation.measures import COUNTS, MEASURES, as_survival, chain_health, summarise
from validation.pictures import plot_ranks
from validation.point_intervals import publish_point_intervals
from validation.publish import figure, percent, save_picture, save_table, show_table, with_error

_BINS = 10


def rank_counts(fits: pd.DataFrame) -> pd.DataFrame:
    """How many ranks fall in each tenth, by treatment and quantity."""
    counts = {
        (treatment, name.removeprefix("rank ")): np.bincount(
            (ranks * _BINS // sbc.RANKS).astype(int), minlength=_BINS
        )
        for treatment, cell in fits.groupby("scenario")
        for name in cell.filter(like="rank ")
        if len(ranks := cell[name].dropna())
    }
    table = pd.DataFrame(counts, index=[f"tenth_{k + 1}" for k in range(_BINS)]).T
    return table.rename_axis(["treatment", "quantity"])


def costs(fits: pd.DataFrame) -> pd.DataFrame:
    """Both effects under each wrong assumption, and how often each check fails."""
    truths = {name: wrong.true_survival_difference(case) for name, case in wrong.CASES.items()}
    survival = as_survival(fits, truths)
    flags = fits.filter(like="flag_").fillna(0)
    flags = flags.assign(flag_any=flags.max(axis=1)).groupby(fits["scenario"]).mean()
    table = summarise(fits).set_index("scenario")[[*COUNTS, "truth", *MEASURES, "power"]]
    population = summarise(survival).set_index("scenario")[["truth", *MEASURES]]
    cautioned = fits["cautioned"].eq(1).groupby(fits["scenario"]).mean()
    return table.join([population.add_prefix("survival_"), flags, cautioned]).reset_index()


def publish_ranks() -> None:
    """Simulation-based calibration."""
    fits = runs.calibration()
    counts = rank_counts(fits)
    tested = counts.assign(p_value=chisquare(counts.to_numpy(), axis=1).pvalue)
    save_table("sbc", tested.reset_index())
    save_picture("validation-ranks", plot_ranks(counts))
    rows = []
    for treatment, cell in fits.groupby("scenario"):
        health, p_values = chain_health(cell), tested["p_value"][treatment]
        covers = ((cell["lower"] <= 0) & (cell["upper"] >= 0)).to_numpy()
        rows.append(
            {
                "Treatment": treatment,
                "Fits": health["fits"],
                "Failed": health["failed"],
                "With divergences": health["with_divergences"],
                "Any R-hat > 1.05": health["r_hat_above_1.05"],
                "Effect's coverage, %": percent(*proportion(covers)),
                "Smallest p": f"{p_values.min():.3f} of {len(p_values)} ({p_values.idxmin()})",
            }
        )
    show_table("sbc", rows)


def publish_costs() -> None:
    """The cost of being wrong."""
    table = costs(runs.being_wrong())
    save_table("wrong", table)
    rows, noticed = [], []
    for _, row in table.iterrows():
        rows.append(
            {
                "What is wrong": row.scenario,
                "Log hazard ratio: bias": with_error(row.bias, row.bias_mcse),
                "Its coverage": f"{row.coverage:.0%}",
                "Survival difference: truth": figure(row.survival_truth, 3),
                "Bias": with_error(row.survival_bias, row.survival_bias_mcse, 3),
                "Coverage": f"{row.survival_coverage:.0%}",
                "Fits / failed / boundary": f"{row.replications} / {row.failed} / {row.boundary}",
            }
        )
        flags = row.filter(like="flag_").drop("flag_any").sort_values(ascending=False)
        often = [f"`{name[5:]}` {share:.0%}" for name, share in flags.items() if share >= 0.1]
        noticed.append(
            {
                "What is wrong": row.scenario,
                "Any check fails": f"{row.flag_any:.0%}",
                "Checks that fail in 10% or more": ", ".join(often),
            }
        )
    show_table("wrong", rows)
    show_table("noticed", noticed)


def main() -> None:
    """Run or resume each study, and then rewrite its tables and its picture."""
    publish_ranks()
    publish_costs()
    publish_coverage()
    publish_point_intervals()
    publish_clustered()


if __name__ == "__main__":
    main()
