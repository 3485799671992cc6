"""A pickle of a model or a fit names one function of the package, and holds plain data."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ
from bayes_coxiv._errors import collected
from bayes_coxiv._pickles import restore
from bayes_coxiv.results.container import unpack
from bayes_coxiv.results.schema import FORMAT_VERSION

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
SAVED = sorted(Path(__file__).parent.glob("format_*/*.nc"))


class NamedModel(civ.CoxIV):
    """A user's own subclass."""


def round_trip(original):
    """A copy by way of a pickle, which must name nothing of the package but `restore`."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("bayes_coxiv"):
                named.add((module, name))
            return super().find_class(module, name)

    restored = Recorder(io.BytesIO(pickle.dumps(original))).load()
    assert named == {("bayes_coxiv._pickles", "restore")}
    assert type(restored) is type(original)
    assert repr(restored) == repr(original)
    return restored


def test_a_pickled_model_gives_the_same_fit():
    data = civ.simulate(1, 500, 1)
    formula = "Surv(time, event) ~ center(x) + [w ~ z]"
    model = civ.CoxIV(formula, data, rho="Normal(0.3, 0.1)", priors={"hazard": "Normal(0, 2)"})
    with collected():
        fit = model.fit_mle(interval="wald")
        for other in (round_trip(model), copy.deepcopy(model)):
            pd.testing.assert_frame_equal(other.fit_mle(interval="wald").summary(), fit.summary())
        posterior = model.sample(200, method="laplace", random_seed=1)
    pd.testing.assert_frame_equal(round_trip(fit).cov, fit.cov)
    assert round_trip(posterior).idata.identical(posterior.idata)
    copied = copy.deepcopy(posterior).idata["posterior"]["beta"].values
    assert not np.shares_memory(copied, posterior.idata["posterior"]["beta"].values)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickle_of_any_format_version_gives_the_saved_fit(path):
    fit = civ.load(path)
    pd.testing.assert_frame_equal(round_trip(fit).summary(), fit.summary())
    record, idata, version = unpack(path, FORMAT_VERSION, path)
    older = restore(type(fit).__name__, version, dict(record), idata)
    pd.testing.assert_frame_equal(older.summary(), fit.summary())


def test_a_subclass_and_its_attributes_survive():
    model = NamedModel(FORMULA, civ.simulate(1, 500, 1))
    model.label = "main analysis"
    assert round_trip(model).label == "main analysis"


def test_a_pickle_from_a_newer_release_is_refused():
    with pytest.raises(civ.InputError, match="Upgrade bayes-coxiv"):
        restore("PointFit", FORMAT_VERSION + 1, {}, None)
