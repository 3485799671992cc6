"""Every design's likelihood against dense integration of the raw table, and its derivatives."""

from itertools import pairwise

import numba
import numpy as np
import pytest
from general_studies import CASES, LABELS, statsmodels_copula, study
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from bayes_coxiv.inference.em.steps import e_step, own_draws
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.likelihood.general.tables import look_up, make_tables
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
GRID = np.linspace(-7.5, 7.5, 241)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(90)


def somewhere(case, baseline="piecewise", seed=0, **options):
    source = study(*case, **{"n": 150} | options)
    spec = source.model(sigma="HalfNormal(1)", intervals=3)._spec
    likelihood = Likelihood(spec.design, baseline)
    theta = starting_point(likelihood, spec)
    theta += np.random.default_rng(seed).uniform(-0.4, 0.4, len(theta))
    return source, likelihood, theta, likelihood_problem(likelihood, spec).free


class BruteForce:
    """Reads only the table, the parameters by name, and the baseline's cuts."""

    def __init__(self, source, where, theta):
        natural = where.to_natural(theta)
        self.value = dict(zip(where.labels, natural, strict=False))
        self.source, self.suffixes, self.edges = source, where.layout.suffixes, where.grid.edges
        self.baselines = [np.exp(natural[where.baseline][span]) for span in where.grid.spans()]
        self.levels = np.sort(source.data["w"].unique()) if where.layout.doses else [0, 1]

    def term(self, part, name):
        return self.value.get((part, name), 0.0)

    def rate(self, k, row, time, dose):
        stratified = "strata" in self.source.formula
        line, part = k * (1 + stratified) + row.site * stratified, f"hazard{self.suffixes[k]}"
        period = (
            ""
            if "effect_breaks" not in self.source.options
            else " (t <= 0.6)"
            if time <= 0.6
            else " (t > 0.6)"
        )
        linear = self.term(part, "x") * row.x
        if isinstance(dose, str):
            linear += self.term(part, f"w[T.{dose}]{period}")
        else:
            linear = linear + dose * (
                self.term(part, f"w{period}") + self.term(part, "w:x") * row.x
            )
        inside = time >= self.edges[line][0]
        return (
            inside
            * self.baselines[line][np.searchsorted(self.edges[line][1:-1], time)]
            * np.exp(linear)
        )

    def hazard(self, k, row, start, stop, dose):
        marks = np.unique(np.clip(np.concatenate([*self.edges, [0, 0.6, stop]]), start, stop))
        pieces = pairwise(marks)
        return sum((b - a) * self.rate(k, row, (a + b) / 2, dose) for a, b in pieces)

    def given_v(self, k, v, hazard, event=0, gap=0.0):
        rho, sigma = (self.value["confounding", n + self.suffixes[k]] for n in ("rho", "sigma"))
        u, v, hazard = GRID, v[:, None], np.reshape(hazard, (-1, 1))
        if name := self.source.options.get("copula"):
            pairs = np.stack(
                np.broadcast_arrays(special.ndtr(u), special.ndtr(np.sign(rho) * v)), -1
            )
            with np.errstate(all="ignore"):
                ratio = statsmodels_copula(name, rho).pdf(pairs.reshape(-1, 2)).reshape(len(v), -1)
            density = np.nan_to_num(ratio, posinf=0) * stats.norm.pdf(u)
        else:
            density = stats.norm.pdf(u, rho * v, np.sqrt(1 - rho**2))
        frailty = np.exp(sigma * u)
        chance = (
            frailty**event * np.exp(-hazard * frailty) * (-np.expm1(-gap * frailty) if gap else 1)
        )
        return np.sum(density * chance, axis=1) * (u[1] - u[0])

    def treatments(self, row):
        """For each range of V: its nodes, their chances and their doses; and any point's own."""
        kind = self.source.options["treatment_model"]
        a = self.term("treatment", "Intercept") + self.term("treatment", "z") * row.z
        a += (
            self.term("treatment", "x") * row.x
            + self.term("treatment", "strata(site)[1]") * row.site
        )

        def between(low, high):
            v = (low + high) / 2 + (high - low) / 2 * NODES
            return v, stats.norm.pdf(v) * WEIGHTS * (high - low) / 2

        if (tau := self.value.get(("confounding", "tau"))) is None:
            a = special.ndtri(special.expit(a)) if kind == "logit" else a
            widths = [value for (_, name), value in self.value.items() if name.startswith("width")]
            edges = [-7.5, *(np.cumsum([0, *widths]) - a), 7.5]
            levels = LABELS if isinstance(row.w, str) else list(self.levels)
            ranges = [(*between(*edges[j : j + 2]), level) for j, level in enumerate(levels)]
            return ranges, ranges[levels.index(row.w)][:2]
        dose = {"lognormal": np.exp, "tobit": lambda r: np.maximum(r, 0)}.get(kind, np.positive)
        split = -a / tau if kind == "tobit" else 0.0
        ranges = [(v, p, dose(a + tau * v)) for v, p in (between(-7.5, split), between(split, 7.5))]
        if kind == "tobit" and row.w == 0:
            return ranges, ranges[0][:2]
        v = np.array([(np.log(row.w) if kind == "lognormal" else row.w) - a]) / tau
        return ranges, (v, stats.norm.pdf(v) / tau / (row.w if kind == "lognormal" else 1))

    def person(self, table):
        rows = list(table.sort_values("entry").itertuples())
        first, last, illness = rows[0], rows[-1], "ill" in table
        ranges, (v, chance) = self.treatments(first)
        healthy = range(len(self.suffixes) - illness)
        for k in healthy:
            event, gap = last.status == k + 1, 0.0
            hazard = sum(
                self.hazard(k, r, r.entry * (r is not first), getattr(r, "lower", r.time), r.w)
                for r in rows
            )
            if event and "lower" in table:
                event, gap = 0, self.hazard(k, last, last.lower, last.upper, last.w)
            chance = (
                chance
                * self.given_v(k, v, hazard, event, gap)
                * self.rate(k, last, last.time, last.w) ** event
            )
        if illness and last.ill:
            chance *= self.given_v(
                2, v, self.hazard(2, last, last.time, last.last, last.w), last.died
            )
            chance *= self.rate(2, last, last.last, last.w) ** last.died
        entering = sum(
            p
            @ np.prod(
                [self.given_v(k, v, self.hazard(k, first, 0, first.entry, w)) for k in healthy],
                axis=0,
            )
            for v, p, w in ranges * (first.entry > 0)
        )
        return np.log(chance.sum() / (entering or 1))


def assert_as_brute_force(source, likelihood, theta, count=12, tolerance=2e-5):
    brute, data = BruteForce(source, likelihood.parameters, theta), source.data
    found, positions = likelihood.pointwise(theta), likelihood.design.people.position
    for at in np.linspace(0, len(found) - 1, count).astype(int):
        row = data.iloc[[positions[at]]]
        rows = data[data["who"] == row["who"].item()] if "who" in data else row
        assert found[at] == pytest.approx(brute.person(rows), abs=tolerance)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_likelihood_is_the_integral(case):
    for seed, sign in enumerate((1, -1)):
        source, likelihood, theta, _ = somewhere(case, seed=seed)
        theta[likelihood.parameters.rhos[0]] = 0.6 * sign
        assert_as_brute_force(source, likelihood, theta, count=6)


@settings(max_examples=12)
@given(
    st.sampled_from([("Competing", "probit"), ("Competing", "continuous"), ("Surv", "ordinal")]),
    st.lists(st.floats(-0.95, 0.95), min_size=5, max_size=5),
    st.floats(0.1, 2.0),
    st.floats(-4, 3),
)
def test_it_is_so_for_five_causes_strong_confounding_and_any_hazard(case, rhos, sigma, shift):
    source, likelihood, theta, _ = somewhere(case, causes=5)
    where = likelihood.parameters
    theta[where.rhos], theta[where.sigmas] = np.arctanh(rhos[: len(where.rhos)]), np.log(sigma)
    theta[where.baseline] += shift
    assert_as_brute_force(source, likelihood, theta, count=5)


@pytest.mark.parametrize("copula", ["frank", "clayton", "gumbel"])
@pytest.mark.parametrize("dose", ["probit", "continuous"])
def test_it_is_so_for_a_strong_copula_and_any_hazard(copula, dose):
    source, likelihood, theta, _ = somewhere(("Surv", dose, copula))
    where = likelihood.parameters
    for rho, sigma, shift in ((0.8, 2.0, 0), (-0.8, 0.3, 2), (0.1, 1.0, -6), (0.3, 1.0, 3)):
        moved = theta.copy()
        moved[where.rhos], moved[where.sigmas] = np.arctanh(rho), np.log(sigma)
        moved[where.baseline] += shift
        assert_as_brute_force(source, likelihood, moved, count=6, tolerance=1e-4)


@numba.njit
def from_table(variance, x):
    return look_up(make_tables(np.array([variance])), 0, x)


@given(st.floats(0, 9), st.floats(-20, 6))
def test_the_table_is_the_lognormal_mixture(variance, x):
    e = np.linspace(-40, 12, 20_001)
    risk = np.exp(x + np.sqrt(variance) * e)
    logs = stats.norm.logpdf(e) - risk + np.log(e[1] - e[0])
    value, slope, _ = from_table(variance, x)
    assert value == pytest.approx(special.logsumexp(logs), rel=1e-6, abs=1e-7)
    assert slope == pytest.approx(-special.softmax(logs) @ risk, rel=1e-5)


def differences(function, theta, step=1e-4):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + move) - function(theta - move) for move in moves]) / step / 2


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_derivatives_by_quadrature_and_on_draws(case):
    _, likelihood, theta, free = somewhere(case)
    exact, block = likelihood.evaluate(theta), np.ix_(free, free)
    draws = own_draws(likelihood.proposal(theta), 256, np.random.default_rng(0))
    assert likelihood.evaluate(theta, nodes=draws).value == pytest.approx(exact.value, abs=0.5)
    few = own_draws(likelihood.proposal(theta), 8, np.random.default_rng(0))
    expected = e_step(likelihood, theta, few)
    fisher = likelihood.evaluate(theta, nodes=expected).gradient
    np.testing.assert_allclose(fisher, likelihood.evaluate(theta, nodes=few).gradient, atol=1e-8)
    for nodes in ({}, {"nodes": few}, {"nodes": expected}):
        found = likelihood.evaluate(theta, free, **nodes)

        def both(at, nodes=nodes):
            here = likelihood.evaluate(at, **nodes)
            return np.append(here.value, here.gradient)

        numeric = differences(both, theta)
        np.testing.assert_allclose(found.gradient, numeric[:, 0], rtol=1e-5, atol=5e-3)
        np.testing.assert_allclose(
            found.information.dense()[block], -numeric[:, 1:][block], rtol=1e-3, atol=0.03
        )
    scores = np.concatenate(list(likelihood.scores(theta, np.eye(len(theta)))))
    np.testing.assert_allclose(likelihood.rows.weight @ scores, exact.gradient, atol=1e-7)
    assert likelihood.pointwise(theta) @ likelihood.design.people.weight == pytest.approx(
        exact.value
    )


@pytest.mark.parametrize("case", [CASES[0], CASES[5], CASES[8]], ids="-".join)
def test_breslows_covariance_is_the_inverse_of_the_whole_hessian(case):
    model = study(*case, n=130).model(rho=0.4)
    fit = model.fit_mle(baseline="breslow", interval="wald")
    likelihood = Likelihood(model._spec.design, "breslow")
    where, free = likelihood.parameters, likelihood_problem(likelihood, model._spec).free
    theta = fit._inner.theta
    assert np.abs(likelihood.evaluate(theta).gradient[free]).max() < 1e-3
    curvature = differences(lambda at: likelihood.evaluate(at).gradient, theta)
    covariance = np.zeros_like(curvature)
    covariance[np.ix_(free, free)] = np.linalg.inv(-curvature[np.ix_(free, free)])
    jacobian = differences(where.to_natural, theta).T[: len(fit.cov)]
    np.testing.assert_allclose(fit.cov, jacobian @ covariance @ jacobian.T, rtol=5e-3, atol=1e-4)
