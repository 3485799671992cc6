"""How often each kind of interval holds the truth, where the model is right."""

from itertools import product

import numpy as np
import pandas as pd

from validation import runs, wrong
from validation.measures import COUNTS, MEASURES, as_survival, chain_health, summarise
from validation.publish import figure, percent, save_table, show_table, with_error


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


def _show_coverage(table: pd.DataFrame) -> None:
    rows = []
    for (n, scenario), cell in table.groupby(["n", "scenario"]):
        by = cell.set_index("method")
        rows.append(
            {
                "n": f"{n:,}",
                "Scenario": scenario,
                **{k.title(): percent(r.coverage, r.coverage_mcse) for k, r in by.iterrows()},
                "Fits, posterior / MLE": f"{by.replications.posterior} / {by.replications.wald}",
                "Mean widths": " / ".join(map(figure, by["width"])),
            }
        )
    show_table("coverage", rows)


def _show_rmse(table: pd.DataFrame, gaps: pd.DataFrame) -> None:
    bias = table.set_index(["n", "scenario", "method"])[["bias", "bias_mcse"]]
    rows = [
        {
            "n": f"{row.n:,}",
            "Scenario": row.scenario,
            "Posterior bias": with_error(*bias.loc[(row.n, row.scenario, "posterior")]),
            "MLE bias": with_error(*bias.loc[(row.n, row.scenario, "profile")]),
            "Posterior RMSE": figure(row.posterior),
            "MLE RMSE": figure(row.mle),
            "Difference": with_error(row.gap, row.gap_mcse, 3),
        }
        for _, row in gaps.iterrows()
    ]
    show_table("rmse", rows)


def _show_population(table: pd.DataFrame) -> None:
    rows = [
        {"n": f"{n:,}"}
        | {
            f"Scenario {r.scenario}": percent(r.coverage, r.coverage_mcse)
            for r in cell.itertuples()
        }
        for n, cell in table.groupby("n")
    ]
    show_table("population", rows)


def _show_misses(counts: pd.DataFrame) -> None:
    rows = [
        {
            "n": f"{row.n:,}",
            "Scenario": row.scenario,
            "Fits at the boundary": f"{row.boundary / row.fits:.0%}",
            "Profile misses at the boundary": (
                f"{row.profile_missed_at_boundary} of {row.profile_missed}"
            ),
            "Fits with the Wald caution": f"{row.cautioned / row.fits:.0%}",
            "Wald misses with the caution": f"{row.wald_missed_with_caution} of {row.wald_missed}",
        }
        for row in counts.itertuples()
    ]
    show_table("misses", rows)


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
    _show_coverage(table)
    _show_rmse(table, gaps)
    _show_population(population)
    _show_misses(counts)
