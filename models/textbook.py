"""The paper's model written out in full, in plain PyMC, with bayes-coxiv's default priors.

Every person has an explicit, non-centred confounder. It is the baseline of `make bench`, and uses
nothing of the library but the simulated data. Run it with `python models/textbook.py`.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def build(data: pd.DataFrame, sigma: float = 1.0) -> pm.Model:
    """`Surv(time, event) ~ x + [w ~ z]`, for a table with those columns."""
    time, event, w = (data[name].to_numpy(float) for name in ("time", "event", "w"))
    x, z = ((data[name] - data[name].mean()).to_numpy() / data[name].std(ddof=0) for name in "xz")

    count = round(event.sum() ** (1 / 3))
    cuts = np.quantile(time[event == 1], np.arange(1, count) / count, method="inverted_cdf")
    edges = np.array([0, *cuts, np.inf])
    exposure = np.clip(time[:, None], edges[:-1], edges[1:]) - edges[:-1]
    interval = np.searchsorted(cuts, time)

    with pm.Model(coords={"hazard_term": ["w", "x"], "treatment_term": ["1", "z", "x"]}) as model:
        scaled = pm.Normal("beta_scaled", 0, 2.5, dims="hazard_term")
        pm.Deterministic("beta", scaled / [1, data["x"].std(ddof=0)], dims="hazard_term")
        alpha = pm.Normal("alpha_scaled", 0, 2.5, dims="treatment_term")
        rho = pm.Deterministic("rho", 2 * pm.Beta("rho_unit", 2, 2) - 1)

        # The log baseline is a random walk about its mean.
        level = pm.Normal("baseline_level", np.log(event.sum() / time.sum()), 2.5)
        steps = pm.StudentT("baseline_step", 4, 0, sigma=1.5 / np.sqrt(count - 1), shape=count - 1)
        walk = pt.concatenate([[0.0], pt.cumsum(steps)])
        log_baseline = level + walk - walk.mean()

        # U = σu, and V given u is Normal(ρu, 1 − ρ²), so P(W = w | u) is a probit.
        u = pm.Normal("u", shape=len(data))
        index = (alpha[0] + alpha[1] * z + alpha[2] * x + rho * u) / pt.sqrt(1 - rho**2)
        pm.Potential("treatment", pm.logcdf(pm.Normal.dist(), (2 * w - 1) * index))

        risk = scaled[0] * (w - w.mean()) + scaled[1] * x + sigma * u
        cumulative_hazard = pt.dot(exposure, pt.exp(log_baseline)) * pt.exp(risk)
        pm.Potential("survival", event * (log_baseline[interval] + risk) - cumulative_hazard)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_coxiv as civ

    with build(civ.simulate(scenario=1, n=2000, random_seed=1)):
        idata = pm.sample(nuts_sampler="nutpie", var_names=["beta", "rho"], random_seed=1)
    print(az.summary(idata, var_names=["beta", "rho"]))
    print("Truth: beta = (0.5, 0.2), rho = 0.4")
