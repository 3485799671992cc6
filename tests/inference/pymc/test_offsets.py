"""A covariate that is given as an offset is the same model as one that the formula has."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from general_studies import study
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc_helpers import PYTHON, at, log_likelihood, point_for, trace_of

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.through_pymc import posterior_of
from bayes_coxiv.inference.pymc.basis import Basis
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
CASES = [
    ("Surv", "continuous", "entry", "weights"),
    ("Surv", "probit", "gaps", "dropped"),
    ("Surv", "probit", "spells", "pauses", "entry", "dropped"),
    ("Competing", "continuous", "entry", "spells", "breaks", "weights"),
    ("IllnessDeath", "probit"),
]


def pair(case):
    """The model with x in its formula, that without it, and the latter with x as offsets."""
    made = study(*case, n=100)
    made = replace(made, data=made.data.sample(frac=1, random_state=0))
    if "dropped" in case:
        made.data.loc[made.data["clinic"] < 3, "z"] = np.nan
    options = {"intervals": [0.5], "missing": "drop"}
    bare = replace(made, formula=made.formula.replace("x + ", "")).model(**options)
    causes = len(bare._spec.layout.causes)

    def hazard(data):
        if causes:
            return data[["x"]].to_numpy() * pm.Normal("slope", dims="cause")
        return data["x"].to_numpy() * pm.Normal("slope")

    offsets = {
        "hazard_offset": hazard,
        "treatment_offset": lambda data: pm.Normal("pull") * data["x"].to_numpy(),
    }
    return made.model(**options), bare, offsets


def natural_in(full, extended, point):
    """The natural vector of the model with x in its formula."""
    beta, alpha, baseline = at(
        extended, [extended[n] for n in ("beta", "alpha", "log_baseline")], point
    )
    where = Likelihood(full._spec.design).parameters
    natural = np.ones(where.size)
    natural[where.beta] = np.column_stack([np.atleast_2d(beta), np.ravel(point["slope"])]).ravel()
    natural[where.alpha] = [*alpha, point["pull"]]
    natural[where.baseline] = baseline
    for k, block in where.scalars.items():
        natural[k] = point.get(block.key, 1.0)
    return natural


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_likelihood_and_the_posterior_are_those_of_the_covariate(case):
    full, bare, offsets = pair(case)
    extended = bare.to_pymc(**offsets)
    points = [point_for(extended, seed) for seed in range(4)]
    likelihood = Likelihood(full._spec.design)
    thetas = [likelihood.parameters.from_natural(natural_in(full, extended, p)) for p in points]
    weight = full._spec.design.people.weight.astype(int)
    expected = np.repeat(likelihood.pointwise(thetas[0]), weight)
    np.testing.assert_allclose(log_likelihood(extended, points[0]), expected, atol=1e-5)

    fit = posterior_of(bare._spec, trace_of(extended, points), extended)
    assert (fit.layout.hazard_offsets, fit.layout.treatment_offsets) == (1, 1)
    assert fit.layout.counts.get("spells") == full._spec.layout.counts.get("spells")
    found = Likelihood(fit.spec.design).values(fit.theta)
    np.testing.assert_allclose(found, likelihood.values(np.array(thetas)), atol=1e-4)


def test_a_latent_model_takes_offsets_too():
    _, bare, offsets = pair(CASES[0])
    marginal, latent = (bare.to_pymc(latent=flag, **offsets) for flag in (False, True))
    point, nodes = point_for(latent), np.arange(-7, 7, 0.25)
    points = [point | {"u": np.full_like(point["u"], u)} for u in nodes]
    trace = trace_of(latent, points)
    options = {"model": latent, "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
    terms = pm.compute_log_likelihood(trace, **options)["log_likelihood"]["outcome"].values[0]
    integral = np.exp(terms.T - nodes**2 / 2).sum(axis=1) * 0.25 / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(np.log(integral), log_likelihood(marginal, point), atol=1e-4)
    assert posterior_of(bare._spec, trace, latent).settings["latent"]


def test_rows_between_which_no_offset_changes_are_merged_again():
    _, bare, _ = pair(("Surv", "probit", "spells"))
    extended = bare.to_pymc(hazard_offset=lambda data: pm.Normal("b") * data["site"].to_numpy())
    trace = trace_of(extended, [point_for(extended, seed) for seed in range(4)])
    assert posterior_of(bare._spec, trace, extended).spec.design.people.spells is None


@pytest.mark.parametrize("case", CASES[2:4], ids="-".join)
def test_predictive_draws_are_those_of_the_covariate(case):
    full, bare, offsets = pair(case)
    extended, ordinary = bare.to_pymc(**offsets), full.to_pymc()
    point = point_for(extended)
    natural = natural_in(full, extended, point)
    where = Likelihood(full._spec.design).parameters
    settings = {name: value for name, value in point.items() if name.startswith(("rho", "tau"))}
    settings |= {
        "beta": natural[where.beta].reshape(-1, len(ordinary.coords["hazard_term"])).squeeze(),
        "alpha": natural[where.alpha],
        "log_baseline": natural[where.baseline],
    }
    one, other = (
        pm.draw(pm.do(built, given)["outcome"], 30, random_seed=1, mode=PYTHON)
        for built, given in ((extended, point), (ordinary, settings))
    )
    np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_the_function_gets_the_users_own_table_cut_to_the_rows_in_use(data, kind):
    gappy = data.head(200).assign(other=np.arange(200.0), x=data["x"].mask(data.index % 50 == 1))
    table = kind(gappy.copy())
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", table, missing="drop", intervals=1)
    if isinstance(table, pd.DataFrame):
        table.sort_values("time", inplace=True)
    seen = []
    model.to_pymc(hazard_offset=lambda rows: seen.append(rows) or rows["other"])
    (rows,) = seen
    assert type(rows) is type(table)
    np.testing.assert_array_equal(rows["other"], gappy.dropna()["other"])


def test_a_table_whose_memory_was_sorted_is_refused(data):
    values = data.head(200).to_numpy(float).copy()
    table = pd.DataFrame(values, columns=data.columns, copy=False)
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", table)
    values[:] = values[::-1].copy()
    with pytest.raises(civ.InputError, match="changed in place"):
        model.to_pymc(hazard_offset=lambda rows: rows["x"])


def test_a_pickle_holds_no_table(data):
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data.assign(name="Confidential"))
    pickled = pickle.dumps(model)
    assert b"Confidential" not in pickled
    with pytest.raises(civ.InputError, match="pickled or copied"):
        pickle.loads(pickled).to_pymc(hazard_offset=lambda rows: rows["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard_offset": np.zeros(1000)}, "must be a function"),
        ({"hazard_offset": lambda data: None}, "returned a NoneType"),
        ({"hazard_offset": lambda data: ["a"] * 1000}, "returned a list"),
        ({"hazard_offset": lambda data: pm.Normal("a")}, r"\(1000,\), and it gave \(\)"),
        ({"treatment_offset": lambda data: data[["x"]]}, r"it gave \(1000, 1\)"),
        ({"hazard_offset": lambda data: pm.Normal("a", shape=5)}, r"it gave \(5,\)"),
        (
            {"hazard_offset": lambda data: pm.Normal("a") * data["x"].shift(2).to_numpy()},
            r"infinite in 2 rows \(position 0, 1\)",
        ),
        ({"hazard_offset": lambda data: data["x"], "anchored": True}, "cannot be combined"),
    ],
)
def test_a_bad_offset_is_refused(model, options, message):
    with pytest.raises(civ.InputError, match=message):
        model.to_pymc(**options)


@settings(max_examples=25)
@given(rank=st.integers(0, 6), step=st.integers(1, 9), scale=st.sampled_from([1e-4, 1.0, 1e3]))
def test_a_basis_has_the_rank_of_its_draws_and_gives_them_back(rank, step, scale):
    rng = np.random.default_rng(rank)
    draws = scale * rng.normal(size=(20, rank)) @ rng.normal(size=(rank, 40))
    basis = Basis("term", 40)
    for start in range(0, 20, step):
        basis.add(draws[start : start + step])
    coefficients, columns = basis.factors()
    assert len(columns) == max(rank, 1)
    np.testing.assert_allclose(coefficients @ columns, draws, atol=1e-7 * (1 + scale))


def test_a_smooth_term_needs_few_columns_and_one_for_each_person_is_refused():
    rng = np.random.default_rng(0)
    draws = np.exp(-np.outer(rng.uniform(0.5, 2, 300), rng.uniform(0, 3, 600)))
    basis = Basis("term", 600)
    for some in np.split(draws, 30):
        basis.add(some)
    coefficients, columns = basis.factors()
    assert len(columns) < 15
    np.testing.assert_allclose(coefficients @ columns, draws, atol=3e-8)
    with pytest.raises(civ.InputError, match="more than 500 independent ways"):
        for some in rng.normal(size=(18, 30, 600)):
            basis.add(some)
