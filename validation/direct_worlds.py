"""Studies in which some instruments act on the hazard by themselves."""

from functools import partial
from typing import Any

import numpy as np

from validation.worlds import Generator, People, World

EFFECT = 0.3
VARIANTS = [f"g{k}" for k in range(30)]
PEOPLE = 3000
FREQUENCY = 0.3
UNIT = 0.054
"""At least the SE of one variant's direct effect in `PEOPLE` people. `direct.py` measures that."""


def variants(n: int, rng: Generator, *, direct: Any, entry: bool = False) -> People:
    """A continuous exposure, with F from about 15 to 55 for each variant at 3,000 people.

    `direct` gives the variants' direct effects. They all raise the exposure, so positive ones
    push the estimate the same way, which is the hard case.
    """
    alleles = rng.binomial(2, FREQUENCY, (len(VARIANTS), n))
    centred = alleles - 2 * FREQUENCY
    x, v, e = rng.normal(size=(3, n))
    w = np.linspace(0.11, 0.21, len(VARIANTS)) @ centred + 0.3 * x + v
    risk = np.log(0.4) + 0.3 * x + 0.5 * v + np.sqrt(0.75) * e + direct(rng) @ centred
    columns = {"x": x, "w": w} | dict(zip(VARIANTS, alleles, strict=True))
    if entry:
        columns["entry"] = rng.uniform(0, 1, n)
    return People(columns, risk)


def invalid(count: int) -> np.ndarray:
    """The positions of that many variants, spread evenly from the weakest to the strongest."""
    return ((np.arange(count) + 0.5) * len(VARIANTS) / max(count, 1)).astype(int)


def _acting(count: int, least: float, most: float, rng: Generator) -> np.ndarray:
    effects = np.zeros(len(VARIANTS))
    effects[invalid(count)] = UNIT * rng.uniform(least, most, count)
    return effects


def with_invalid(count: int, least: float = 4, most: float = 6, entry: bool = False) -> World:
    """`count` variants each raise the hazard directly, by `least` to `most` standard errors."""
    people = partial(variants, direct=partial(_acting, count, least, most), entry=entry)
    outcome = "Surv(entry, time, event)" if entry else "Surv(time, event)"
    formula = f"{outcome} ~ x + [w ~ {' + '.join(VARIANTS)}]"
    return World(people, PEOPLE, formula=formula, options={"intervals": 3})


def offer(n: int, rng: Generator, *, direct: Any, sigma: float = 1, entry: bool = False) -> People:
    """A random offer, which about half follow, and which has the direct effect `direct(rng)`."""
    z = rng.binomial(1, 0.5, n)
    x, v, e = rng.normal(size=(3, n))
    w = (1.4 * (z - 0.5) + 0.3 * x + v > 0) * 1
    confounder = sigma * (0.5 * v + np.sqrt(0.75) * e)
    columns = {"x": x, "z": z, "w": w}
    if entry:
        columns["entry"] = rng.uniform(0, 1, n)
    return People(columns, np.log(0.4) + 0.3 * x + confounder + direct(rng) * z)


def with_offer(direct: Any, n: int = PEOPLE, entry: bool = False, **kind: Any) -> World:
    """The world of `offer`."""
    outcome = "Surv(entry, time, event)" if entry else "Surv(time, event)"
    people = partial(offer, direct=direct, entry=entry, **kind)
    return World(people, n, formula=f"{outcome} ~ x + [w ~ z]", options={"intervals": 3})
