"""Mendelian randomisation where every variant may act on the hazard a little, by itself.

The direct effects share a normal prior about 0 whose scale is learnt, so the effect's interval
widens by as much as the variants disagree. That assumes they average to 0, and are unrelated to
the variants' strength. Run it with `python models/pleiotropy.py`.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayes_coxiv as civ

TRUTH = {"effect": 0.4, "rho": 0.4, "direct_sd": 0.15}


def simulate(n: int, variants: int, random_seed: int) -> pd.DataFrame:
    """A continuous exposure, and variants g0, g1, ... that count 0, 1 or 2 alleles."""
    rng = np.random.default_rng(random_seed)
    alleles = rng.binomial(2, 0.5, (n, variants))
    strength, direct = rng.uniform(0.2, 0.5, variants), rng.normal(0, TRUTH["direct_sd"], variants)
    v, u = rng.multivariate_normal([0, 0], [[1, TRUTH["rho"]], [TRUTH["rho"], 1]], n).T
    w = (alleles - 1) @ strength + v
    failure = rng.exponential(size=n) * np.exp(-(TRUTH["effect"] * w + (alleles - 1) @ direct + u))
    data = pd.DataFrame({"time": np.minimum(failure, 3), "event": (failure < 3) * 1, "w": w})
    return data.join(pd.DataFrame(alleles).add_prefix("g"))


def direct_effects(data: pd.DataFrame) -> Any:
    """What each person's variants add to their log hazard, apart from the exposure."""
    variants = data.filter(regex=r"^g\d+$")
    direct = pm.HalfNormal("direct_sd", 0.2) * pm.Normal("direct_scaled", shape=variants.shape[1])
    return (variants - variants.mean()).to_numpy() @ direct


def build(data: pd.DataFrame) -> pm.Model:
    """Each variant enters both equations; only shrinkage tells its two roles apart."""
    variants = " + ".join(data.filter(regex=r"^g\d+$"))
    model = civ.CoxIV(f"Surv(time, event) ~ [w ~ {variants}]", data, intervals=3)
    return model.to_pymc(hazard_offset=direct_effects)


if __name__ == "__main__":
    import arviz as az

    with build(simulate(n=2000, variants=20, random_seed=1)):
        idata = pm.sample(500, tune=500, nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["beta", "rho", "direct_sd"]))
    print("Truth:", TRUTH)
