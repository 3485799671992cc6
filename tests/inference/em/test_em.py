"""The accelerated EM against the exact MLE, and the paper's scheme against its transcription."""

import numpy as np
import pandas as pd
import pytest
from design_simulators import PLAIN, one_sided, plain
from scipy import optimize, special

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def assert_reaches_the_mle(model, baseline, seed):
    exact = model.fit_mle(baseline=baseline, interval="wald").summary().query("se > 0")
    for offset, rho in enumerate((-0.5, 0.0, 0.5)):
        fit = model.fit_em(baseline=baseline, start={"rho": rho}, random_seed=3 * seed + offset)
        table = fit.summary().loc[exact.index]
        assert fit.converged
        assert fit.history["rho"].iloc[0] == pytest.approx(rho)
        assert ((table["estimate"] - exact["estimate"]).abs() / exact["se"]).max() < 0.1
        np.testing.assert_allclose(table["se"], exact["se"], rtol=0.05)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_reaches_the_mle_on_jtpa(jtpa, baseline):
    assert_reaches_the_mle(civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", jtpa), baseline, 0)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.parametrize("seed", range(4))
def test_reaches_the_mle_in_scenario_one(seed, baseline):
    assert_reaches_the_mle(civ.CoxIV(PLAIN, civ.simulate(1, 2000, seed)), baseline, seed)


def test_reaches_the_mle_with_sigma_free():
    assert_reaches_the_mle(plain(3000, 0).model(sigma="HalfNormal(1)"), "piecewise", 0)


def test_reaches_the_limit_under_one_sided_noncompliance():
    model = one_sided(2000, 0).model()
    exact, found = model.fit_mle().summary().iloc[0], model.fit_em(random_seed=0).summary().iloc[0]
    assert found["estimate"] == pytest.approx(exact["estimate"], abs=0.1 * exact["se"])
    assert found["se"] == pytest.approx(exact["se"], rel=0.05)


def paper_em(data, u, rho, steps):
    """Section 3.2 of Orihara (2022) with σ = 1, from the ordinary Cox and probit fits."""
    time, event, sign = data["time"].to_numpy(), data["event"].to_numpy(), 2 * data[["w"]] - 1
    x_t, x_w, sign = data[["w", "x"]].to_numpy(), data[["z"]].to_numpy(), sign.to_numpy()
    at_risk = time[None, :] >= time[:, None]

    def maximise(function, start):
        return optimize.minimize(lambda at: -function(at), start, jac="3-point", tol=1e-8).x

    def cox(frailty):
        def risk(beta):
            return at_risk @ (np.exp(x_t @ beta) * frailty)

        beta = maximise(lambda beta: event @ (x_t @ beta - np.log(risk(beta))), np.zeros(2))
        return beta, event / risk(beta)

    def log_treatment(alpha, rho):
        return special.log_ndtr(sign * (x_w * alpha + rho * u) / np.sqrt(1 - rho**2))

    def probit(weight):
        found = maximise(lambda at: np.sum(weight * log_treatment(at[0], np.tanh(at[1]))), [0, 0])
        return found[0], np.tanh(found[1])

    beta, jumps = cox(1.0)
    (alpha,) = maximise(lambda at: log_treatment(at[0], 0.0)[:, 0].sum(), [0.0])
    path = [(beta[0], rho)]
    for _ in range(steps):
        hazard = (jumps @ at_risk * np.exp(x_t @ beta))[:, None]
        log_weight = event[:, None] * u - hazard * np.exp(u) + log_treatment(alpha, rho)
        weight = special.softmax(log_weight, axis=1)
        (beta, jumps), (alpha, rho) = cox(weight @ np.exp(u)), probit(weight)
        path.append((beta[0], rho))
    return np.array(path), jumps[np.argsort(time)][event[np.argsort(time)] == 1]


def test_plain_steps_are_the_papers():
    data = civ.simulate(1, 200, 0)
    fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ 0 + z - x]", data).fit_em(
        baseline="breslow",
        accelerate=False,
        draws=40,
        start={"rho": 0.3},
        tol=1e-9,
        max_iter=6,
        random_seed=5,
    )
    path, jumps = paper_em(data, np.random.default_rng(5).normal(size=40), 0.3, 6)
    np.testing.assert_allclose(fit.history[["effect", "rho"]], path, atol=2e-4)
    np.testing.assert_allclose(fit.baseline_hazard()["hazard"], jumps, rtol=1e-3)


def test_a_short_step_is_not_called_convergence(model, mle):
    with pytest.warns(civ.FitWarning, match="has not converged"):
        fit = model.fit_em(accelerate=False, start={"rho": -0.7}, tol=0.1, random_seed=0)
    steps, exact = fit.history["step"], mle.summary().iloc[0]
    assert steps.iloc[-1] < 0.1 <= steps.iloc[1:-1].min()
    assert abs(fit.summary()["estimate"].iloc[0] - exact["estimate"]) > exact["se"]
    assert not fit.converged


def test_running_out_of_iterations_is_said(model):
    with pytest.warns(civ.FitWarning, match="Raise max_iter"):
        assert not model.fit_em(max_iter=1, start={"rho": -0.9}, random_seed=0).converged


def test_a_seed_repeats_a_result_in_any_row_order(data, model):
    first = model.fit_em()
    again = model.fit_em(random_seed=first.random_seed)
    pd.testing.assert_frame_equal(again.history, first.history, check_exact=True)
    shuffled = civ.CoxIV(PLAIN, data.sample(frac=1, random_state=0))
    found = shuffled.fit_em(random_seed=first.random_seed).summary()
    np.testing.assert_allclose(found, first.summary(), rtol=1e-5, atol=1e-7)
    assert not model.fit_em(random_seed=first.random_seed + 1).history.equals(first.history)


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "spline"},
        {"draws": 1},
        {"draws": 5_000_000},
        {"tol": 0},
        {"tol": float("nan")},
        {"max_iter": 2.5},
        {"accelerate": "no"},
        {"start": 0.3},
        {"start": {"rho": 1.0}},
        {"start": {"sigma": 1.0}},
        {"start": {"effect": 1e6}},
        {"random_seed": -1},
    ],
    ids=str,
)
def test_bad_options_are_refused(model, options):
    with pytest.raises(civ.InputError, match=next(iter(options))):
        model.fit_em(**options)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_ending_below_the_mle_is_never_silent(baseline):
    models = (civ.CoxIV(PLAIN, civ.simulate(4, 400, seed)) for seed in range(200))
    fits = ((model, model.fit_mle(baseline=baseline, interval="wald")) for model in models)
    found = ((model, exact, exact._inner.findings["second_mode"]) for model, exact in fits)
    # Started on top of a clearly lower mode, the EM has to stay there.
    model, exact, rival = next(case for case in found if case[2] and case[2]["drop"] > 0.2)
    start = {"rho": rival["rho"], "effect": rival["effect"]}
    fit = model.fit_em(baseline=baseline, start=start, random_seed=0)
    assert fit.converged
    assert exact.log_likelihood - fit.log_likelihood == pytest.approx(rival["drop"], abs=0.02)
    (said,) = [text for text in fit.warnings if "lower mode" in text]
    stated = float(said.split("higher by ")[1].split()[0])
    assert stated == pytest.approx(rival["drop"], rel=0.05, abs=0.02)  # it has two digits
    assert not civ.diagnose(fit).loc["second_mode", "ok"]


def test_one_mode_raises_no_warning(em):
    assert not em.warnings
