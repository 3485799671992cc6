"""Studies in which the instrument is valid and the model, mostly, is not.

x, v and e are standard normal. Every world can be drawn with any effect, and knows its own true
difference in survival.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bayes_coxiv as civ

Generator = np.random.Generator


class People(NamedTuple):
    """What a study records of them, and each one's log hazard before the treatment's term."""

    columns: dict[str, np.ndarray]
    risk: np.ndarray


def _uniformly(people: People, rng: Generator) -> np.ndarray:
    return rng.uniform(1, 4, len(people.risk))


@dataclass(frozen=True)
class World:
    """The cumulative hazard is t^shape × exp(risk + effect × w)."""

    people: Callable[[int, Generator], People]
    n: int = 10_000
    follow_up: Callable[[People, Generator], np.ndarray] = _uniformly
    shape: float = 1.0
    time: float = 1.0
    """When survival is compared, at w = 1 against w = 0."""
    formula: str = "Surv(time, event) ~ x + [w ~ z]"
    options: dict[str, Any] = field(default_factory=dict)
    record: Callable[[pd.DataFrame, Generator], pd.DataFrame] = lambda data, rng: data
    """What becomes of the table on its way to the analyst."""

    def draw(self, effect: float, n: int, rng: Generator) -> pd.DataFrame:
        """One study. With delayed entry, those who did not live to enter are missing from it."""
        people = self.people(n, rng)
        hazard = np.exp(people.risk + effect * people.columns["w"])
        failure = (rng.exponential(size=n) / hazard) ** (1 / self.shape)
        entry = people.columns.get("entry", 0.0)
        end = entry + self.follow_up(people, rng)
        outcome = {"time": np.minimum(failure, end), "event": (failure <= end) * 1}
        return self.record(pd.DataFrame(people.columns | outcome)[failure > entry], rng)

    def as_trial(self) -> "World":
        """The same people and follow-up, with the treatment given by a coin."""

        def people(n: int, rng: Generator) -> People:
            columns, risk = self.people(n, rng)
            return People(columns | {"w": rng.binomial(1, 0.5, n)}, risk)

        return replace(self, people=people)

    def model(self, data: pd.DataFrame) -> Any:
        """With every default."""
        return civ.CoxIV(self.formula, data, **self.options)

    def survival_difference(self, effect: float) -> float:
        """Averaged over 400,000 people, which is within 0.0003 of the population's."""
        hazard = np.exp(self.people(400_000, np.random.default_rng(1)).risk) * self.time**self.shape
        return float(np.mean(np.exp(-hazard * np.exp(effect)) - np.exp(-hazard)))


def _offer(index: Callable[..., Any], risk: Callable[..., Any], share: float = 0.5) -> Any:
    """A random offer z, and w = 1{index(z, x) + v > 0}."""

    def draw(n: int, rng: Generator) -> People:
        (x, v, e), z = rng.normal(size=(3, n)), rng.binomial(1, share, n)
        return People({"x": x, "z": z, "w": (index(z, x) + v > 0) * 1}, risk(x, v, e))

    return draw


def _sound(x: np.ndarray, v: np.ndarray, e: np.ndarray) -> np.ndarray:
    return 0.7 * x + 0.6 * v + 0.8 * e - np.log(2)


def _mild(x: np.ndarray, v: np.ndarray, e: np.ndarray) -> np.ndarray:
    return 0.7 * x + 0.3 * (0.6 * v + 0.8 * e)


def _skewed_exposure(n: int, rng: Generator) -> People:
    (x, v), z = rng.normal(size=(2, n)), rng.binomial(2, 0.3, n)
    columns = {"x": x, "z": z, "w": np.exp(0.11 * z + 0.1 * x + 0.5 * v)}
    return People(columns, 0.5 * x + 0.4 * v - 1.5 * np.log(40))


def _variants(count: int, slope: float, entry: bool) -> Any:
    """A dose that many variants move a little each, and a skewed confounder."""

    def draw(n: int, rng: Generator) -> People:
        x, v = rng.normal(size=(2, n))
        alleles = rng.binomial(2, 0.3, (count, n)).astype(np.int8)
        columns = {"x": x, "w": slope * (alleles.sum(axis=0) - 0.6 * count) + 0.3 * x + v}
        columns |= {f"g{k}": z for k, z in enumerate(alleles)}
        columns |= {"entry": np.maximum(rng.uniform(-0.1, 1, n), 0)} if entry else {}
        return People(columns, 0.4 * x + 0.5 * v + 0.4 * rng.exponential(size=n) - 2)

    return draw


def _genes(count: int) -> str:
    return " + ".join(f"g{k}" for k in range(count))


def _prescribers(n: int, rng: Generator) -> People:
    doctor, (x, v, e) = np.arange(n) % 50, rng.normal(size=(3, n))
    habit, practice = rng.normal(size=(2, 50))[:, doctor]
    columns = {"x": x, "z": habit, "w": (0.6 * habit + 0.5 * x + v > 0) * 1, "doctor": doctor}
    return People(columns, 0.7 * x + 0.4 * v + 0.3 * practice + 0.3 * e - 0.5)


def _targeted_offer(n: int, rng: Generator) -> People:
    """The offer is random only given a curve in x and the site, and both bear on the hazard."""
    (x, v, e), site = rng.normal(size=(3, n)), rng.integers(0, 4, n)
    z = rng.binomial(1, ndtr(0.4 * x**2 + 0.3 * site - 0.8))
    columns = {"x": x, "z": z, "w": (z - 0.5 + 0.5 * x + v > 0) * 1, "site": site}
    return People(columns, 0.3 * x + 0.25 * x**2 + 0.3 * site + 0.5 * v + 0.3 * e - 1.2)


def _paper(slope: float) -> Any:
    def draw(n: int, rng: Generator) -> People:
        x, z, (v, e) = rng.uniform(-1, 1, n), rng.gamma(2, 0.5, n), rng.normal(size=(2, n))
        columns = {"x": x, "z": z, "w": (slope * z + v > 0) * 1}
        return People(columns, 0.2 * x + 0.4 * v + 0.84**0.5 * e)

    return draw


def _dropping_out(people: People, rng: Generator) -> np.ndarray:
    return np.minimum(rng.exponential(1 / (0.3 * 3.0 ** people.columns["w"])), 3)


def _leaving_early(people: People, rng: Generator) -> np.ndarray:
    """Half of the treated leave at once, the frailer by x more often: nothing is proportional."""
    w, x = people.columns["w"], people.columns["x"]
    leaves = rng.uniform(size=len(w)) < w * ndtr(0.5 * x)
    return np.where(leaves, rng.uniform(0, 0.6, len(w)), _uniformly(people, rng))


def _at_visits(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """The treated are seen half as often."""
    gap = 0.25 * (1 + data["w"])
    lower = np.floor(data["time"] / gap) * gap
    return data.assign(lower=lower, upper=(lower + gap).where(data["event"] == 1))


def _case_cohort(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    chance = np.where(data["event"] == 1, 1, np.where(data["w"] == 1, 0.5, 0.2))
    return data.assign(weight=1 / chance)[rng.uniform(size=len(data)) < chance]


def _strong(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    return -0.6 + 1.2 * z + 0.5 * x


def with_sigma(sigma: float) -> World:
    """The model's own world, with a strong instrument and this SD of the confounder."""

    def risk(x: np.ndarray, v: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.7 * x + sigma * (0.6 * v + 0.8 * e) - np.log(2)

    return World(_offer(_strong, risk), 3000)


WORLDS = {
    "The model holds": World(_offer(lambda z, x: -0.3 + 0.6 * z + 0.5 * x, _sound)),
    "Mild confounder": World(_offer(lambda z, x: -0.3 + 0.4 * z + 0.5 * x, _mild)),
    "Strong confounder": World(
        _offer(
            lambda z, x: -0.3 + 0.6 * z + 0.5 * x,
            lambda x, v, e: 0.7 * x + 1.8 * (0.75 * v + 0.66 * e) - np.log(2),
        )
    ),
    "Curved age": World(
        _offer(
            lambda z, x: -0.5 + 0.35 * z + 0.5 * x + 0.3 * x**2,
            lambda x, v, e: 0.5 * x + 0.3 * x**2 + 0.5 * v + 0.87 * e - np.log(3),
        )
    ),
    "The treated drop out": World(
        _offer(
            lambda z, x: -0.5 + z + 0.5 * x,
            lambda x, v, e: 0.7 * x + 0.8 * v + 0.6 * e - np.log(2),
        ),
        follow_up=_dropping_out,
    ),
    "Gene, skewed exposure": World(
        _skewed_exposure,
        40_000,
        lambda people, rng: rng.uniform(10, 15, len(people.risk)),
        shape=1.5,
        time=10.0,
    ),
    "Scenario 1 (the model holds)": World(
        _paper(1.0), follow_up=lambda people, rng: rng.exponential(2, len(people.risk)), time=0.5
    ),
    "300 people": World(_offer(_strong, _mild), 300),
    "Weak instrument": World(_offer(lambda z, x: 0.12 * z + 0.5 * x, _mild), 2000),
    "300 people, rare offer and events": World(
        _offer(_strong, lambda x, v, e: _mild(x, v, e) - 2, share=0.15), 300
    ),
    "One-sided uptake, early leavers": World(
        _offer(lambda z, x: 20.3 * z - 20 + 0.5 * x, lambda x, v, e: 0.7 * x + (v > 0.5) - 1),
        2000,
        _leaving_early,
    ),
    "100 weak variants": World(
        _variants(100, 0.03, entry=False),
        3000,
        formula=f"Surv(time, event) ~ x + [w ~ {_genes(100)}]",
    ),
    "20 variants, delayed entry": World(
        _variants(20, 0.1, entry=True),
        3000,
        shape=1.5,
        formula=f"Surv(entry, time, event) ~ x + [w ~ {_genes(20)}]",
    ),
    "50 prescribers": World(_prescribers, 2000, options={"cluster": "doctor"}),
    "Targeted offer, strata": World(
        _targeted_offer, 2000, formula="Surv(time, event) ~ x + strata(site) + [w ~ z]"
    ),
    "Visits that differ by treatment": World(
        _offer(_strong, _mild),
        2000,
        lambda people, rng: rng.choice([1.5, 2.0, 3.0], len(people.risk)),
        formula="Interval(lower, upper) ~ x + [w ~ z]",
        record=_at_visits,
    ),
    "Case-cohort weights": World(
        _offer(_strong, lambda x, v, e: _mild(x, v, e) - 2),
        4000,
        options={"weights": "weight", "weight_type": "sampling"},
        record=_case_cohort,
    ),
}
