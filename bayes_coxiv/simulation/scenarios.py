"""The seven simulation scenarios of Orihara (2022), section 4."""

import math

import numpy as np
import pandas as pd

from bayes_coxiv.data.options import resolve_seed, whole_number
from bayes_coxiv.likelihood.integrand import draw_latent

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
TRUE_EFFECT = 0.5
TRUE_COVARIATE_EFFECT = 0.2
NORMAL_SCENARIOS = {
    1: {"sigma": 1.0, "rho": 0.4, "alpha": 1.0},
    2: {"sigma": math.sqrt(0.1), "rho": 0.4, "alpha": 1.0},
    3: {"sigma": 1.0, "rho": 0.1, "alpha": 1.0},
    4: {"sigma": 1.0, "rho": 0.4, "alpha": 0.1},
}


def simulate(
    scenario: int = 1, n: int = 500, random_seed: int | np.random.Generator | None = None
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

    Returns:
        Columns `time`, `event`, `w`, `x`, `z`, and `u`, the confounder that no study could see.
    """
    scenario, n = whole_number("scenario", scenario, most=7), whole_number("n", n, most=50_000_000)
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
    time, event = np.minimum(failure, censoring), (failure <= censoring).astype(np.int64)
    return pd.DataFrame({"time": time, "event": event, "w": w, "x": x, "z": z, "u": u})
