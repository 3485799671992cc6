"""The direct way into nutpie is tried first, and the public way gives the same draws."""

import numpy as np
import pytest

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import explore
from bayes_coxiv.inference.posterior.samplers import nutpie_models, nuts
from bayes_coxiv.inference.priors.joint import JointPrior


@pytest.fixture(scope="module")
def prepared():
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 200, 1), intervals=2)
    return explore(JointPrior(model._spec))


def refuses(*arguments):
    raise TypeError("CompiledPyMCModel lacks an argument")


def misreads(result, draws):
    x, statistics = nutpie_models._read_arrow(result, draws)
    return x[..., ::-1], statistics


@pytest.mark.parametrize("change", [{"model": refuses}, {"read": misreads}], ids=["error", "wrong"])
def test_if_the_direct_way_breaks_the_public_one_gives_the_same(prepared, monkeypatch, change):
    run = nuts.Run(30, 40, chains=2, cores=1, seed=1, target_accept=0.8, progress_bar=False)
    draws, statistics = nuts.sample_marginal(prepared, run, [0])
    monkeypatch.setattr(nutpie_models, "_direct_works", False)
    monkeypatch.setattr(nutpie_models, "DIRECT", nutpie_models.DIRECT._replace(**change))
    public_draws, public_statistics = nuts.sample_marginal(prepared, run, [0])
    assert not nutpie_models._direct_works
    np.testing.assert_array_equal(public_draws, draws)
    for name in ("logp", "diverging", "energy", "depth", "n_steps", "step_size"):
        np.testing.assert_array_equal(public_statistics[name], statistics[name])


def test_the_installed_nutpie_has_the_direct_way(prepared):
    density = CompiledDensity(prepared.prior, prepared.likelihood, prepared.frame)
    assert nutpie_models.interface_for(density, np.zeros(density.size)) is nutpie_models.DIRECT
