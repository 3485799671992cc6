"""Sparing the information must give what Newton's method gives."""

import numpy as np
import pandas as pd
import pytest
from design_simulators import PLAIN, plain
from hypothesis import given
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.inference.mle import secants
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
LIMITS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(1)
    more = pd.DataFrame(rng.normal(size=(1500, 50))).add_prefix("c")
    return plain(1500, 1).data.join(more).assign(site=rng.integers(100, size=1500))


@pytest.mark.parametrize(
    "terms", [" + ".join(f"c{k}" for k in range(50)), "strata(site)"], ids=["covariates", "strata"]
)
@pytest.mark.parametrize("method", ["fit_mle", "fit_anchored"])
def test_a_wide_fit_is_newtons_with_far_fewer_informations(wide, terms, method, monkeypatch):
    informations = []
    evaluate = Likelihood.evaluate

    def counted(likelihood, theta, free=None):
        informations.append(free is not None)
        return evaluate(likelihood, theta, free)

    monkeypatch.setattr(Likelihood, "evaluate", counted)
    fit = getattr(civ.CoxIV(f"{PLAIN} + {terms}", wide), method)
    spared, few = fit(), sum(informations)
    informations.clear()
    monkeypatch.setattr(secants, "_MANY_PARAMETERS", 10_000)
    newton = fit()
    assert few < sum(informations) / 2
    assert spared.log_likelihood == pytest.approx(newton.log_likelihood, abs=0.01)
    found, expected = (one.summary()[LIMITS].iloc[0] for one in (spared, newton))
    np.testing.assert_allclose(found, expected, atol=0.01 * expected["se"])


def test_a_large_anchored_fit_is_that_of_newtons_method_on_every_row(monkeypatch):
    from bayes_coxiv.inference.anchored import fit, path

    # A path from a guess has other knots, and a test of its own in test_large_data.py.
    monkeypatch.setattr(fit, "first_guess", lambda problem, origin, *_: origin)
    model = civ.CoxIV(PLAIN, plain(90_000, 1).data)
    found = model.fit_anchored().summary()[LIMITS].iloc[0]
    monkeypatch.setattr(secants, "_MANY_ROWS", 10**6)
    monkeypatch.setattr(path, "_LARGE", 10**6)
    monkeypatch.setattr(fit, "subsample", lambda likelihood: None)
    expected = model.fit_anchored().summary()[LIMITS].iloc[0]
    np.testing.assert_allclose(found, expected, atol=0.005 * expected["se"])


@given(st.integers(0, 1000), st.sampled_from([5, 60]), st.booleans())
def test_the_inverse_is_numpys_and_knows_a_saddle(seed, size, saddle):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, 2 * size)) * rng.lognormal(0, 3, (size, 1))
    matrix = root @ root.T
    if saddle:
        matrix[-1, -1] *= -1
    inverse, definite = positive_inverse(matrix)
    assert definite != saddle
    if not saddle:
        scales = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        np.testing.assert_allclose(inverse * scales, np.linalg.inv(matrix / scales), atol=1e-9)
