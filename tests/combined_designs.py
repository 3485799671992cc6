"""One table that has every design at once, and the ways to model it."""

import itertools

import numpy as np
from design_simulators import Study, delayed_entry

FEATURES = ("entry", "interval", "strata", "breaks", "interaction", "weights")
BREAKS = [0.9, 1.8]


def combined(link, features, n=300, seed=0):
    """A study with some of FEATURES, or "sampling" or "cluster". It has no known truth."""
    rng = np.random.default_rng(seed)
    data = delayed_entry(n, seed, link).data.assign(
        site=rng.choice(["a", "b"], n), count=rng.integers(1, 4, n), ward=rng.integers(0, 50, n)
    )
    data["x"] = 2 * data["x"] + 1
    data[["entry", "time"]] += 0.1 * (data[["site"]] == "b").to_numpy()
    blurred = (data["event"] == 1) & (rng.uniform(size=n) < 0.5)
    data["lower"] = data["time"].mask(blurred, np.maximum(data["time"] - 0.3, data["entry"]))
    data["upper"] = (data["time"] + 0.2 * blurred).where(data["event"] == 1)
    outcome = "Interval({}lower, upper)" if "interval" in features else "Surv({}time, event)"
    formula = outcome.format("entry, " * ("entry" in features)) + " ~ x + [w ~ z]"
    formula += " + strata(site)" * ("strata" in features) + " + w:x" * ("interaction" in features)
    options = {"treatment_model": link}
    if "breaks" in features:
        options["effect_breaks"] = BREAKS
    if {"weights", "sampling"} & set(features):
        kind = "sampling" if "sampling" in features else "frequency"
        options |= {"weights": "count", "weight_type": kind}
    if "cluster" in features:
        options["cluster"] = "ward"
    return Study(data, formula, options)


def combinations(sizes):
    """(link, features) for each set of FEATURES of these sizes that can be fitted."""
    return [
        (link, features)
        for size in sizes
        for features in itertools.combinations(FEATURES, size)
        for link in ("probit", "logit", "continuous")
        if not (link == "continuous" and {"entry", "breaks"} <= set(features))
    ]


def name_of(value):
    """A test's ID."""
    return ("+".join(value) or "plain") if isinstance(value, tuple) else value


RICHEST = [
    ("probit", FEATURES),
    ("logit", FEATURES),
    ("continuous", tuple(feature for feature in FEATURES if feature != "entry")),
    ("continuous", tuple(feature for feature in FEATURES if feature != "breaks")),
]
RICHEST_WITH_BRESLOW = [
    (link, ("entry", "strata", "interaction", "weights")) for link in ("probit", "continuous")
]
