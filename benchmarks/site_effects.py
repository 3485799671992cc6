"""10,000 people in 100 sites, against plain NUTS (at most 10 times its time, for an ESS of 400).

Both fits take their default draws, after a small fit has loaded the code.
"""

import numpy as np

import bayes_coxiv as civ
from benchmarks.measuring import FORMULA, RUNS, show, show_ratio, timed
from validation import site_effects
from validation.worlds import World

PEOPLE, SITES = 10_000, 100
_WORLD = World(lambda n, rng: site_effects.at_sites(n, rng, sites=SITES))


def _sample(formula: str, n: int, seed: int, draws: int = 1000) -> tuple[float, civ.Posterior]:
    data = _WORLD.draw(site_effects.EFFECT, n, np.random.default_rng(seed))
    options = {"method": "nuts", "random_seed": seed, "progressbar": False}
    return timed(lambda: civ.CoxIV(formula, data).sample(draws, **options))


def main(runs: int = RUNS) -> None:
    _sample(site_effects.FORMULA, 500, 0, draws=10)
    plain, with_sites, sizes, divergences = [], [], [], []
    for seed in range(1, runs + 1):
        plain.append(_sample(FORMULA, PEOPLE, seed)[0])
        seconds, posterior = _sample(site_effects.FORMULA, PEOPLE, seed)
        with_sites.append(seconds)
        sizes.append(posterior._inner.findings["ess"])
        divergences.append(posterior.divergences)
    show("Plain NUTS", plain, "s")
    show("With (1 | site)", with_sites, "s")
    show("Its smallest ESS, of any parameter or site (at least 400)", sizes)
    show("Its divergences (none)", divergences)
    show_ratio("With sites over plain (at most 10)", with_sites, plain)
