"""Whether `Crossover` holds its level and covers the truth, in trials whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from validation import runs
from validation.measures import about, covers, limits_of
from validation.publish import save_table
from validation.worlds import Generator

REPLICATIONS = 400
MORE_REPLICATIONS = 2000
"""For the test's level, which 400 trials left in doubt, at 7.0% and 6.8% in two worlds."""
EFFECT = float(np.log(1.5))
HORIZON = 15.0
PLAIN = "Surv(months, died) ~ [drug ~ arm]"
Draw = Callable[[float, int, Generator], pd.DataFrame]


def at_progression(effect: float, n: int, rng: Generator, switchers: float = 1.0) -> pd.DataFrame:
    """The fitter controls start the drug when their disease progresses."""
    time_ratio = float(np.exp(effect))
    return civ.simulate_crossover(n, time_ratio=time_ratio, switchers=switchers, random_seed=rng)


def both_ways(effect: float, n: int, rng: Generator) -> pd.DataFrame:
    """Frail controls start the drug, and fit people in its arm stop it.

    Untreated times are Weibull with shape 1.5, so the log hazard ratio had nobody switched is
    −1.5 times the log time ratio.
    """
    arm = rng.integers(2, size=n)
    quantile = rng.uniform(size=n)
    untreated = 16 * (-np.log(quantile)) ** (1 / 1.5)
    chance = np.where(arm == 1, 0.5 * (1 - quantile), 0.3 + 0.6 * quantile)
    switches = rng.uniform(size=n) < chance
    before = np.where(switches, rng.uniform(0.1, 0.7, n), 1) * untreated
    first, second = np.exp(effect * np.array([arm, 1 - arm]))
    death = first * before + second * (untreated - before)
    cutoff = rng.uniform(20, 40, n)
    months = np.minimum(death, cutoff)
    switched = np.where(switches & (first * before < months), first * before, np.nan)
    columns = {"months": months, "died": death <= cutoff, "switched": switched, "cutoff": cutoff}
    return pd.DataFrame({"arm": arm, "drug": arm, **columns})


def in_whole_months(effect: float, n: int, rng: Generator) -> pd.DataFrame:
    """Every time is rounded up, so most are tied."""
    data = at_progression(effect, n, rng)
    times = ["months", "switched", "cutoff"]
    return data.assign(**np.ceil(data[times]))


@dataclass(frozen=True)
class TrialWorld:
    """A kind of trial, and how it is analysed."""

    draw: Draw
    n: int
    formula: str = PLAIN
    switchers: float = 1.0
    """The share that the fit assumes."""
    prior: str | float | None = None
    """The share's prior or value, if the posterior is what is measured."""
    means: bool = False


def _share_from_prior(effect: float, n: int, rng: Generator) -> pd.DataFrame:
    return at_progression(effect, n, rng, switchers=rng.beta(6, 2))


_HALF = partial(at_progression, switchers=0.5)
WORLDS = {
    "At progression": TrialWorld(at_progression, 600),
    "A small trial": TrialWorld(at_progression, 150),
    "Covariates and strata": TrialWorld(at_progression, 400, f"{PLAIN} + age + strata(site)"),
    "Both ways": TrialWorld(both_ways, 600),
    "Whole months": TrialWorld(in_whole_months, 600),
    "Restricted means": TrialWorld(at_progression, 600, means=True),
    "Switchers gain half": TrialWorld(_HALF, 600),
    "Switchers gain half, as assumed": TrialWorld(_HALF, 600, switchers=0.5),
    "Posterior, both ways": TrialWorld(both_ways, 600, prior=1.0),
    "Posterior, share from its prior": TrialWorld(_share_from_prior, 600, prior="Beta(6, 2)"),
}
_WITH_NO_EFFECT = list(WORLDS)[:5]
_CLOSE_CALLS = {("At progression", 0.0), ("A small trial", 0.0)}


def fit_record(name: str, data: pd.DataFrame, rng: Generator) -> dict[str, Any]:
    """The two ratios, the test, and any difference in restricted means."""
    world = WORLDS[name]
    trial = civ.Crossover(world.formula, data, switch_time="switched", censor_time="cutoff")
    fit: Any = trial.fit(switchers=world.switchers)
    if world.prior is not None:
        fit = trial.sample(switchers=world.prior, random_seed=rng, progressbar=False)
    summary = fit.summary()
    record = summary.loc["log_time_ratio"].to_dict()
    record |= limits_of(summary.loc["log_hazard_ratio"], "hazard_")
    record |= {"p_value": fit.p_value, "doubted": bool(fit.warnings)}
    if world.means:
        means = fit.restricted_means(HORIZON, resamples=200, random_seed=rng, progressbar=False)
        record |= limits_of(means.loc[HORIZON, "difference"], "mean_")
    return record


def true_gain(effect: float) -> float:
    """The difference in restricted means, from a huge trial in which switchers gain nothing."""
    data = at_progression(effect, 2_000_000, np.random.default_rng(1), switchers=0.0)
    means = []
    for _, arm in data.groupby("arm"):
        arm = arm.sort_values("months")
        survival = np.cumprod(1 - arm["died"] / np.arange(len(arm), 0, -1))
        steps = np.diff(np.minimum(arm["months"], HORIZON), prepend=0)
        means.append(steps @ np.append(1, survival[:-1]))
    return float(means[1] - means[0])


def study(name: str, effect: float, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications. Without a `path` in the options, nothing is saved."""
    return runs.of_world(name, WORLDS[name], effect, partial(fit_record, name), count, **options)


def summarised(name: str, effect: float, table: pd.DataFrame) -> dict[str, Any]:
    """How often no effect is rejected and each truth is covered, and the median's bias."""
    row = about(table) | {
        "truth": effect,
        "rejected": table["p_value"].lt(0.05).mean(),
        "bias": table["estimate"].median() - effect,
        "coverage": covers(table, effect).mean(),
        "warned": table["doubted"].mean(),
    }
    if effect == 0 or WORLDS[name].draw is both_ways:
        row["hazard_coverage"] = covers(table, -1.5 * effect, "hazard_").mean()
    if WORLDS[name].means:
        row["mean_coverage"] = covers(table, true_gain(effect), "mean_").mean()
    return row


def main() -> None:
    """Run or resume each study, and then rewrite the table."""
    cases = [*((name, 0.0) for name in _WITH_NO_EFFECT), *((name, EFFECT) for name in WORLDS)]
    rows = []
    for name, effect in cases:
        path = runs.folder_for("crossover", f"{name} {effect:.1f}")
        count = MORE_REPLICATIONS if (name, effect) in _CLOSE_CALLS else REPLICATIONS
        rows.append(summarised(name, effect, study(name, effect, count, path=path)))
    save_table("crossover", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
