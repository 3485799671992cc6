"""Any design, crossed with any analysis, gives finite numbers or an InputError.

To cover another analysis, add a row to ANALYSES.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from general_studies import DOSES, LABELS, study
from hypothesis import HealthCheck, Phase, given, note, settings
from hypothesis import strategies as st

import bayes_coxiv as civ

OUTCOMES = {
    "exact": ("Surv",),
    "intervals": ("Surv", "gaps"),
    "start-stop": ("Surv", "spells", "pauses"),
    "competing": ("Competing",),
    "competing start-stop": ("Competing", "spells"),
    "illness": ("IllnessDeath",),
}
FEATURES = ("strata", "entry", "clusters", "breaks", "modifier")
FITS = {
    "wald": lambda model: model.fit_mle(interval="wald", progressbar=False),
    "breslow": lambda model: model.fit_mle(baseline="breslow", interval="wald", progressbar=False),
    "anchored": lambda model: model.fit_anchored(progressbar=False),
    "each effect": lambda model: model.fit_anchored(overall=False, progressbar=False),
    "anchored posterior": lambda model: model.sample(
        40, anchored=True, method="laplace", random_seed=1, progressbar=False
    ),
}


class Case(NamedTuple):
    """A design's fit, and the options that an analysis may take."""

    model: civ.CoxIV
    fit: civ.PointFit | civ.Posterior
    data: pd.DataFrame
    times: list[float] | None
    level: float
    doses: tuple | None
    population: str
    by: str | None


def estimates(table):
    """The numbers of a table that has the usual columns."""
    return table[["estimate", "lower", "upper"]]


def effects(case, data=None):
    options = {"level": case.level, "doses": case.doses, "population": case.population}
    return estimates(civ.effects(case.fit, case.times, data=data, by=case.by, **options))


def predict(case):
    found = civ.predict(case.fit, case.data.tail(3), case.times, level=case.level, doses=case.doses)
    return estimates(found)


def hazard_ratios(case):
    return estimates(civ.hazard_ratios(case.fit, {"x": [-1, 1]}, level=case.level))


def instrument_effects(case):
    """It has no model to extrapolate with, so it leaves blanks, and must say why."""
    found = civ.instrument_effects(case.model, case.times, level=case.level)
    table, notes = estimates(found), " ".join(found.attrs["notes"])
    if "rows are empty" in notes:
        table = table[table["estimate"].notna().groupby("time").transform("any")]
    is_g_estimate = table.index.get_level_values("quantity") == "treated_log_hazard_ratio"
    explained = np.zeros(len(table), dtype=bool)
    if "its equation has no root" in notes:
        explained |= table["estimate"].isna().to_numpy()
    if "a limit of the G-estimate is infinite" in notes:
        explained |= np.isinf(table[["lower", "upper"]]).any(axis=1).to_numpy()
    return table[~(is_g_estimate & explained)]


def describe(case):
    return civ.describe(case.fit).drop(columns="Standardised difference")


def drawn(figure):
    heights = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    return pd.DataFrame({"height": np.concatenate(heights)})


ANALYSES = {
    "effects": effects,
    "effects in new data": lambda case: effects(case, case.data),
    "predict": predict,
    "hazard_ratios": hazard_ratios,
    "instrument_effects": instrument_effects,
    "describe": describe,
    "summary": lambda case: case.fit.summary(level=case.level)[["estimate"]],
    "compare": lambda case: estimates(civ.compare(case.fit, level=case.level)),
    "trial_hazard_ratio": lambda case: estimates(
        civ.trial_hazard_ratio(case.fit, level=case.level)
    ),
    "intention_to_treat": lambda case: estimates(civ.intention_to_treat(case.model)),
    "plot_kaplan_meier": lambda case: drawn(civ.plot_kaplan_meier(case.model, case.times)),
}


@st.composite
def studies(draw):
    outcome, *features = OUTCOMES[draw(st.sampled_from(list(OUTCOMES)), label="outcome")]
    features += [feature for feature in FEATURES if draw(st.booleans())]
    dose = draw(st.sampled_from(list(DOSES)))
    found = study(outcome, dose, *features, n=200, seed=draw(st.integers(0, 9)))
    if weight_type := draw(st.sampled_from([None, "frequency", "sampling"])):
        found.options |= {"weights": "count", "weight_type": weight_type}
    if "clusters" in features and "spells" in features:
        found.data["clinic"] = found.data["who"] % 50
    return found


def some_doses(found):
    if found.data["w"].dtype == "category":
        return tuple(LABELS[:2])
    return None if found.data["w"].nunique() == 2 else (0.5, 1.0)


def check(data, analyses):
    found = data.draw(studies())
    method = data.draw(st.sampled_from(list(FITS)), label="fit")
    note(f"{found.formula} with {found.options}")
    last = found.data["time"].max()  # past the end of every stratum but one
    options = {
        "times": st.sampled_from([None, [0.5], [0, 1], [0.5, last], [1.2 * last]]),
        "level": st.sampled_from([0.95, 0.5]),
        "doses": st.sampled_from([None, some_doses(found)]),
        "population": st.sampled_from(["all", "treated"] if some_doses(found) is None else ["all"]),
        "by": st.sampled_from([None, "site"] if "strata" in found.formula else [None]),
    }
    chosen = data.draw(st.fixed_dictionaries(options), label="options")
    names = data.draw(st.permutations(list(ANALYSES)), label="analyses")[:analyses]
    with warnings.catch_warnings(action="ignore", category=civ.FitWarning):
        try:
            model = found.model()
            case = Case(model, FITS[method](model), found.data, **chosen)
        except civ.InputError:
            return
    for name in names:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", civ.FitWarning)
            try:
                table = ANALYSES[name](case)
            except civ.InputError:
                continue
        warned = case.fit.warnings or any(w.category is civ.FitWarning for w in caught)
        for column, values in table.items():
            may_be_unbounded = warned and column in ("lower", "upper")
            sound = values.notna() if may_be_unbounded else np.isfinite(values)
            assert sound.all(), f"{name}:\n{table[~sound]}"


def seeded(examples):
    """Shrinking is left out, since each example is a fit."""
    return settings(
        max_examples=examples,
        derandomize=True,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@seeded(12)
@given(st.data())
def test_some_designs_and_analyses(data):
    check(data, analyses=3)


@pytest.mark.slow
@seeded(30)
@given(st.data())
def test_many_designs_with_every_analysis(data):
    check(data, analyses=len(ANALYSES))
