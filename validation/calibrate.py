"""Measure whether the intervals are honest, and what a wrong assumption costs."""

import numpy as np
import pandas as pd
from scipy.stats import chisquare

from validation import runs, sbc, wrong
from validation.clustered import publish_clustered
from validation.coverage import publish_coverage
from validation.measures import COUNTS, MEASURES, as_survival, chain_health, summarise
from validation.pictures import plot_ranks
from validation.point_intervals import publish_point_intervals
from validation.publish import save_picture, save_table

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


def _publish_calibration(name: str, fits: pd.DataFrame) -> None:
    counts = rank_counts(fits)
    tested = counts.assign(p_value=chisquare(counts.to_numpy(), axis=1).pvalue)
    save_table(name, tested.reset_index())
    rows = []
    for treatment, cell in fits.groupby("scenario"):
        health = chain_health(cell)
        covers = ((cell["lower"] <= 0) & (cell["upper"] >= 0)).to_numpy()
        rows.append({"treatment": treatment, **health, "coverage": covers.mean()})
    save_table(f"{name}_chains", pd.DataFrame(rows))


def publish_ranks() -> None:
    """Simulation-based calibration of NUTS."""
    fits = runs.calibration(200)
    _publish_calibration("sbc", fits)
    save_picture("validation-ranks", plot_ranks(rank_counts(fits)))


def publish_quick_ranks() -> None:
    """The same for the quicker sampler. A choice that the data make leaves the ranks uniform."""
    fits = runs.calibration(3000)
    _publish_calibration("sbc_quick", fits[fits["quick"].ne(0)])


def publish_costs() -> None:
    """The cost of being wrong."""
    table = costs(runs.being_wrong())
    save_table("wrong", table)


def main() -> None:
    """Run or resume each study, and then rewrite its tables and its picture."""
    publish_ranks()
    publish_quick_ranks()
    publish_costs()
    publish_coverage()
    publish_point_intervals()
    publish_clustered()


if __name__ == "__main__":
    main()
