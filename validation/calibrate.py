"""Measure whether the intervals are honest, and what a wrong assumption costs."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import chisquare

from bayes_coxiv.simulation.performance import proportion
from bayes_coxiv.simulation.result import Study
from validation import runs, sbc, wrong
from validation.pictures import plot_ranks
from validation.publish import figure, save_picture, save_table, show_table, with_error

_BINS = 10
_COUNTS = ["replications", "failed", "unconverged", "boundary"]
_MEASURES = [f"{m}{e}" for m in ("bias", "rmse", "coverage", "width") for e in ("", "_mcse")]


def _summary(fits: pd.DataFrame) -> pd.DataFrame:
    return Study(runs.SEED, fits).summary().reset_index()


def _percent(share: float, error: float) -> str:
    """Where every interval covered, the binomial error of 0 would only mislead."""
    return with_error(100 * share, 100 * error, 1) if share < 1 else "all"


def coverage(fits: pd.DataFrame) -> pd.DataFrame:
    """Each kind of interval. The Wald and profile intervals come from the same fits."""
    mle = fits[fits["method"] == "mle"]
    kinds = [
        fits[fits["method"] == "posterior"],
        mle.assign(method="profile"),
        mle.assign(method="wald", lower=mle["wald_lower"], upper=mle["wald_upper"]),
    ]
    table = _summary(pd.concat(kinds)).sort_values(["n", "scenario"], kind="stable")
    return table[["n", "scenario", "method", *_COUNTS, *_MEASURES, "power", "power_mcse"]]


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


def chain_health(fits: pd.DataFrame) -> dict[str, float]:
    """Short chains often miss the thresholds of `converged`, so this says by how much."""
    return {
        "fits": len(fits),
        "failed": fits["error"].ne("").sum(),
        "with_divergences": fits["divergences"].gt(0).sum(),
        "r_hat_above_1.05": fits["r_hat"].gt(1.05).sum(),
    }


def costs(fits: pd.DataFrame) -> pd.DataFrame:
    """Both effects under each wrong assumption, and how often each check fails."""
    truths = {name: wrong.true_survival_difference(case) for name, case in wrong.CASES.items()}
    survival = fits.assign(
        truth=fits["scenario"].map(truths),
        **{name: fits[f"survival_{name}"] for name in ("estimate", "lower", "upper")},
    )
    flags = fits.filter(like="flag_").fillna(0)
    flags = flags.assign(flag_any=flags.max(axis=1)).groupby(fits["scenario"]).mean()
    table = _summary(fits).set_index("scenario")[[*_COUNTS, "truth", *_MEASURES, "power"]]
    population = _summary(survival).set_index("scenario")[["truth", *_MEASURES]]
    return table.join([population.add_prefix("survival_"), flags]).reset_index()


def publish_coverage() -> None:
    """Coverage, and the posterior's RMSE against the MLE's."""
    settings = product(runs.REPLICATIONS, (200, 500, 5000))
    fits = pd.concat([runs.coverage(method, n) for method, n in settings], ignore_index=True)
    table, gaps = coverage(fits), rmse_gaps(fits)
    save_table("coverage", table)
    save_table("rmse", gaps)
    posterior = fits[fits["method"] == "posterior"].groupby("n")
    save_table("chains", pd.DataFrame([{"n": n, **chain_health(cell)} for n, cell in posterior]))
    rows = []
    for (n, scenario), cell in table.groupby(["n", "scenario"]):
        by = cell.set_index("method")
        rows.append(
            {
                "n": f"{n:,}",
                "Scenario": scenario,
                **{k.title(): _percent(r.coverage, r.coverage_mcse) for k, r in by.iterrows()},
                "Fits, posterior / MLE": f"{by.replications.posterior} / {by.replications.wald}",
                "Mean widths": " / ".join(map(figure, by["width"])),
                "MLEs at the boundary": f"{by.boundary.profile / by.replications.profile:.0%}",
            }
        )
    show_table("coverage", rows)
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
                "Effect's coverage, %": _percent(*proportion(covers)),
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


if __name__ == "__main__":
    main()
