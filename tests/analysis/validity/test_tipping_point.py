import matplotlib.pyplot as plt
import numpy as np
import pytest
from general_studies import study

import bayes_coxiv as civ
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.verdict import verdict
from validation import direct_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
WORLD = worlds.with_offer(lambda rng: 0.0)


@pytest.mark.parametrize(("effect", "limit"), [(0.8, "lower"), (-0.8, "upper")])
def test_at_the_tipping_point_the_interval_just_reaches_no_effect(effect, limit):
    data = WORLD.draw(effect, 2500, np.random.default_rng(0))
    model = WORLD.model(data)
    found = civ.direct_effect_sensitivity(model, [0.0, 0.1], level=0.9)
    assert found.tipping_point * effect > 0
    tipped = civ.CoxIV(WORLD.formula, data, direct_effect=found.tipping_point, **WORLD.options)
    assert tipped.fit_anchored().summary(0.9)[limit].iloc[0] == pytest.approx(0, abs=2e-3)
    fit = model.fit_anchored()
    table = found.summary()
    np.testing.assert_allclose(table.loc[0.0].iloc[:4], fit.summary(0.9).iloc[0, :4])
    # As in a linear model, the bias is about the direct effect over the uptake.
    uptake = np.ptp(data.groupby("z")["w"].mean())
    assert np.diff(table["estimate"]).item() == pytest.approx(-0.1 / uptake, rel=0.15)
    per_sd = fit.summary().loc[("hazard", "x"), "estimate"] * data["x"].std(ddof=0)
    assert found.covariates["x"] == pytest.approx(per_sd)


def test_the_verdict_says_what_would_undo_the_finding():
    model = WORLD.model(WORLD.draw(0.8, 1500, np.random.default_rng(0)))
    found = civ.direct_effect_sensitivity(model)
    assert found.summary().index.max() > found.tipping_point
    sentences = verdict(Results.of(model.fit_anchored()))
    (said,) = (text for text in sentences if "would undo" in text)
    assert f"by {np.exp(found.tipping_point):.2f} for one unit of z" in said
    figure = civ.plot_direct_effect_sensitivity(found)
    assert {"Tipping point", "x"} <= {text.get_text() for text in figure.findobj(plt.Text)}
    plt.close(figure)


def test_with_no_finding_there_is_nothing_to_undo():
    data = WORLD.draw(0.0, 800, np.random.default_rng(0))
    fit = WORLD.model(data).fit_anchored()
    found = civ.direct_effect_sensitivity(fit, [0.0], level=1 - fit.p_value / 2)
    assert found.tipping_point == 0


def test_several_instruments_act_in_the_direction_that_raises_the_treatment():
    world = worlds.with_invalid(0)
    data = world.draw(0.6, 2500, np.random.default_rng(0))
    recoded = data.assign(g29=2 - data["g29"], g28=2 - data["g28"])
    first, second = (civ.direct_effect_sensitivity(world.model(d), [0.0]) for d in (data, recoded))
    assert first.tipping_point == pytest.approx(second.tipping_point, rel=1e-2)
    one = civ.direct_effect_sensitivity(world.model(data), [0.0], instrument="g29")
    assert one.tipping_point > 10 * first.tipping_point
    with pytest.raises(civ.InputError, match="instrument must be one of"):
        civ.direct_effect_sensitivity(world.model(data), instrument="x")


@pytest.mark.slow
def test_with_several_causes_it_follows_the_one_that_is_named():
    own = study("Competing", "continuous", n=6000)
    cause = own.model()._spec.layout.causes[1]
    tipping = civ.direct_effect_sensitivity(own.model(), [0.0], cause=cause).tipping_point
    limits = (
        own.model(direct_effect=tipping).fit_anchored().summary().loc[(f"hazard: {cause}", "w")]
    )
    assert tipping != 0
    assert limits[["lower", "upper"]].abs().min() < 2e-3
