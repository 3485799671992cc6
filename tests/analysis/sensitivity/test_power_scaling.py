import pytest

import bayes_coxiv as civ


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_too_few_draws_are_named_as_the_cause(model):
    few, enough = (model.sample(n, method="laplace", random_seed=1) for n in (24, 25))
    with pytest.raises(civ.InputError, match="at least 25 draws, and this posterior has 24"):
        civ.power_scaling(few)
    assert (civ.power_scaling(enough).summary()["likelihood"] > 0).all()
