"""Studies in which the model holds, and the same people in a trial with full compliance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_coxiv as civ

BREAK = 1.0


@dataclass(frozen=True)
class World:
    """The hazard is `rate` exp(0.6 x + 0.7 site + effect × w + U); other causes' are alike."""

    effect: float = -0.8
    sigma: float = 1.0
    rho: float = 0.5
    rate: float = 0.25
    dose: bool = False
    strata: bool = False
    entry: str | None = None
    """When the treatment starts, if entry is delayed."""
    late_effect: float | None = None
    interaction: float = 0.0
    second_effect: float | None = None
    illness: bool = False
    """Whether the first cause is an illness, after which the treatment does nothing."""
    shared: bool = False
    """Whether the causes have one U, and not one each."""

    def draw(self, n, seed, *, trial=False):
        rng = np.random.default_rng(seed)
        x, v, other_v, *own = rng.normal(size=(6, n))
        z, site = rng.integers(2, size=(2, n))
        index = -0.9 + 1.8 * z + (other_v if trial else v)
        w = np.exp(0.4 * index) if self.dose else 1.0 * (index > 0)
        u = self.sigma * (self.rho * v + np.sqrt(1 - self.rho**2) * np.array(own))
        if self.shared:
            u[1:] = u[0]
        base = self.rate * np.exp(0.6 * x + 0.7 * site * self.strata + u)
        entry = rng.uniform(0, 3, n) if self.entry else np.zeros(n)
        start = entry if self.entry == "entry" else 0.0
        waits = rng.exponential(size=(3, n)) / base
        time = start + waits[0] / np.exp((self.effect + self.interaction * x) * w)
        if self.late_effect is not None:
            slowed = BREAK + (time - BREAK) * np.exp((self.effect - self.late_effect) * w)
            time = np.where(time > BREAK, slowed, time)
        end = entry + rng.uniform(1, 5, n)
        data = pd.DataFrame({"x": x, "z": z, "w": w, "site": site, "entry": entry})
        status = np.ones(n, dtype=int)
        if self.second_effect is not None:
            second = start + 2 * waits[1] / np.exp(self.second_effect * w)
            if self.illness:
                ill = time < np.minimum(second, end)
                onset, time = time, np.where(ill, time + waits[2], second)
                data["ill"], data["onset"] = 1 * ill, np.where(ill, onset, np.minimum(time, end))
            else:
                status, time = np.where(second < time, 2, 1), np.minimum(time, second)
        data["time"], data["status"] = np.minimum(time, end), np.where(time < end, status, 0)
        return data[data["time"] > entry].reset_index(drop=True)

    def model(self, data):
        outcome = "Surv(entry, time, status)" if self.entry else "Surv(time, status)"
        if self.illness:
            outcome = "IllnessDeath(onset, ill, time, status)"
        elif self.second_effect is not None:
            outcome = "Competing(time, status, censored=0)"
        terms, options = ["x"], {"sigma": self.sigma}
        if self.strata:
            terms.append("strata(site)")
        if self.interaction:
            terms.append("w:x")
        if self.late_effect is not None:
            options["effect_breaks"] = [BREAK]
        return civ.CoxIV(f"{outcome} ~ {' + '.join(terms)} + [w ~ z]", data, **options)

    def truth(self, design, where):
        """The true θ of a design of this world's data."""
        natural = np.zeros(where.size)
        natural[where.rhos], natural[where.sigmas], natural[where.tau] = self.rho, self.sigma, 1.0
        effects = [self.effect, self.second_effect, 0.0]
        for cause, effect, rate in zip(where.causes, effects, [1, 0.5, 1], strict=False):
            natural[cause.effect] = effect
            natural[cause.covariates], natural[cause.modifiers] = 0.6, self.interaction
            for site, stratum in enumerate(cause.strata):
                log_rate = np.log(self.rate * rate) + 0.7 * site
                natural[where.baseline][where.grid.stratum == stratum] = log_rate
        if self.late_effect is not None:
            natural[1] = self.late_effect
        return where.from_natural(natural)

    def design(self, data):
        design = self.model(data)._spec.design
        if self.entry == "entry":
            return design.with_layout(treatment_starts="entry")
        return design
