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
_VISIT_GAP = 0.25
"""The time between the visits at which the design "start-stop" draws x afresh."""
_LOGISTIC_SD = math.pi / 3**0.5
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
    scenario = whole_number("scenario", scenario, most=7)
    n = whole_number("n", n, most=50_000_000)
    choice("design", design, list(FORMULAS))
    rng = np.random.default_rng(resolve_seed(random_seed))
    x = rng.uniform(-1, 1, n)
    z = rng.gamma(2, 1 / 2, n)
    v, u = _draw_v_and_u(scenario, n, rng)
    alpha = NORMAL_SCENARIOS[scenario]["alpha"] if scenario in NORMAL_SCENARIOS else 1.0
    w = (alpha * z + v >= 0).astype(np.int64)
    log_hazard = TRUE_EFFECT * w + TRUE_COVARIATE_EFFECT * x + u
    failure = rng.exponential(size=n) * np.exp(-log_hazard)
    censoring = rng.exponential(2, n)
    people = pd.DataFrame({"w": w, "x": x, "z": z, "u": u})
    if design == "start-stop":
        return _with_visits(people, failure, censoring, rng)
    if design == "survival":
        event = (failure <= censoring).astype(int)
        return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event}).join(people)

    sd_of_v = _LOGISTIC_SD if scenario == 5 else 1.0

    def draw_time(predictor: np.ndarray, rho: float) -> np.ndarray:
        """Times to another event, whose own confounder has an SD of 1 and correlation ρ with V."""
        confounder = rho * v / sd_of_v + math.sqrt(1 - rho**2) * rng.normal(size=n)
        return rng.exponential(size=n) * np.exp(-predictor - confounder)

    second_cause = draw_time(-0.3 * w - 0.2 * x - 0.5, rho=-0.3)
    times = np.array([censoring, failure, second_cause])
    time = times.min(axis=0)
    status = times.argmin(axis=0)
    if design == "competing":
        return pd.DataFrame({"time": time, "status": status}).join(people)

    ill = status == 1
    death_after_illness = time + draw_time(0.2 * w, rho=0.2)
    death = np.select([ill, status == 2], [death_after_illness, time], default=np.inf)
    outcome = {
        "illness_time": time,
        "illness": ill.astype(int),
        "death_time": np.minimum(death, censoring),
        "death": (death <= censoring).astype(int),
    }
    return pd.DataFrame(outcome).join(people)


def _draw_v_and_u(scenario: int, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw the treatment's error V and the confounder U of one scenario."""
    if scenario in NORMAL_SCENARIOS:
        truth = NORMAL_SCENARIOS[scenario]
        return draw_latent(truth["rho"], truth["sigma"], n, rng)
    if scenario == 5:
        v = rng.logistic(size=n)
        return v, 0.45 * v + rng.normal(size=n)
    v = rng.normal(size=n)
    if scenario == 6:
        skewed = rng.gamma(0.15 * np.exp(v))
        return v, skewed - skewed.mean()
    return v, 0.5 * v + rng.standard_t(4, n)


def _with_visits(
    people: pd.DataFrame, waiting: np.ndarray, censoring: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Cut follow-up into start-stop rows, with a new x at each visit.

    `waiting` is the time to the event, were x to stay as it is. The hazard is constant between
    visits, so a new x multiplies what is left of that time by the old hazard over the new one.
    """
    parts = []
    start = 0.0
    while len(people):
        next_visit = start + _VISIT_GAP
        failure = start + waiting
        stop = np.minimum(np.minimum(failure, censoring), next_visit)
        event = stop == failure
        spells = {"id": people.index, "start": start, "stop": stop, "event": event.astype(int)}
        parts.append(pd.DataFrame(spells, people.index).join(people))

        staying = ~event & (censoring > next_visit)
        people = people[staying]
        censoring = censoring[staying]
        new_x = rng.uniform(-1, 1, len(people))
        old_over_new = np.exp(TRUE_COVARIATE_EFFECT * (people["x"].to_numpy() - new_x))
        waiting = (waiting[staying] - _VISIT_GAP) * old_over_new
        people = people.assign(x=new_x)
        start = next_visit
    return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)
