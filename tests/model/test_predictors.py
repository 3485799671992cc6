"""The compiled sweep is the twin of `predictors_at`."""

import numpy as np
import pytest
from general_studies import CASES, study

from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.predictors import predictors_at


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_sweep_finds_the_same_predictors(case):
    likelihood = Likelihood(study(*case, n=100).model(intervals=3)._spec.design)
    parameters, rows = likelihood.parameters, likelihood.rows
    theta = np.random.default_rng(0).uniform(-0.4, 0.4, parameters.size)
    expected = predictors_at(theta, parameters, rows)
    ((_, batch),) = likelihood._batches(theta)
    np.testing.assert_allclose(batch.predictors, expected.by_row(), rtol=1e-10, atol=1e-13)
    np.testing.assert_array_equal(batch.scalars, expected.scalars)
    assert likelihood.linear @ theta == pytest.approx(rows.weight @ expected.event_log_hazard)
