"""Studies with several causes, spells, or other treatments, simulated without the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.distributions.copula import api as copulas

import bayes_coxiv as civ

EFFECTS, RHOS = [0.5, -0.4, 0.3, 0.0, 0.2], [0.4, -0.3, 0.2, 0.5, 0.0]
DOSES = {
    "probit": lambda a: 1.0 * (a > 0),
    "logit": lambda a: 1.0 * (a > 0),
    "continuous": lambda a: a / 2,
    "lognormal": lambda a: np.exp(a / 3),
    "tobit": lambda a: np.maximum(a + 0.3, 0) / 2,
    "ordinal": lambda a: np.array([0, 0.5, 1, 2])[np.digitize(a, [-0.6, 0.2, 1.1])],
    "labels": lambda a: 1.0 * np.digitize(a, [-0.5, 0.6]),
}
LABELS = ["none", "some", "full"]


def statsmodels_copula(name, rho):
    """For |rho|, which is sin(pi tau / 2)."""
    kind = getattr(copulas, f"{name.title()}Copula")
    return kind(kind().theta_from_tau(2 / np.pi * np.arcsin(abs(rho))))


@dataclass
class Study:
    formula: str
    data: pd.DataFrame
    options: dict = field(default_factory=dict)

    def model(self, **more):
        return civ.CoxIV(self.formula, self.data, **self.options | more)


def study(outcome="Surv", dose="probit", *features, n=300, seed=0, causes=2, rho=RHOS):
    """`features` are among entry, spells, gaps, breaks, strata, modifier, weights and copulas."""
    rng, count = (
        np.random.default_rng(seed),
        {"Competing": causes, "IllnessDeath": 3}.get(outcome, 1),
    )
    size, copula = 3 * n, next((f for f in features if f in ("frank", "clayton", "gumbel")), None)
    x, z, v, *own = rng.normal(size=(3 + count, size))
    u = [r * v + np.sqrt(1 - r**2) * e for r, e in zip(rho, own, strict=False)]
    if copula:
        u[0], v = stats.norm.ppf(statsmodels_copula(copula, rho[0]).rvs(size, rng=rng)).T
        v = v * np.sign(rho[0])
    w, site = DOSES[dose](0.9 * z + 0.3 * x + v), rng.integers(2, size=size)
    change, later = (
        rng.uniform(0.1, 1.5, size),
        x + rng.normal(0.3, 0.7, size) * ("spells" in features),
    )
    times = []
    for effect, confounder in zip(EFFECTS, u, strict=False):
        rest = effect * w + confounder - 0.8 + 0.3 * site * ("strata" in features)
        first = rng.exponential(size=size) * np.exp(-rest - 0.4 * x)
        second = change + rng.exponential(size=size) * np.exp(-rest - 0.4 * later)
        times.append(np.where(first < change, first, second))
    entry = rng.uniform(-0.2, 0.5, size).clip(0) * ("entry" in features)
    end, well = (
        entry + rng.uniform(0.2, 4, size),
        np.min(times[: count - (outcome == "IllnessDeath")], axis=0),
    )
    data = pd.DataFrame({"x": x, "z": z, "w": w, "site": site, "entry": entry, "change": change})
    data["time"], data["later"] = np.minimum(well, end), later
    data["status"] = (well < end) * (1 + np.argmax(np.array(times) == well, axis=0))
    left = "time, status"
    if outcome == "IllnessDeath":
        ill = data["status"] == 1
        death = np.where(ill, well + times[2], np.where(data["status"] == 2, well, np.inf))
        data = data.assign(ill=1 * ill, last=np.minimum(death, end), died=1 * (death < end))
        left = "time, ill, last, died"
    data = data[well > entry].head(n).reset_index(drop=True)
    data["count"], data["clinic"] = 1 + np.arange(n) % 3, np.arange(n) % 50
    options = {"treatment_model": "ordinal" if dose == "labels" else dose}
    options |= {"copula": copula} if copula else {}
    if dose == "labels":
        data["w"] = pd.Categorical.from_codes(data["w"].astype(int), LABELS, ordered=True)
    if "gaps" in features:
        outcome, left, failed = "Interval", "lower, upper", data["status"] > 0
        data["lower"] = np.where(
            failed, np.maximum(data["time"] // 0.3 * 0.3, data["entry"]), data["time"]
        )
        data["upper"] = np.where(failed, (data["time"] // 0.3 + 1) * 0.3, np.inf)
    if "spells" in features:
        data["who"], options["id"] = data.index, "who"
        cut = data[(data["entry"] < data["change"]) & (data["change"] < data["time"])]
        resumed = cut["change"] + (cut["time"] - cut["change"]) * 0.2 * (cut.index % 9 == 0) * (
            "pauses" in features
        )
        before, after = (
            cut.assign(time=cut["change"], status=0),
            cut.assign(entry=resumed, x=cut["later"]),
        )
        data = pd.concat([data.drop(cut.index), after, before], ignore_index=True)
    left = "entry, " * bool({"entry", "spells"} & set(features)) + left
    options |= {"effect_breaks": [0.6]} if "breaks" in features else {}
    options |= {"weights": "count", "weight_type": "frequency"} if "weights" in features else {}
    options |= {"cluster": "clinic"} if "clusters" in features else {}
    right = (
        "x + [w ~ z]"
        + " + w:x" * ("modifier" in features)
        + " + strata(site)" * ("strata" in features)
    )
    return Study(f"{outcome}({left}) ~ {right}", data, options)


CASES = [
    ("Competing", "probit"),
    ("Competing", "continuous"),
    ("Competing", "logit", "entry", "strata", "breaks", "modifier", "weights"),
    ("Competing", "continuous", "entry", "spells", "pauses", "breaks", "modifier"),
    ("Competing", "tobit", "entry"),
    ("IllnessDeath", "probit", "strata"),
    ("IllnessDeath", "continuous", "entry", "breaks"),
    ("IllnessDeath", "ordinal", "entry"),
    ("Surv", "probit", "spells", "pauses", "entry", "modifier"),
    ("Surv", "continuous", "entry", "breaks"),
    ("Surv", "continuous", "entry", "breaks", "gaps"),
    ("Surv", "lognormal"),
    ("Surv", "lognormal", "entry", "modifier"),
    ("Surv", "tobit", "gaps"),
    ("Surv", "ordinal", "gaps", "entry", "modifier"),
    ("Surv", "labels", "entry", "breaks"),
    ("Surv", "probit", "frank", "entry"),
    ("Surv", "probit", "clayton", "gaps"),
    ("Surv", "logit", "gumbel", "spells"),
    ("Surv", "continuous", "frank"),
    ("Surv", "continuous", "gumbel", "entry"),
    ("Surv", "tobit", "clayton", "entry"),
    ("Surv", "ordinal", "gumbel"),
]
