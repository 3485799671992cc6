"""The paper's model in a few lines, on the library's likelihood: a start for models of your own.

Run it with `python models/on_our_likelihood.py`.
"""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_coxiv as civ


def build(data: pd.DataFrame) -> pm.Model:
    """`Surv(time, event) ~ x + [w ~ z]`, with priors for columns on a scale of about 1."""
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    cuts = np.quantile(data["time"][data["event"] == 1], [0.25, 0.5, 0.75])
    with pm.Model(coords={"hazard_term": ["w", "x"], "treatment_term": ["1", "z", "x"]}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="hazard_term")
        alpha = pm.Normal("alpha", 0, 2.5, dims="treatment_term")
        civ.IVSurvival(
            "outcome",
            effect=beta[0],
            hazard_predictor=beta[1] * x,
            treatment_predictor=alpha[0] + alpha[1] * z + alpha[2] * x,
            log_baseline=pm.Normal("log_baseline", 0, 2.5, shape=len(cuts) + 1),
            cuts=cuts,
            rho=pm.Deterministic("rho", 2 * pm.Beta("rho_unit", 2, 2) - 1),
            observed=data[["time", "event", "w"]],
        )
    return model


if __name__ == "__main__":
    import arviz as az

    with build(civ.simulate(scenario=1, n=2000, random_seed=1)):
        idata = pm.sample(500, tune=500, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["beta", "rho"]))
    print("Truth: beta = (0.5, 0.2), rho = 0.4")
