"""How often each kind of interval holds the truth, where the model is right."""

from itertools import product

import numpy as np
import pandas as pd

from validation import runs, wrong
from validation.measures import COUNTS, MEASURES, as_survival, chain_health, summarise
from validation.publish import save_table


def coverage(fits: pd.DataFrame) -> pd.DataFrame:
    """Each kind of interval. The Wald and profile intervals come from the same fits."""
    mle = fits[fits["method"] == "mle"]
    kinds = [
        fits[fits["method"] == "posterior"],
        mle.assign(method="profile"),
        mle.assign(method="wald", lower=mle["wald_lower"], upper=mle["wald_upper"]),
    ]
    table = summarise(pd.concat(kinds)).sort_values(["n", "scenario"], kind="stable")
    return table[["n", "scenario", "method", *COUNTS, *MEASURES, "power", "power_mcse"]]


def rmse_gaps(fits: pd.DataFrame) -> pd.DataFrame:
    """The posterior mean against the MLE, on the data sets that both were fitted to."""
    rows = []
    for (n, scenario), cell in fits.groupby(["n", "scenario"]):
        errors = cell.eval("error = estimate - truth")
        squares = errors.pivot_table("error", "replication", "method").dropna() ** 2
        rmse = np.sqrt(squares.mean())
        influence = squares / (2 * rmse)
        rows.append(
            {
                "n": n,
                "scenario": scenario,
                "pairs": len(squares),
                "posterior": rmse["posterior"],
                "mle": rmse["mle"],
                "gap": rmse["posterior"] - rmse["mle"],
                "gap_mcse": (influence["posterior"] - influence["mle"]).sem(),
            }
        )
    return pd.DataFrame(rows)


def population_coverage(fits: pd.DataFrame) -> pd.DataFrame:
    """The posterior's survival difference. `point_intervals.py` has those of the point fits."""
    fits = fits[fits["method"] == "posterior"]
    truths = {
        name: wrong.true_survival_difference(wrong.Case(wrong.paper(int(name))))
        for name in fits["scenario"].unique()
    }
    table = summarise(as_survival(fits, truths)).sort_values(["n", "scenario"], kind="stable")
    return table[["n", "scenario", "method", "replications", "truth", *MEASURES]]


def misses(fits: pd.DataFrame) -> pd.DataFrame:
    """How many of the MLE's intervals miss, and whether the fit had said that they might."""
    mle = fits[fits["method"] == "mle"]
    wald = ~mle["truth"].between(mle["wald_lower"], mle["wald_upper"])
    profile = ~mle["truth"].between(mle["lower"], mle["upper"])
    cautioned = mle["cautioned"].eq(1)
    counts = mle[["n", "scenario", "boundary"]].assign(
        fits=1,
        profile_missed=profile,
        profile_missed_at_boundary=profile & mle["boundary"],
        cautioned=cautioned,
        wald_missed=wald,
        wald_missed_with_caution=wald & cautioned,
    )
    return counts.groupby(["n", "scenario"]).sum().reset_index()


def publish_coverage() -> None:
    """Run or resume the fits, and rewrite every table that is made of them."""
    settings = product(runs.REPLICATIONS, (200, 500, 5000))
    fits = pd.concat([runs.coverage(method, n) for method, n in settings], ignore_index=True)
    table, gaps = coverage(fits), rmse_gaps(fits)
    save_table("coverage", table)
    save_table("rmse", gaps)
    posterior = fits[fits["method"] == "posterior"].groupby("n")
    save_table("chains", pd.DataFrame([{"n": n, **chain_health(cell)} for n, cell in posterior]))
    population, counts = population_coverage(fits), misses(fits)
    save_table("population", population)
    save_table("misses", counts)
