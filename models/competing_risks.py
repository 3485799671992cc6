"""Two competing causes and a continuous treatment, written out with explicit confounders.

`CoxIV` takes the causes' confounders to be related only through the treatment's error. The data
cannot test that, but here you can assume otherwise: `shared` is the correlation of what is left of
them. Run it with `python models/competing_risks.py`.
"""

import numpy as np
import pandas as pd
import pymc as pm

TRUTH = {"effect": [0.5, -0.3], "rho": [0.4, -0.3]}


def simulate(n: int, shared: float, random_seed: int) -> pd.DataFrame:
    """A cohort in which `status` is the cause of the event, or 0 for none."""
    rng, rho = np.random.default_rng(random_seed), np.array(TRUTH["rho"])
    z, v = rng.normal(size=(2, n))
    own = rng.multivariate_normal([0, 0], [[1, shared], [shared, 1]], n)
    w, u = (z + v) / 2, np.outer(v, rho) + np.sqrt(1 - rho**2) * own
    failures = rng.exponential(size=(n, 2)) * np.exp(0.7 - np.outer(w, TRUTH["effect"]) - u)
    times = np.column_stack([np.full(n, 3.0), failures])
    return pd.DataFrame({"time": times.min(1), "status": times.argmin(1), "w": w, "z": z})


def build(data: pd.DataFrame, shared: float = 0.0) -> pm.Model:
    """Each cause has a constant baseline hazard, and σ = 1."""
    time, w, z = (data[name].to_numpy() for name in ("time", "w", "z"))
    events = data["status"].to_numpy()[:, None] == [1, 2]
    mixing = np.linalg.cholesky([[1, shared], [shared, 1]]).T
    with pm.Model(coords={"cause": [1, 2], "person": data.index}) as model:
        alpha, tau = pm.Normal("alpha", 0, 2.5, shape=2), pm.HalfNormal("tau", 2)
        pm.Normal("treatment", alpha[0] + alpha[1] * z, tau, observed=w, dims="person")
        v = (w - alpha[0] - alpha[1] * z) / tau

        rho = pm.Deterministic("rho", 2 * pm.Beta("rho_unit", 2, 2, dims="cause") - 1, dims="cause")
        own = pm.Normal("own", dims=("person", "cause")) @ mixing
        log_hazard = pm.Normal("log_baseline", 0, 2.5, dims="cause")
        log_hazard += w[:, None] * pm.Normal("effect", 0, 2.5, dims="cause")
        log_hazard += v[:, None] * rho + pm.math.sqrt(1 - rho**2) * own
        pm.Potential("causes", events * log_hazard - time[:, None] * pm.math.exp(log_hazard))
    return model


if __name__ == "__main__":
    import arviz as az

    cohort = simulate(n=2000, shared=0.5, random_seed=1)
    for assumed in (0.0, 0.5):
        with build(cohort, assumed):
            idata = pm.sample(500, tune=500, nuts_sampler="nutpie", random_seed=1)
        print(f"shared = {assumed}\n{az.summary(idata, var_names=list(TRUTH))}")
    print("Truth:", TRUTH)
