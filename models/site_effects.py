"""Random effects of the site, on the hazard and on taking the treatment.

Sites that treat more also have sicker patients here, so the two effects are correlated. The
instrument is a random offer within each site. Run it with `python models/site_effects.py`.
"""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_coxiv as civ

TRUTH = {"effect": -0.5, "rho": 0.4, "site_link": 0.8, "hazard_sd": 0.4, "uptake_sd": 0.6}


def simulate(n: int, sites: int, random_seed: int) -> pd.DataFrame:
    """A trial with non-compliance, at many sites."""
    rng = np.random.default_rng(random_seed)
    uptake = TRUTH["uptake_sd"] * rng.normal(size=sites)
    risk = TRUTH["site_link"] * uptake + TRUTH["hazard_sd"] * rng.normal(size=sites)
    site, z = rng.integers(sites, size=n), rng.integers(2, size=n)
    v, u = rng.multivariate_normal([0, 0], [[1, TRUTH["rho"]], [TRUTH["rho"], 1]], n).T
    w = (-1 + 2 * z + uptake[site] + v >= 0).astype(int)
    failure = rng.exponential(size=n) * np.exp(-(TRUTH["effect"] * w + risk[site] + u))
    time, event = np.minimum(failure, 3), (failure < 3).astype(int)
    return pd.DataFrame({"time": time, "event": event, "w": w, "z": z, "site": site})


def build(data: pd.DataFrame) -> pm.Model:
    """Non-centred site effects; that on the hazard is regressed on that on uptake."""
    site, labels = pd.factorize(data["site"], sort=True)
    cuts = np.quantile(data["time"][data["event"] == 1], [1 / 3, 2 / 3])
    with pm.Model(coords={"site": labels}) as model:
        uptake = pm.HalfNormal("uptake_sd", 1) * pm.Normal("uptake_offset", dims="site")
        own = pm.HalfNormal("hazard_sd", 1) * pm.Normal("hazard_offset", dims="site")
        risk = pm.Deterministic("site_risk", pm.Normal("site_link") * uptake + own, dims="site")
        alpha = pm.Normal("alpha", 0, 2.5, shape=2)
        civ.IVSurvival(
            "outcome",
            effect=pm.Normal("effect", 0, 2.5),
            hazard_predictor=risk[site],
            treatment_predictor=alpha[0] + alpha[1] * data["z"].to_numpy() + uptake[site],
            log_baseline=pm.Normal("log_baseline", 0, 2.5, shape=len(cuts) + 1),
            cuts=cuts,
            rho=pm.Deterministic("rho", 2 * pm.Beta("rho_unit", 2, 2) - 1),
            observed=data[["time", "event", "w"]],
        )
    return model


if __name__ == "__main__":
    import arviz as az

    with build(simulate(n=2000, sites=40, random_seed=1)):
        idata = pm.sample(500, tune=500, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=list(TRUTH)))
    print("Truth:", TRUTH)
