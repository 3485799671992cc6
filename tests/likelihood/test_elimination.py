"""Solving with the baseline's block of the information."""

import numpy as np
import pytest

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood


@pytest.mark.parametrize("sides", [3, 2000])
def test_few_and_many_right_sides_solve_the_differenced_gradient(sides):
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 400, 0), intervals=6)
    likelihood = Likelihood(model._spec.design)
    baseline = likelihood.parameters.baseline
    theta = np.full(likelihood.parameters.size, 0.1)
    moves = 1e-5 * np.eye(len(theta))[baseline]
    falls = [
        likelihood.evaluate(theta - move).gradient - likelihood.evaluate(theta + move).gradient
        for move in moves
    ]
    block = np.array(falls)[:, baseline] / 2e-5
    free = np.arange(6) != 2
    right = np.random.default_rng(sides).normal(size=(6, sides))
    expected = np.zeros_like(right)
    expected[free] = np.linalg.solve(block[np.ix_(free, free)], right[free])

    information = likelihood.evaluate(theta, np.ones(len(theta), dtype=bool)).information
    np.testing.assert_allclose(information.eliminate(free).solve(right), expected, atol=1e-5)
