"""Studies of each design, drawn from the model with plain NumPy and no code of the package.

Unless a simulator says otherwise, the hazard is exp(EFFECT w + COVARIATE x + U), with σ = 1 and
ρ = RHO, and w = 1{INTERCEPT + INSTRUMENT z + 0.3 x + V ≥ 0}. The instrument is strong, so that a
few thousand people tell a right answer from a wrong one.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_coxiv as civ

EFFECT, LATE_EFFECT, COVARIATE, RHO = 0.7, -0.3, 0.5, 0.4
INTERCEPT, INSTRUMENT, BREAK = -0.2, 1.5, 0.5
PLAIN = "Surv(time, event) ~ x + [w ~ z]"


class Study(NamedTuple):
    """A table, with the formula and options that describe its design."""

    data: pd.DataFrame
    formula: str
    options: dict[str, Any]

    def model(self, **more):
        """The model of this design; `more` adds or replaces options."""
        return civ.CoxIV(self.formula, self.data, **{**self.options, **more})

    def ignoring_design(self, **more):
        """The plain model of the same table."""
        return civ.CoxIV(PLAIN, self.data, **more)


def _people(n, rng, *, link="probit", x=None, z=None, index=0.0, log_rate=0.0):
    """Covariates, treatment and each person's constant hazard `rate`."""
    drawn, v, other = rng.normal(size=(3, n))
    x = drawn if x is None else x
    z = rng.normal(size=n) if z is None else z
    u = RHO * v + np.sqrt(1 - RHO**2) * other
    index = index + INTERCEPT + INSTRUMENT * z + 0.3 * x
    if link == "continuous":
        w = (index + v) / 2
    else:
        w = (index + (special.logit(special.ndtr(v)) if link == "logit" else v) >= 0).astype(int)
    rate = np.exp(EFFECT * w + COVARIATE * x + u + log_rate)
    return pd.DataFrame({"w": w, "x": x, "z": z, "u": u, "rate": rate})


def _follow(people, rng, failure=None, entry=0.0):
    """Add `time` and `event`, censored at random and 3 units after entry."""
    if failure is None:
        failure = rng.exponential(size=len(people)) / people["rate"].to_numpy()
    censoring = entry + np.minimum(rng.exponential(4, len(people)), 3)
    time, event = np.minimum(failure, censoring), (failure <= censoring).astype(int)
    return people.drop(columns="rate").assign(time=time, event=event)


def plain(n, seed):
    """Right censoring and a probit treatment."""
    rng = np.random.default_rng(seed)
    return Study(_follow(_people(n, rng), rng), PLAIN, {})


def continuous(n, seed):
    """A dose, whose equation has half the usual coefficients and τ = 0.5."""
    rng = np.random.default_rng(seed)
    return Study(_follow(_people(n, rng, link="continuous"), rng), PLAIN, {})


def logit(n, seed):
    """A logistic treatment error, joined to U by a normal copula."""
    rng = np.random.default_rng(seed)
    data = _follow(_people(n, rng, link="logit"), rng)
    return Study(data, PLAIN, {"treatment_model": "logit"})


def one_sided(n, seed):
    """A trial in which nobody is treated without the offer `z`."""
    rng = np.random.default_rng(seed)
    offer = rng.integers(0, 2, n)
    return Study(_follow(_people(n, rng, z=offer, index=-99 + 98 * offer), rng), PLAIN, {})


def delayed_entry(n, seed, link="probit"):
    """Only those alive at `entry` are seen. Some enter at 0, so (U, V) is normal at time 0."""
    rng = np.random.default_rng(seed)
    people = _people(5 * n + 100, rng, link=link)
    failure = rng.exponential(size=len(people)) / people["rate"].to_numpy()
    entry = np.maximum(rng.uniform(-0.1, 1.5, len(people)), 0)
    data = _follow(people, rng, failure, entry).assign(entry=entry)[failure > entry]
    return Study(data[:n].reset_index(drop=True), "Surv(entry, time, event) ~ x + [w ~ z]", {})


def strata(n, seed):
    """Three sites that differ in the level and shape of their hazard, and in the instrument."""
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 3, n)
    people = _people(n, rng, z=rng.normal(0.7 * (site - 1)), log_rate=site - 1.0)
    failure = (rng.exponential(size=n) / people["rate"].to_numpy()) ** (1 - 0.1 * site)
    data = _follow(people, rng, failure).assign(site=np.array(["a", "b", "c"])[site])
    return Study(data, "Surv(time, event) ~ x + strata(site) + [w ~ z]", {})


def interval_censored(n, seed, exact_share=0.1):
    """Events found at visits, which are rarer for the treated; `time` is when they were found."""
    rng = np.random.default_rng(seed)
    people = _people(n, rng)
    failure = rng.exponential(size=n) / people["rate"].to_numpy()
    spacing = np.where(people["w"] == 1, 1.0, 0.25)
    exact, seen = rng.uniform(size=n) < exact_share, failure <= 3
    lower = np.where(seen, np.where(exact, failure, np.floor(failure / spacing) * spacing), 3.0)
    upper = np.where(seen, np.where(exact, failure, lower + spacing), np.nan)
    data = people.drop(columns="rate").assign(
        lower=lower, upper=upper, time=np.where(seen, upper, lower), event=seen.astype(int)
    )
    return Study(data, "Interval(lower, upper) ~ x + [w ~ z]", {})


def frequency_weights(n, seed):
    """A table of counts: `n` people with two-valued x and z and rounded times, one row a kind."""
    rng = np.random.default_rng(seed)
    x, z = rng.choice([-1.0, 1.0], (2, n))
    data = _follow(_people(n, rng, x=x, z=z), rng).drop(columns="u")
    counts = data.assign(time=data["time"].round(3)).value_counts(sort=False).reset_index()
    return Study(counts, PLAIN, {"weights": "count", "weight_type": "frequency"})


def sampling_weights(n, seed):
    """Early events of the treated are sampled a quarter as often; `weight` undoes that."""
    rng = np.random.default_rng(seed)
    data = _follow(_people(3 * n + 100, rng), rng)
    chance = np.where((data["w"] == 1) & (data["event"] == 1) & (data["time"] < 0.5), 0.25, 1.0)
    data = data.assign(weight=1 / chance)[rng.uniform(size=len(data)) < chance]
    options = {"weights": "weight", "weight_type": "sampling"}
    return Study(data[:n].reset_index(drop=True), PLAIN, options)


def clusters(n, seed, size=20):
    """The instrument is a hospital's habit, and hospitals share half of U's own variance."""
    rng = np.random.default_rng(seed)
    hospital = np.arange(n) // size
    habit, shared = rng.normal(size=(2, hospital[-1] + 1))[:, hospital]
    x, v, own = rng.normal(size=(3, n))
    u = RHO * v + np.sqrt((1 - RHO**2) / 2) * (shared + own)
    w = (INTERCEPT + INSTRUMENT * habit + 0.3 * x + v >= 0).astype(int)
    rate = np.exp(EFFECT * w + COVARIATE * x + u)
    people = pd.DataFrame({"w": w, "x": x, "z": habit, "u": u, "rate": rate, "hospital": hospital})
    return Study(_follow(people, rng), PLAIN, {"cluster": "hospital"})


def effect_break(n, seed):
    """The log hazard ratio is EFFECT up to time BREAK, and LATE_EFFECT after it."""
    rng = np.random.default_rng(seed)
    people = _people(n, rng)
    early = rng.exponential(size=n) / people["rate"].to_numpy()
    late = BREAK + (early - BREAK) * np.exp((EFFECT - LATE_EFFECT) * people["w"].to_numpy())
    data = _follow(people, rng, np.where(early <= BREAK, early, late))
    return Study(data, PLAIN, {"effect_breaks": [BREAK]})


DESIGNS = {
    simulator.__name__: simulator
    for simulator in (
        plain,
        continuous,
        logit,
        one_sided,
        delayed_entry,
        strata,
        interval_censored,
        frequency_weights,
        sampling_weights,
        clusters,
        effect_break,
    )
}
"""Each takes a number of people and a seed, and returns a `Study`."""
