"""A warning that a fit already gives is not given again by the instrument's table."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv._errors import collected
from bayes_coxiv._notes import doubt
from bayes_coxiv.reporting.results import Results


def test_a_late_treatment_is_known_by_its_code_whatever_its_words():
    rng = np.random.default_rng(2)
    n = 6000
    z = rng.integers(2, size=n)
    failure = rng.exponential(4, n)
    time = np.minimum(failure, rng.uniform(0, 6, n))
    ever_treated = z | (rng.exponential(1.5, n) < time)
    data = pd.DataFrame({"time": time, "event": failure == time, "w": ever_treated, "z": z})

    def said_with(notes):
        results = Results.of(replace(fit, notes=tuple(notes)), times=[4.0])
        assert results.instrument is not None
        return " ".join(results.doubts)

    with collected():
        fit = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data, intervals=2).fit_anchored()._inner
        assert "ever treated" in said_with([])
        assert "ever treated" not in said_with(doubt("late_treatment", "In other words."))
