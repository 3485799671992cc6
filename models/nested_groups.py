"""Doctors within hospitals: a second random effect, beside the formula's one.

Hospitals differ in their hazard and in uptake, and their doctors differ further in the hazard. The
instrument is a random offer to each patient. Run it with `python models/nested_groups.py`.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayes_coxiv as civ

TRUTH = {"effect": -0.5, "rho": 0.4, "doctor_sd": 0.5}
FORMULA = "Surv(time, event) ~ (1 | hospital) + [w ~ z]"


def simulate(n: int, hospitals: int, random_seed: int) -> pd.DataFrame:
    """A trial with non-compliance, with four doctors in each hospital."""
    rng = np.random.default_rng(random_seed)
    doctor, z = rng.integers(4 * hospitals, size=n), rng.integers(2, size=n)
    hospital = doctor // 4
    uptake, risk = rng.normal(0, 0.4, (2, hospitals))[:, hospital]
    risk += rng.normal(0, TRUTH["doctor_sd"], 4 * hospitals)[doctor]
    v, u = rng.multivariate_normal([0, 0], [[1, TRUTH["rho"]], [TRUTH["rho"], 1]], n).T
    w = (-1 + 2 * z + uptake + v >= 0).astype(int)
    failure = rng.exponential(size=n) * np.exp(-(TRUTH["effect"] * w + risk + u))
    outcome = {"time": np.minimum(failure, 3), "event": (failure < 3).astype(int)}
    return pd.DataFrame(outcome | {"w": w, "z": z, "hospital": hospital, "doctor": doctor})


def doctors(data: pd.DataFrame) -> Any:
    """Each patient's doctor's effect on the log hazard, in the non-centred form."""
    doctor, labels = pd.factorize(data["doctor"], sort=True)
    pm.modelcontext(None).add_coord("doctor", labels)
    return pm.HalfNormal("doctor_sd", 1) * pm.Normal("doctor_scaled", dims="doctor")[doctor]


if __name__ == "__main__":
    model = civ.CoxIV(FORMULA, simulate(n=2000, hospitals=15, random_seed=1))
    with model.to_pymc(hazard_offset=doctors) as extended:
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    posterior = model.from_pymc(idata, extended)
    print(posterior, civ.effects(posterior, times=[1]), sep="\n")
    print("Truth:", TRUTH)
