"""What several causes, spells, other treatments and copulas cost, at n = 2,000."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood
from benchmarks.measuring import RUNS, peak_gigabytes, run_python, show, show_ratio, timed
from validation.general_worlds import GeneralWorld

METHODS: dict[str, dict[str, Any]] = {
    "fit_mle": {},
    "fit_em": {"random_seed": 1},
    "sample": {"random_seed": 1, "draws": 250, "chains": 2},
}
AGAINST = {
    "two causes, binary (at most 15)": (GeneralWorld("competing"), "probit"),
    "two causes, continuous (at most 4)": (GeneralWorld("competing", "continuous"), "continuous"),
    **{
        f"{d} (at most 2.5)": (GeneralWorld(dose=d), "probit")
        for d in ("ordinal", "lognormal", "tobit")
    },
    **{
        f"{c} (at most 4)": (GeneralWorld(copula=c), "probit")
        for c in ("frank", "clayton", "gumbel")
    },
}


def model_of(world: GeneralWorld, n: int = 2000) -> civ.CoxIV:
    return civ.CoxIV(world.formula, world.draw(n, np.random.default_rng(1)), **world.options)


def gradients(model: civ.CoxIV) -> list[float]:
    """The seconds for 20 evaluations of the likelihood and its gradient, at the MLE."""
    theta = model.fit_mle(interval="wald", progressbar=False)._inner.theta
    likelihood = Likelihood(model._spec.design)
    return [sum(timed(likelihood.evaluate, theta)[0] for _ in range(20)) for _ in range(RUNS)]


def growth() -> None:
    rng, data = np.random.default_rng(1), civ.simulate(n=4000, random_seed=1)

    def with_causes(count: int) -> civ.CoxIV:
        status = data["event"] * rng.integers(1, count + 1, len(data))
        return civ.CoxIV("Competing(time, status) ~ x + [w ~ z]", data.assign(status=status))

    def with_rows(count: int) -> civ.CoxIV:
        rows = pd.concat(
            data.assign(
                start=data["time"] * k / count,
                stop=data["time"] * (k + 1) / count,
                event=data["event"] * (k + 1 == count),
                x=rng.normal(size=len(data)),
            ).reset_index()
            for k in range(count)
        )
        return civ.CoxIV("Surv(start, stop, event) ~ x + [w ~ z]", rows, id="index")

    for name, (few, many) in {
        "4 causes over 2": (with_causes(2), with_causes(4)),
        "40 rows each over 10": (with_rows(10), with_rows(40)),
    }.items():
        show_ratio(f"gradient: {name}", gradients(many), gradients(few))
        seconds = (timed(m.fit_mle, interval="wald", progressbar=False)[0] for m in (many, few))
        show_ratio(f"fit_mle(): {name}", [next(seconds)], [next(seconds)])


def main() -> None:
    plain = {dose: model_of(GeneralWorld(dose=dose)) for dose in ("probit", "continuous")}
    models = plain | {name: model_of(world) for name, (world, _) in AGAINST.items()}
    seconds = {"gradient": {name: gradients(model) for name, model in models.items()}}
    for method, options in METHODS.items():
        fits = {name: getattr(model, method) for name, model in models.items()}
        for name in ("probit", *list(AGAINST)[1:2]):
            fits[name](**options, progressbar=False)
        runs = [
            {k: timed(f, **options, progressbar=False)[0] for k, f in fits.items()}
            for _ in range(RUNS)
        ]
        seconds[f"{method}()"] = {name: [run[name] for run in runs] for name in fits}
    for work, times in seconds.items():
        for name, (_, dose) in AGAINST.items():
            show_ratio(f"{work}: {name}", times[name], times[dose])
    growth()
    took, peak = map(float, run_python("-m", "benchmarks.general").split())
    show("fit_mle(): two causes, 500,000 people", [took], "s")
    show("its whole process's peak (under 2)", [peak], "GB")


if __name__ == "__main__":
    large = model_of(GeneralWorld("competing"), 500_000)
    print(timed(large.fit_mle, progressbar=False)[0])
    print(peak_gigabytes())
