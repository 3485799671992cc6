"""Whether pooled intervals cover the truth, when a covariate is missing at random.

The covariate x moves the instrument as well as the hazard, so its gaps cost information on the
effect. It is missing more often among the treated and among those who had the event.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_coxiv as civ
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.inference.anchored.implied import implied_ratios
from bayes_coxiv.inference.anchored.path import TOLERANCE
from bayes_coxiv.inference.mle.newton import maximise, move_to
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.instrument.pooled import PooledEquations
from bayes_coxiv.likelihood.marginal import Likelihood
from validation import runs
from validation.measures import about, covers, limits_of
from validation.publish import save_table
from validation.worlds import People, World

REPLICATIONS = 200
IMPUTATIONS = 5
EFFECT = -0.5
SLOPE = 0.7
"""The log hazard ratio of x."""


def _people(pull: float, n: int, rng: np.random.Generator) -> People:
    """The model holds, with ρ = 0.6 and σ = 1."""
    x, v, e, chance = rng.normal(size=(4, n))
    z = (0.6 * x + chance > 0) * 1
    w = (pull * (z - 0.5) + 0.3 * x + v > 0) * 1
    return People({"x": x, "z": z, "w": w}, SLOPE * x + 0.6 * v + 0.8 * e - np.log(2))


def with_gaps(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """About 40% of x goes missing, at random given the treatment and the event."""
    chance = expit(-1.3 + 0.8 * data["w"] + 0.8 * data["event"])
    return data.assign(x=data["x"].mask(rng.random(len(data)) < chance))


def imputed(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """One draw of x from its Bayesian linear regression, as mice's method "norm" makes it.

    The predictors are the event, the Nelson–Aalen hazard, the treatment and the instrument.
    """
    order = np.argsort(data["time"].to_numpy())
    hazard = np.empty(len(data))
    hazard[order] = np.cumsum(data["event"].to_numpy()[order] / np.arange(len(data), 0, -1))
    columns = np.column_stack([np.ones(len(data)), hazard, data[["event", "w", "z"]]])
    x = data["x"].to_numpy().copy()
    seen = np.isfinite(x)
    slopes, (squares,), rank, _ = np.linalg.lstsq(columns[seen], x[seen])
    variance = squares / rng.chisquare(seen.sum() - rank)
    inverse = np.linalg.inv(columns[seen].T @ columns[seen])
    slopes = rng.multivariate_normal(slopes, variance * inverse)
    x[~seen] = rng.normal(columns[~seen] @ slopes, np.sqrt(variance))
    return data.assign(x=x)


STRONG, WEAK = "Strong instrument", "Weak instrument"
WORLDS = {
    name: World(partial(_people, pull), n=600, record=with_gaps, options={"intervals": 3})
    for name, pull in ((STRONG, 2.0), (WEAK, 0.3))
}
"""They are small, since each study takes five fits. The weak instrument's F is about 6."""
STUDIES = ((STRONG, "anchored"), (WEAK, "anchored"), (STRONG, "MLE"), (STRONG, "posterior"))
CLOSE_CALLS = {(WEAK, "anchored"): 600, (STRONG, "posterior"): 400}
"""More replications, where the first 200 left the coverage in doubt, at 90.5% and 91.5%."""


def imputed_models(name: str, data: pd.DataFrame, rng: np.random.Generator) -> list[Any]:
    """The model of each imputed data set."""
    return [WORLDS[name].model(imputed(data, rng)) for _ in range(IMPUTATIONS)]


def anchored_test(models: list[Any], effect: float) -> dict[str, float]:
    """The instrument's pooled statistic at one effect, and the first imputation's own.

    A pooled anchored interval holds every effect whose statistic is under 1.96. So this says
    whether it covers, in a tenth of the time that it takes to find its limits.
    """
    specs = [specification_of(model) for model in models]
    evidence = [evidence_of(spec.design) for spec in specs]
    ratios = []
    for spec, own in zip(specs, evidence, strict=True):
        likelihood = Likelihood(spec.design)
        problem = likelihood_problem(likelihood, spec)
        origin = maximise(problem, starting_point(likelihood, spec), hold=[0], tolerance=TOLERANCE)
        best = move_to(problem, origin, 0, effect, TOLERANCE)
        ratios.append(implied_ratios(own, likelihood.parameters, best.theta).item())
    pooled = PooledEquations.of([own.equations for own in evidence])
    return {
        "estimate": np.abs(pooled.along(np.array(ratios))).mean(),
        "single": abs(evidence[0].equations.along(ratios[0])),
        "missing_information": pooled.missing_information(np.full((1, 1), ratios[0])).item(),
    }


def pooled_fits(name: str, method: str, data: pd.DataFrame, rng: np.random.Generator) -> Any:
    """The pooled intervals of the effect and of x; and for contrast, the first imputation's."""
    models = imputed_models(name, data, rng)
    if method == "anchored":
        return anchored_test(models, EFFECT)
    if method == "MLE":
        fits = [model.fit_mle(progressbar=False) for model in models]
    else:
        short = {"chains": 1, "tune": 50, "random_seed": rng, "progressbar": False}
        fits = [model.sample(100, **short) for model in models]
    pooled = civ.pool(fits)
    summary = pooled.summary().loc["hazard"]
    single = fits[0].summary().loc["hazard"]
    record = limits_of(summary.loc["w"], "") | limits_of(summary.loc["x"], "x_")
    record |= limits_of(single.loc["w"], "single_") | limits_of(single.loc["x"], "single_x_")
    return record | {"missing_information": pooled._inner.findings["missing_information"]}


def study(name: str, method: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One method's replications in one world."""
    fits = partial(pooled_fits, name, method)
    return runs.of_world(name, WORLDS[name], EFFECT, fits, count, **options)


def measured(method: str, table: pd.DataFrame) -> dict[str, Any]:
    """How often each interval covers. A study that failed does not."""
    row = about(table) | {"method": method}
    row["missing_information"] = table["missing_information"].mean()
    if method == "anchored":
        return row | {
            "coverage": (table["estimate"] < Z_95).mean(),
            "single_coverage": (table["single"] < Z_95).mean(),
        }
    return row | {
        "coverage": covers(table, EFFECT).mean(),
        "single_coverage": covers(table, EFFECT, "single_").mean(),
        "x_coverage": covers(table, SLOPE, "x_").mean(),
        "single_x_coverage": covers(table, SLOPE, "single_x_").mean(),
    }


def main() -> None:
    """Run or resume each study, and then rewrite the table."""
    rows = []
    for name, method in STUDIES:
        count = CLOSE_CALLS.get((name, method), REPLICATIONS)
        path = runs.folder_for("pooling", name + method)
        rows.append(measured(method, study(name, method, count, path=path)))
    save_table("pooling", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
