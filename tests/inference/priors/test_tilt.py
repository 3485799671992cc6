import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from bayes_coxiv.inference.priors.tilt import spline_through


def bumpy(u):
    return np.sin(u).sum(axis=-1) - 3 * u.sum(axis=-1) ** 2


def bumpy_slopes(u):
    return np.cos(u) - 6 * u.sum(axis=-1, keepdims=True)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(0, 1000))
def test_the_spline_has_its_nodes_values_and_slopes_and_its_twin_agrees(size, seed):
    rng = np.random.default_rng(seed)
    nodes = np.vstack([np.zeros(size), 2 * np.eye(size), -2 * np.eye(size)])
    nodes += rng.uniform(-0.3, 0.3, nodes.shape)
    tilt = spline_through(nodes, bumpy(nodes), bumpy_slopes(nodes))
    np.testing.assert_allclose(tilt.at(nodes), bumpy(nodes), atol=1e-7)
    for node in nodes:
        np.testing.assert_allclose(tilt.derivatives(node)[1], bumpy_slopes(node), atol=1e-7)

    walled = tilt._replace(
        projection=rng.normal(size=(size, size + 2)), lower=-np.ones(size), upper=np.ones(size)
    )
    theta = rng.normal(size=size + 3)
    value, gradient, hessian = walled.derivatives(theta)
    assert value == pytest.approx(walled.value(theta))
    np.testing.assert_allclose(gradient, approx_fprime(theta, walled.value), rtol=1e-3, atol=1e-3)
    slopes = approx_fprime(theta, lambda t: walled.derivatives(t)[1])
    np.testing.assert_allclose(hessian, slopes, rtol=1e-2, atol=1e-2)


def test_the_spline_is_close_between_its_nodes():
    nodes = np.linspace(-5, 5, 9)[:, None]
    tilt = spline_through(nodes, bumpy(nodes), bumpy_slopes(nodes))
    between = np.linspace(-4, 4, 50)[:, None]
    assert np.abs(tilt.at(between) - bumpy(between)).max() < 0.002
