"""The seven simulation scenarios of Orihara (2022), section 4."""

import math

import numpy as np
import pandas as pd

from bayes_coxiv.columns.options import choice, resolve_seed, whole_number
from bayes_coxiv.model.integrand import draw_latent

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
FORMULAS = {
    "survival": FORMULA,
    "competing": "Competing(time, status, censored=0) ~ x + [w ~ z]",
    "illness-death": "IllnessDeath(illness_time, illness, death_time, death) ~ x + [w ~ z]",
    "start-stop": "Surv(start, stop, event) ~ x + [w ~ z]",
}
_VISITS = 0.25
TRUE_EFFECT = 0.5
TRUE_COVARIATE_EFFECT = 0.2
NORMAL_SCENARIOS = {
    1: {"sigma": 1.0, "rho": 0.4, "alpha": 1.0},
    2: {"sigma": math.sqrt(0.1), "rho": 0.4, "alpha": 1.0},
    3: {"sigma": 1.0, "rho": 0.1, "alpha": 1.0},
    4: {"sigma": 1.0, "rho": 0.4, "alpha": 0.1},
}


def simulate(
    scenario: int = 1,
    n: int = 500,
    random_seed: int | np.random.Generator | None = None,
    *,
    design: str = "survival",
) -> pd.DataFrame:
    """Simulate one of the paper's scenarios.

    The hazard is exp(0.5 w + 0.2 x + u), with x ~ Uniform(−1, 1), z ~ Gamma(shape 2, rate 2),
    w = 1{αz + V ≥ 0} and exponential censoring at rate 0.5.

    Args:
        scenario: 1 has σ = 1, ρ = 0.4 and α = 1. Against that, 2 has σ² = 0.1, 3 has ρ = 0.1 and
            4 has α = 0.1. The rest break the model: 5 has a logistic V, 6 a skewed U, and 7 a
            heavy-tailed U.
        n: The number of people.
        random_seed: Makes the data repeatable.
        design: "survival" is the paper's. "competing" adds a second cause, whose log hazard is
            −0.3 w − 0.2 x − 0.5 + u2, where u2 has σ = 1 and ρ = −0.3. "illness-death" takes the
            paper's event for an illness and that second one for death; after illness, death has
            the log hazard 0.2 w + u3, where ρ = 0.2. "start-stop" draws x afresh every 0.25.

    Returns:
        Columns `time`, `event`, `w`, `x`, `z`, and `u`, the confounder that no study could see.
        "competing" has `status` (0, 1 or 2) in place of `event`. "illness-death" has
        `illness_time`, `illness`, `death_time` and `death`. "start-stop" has `id`, `start`, `stop`
        and `event`, with several rows for a person.

    Examples:
        >>> import bayes_coxiv as civ
        >>> civ.simulate(scenario=1, n=500, random_seed=1).shape
        (500, 6)
    """
    scenario, n = whole_number("scenario", scenario, most=7), whole_number("n", n, most=50_000_000)
    choice("design", design, list(FORMULAS))
    rng = np.random.default_rng(resolve_seed(random_seed))
    x, z = rng.uniform(-1, 1, n), rng.gamma(2, 1 / 2, n)
    alpha = 1.0
    if scenario in NORMAL_SCENARIOS:
        sigma, rho, alpha = NORMAL_SCENARIOS[scenario].values()
        v, u = draw_latent(rho, sigma, n, rng)
    elif scenario == 5:
        v = rng.logistic(size=n)
        u = 0.45 * v + rng.normal(size=n)
    elif scenario == 6:
        u = rng.gamma(0.15 * np.exp(v := rng.normal(size=n)))
        u -= u.mean()
    else:
        v = rng.normal(size=n)
        u = 0.5 * v + rng.standard_t(4, n)
    w = (alpha * z + v >= 0).astype(np.int64)
    failure = rng.exponential(size=n) * np.exp(-(TRUE_EFFECT * w + TRUE_COVARIATE_EFFECT * x + u))
    censoring = rng.exponential(2, n)
    people = pd.DataFrame({"w": w, "x": x, "z": z, "u": u})
    if design == "start-stop":
        return _with_visits(people, failure, censoring, rng)
    if design == "survival":
        outcome = {"time": np.minimum(failure, censoring), "event": 1 * (failure <= censoring)}
        return pd.DataFrame(outcome).join(people)

    def other(linear: np.ndarray, rho: float) -> np.ndarray:
        confounder = rho * v / (math.pi / 3**0.5 if scenario == 5 else 1)
        confounder += math.sqrt(1 - rho**2) * rng.normal(size=n)
        return rng.exponential(size=n) * np.exp(-linear - confounder)

    times = np.array([censoring, failure, other(-0.3 * w - 0.2 * x - 0.5, -0.3)])
    time, status = times.min(axis=0), times.argmin(axis=0)
    outcome = {"time": time, "status": status}
    if design == "illness-death":
        death = np.choose(status, [np.inf, time + other(0.2 * w, 0.2), time])
        outcome = {"illness_time": time, "illness": 1 * (status == 1)}
        outcome |= {"death_time": np.minimum(death, censoring), "death": 1 * (death <= censoring)}
    return pd.DataFrame(outcome).join(people)


def _with_visits(
    people: pd.DataFrame, waiting: np.ndarray, censoring: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """`waiting` is the time to the event, were x to stay as it is."""
    parts, start = [], 0.0
    while len(people):
        stop = np.minimum(np.minimum(start + waiting, censoring), start + _VISITS)
        event = stop == start + waiting
        spells = {"id": people.index, "start": start, "stop": stop, "event": 1 * event}
        parts.append(pd.DataFrame(spells, people.index).join(people))
        start += _VISITS
        staying = ~event & (censoring > start)
        people, censoring, x = (
            people[staying],
            censoring[staying],
            rng.uniform(-1, 1, staying.sum()),
        )
        waiting = (waiting[staying] - _VISITS) * np.exp(
            TRUE_COVARIATE_EFFECT * (people["x"].to_numpy() - x)
        )
        people = people.assign(x=x)
    return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)
