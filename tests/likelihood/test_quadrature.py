"""The kernel's integral against a dense one, and against what is known in closed form."""

import itertools

import numpy as np
import pytest
from dense_integral import log_integral
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayes_coxiv.families.treatments import FAMILIES
from bayes_coxiv.likelihood.integrators import simplest_form
from bayes_coxiv.likelihood.op import integrate
from bayes_coxiv.likelihood.workspace import BLOCK
from bayes_coxiv.model.integrand import log_integrand

HAZARD, GAP, INDEX, ATANH_RHO, LOG_SIGMA, LOG_TAU = range(6)
# H, event, w, a, rho, sigma and the log integral, from an independent implementation,
# which checked them by integrating over (U, V).
REFERENCE = [
    (0.7, 1, 1, 0.3, 0.4, 1.0, -1.443652872),
    (0.7, 0, 0, 0.3, 0.4, 1.0, -1.506028739),
    (2.5, 1, 0, 1.5, -0.6, 1.0, -6.695478018),
    (0.05, 0, 1, -2.0, 0.9, 1.0, -4.236165588),
    (0.01, 1, 0, 2.0, 0.95, 2.0, -7.942582490),
    (8.0, 0, 1, -1.0, 0.8, 0.3, -11.608664353),
]


def kernel(hazard, event, treatment, index, rho, sigma, *, gap=0.0, tau=1.0, model="probit"):
    """The slopes in H, the gap, a and the scalars, one to a row, and last the value."""
    scalars = np.array([np.arctanh(rho), np.log(sigma), np.log(tau)])
    rows = np.broadcast_arrays(np.atleast_1d(hazard), gap, index, treatment, event)
    # People in one block share the largest count of nodes, so alone is the hardest case.
    alone = np.repeat(np.array(rows, dtype=float), BLOCK, axis=1)
    form = simplest_form(FAMILIES[model])._replace(gaps=int(np.any(gap)))
    used = [0, 1, 2] if form.gaps else [0, 2]
    value, slopes = integrate(form, alone[used], scalars, alone[3:])
    if not form.gaps:
        slopes = np.insert(slopes, 1, 0.0, axis=0)
    return np.vstack([slopes, value])[:, ::BLOCK]


@pytest.mark.parametrize("row", REFERENCE)
def test_reference_values(row):
    *arguments, expected = row
    assert kernel(*arguments)[-1, 0] == pytest.approx(expected, abs=1e-6)
    assert log_integral(*arguments)[0] == pytest.approx(expected, abs=2e-9)


@pytest.mark.parametrize("interval", [False, True])
@pytest.mark.parametrize("model", ["probit", "logit", "continuous"])
def test_error_is_under_a_millionth_per_person(model, interval):
    rng, count = np.random.default_rng(0), 60
    rhos, sigmas = (-0.98, -0.95, -0.6, 0.0, 0.3, 0.85, 0.95), (1e-6, 0.3, 1.0, 2.0, 4.0)
    for rho, sigma in itertools.product(rhos, sigmas):
        reach = rng.choice([0.25, 1.0], count)
        hazard, gap = np.exp(reach * rng.uniform(-25, 10, (2, count)))
        hazard, gap = hazard * (rng.uniform(size=count) > 0.1), gap * interval
        treatment, event = rng.integers(0, 2, count), rng.integers(0, 2 - interval, count)
        index, tau = reach * rng.uniform(-12, 12, count), 0.7 if model == "continuous" else None
        found = kernel(
            hazard, event, treatment, index, rho, sigma, gap=gap, tau=tau or 1, model=model
        )
        if model == "logit":
            index = special.ndtri(special.expit(index))
        expected = log_integral(hazard, event, treatment, index, rho, sigma, gap=gap, tau=tau)
        np.testing.assert_allclose(found[-1], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("gap", [0.0, 1e-30, 1e30])
@pytest.mark.parametrize("model", ["probit", "logit", "continuous"])
def test_far_tails_are_finite(model, gap):
    corners = itertools.product(
        [0, 1e-200, 1e-30, 1, 1e6, 1e12], [0, gap == 0], [0, 1], [-40, -10, 0, 10, 40]
    )
    columns = np.array(list(corners), dtype=float).T
    for rho, sigma in itertools.product((-0.999, -0.5, 0.0, 0.98), (0.05, 1.0, 4.0)):
        assert np.isfinite(kernel(*columns, rho, sigma, gap=gap, model=model)).all()


@pytest.mark.parametrize(("rho", "sigma"), [(0.95, 2.0), (-0.5, 1.0)])
def test_closed_form_at_zero_hazard(rho, sigma):
    index = np.linspace(-30, 30, 31)
    for event, sign in itertools.product((0, 1), (-1, 1)):
        expected = event * sigma**2 / 2 + special.log_ndtr(sign * (index + event * rho * sigma))
        found = kernel(0.0, event, sign > 0, index, rho, sigma)[-1]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@given(
    log_hazard=st.floats(-8, 4),
    log_gap=st.floats(-6, 3),
    outcome=st.sampled_from(["event", "censored", "interval"]),
    treatment=st.sampled_from([0.0, 1.0]),
    index=st.floats(-5, 5),
    rho=st.floats(-0.95, 0.95),
    sigma=st.floats(0.05, 2),
    tau=st.floats(0.7, 3),
    model=st.sampled_from(["probit", "logit", "continuous"]),
)
def test_kernel_is_the_twin_of_the_integrand(
    log_hazard, log_gap, outcome, treatment, index, rho, sigma, tau, model
):
    u, step = np.linspace(-25, 25, 2501, retstep=True)
    event, hazard = float(outcome == "event"), np.exp(log_hazard)
    gap = np.exp(log_gap) * (outcome == "interval")

    def readable(move):
        terms = log_integrand(
            u,
            cumulative_hazard=hazard * np.exp(move[HAZARD]),
            gap=gap * np.exp(move[GAP]),
            event=event,
            response=treatment,
            index=index + move[INDEX],
            rho=np.tanh(np.arctanh(rho) + move[ATANH_RHO]),
            sigma=sigma * np.exp(move[LOG_SIGMA]),
            tau=tau * np.exp(move[LOG_TAU]),
            family=FAMILIES[model],
        )
        return special.logsumexp(terms - u**2 / 2) + np.log(step / np.sqrt(2 * np.pi))

    found = kernel(hazard, event, treatment, index, rho, sigma, gap=gap, tau=tau, model=model)[:, 0]
    found[[HAZARD, GAP]] *= hazard, gap
    moves = 1e-5 * np.eye(LOG_TAU + 1)
    slopes = [(readable(move) - readable(-move)) / 2e-5 for move in moves]
    assert found[-1] == pytest.approx(readable(0 * moves[0]), abs=1e-6)
    np.testing.assert_allclose(found[:-1], slopes, rtol=1e-5, atol=1e-5)
