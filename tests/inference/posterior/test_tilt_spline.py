"""The error that the tilt's spline reports, on tilts that are known in closed form."""

import numpy as np
import pytest

from bayes_coxiv.inference.posterior.anchoring.nodes import Node
from bayes_coxiv.inference.posterior.anchoring.prepare import tilt_doubts
from bayes_coxiv.inference.posterior.anchoring.spline import TiltSpline

AT_THE_PEAK = np.zeros((10, 1))


class SineTilt:
    """The tilt sin β over a standard normal margin. Once `failing`, it finds no mode."""

    projection = np.eye(1)
    failing = False

    def at(self, effects, near=None):
        if self.failing:
            return None
        return Node(
            effects=effects,
            modes=[],
            tilt=np.sin(effects[0]),
            tilt_slope=np.cos(effects),
            volume=0.0,
            margin=-(effects[0] ** 2) / 2,
            margin_slope=-effects,
            precision=np.eye(1),
            by_priors=0.0,
            by_priors_slope=np.zeros(1),
        )

    def first_node(self):
        return self.at(np.zeros(1))

    def with_other_modes(self, node):
        return node


def test_a_spline_that_was_tried_and_found_right_gives_no_warning():
    spline = TiltSpline(SineTilt())
    effects = np.linspace(-2, 2, 41)[:, None]
    tilt = spline.tilt()
    np.testing.assert_allclose(tilt.at(tilt.place(effects)), np.sin(effects[:, 0]), atol=0.05)
    assert 0 < spline.error < 0.05
    assert tilt_doubts(tilt, spline.error, AT_THE_PEAK) == []


def test_an_error_that_could_not_be_measured_is_warned_of():
    exact = SineTilt()
    spline = TiltSpline(exact)
    exact.failing = True
    spline.refine_around(np.zeros(1), np.eye(1))
    assert np.isnan(spline.error)
    (note,) = tilt_doubts(spline.tilt(), spline.error, AT_THE_PEAK)
    assert note.code == "rough_anchor"
    assert "could not be checked" in note.text


def test_a_posterior_too_narrow_for_another_node_has_its_error_measured():
    spline = TiltSpline(SineTilt())
    tilt = spline.tilt()
    mean = np.array([0.1])
    spline.refine_around(mean, 1e-16 * np.eye(1))
    assert spline.error > 0
    assert spline.error == pytest.approx(abs(tilt.at(mean) - np.sin(0.1)), rel=1e-3)
    assert tilt_doubts(spline.tilt(), spline.error, AT_THE_PEAK) == []
