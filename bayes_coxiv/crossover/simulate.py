"""A made-up cancer trial with crossover, whose true effect is known."""

import numpy as np
import pandas as pd

from bayes_coxiv.columns.options import between, resolve_seed, whole_number
from bayes_coxiv.crossover.posterior import read_share


def simulate_crossover(
    n: int = 600,
    *,
    time_ratio: float = 1.5,
    switchers: float = 1.0,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw a trial in which most controls start the drug when their disease progresses.

    The fitter ones are likelier to, and nothing that is recorded says who is fitter. So leaving
    the switchers out, or censoring them, gives a biased answer.

    Args:
        n: The number of patients.
        time_ratio: How much the drug stretches the time spent on it.
        switchers: The share of the log time ratio that controls get when they switch.
        random_seed: Makes the trial repeatable.

    Returns:
        A table with `arm`, the `drug` at the start, `age`, `site`, the follow-up in `months`,
        whether they `died`, when they `switched`, and the `cutoff` of the study for each.

    Examples:
        >>> import bayes_coxiv as civ
        >>> civ.simulate_crossover(200, random_seed=1).shape
        (200, 8)
    """
    n = whole_number("n", n)
    time_ratio = between("time_ratio", time_ratio, 0)
    after_switch = time_ratio ** read_share(switchers)
    rng = np.random.default_rng(resolve_seed(random_seed))
    arm = rng.integers(2, size=n)
    site = rng.integers(3, size=n)
    age = rng.normal(62, 9, n).round()
    fitness = rng.normal(size=n)
    pace = np.exp(0.45 * fitness - 0.02 * (age - 62) + 0.15 * (site - 1))
    progression = rng.gamma(2, 3.5, n) * pace
    remaining = rng.gamma(2, 5, n) * pace
    switches = (arm == 0) & (fitness + rng.normal(size=n) > -0.6)
    death = progression + remaining * np.where(switches, after_switch, 1)
    death = np.where(arm == 1, time_ratio * death, death)
    cutoff = rng.uniform(24, 42, n)
    end = np.minimum(cutoff, rng.exponential(300, n))
    months = np.minimum(death, end)
    columns = {
        "arm": arm,
        "drug": arm,
        "age": age,
        "site": np.array(["north", "south", "west"])[site],
        "months": months,
        "died": (death <= end).astype(int),
        "switched": np.where(switches & (progression < months), progression, np.nan),
        "cutoff": cutoff,
    }
    return pd.DataFrame(columns)
