"""Studies of the kinds that people really have, and that an instrument's analysis can get wrong.

`NO_EFFECT` holds those that could make an effect out of nothing, `WITH_EFFECT` those in which one
hazard ratio misdescribes a real effect, and `SOUND` those with nothing to warn of. As in
`worlds.py`, x, v and e are standard normal, and v is the error of the treatment's equation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bayes_coxiv as civ
from validation.worlds import Generator, People, World

_FORMULA = "Surv(time, event) ~ x + [w ~ z]"
_POPULATION = 400_000
"""So many people put a true difference within about 0.001."""


def _confounder(v: np.ndarray, rng: Generator, rho: float = 0.5) -> np.ndarray:
    """The model's own U, with an SD of 1."""
    return rho * v + np.sqrt(1 - rho**2) * rng.normal(size=len(v))


def _takes(z: np.ndarray, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A quarter of the controls take the treatment, and three quarters of those offered it."""
    return (1.4 * (z - 0.5) + 0.3 * x + v > 0).astype(int)


def _trial(n: int, rng: Generator, rate: float = 0.15) -> People:
    x, v = rng.normal(size=(2, n))
    z = rng.binomial(1, 0.5, n)
    risk = np.log(rate) + 0.5 * x + _confounder(v, rng)
    return People({"x": x, "z": z, "w": _takes(z, x, v)}, risk)


def _three_to_six_years(people: Any, rng: Generator) -> np.ndarray:
    return rng.uniform(3, 6, len(people.columns["w"]))


def _lost_at(rate: Callable[[dict[str, np.ndarray]], Any]) -> Any:
    """Five years of follow-up, with losses at a rate that depends on what is recorded."""

    def follow_up(people: People, rng: Generator) -> np.ndarray:
        return np.minimum(rng.exponential(size=len(people.risk)) / rate(people.columns), 5)

    return follow_up


def _world(people: Any, n: int, **more: Any) -> World:
    return World(people, n, **({"follow_up": _three_to_six_years, "time": 2.5} | more))


# Worlds with no effect


def _waiting_list(n: int, rng: Generator) -> People:
    """Those who take the treatment wait a year for it, on average."""
    columns, risk = _trial(n, rng)
    start = np.where(columns["w"] == 1, rng.exponential(size=n), np.inf)
    return People(columns | {"start": start}, risk)


def _crossover(n: int, rng: Generator) -> People:
    """One arm starts at once. In the other, 70% start when their disease progresses.

    Death comes only after progression, and the risk is that of dying from then on.
    """
    x, frailty = rng.normal(size=(2, n))
    z = rng.binomial(1, 0.5, n)
    risk = 0.3 * x + 0.6 * frailty
    progression = rng.weibull(1.3, n) / np.exp(risk / 1.3)
    start = np.where(z == 1, 0, np.where(rng.uniform(size=n) < 0.7, progression, np.inf))
    return People({"x": x, "z": z, "w": z, "start": start, "progression": progression}, risk - 0.2)


def _from_progression_to_cutoff(people: People, rng: Generator) -> np.ndarray:
    """It is negative if the trial ends first."""
    return rng.uniform(0, 2.5, len(people.risk)) - people.columns["progression"]


def _from_randomisation(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    data = data.assign(time=data["time"] + data["progression"]).drop(columns="progression")
    return _ever_treated(data, rng)


def _ever_treated(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Only those who were followed until their start count as treated."""
    return data.assign(w=(data["start"] < data["time"]).astype(int)).drop(columns="start")


def _carriers(n: int, rng: Generator) -> People:
    """One in fifty carries an allele that lowers the exposure by an SD. About 3% have an event."""
    x, v = rng.normal(size=(2, n))
    z = rng.binomial(1, 0.02, n)
    risk = np.log(0.0037) + 0.5 * x + _confounder(v, rng)
    return People({"x": x, "z": z, "w": 0.2 * x + v - z}, risk)


def _numbered(prefix: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{prefix}{k}": row for k, row in enumerate(rows)}


def _terms(prefix: str, count: int) -> str:
    return " + ".join(f"{prefix}{k}" for k in range(count))


def _offer_by_age_and_sex(n: int, rng: Generator) -> People:
    """The offer and the hazard both rise with x in men, and fall with it in women."""
    x, v = rng.normal(size=(2, n))
    male = rng.binomial(1, 0.5, n)
    product = np.where(male == 1, x, -x)
    z = rng.binomial(1, ndtr(0.35 * product))
    columns = {"x": x, "male": male, "z": z, "w": _takes(z, x, v)}
    risk = np.log(0.15) + 0.5 * x + 0.3 * product + _confounder(v, rng)
    return People(columns | _numbered("c", rng.normal(size=(6, n))), risk)


def _practices(
    n: int, rng: Generator, *, count: int, unevenness: float = 0.0, results: float = 0.3
) -> People:
    """The instrument is the doctor's habit. Doctors' results differ too, but not with the habit.

    `unevenness` is the SD of the log of a practice's size, and `results` that of its log hazard.
    """
    doctor = np.arange(n) % count
    if unevenness:
        sizes = rng.lognormal(0, unevenness, count)
        doctor[2 * count :] = rng.choice(count, n - 2 * count, p=sizes / sizes.sum())
    x, v = rng.normal(size=(2, n))
    habit, skill = rng.normal(size=(2, count))[:, doctor]
    columns = {"x": x, "z": habit, "w": (0.6 * habit + 0.3 * x + v > 0) * 1, "doctor": doctor}
    return People(columns, np.log(0.15) + 0.5 * x + results * skill + _confounder(v, rng))


def _share_treated(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """The habit is measured on all of a doctor's patients, each one's own treatment included."""
    return data.assign(z=data.groupby("doctor")["w"].transform("mean"))


def _share_of_the_others(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Each patient is left out of their own instrument. A hospital has three doctors."""
    treated = data.groupby("doctor")["w"]
    others = (treated.transform("sum") - data["w"]) / (treated.transform("size") - 1)
    return data.assign(z=others, hospital=data["doctor"] // 3)


def _genes(n: int, rng: Generator, *, count: int, slope: float, direct: int = 0) -> People:
    """The variants' slopes lie around `slope`. The first `direct` also raise the hazard."""
    x, v = rng.normal(size=(2, n))
    alleles = rng.binomial(2, 0.3, (count, n))
    slopes = slope * rng.uniform(0.5, 1.5, count)
    columns = {"x": x, "w": slopes @ (alleles - 0.6) + 0.2 * x + v}
    other_paths = 0.15 * np.sum(alleles[:direct] - 0.6, axis=0)
    risk = np.log(0.05) + 0.3 * x + other_paths + _confounder(v, rng, 0.4)
    return People(columns | _numbered("g", alleles), risk)


def _second_exposure(n: int, rng: Generator) -> People:
    """The score moves x as well as w. x is harmful, and shares a confounder with the hazard."""
    z, u, v, e = rng.normal(size=(4, n))
    x = 0.3 * z + 0.7 * (u + e)
    return People({"x": x, "z": z, "w": 0.3 * z + 0.4 * u + 0.9 * v}, np.log(0.05) + 0.3 * x + u)


_BY_DOCTOR = {"cluster": "doctor"}
_INDEPENDENT = {"censoring": "independent"}
_DUMMIES = _world(
    partial(_practices, count=50),
    3000,
    formula="Surv(time, event) ~ x + [w ~ C(doctor)]",
    record=lambda data, rng: data.drop(columns="z"),
)
_SMALL_PRACTICES = _world(partial(_practices, count=150, results=0.0), 3000, options=_BY_DOCTOR)
_LATE_START = _world(_waiting_list, 5000, follow_up=_lost_at(lambda _: 0.15), record=_ever_treated)
_CROSSOVER = _world(
    _crossover,
    3000,
    follow_up=_from_progression_to_cutoff,
    shape=1.3,
    time=1.5,
    record=_from_randomisation,
)
_PLEIOTROPY = _world(
    partial(_genes, count=30, slope=0.08, direct=4),
    5000,
    formula=f"Surv(time, event) ~ x + [w ~ {_terms('g', 30)}]",
)

KNOWABLE = {
    "Non-compliers drop out": _world(
        _trial, 5000, follow_up=_lost_at(lambda c: np.where(c["w"] == c["z"], 0.03, 0.2))
    ),
    "The old treated drop out": _world(
        _trial,
        5000,
        follow_up=_lost_at(lambda c: 0.1 * np.exp(np.where(c["w"] == 1, 0.7, -0.5) * c["x"])),
    ),
    "Late start, independent censoring": replace(_LATE_START, options=_INDEPENDENT),
    "Crossover, independent censoring": replace(_CROSSOVER, options=_INDEPENDENT),
    "Rare carriers": _world(_carriers, 5000),
    "Twenty events": _world(partial(_trial, rate=0.0012), 2000),
    "Valid given an interaction": _world(
        _offer_by_age_and_sex,
        5000,
        formula=f"Surv(time, event) ~ x + male + {_terms('c', 6)} + [w ~ z]",
    ),
    "12 clusters": _world(partial(_practices, count=12), 2000, options=_BY_DOCTOR),
    "50 uneven clusters": _world(
        partial(_practices, count=50, unevenness=1.5), 3000, options=_BY_DOCTOR
    ),
    "Prescriber dummies, clustered": replace(_DUMMIES, options=_BY_DOCTOR),
}
"""The analysis is specified rightly, so the test must hold its level, with or without a warning."""

UNKNOWABLE = {
    "Late start": _LATE_START,
    "Crossover": _CROSSOVER,
    "Prescriber dummies, not clustered": _DUMMIES,
    "Preference includes the patient": replace(_SMALL_PRACTICES, record=_share_treated),
    "Leave-one-out within hospitals": replace(
        _SMALL_PRACTICES,
        formula="Surv(time, event) ~ x + strata(hospital) + [w ~ z]",
        record=_share_of_the_others,
    ),
    "4 of 30 variants act directly": _PLEIOTROPY,
    "4 of 30 variants act directly, large": replace(_PLEIOTROPY, n=15_000),
    "Adjusted for a second exposure": _world(_second_exposure, 5000),
}
"""The data cannot say which analysis is right, so the most that a fit can do is to warn."""

NO_EFFECT = KNOWABLE | UNKNOWABLE


# Worlds with nothing wrong


def _three_covariates(n: int, rng: Generator) -> People:
    columns, risk = _trial(n, rng)
    male, weight = rng.binomial(1, 0.5, n), rng.normal(size=n)
    return People(columns | {"male": male, "weight": weight}, risk + 0.3 * male + 0.2 * weight)


SOUND = {
    "A trial with three covariates": _world(
        _three_covariates, 3000, formula="Surv(time, event) ~ x + male + weight + [w ~ z]"
    ),
    "A small trial with losses": _world(_trial, 600, follow_up=_lost_at(lambda _: 0.1)),
    "60 prescribers": _world(partial(_practices, count=60), 2400, options=_BY_DOCTOR),
    "8 valid variants": _world(
        partial(_genes, count=8, slope=0.2),
        3000,
        formula=f"Surv(time, event) ~ x + [w ~ {_terms('g', 8)}]",
    ),
}


# Worlds with an effect


class Cohort(NamedTuple):
    """People whose outcomes are known under every treatment."""

    columns: dict[str, np.ndarray]
    mirrored: np.ndarray
    """The treatment that each would take, were their instrument mirrored about its mean."""
    course: Callable[[Any], np.ndarray]
    """From a treatment to (causes, people): when each has that event, or infinity for never."""


def _one_cause(times: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    return {"time": np.minimum(times[0], end), "event": (times[0] <= end) * 1}


@dataclass(frozen=True)
class EffectWorld:
    """A world whose `cohort` takes the leading log hazard ratio, a size and a generator."""

    cohort: Callable[[float, int, Generator], Cohort]
    effect: float
    n: int = 3000
    formula: str = _FORMULA
    options: Mapping[str, Any] = field(default_factory=dict)
    observe: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]] = _one_cause
    """From the events' times and the end of follow-up to the outcome's columns."""
    levels: tuple[str, ...] = ()
    """Labels for the doses 0, 1, 2 and so on, which give each a hazard ratio of its own."""
    log_ratios: Mapping[str, float] = field(default_factory=dict)
    """The true value of each of the fit's effects, where the model has the right ones."""
    from_origin: Callable[[float, int, Generator], Cohort] | None = None
    """With delayed entry, the people whom a survival curve from the first entry is about."""

    def draw(self, effect: float, n: int, rng: Generator) -> pd.DataFrame:
        """One study, with three to six years of follow-up."""
        cohort = self.cohort(effect, n, rng)
        end = cohort.columns.get("entry", 0.0) + _three_to_six_years(cohort, rng)
        data = pd.DataFrame(cohort.columns | self.observe(cohort.course(cohort.columns["w"]), end))
        if self.levels:
            data["w"] = pd.Categorical.from_codes(data["w"], self.levels, ordered=True)
        return data

    def dose(self, name: str) -> float:
        """The dose that a verdict calls by this name."""
        return self.levels.index(name) if self.levels else float(name)

    def model(self, data: pd.DataFrame) -> Any:
        """The model that this world's analyst would write."""
        return civ.CoxIV(self.formula, data, **self.options)


def _offered(n: int, rng: Generator) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """A trial's columns, the treatment that each would take in the other arm, and v."""
    x, v = rng.normal(size=(2, n))
    z = rng.binomial(1, 0.5, n)
    return {"x": x, "z": z, "w": _takes(z, x, v)}, _takes(1 - z, x, v), v


def _lifetimes(rate: float, risk: np.ndarray, rng: Generator) -> np.ndarray:
    """(1, people), at a constant hazard of rate × exp(risk)."""
    return rng.exponential(size=(1, len(risk))) / (rate * np.exp(risk))


def _two_periods(effect: float, n: int, rng: Generator, *, at_first: float, until: float) -> Cohort:
    """The hazard ratio is `at_first`, and exp(effect) after the time `until`."""
    columns, mirrored, v = _offered(n, rng)
    untreated = _lifetimes(0.15, 0.5 * columns["x"] + _confounder(v, rng), rng)
    used_early = np.minimum(untreated, at_first * until)
    treated = used_early / at_first + (untreated - used_early) / np.exp(effect)
    return Cohort(columns, mirrored, lambda w: np.where(w, treated, untreated))


def _cure(effect: float, n: int, rng: Generator) -> Cohort:
    """`effect` shifts the probit of ever having the event, and not its time."""
    columns, mirrored, v = _offered(n, rng)
    liability = 0.5 + 0.3 * columns["x"] + _confounder(v, rng)
    if_ever = rng.weibull(1.5, (1, n)) / np.exp(0.2 * (columns["x"] + v))
    return Cohort(
        columns, mirrored, lambda w: np.where(liability + effect * w > 0, if_ever, np.inf)
    )


def _keen_gain(effect: float, n: int, rng: Generator) -> Cohort:
    """Few take the treatment. Its log hazard ratio is effect × v, so the average person's is 0."""
    x, v = rng.normal(size=(2, n))
    z = rng.binomial(1, 0.5, n)
    untreated = _lifetimes(0.15, 0.5 * x + _confounder(v, rng), rng)

    def takes(offer: np.ndarray) -> np.ndarray:
        return (0.8 * offer + 0.3 * x + v > 1.3).astype(int)

    columns = {"x": x, "z": z, "w": takes(z)}
    return Cohort(columns, takes(1 - z), lambda w: untreated / np.exp(effect * v * w))


def _frail_refusers(effect: float, n: int, rng: Generator) -> Cohort:
    """No control is treated. The 40% who would refuse are frailer, and would gain nothing."""
    x, e = rng.normal(size=(2, n))
    z, willing = rng.binomial(1, [[0.5], [0.6]], (2, n))
    untreated = _lifetimes(0.18, 0.5 * (x + e) - 0.8 * willing, rng)
    columns = {"x": x, "z": z, "w": z * willing}
    return Cohort(columns, (1 - z) * willing, lambda w: untreated / np.exp(effect * willing * w))


def _threshold(effect: float, n: int, rng: Generator) -> Cohort:
    """A dose with an SD of 1 does nothing up to 0.7, which is beyond its upper quartile."""
    z, x, v = rng.normal(size=(3, n))
    rest = 0.2 * x + 0.93 * v
    harmless = _lifetimes(0.08, 0.5 * x + _confounder(v, rng, 0.4), rng)

    def course(w: Any) -> np.ndarray:
        return harmless / np.exp(effect * np.maximum(w - 0.7, 0))

    return Cohort({"x": x, "z": z, "w": rest + 0.3 * z}, rest - 0.3 * z, course)


_WOMEN = 0.25
"""Their log hazard ratio, where men's has the other sign."""


def _opposite_sexes(effect: float, n: int, rng: Generator) -> Cohort:
    male, z = rng.binomial(1, 0.5, (2, n))
    v = rng.normal(size=n)
    willing = (v > -0.4).astype(int)
    untreated = _lifetimes(0.09, 0.3 * male + _confounder(v, rng, -0.4), rng)
    log_ratio = np.where(male == 1, effect, _WOMEN)
    columns = {"male": male, "z": z, "w": z * willing}
    return Cohort(columns, (1 - z) * willing, lambda w: untreated / np.exp(log_ratio * w))


def _three_doses(effect: float, n: int, rng: Generator) -> Cohort:
    """Each arm is offered one of the doses 0, 1 and 2. Only the middle one works."""
    z, v = rng.integers(3, size=n), rng.normal(size=n)
    willing = (v > -1).astype(int)
    untreated = _lifetimes(0.13, _confounder(v, rng, -0.4), rng)

    def course(w: Any) -> np.ndarray:
        return untreated / np.exp(np.where(w == 1, effect, 0))

    return Cohort({"z": z, "w": z * willing}, (2 - z) * willing, course)


_YOUNGEST, _AGEING = 50.0, 0.09


def _by_age(
    effect: float, n: int, rng: Generator, *, oldest: float = 80.0, survivors: bool = False
) -> Cohort:
    """A drug is begun at entry, under Gompertz's hazard. `survivors` lived until then untreated."""
    drawn = 3 * n
    columns, mirrored, v = _offered(drawn, rng)
    entry = rng.uniform(_YOUNGEST, oldest, drawn)
    hazard = 0.01 * np.exp(0.5 * columns["x"] + _confounder(v, rng))
    aged = np.exp(_AGEING * (entry - _YOUNGEST))
    alive = np.ones(drawn, dtype=bool)
    if survivors:
        alive = rng.exponential(size=drawn) > hazard * (aged - 1) / _AGEING
    kept = np.flatnonzero(alive)[:n]
    to_come = _AGEING * rng.exponential(size=(1, n)) / hazard[kept]

    def course(w: Any) -> np.ndarray:
        return _YOUNGEST + np.log(aged[kept] + to_come / np.exp(effect * w)) / _AGEING

    columns = {name: values[kept] for name, values in (columns | {"entry": entry}).items()}
    return Cohort(columns, mirrored[kept], course)


def _one_frailty(effect: float, n: int, rng: Generator, *, illness: bool) -> Cohort:
    """One frailty drives every hazard, and the treatment touches only the first."""
    columns, mirrored, v = _offered(n, rng)
    risk = 0.5 * columns["x"] + _confounder(v, rng)
    first, second, after_illness = (_lifetimes(rate, risk, rng)[0] for rate in (0.25, 0.1, 0.25))

    def course(w: Any) -> np.ndarray:
        delayed = first / np.exp(effect * w)
        onset = np.where(delayed < second, delayed, np.inf)
        times = [onset, np.where(delayed < second, np.inf, second)]
        if illness:
            times.append(onset + after_illness)
        return np.array(times)

    return Cohort(columns, mirrored, course)


def _competing(times: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    exits = np.vstack([end, times])
    return {"time": exits.min(axis=0), "status": exits.argmin(axis=0)}


def _illness_and_death(times: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    death = _one_cause(times[1:].min(axis=0, keepdims=True), end)
    ill = times[0] <= end
    return death | {"onset": np.where(ill, times[0], death["time"]), "ill": ill.astype(int)}


_DRUG_BY_AGE = EffectWorld(
    _by_age,
    -0.7,
    formula="Surv(entry, time, event) ~ x + [w ~ z]",
    options={"treatment_starts": "entry"},
    log_ratios={"w": -0.7},
    from_origin=partial(_by_age, oldest=_YOUNGEST),
)

WITH_EFFECT = {
    "Early harm, then benefit": EffectWorld(partial(_two_periods, at_first=3, until=0.25), -0.5),
    "Delayed effect": EffectWorld(partial(_two_periods, at_first=1, until=1.5), -0.9),
    "Cure fraction": EffectWorld(_cure, -0.5),
    "Selection on gain": EffectWorld(_keen_gain, -0.5, 5000),
    "Refusers would gain nothing": EffectWorld(_frail_refusers, -0.5, 5000),
    "Threshold dose": EffectWorld(_threshold, 0.8, 5000),
    "Opposite subgroups": EffectWorld(
        _opposite_sexes,
        -0.7,
        formula="Surv(time, event) ~ male * [w ~ z]",
        log_ratios={"women": _WOMEN, "men against women": -0.7 - _WOMEN},
    ),
    "Three arms": EffectWorld(
        _three_doses,
        -0.6,
        formula="Surv(time, event) ~ [w ~ C(z)]",
        options={"treatment_model": "ordinal"},
        levels=("none", "low", "high"),
        log_ratios={"low": -0.6, "high": 0.0},
    ),
    "Age as the time scale": _DRUG_BY_AGE,
    "Age as the time scale, survivors": replace(
        _DRUG_BY_AGE, cohort=partial(_by_age, survivors=True)
    ),
    "Competing causes, one frailty": EffectWorld(
        partial(_one_frailty, illness=False),
        -0.9,
        formula="Competing(time, status, censored=0) ~ x + [w ~ z]",
        observe=_competing,
    ),
    "Illness and death, one frailty": EffectWorld(
        partial(_one_frailty, illness=True),
        -0.9,
        2000,
        formula="IllnessDeath(onset, ill, time, event) ~ x + [w ~ z]",
        observe=_illness_and_death,
    ),
}


@cache
def _population(name: str) -> Cohort:
    world = WITH_EFFECT[name]
    cohort = world.from_origin or world.cohort
    return cohort(world.effect, _POPULATION, np.random.default_rng(1))


@cache
def complier_risk_difference(name: str, cause: int, time: float) -> float:
    """What one unit of treatment adds to the compliers' risk of a cause by this time.

    It is cov(z, Y) / cov(z, w), with each person's mirror image as their control. For a coin's toss
    and a binary treatment, that is the mean effect on those whose treatment the toss decides.
    """
    columns, mirrored, course = _population(name)
    side = columns["z"] - columns["z"].mean()
    own, other = (course(w)[cause] <= time for w in (columns["w"], mirrored))
    return float(side @ (own.astype(int) - other) / (side @ (columns["w"] - mirrored)))


@cache
def risk_in_everyone(name: str, cause: int, time: float, dose: float) -> float:
    """The share who would have had a cause's event by this time, if all had this dose."""
    return float(np.mean(_population(name).course(dose)[cause] <= time))
