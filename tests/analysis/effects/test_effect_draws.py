import arviz as az
import numpy as np
import pytest
from scipy import special

import bayes_coxiv as civ
from bayes_coxiv.analysis.effects import averages

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def test_each_draw_is_the_effect_at_that_chains_parameters(posterior, data):
    found = civ.effects(posterior, [0.01], draws=True)
    drawn = posterior.idata["posterior"]
    assert dict(found.sizes) == {"chain": 4, "draw": drawn.sizes["draw"], "time": 1}
    assert posterior.baseline_hazard()["stop"].iloc[0] > 0.01
    u, weight = special.roots_hermitenorm(40)
    for chain, draw in [(0, 0), (1, 7), (3, 123)]:
        one = drawn.to_dataset().sel(chain=chain, draw=draw)
        effect, slope = one["beta"].to_numpy()
        log_hazard = float(one["log_baseline"][0]) + effect + slope * data["x"].to_numpy()
        alive = np.exp(-0.01 * np.exp(log_hazard[:, None] + u)) @ weight / weight.sum()
        given = found["survival_treated"].sel(chain=chain, draw=draw, time=0.01)
        assert 1 - float(given) == pytest.approx(1 - alive.mean(), rel=1e-3)


def test_the_draws_summarise_to_the_table_and_are_never_thinned(posterior, data, monkeypatch):
    people = data.head(40).assign(sex=["f", "m"] * 20)
    asked = {"times": [0.5, 1], "data": people, "by": "sex"}
    table = civ.effects(posterior, **asked)
    monkeypatch.setattr(averages, "_AFFORDABLE_CELLS", 1)
    found = civ.effects(posterior, **asked, draws=True)
    assert found["rmst_difference"].dims == ("chain", "draw", "sex", "time")
    for (sex, quantity, time), row in table.iterrows():
        values = found[quantity].sel(sex=sex, time=time).to_numpy()
        assert np.quantile(values, [0.025, 0.975]) == pytest.approx([row["lower"], row["upper"]])
    summary = az.summary(found, var_names=["survival_difference"])
    assert len(summary) == 4
    assert (summary["r_hat"].astype(float) < 1.05).all()


@pytest.mark.slow
def test_a_laplace_posterior_has_one_chain(model):
    found = civ.effects(model.sample(method="laplace", draws=200, random_seed=1), [1], draws=True)
    assert found["survival_difference"].shape == (1, 200, 1)


def test_what_cannot_be_drawn_is_refused(posterior, mle, data):
    with pytest.raises(civ.InputError, match="a point fit has no draws"):
        civ.effects(mle, draws=True)
    with pytest.raises(civ.InputError, match="draws must be"):
        civ.effects(posterior, draws=1000)
    with pytest.raises(civ.InputError, match="already use the name 'chain'"):
        civ.effects(posterior, data=data.assign(chain=data["w"]), by="chain", draws=True)
    many = data.assign(clinic=np.arange(len(data)) % 10)
    with pytest.raises(civ.InputError, match="fewer times or subgroups"):
        civ.effects(posterior, np.linspace(0.1, 1, 2000), data=many, by="clinic", draws=True)
