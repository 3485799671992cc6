"""Each design's log-likelihood, rebuilt from a fit's public tables by integrating over (U, V)."""

import numpy as np
import pytest
from combined_designs import (
    BREAKS,
    RICHEST,
    RICHEST_WITH_BRESLOW,
    combinations,
    combined,
    name_of,
)
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
RHO, SIGMA = 0.6, 0.8
_NODES, _WEIGHTS = special.roots_legendre(60)
_OTHER, _OTHER_WEIGHTS = special.roots_hermitenorm(40)


def normal_nodes(low, high):
    v = low + (high - low) * (_NODES + 1) / 2
    return v, _WEIGHTS * (high - low) / 2 * np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)


def likelihood_of(row, estimate, baseline, link, features, jumps):
    """One person's p(treatment, outcome | x, z, alive at entry)."""
    beta, alpha = estimate["hazard"], estimate["treatment"]
    index = alpha["Intercept"] + alpha["z"] * row.z + alpha["x"] * row.x
    index += alpha.get(f"strata(site)[{row.site}]", 0.0)
    start, stop, rate = baseline[row.site if "strata" in features else "all"]
    period = np.searchsorted(BREAKS if "breaks" in features else [], stop)
    effect = np.array(list(beta.values()))[period] + beta.get("w:x", 0.0) * row.x

    def probability(v, weight, w, time, event=0):
        """The sum over the nodes v of survival to `time`, times the hazard for an event."""
        u = SIGMA * (RHO * v[:, None] + np.sqrt(1 - RHO**2) * _OTHER)
        hazard = rate * np.exp(beta["x"] * row.x + effect * np.reshape(w, (-1, 1)))
        exposure = stop <= time if jumps else np.clip(time, start, stop) - start
        value = np.exp(-(hazard @ exposure)[:, None] * np.exp(u))
        if event:
            value *= hazard[:, [np.searchsorted(stop, time)]] * np.exp(u)
        return weight @ value @ _OTHER_WEIGHTS / _OTHER_WEIGHTS.sum()

    if link == "continuous":
        tau = estimate["confounding"]["tau"]
        v, weight = normal_nodes(-8, 8)
        everyone = [(v, weight, index + tau * v)]
        own = np.array([row.w - index]) / tau, stats.norm.pdf([row.w], index, tau), row.w
    else:
        threshold = -index if link == "probit" else special.ndtri(special.expit(-index))
        everyone = [(*normal_nodes(-9, threshold), 0), (*normal_nodes(threshold, 9), 1)]
        own = everyone[row.w]
    if "interval" in features and row.upper > row.lower:
        seen = probability(*own, row.lower) - probability(*own, row.upper)
    else:
        seen = probability(*own, row.time, row.event)
    if "entry" in features:
        seen /= sum(probability(*part, row.entry) for part in everyone)
    return seen


@pytest.mark.parametrize(
    ("link", "features", "baseline"),
    [(*case, "piecewise") for case in (*combinations([0, 1]), *RICHEST)]
    + [(*case, "breslow") for case in (("probit", ()), *RICHEST_WITH_BRESLOW)],
    ids=name_of,
)
def test_log_likelihood(link, features, baseline):
    study = combined(link, features, n=120)
    fit = study.model(rho=RHO, sigma=SIGMA).fit_mle(baseline=baseline, interval="wald")
    estimate = {
        part: rows.droplevel(0).to_dict()
        for part, rows in fit.summary()["estimate"].groupby("part", sort=False)
    }
    hazards = {
        name: rows[["start", "stop", "hazard"]].to_numpy().T
        for name, rows in fit.baseline_hazard().groupby("stratum")
    }
    each = [
        likelihood_of(row, estimate, hazards, link, features, baseline == "breslow")
        for row in study.data.itertuples()
    ]
    weight = study.data["count"] if "weights" in features else 1
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(np.sum(weight * np.log(each)), abs=1e-4)
