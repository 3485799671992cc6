"""Each example model recovers the truth that its data were simulated from."""

import nutpie
import pytest

import bayes_coxiv as civ
from models import competing_risks, nested_groups, on_our_likelihood, pleiotropy, textbook

pytestmark = pytest.mark.slow


def trace_of(model):
    compiled = nutpie.compile_pymc_model(model)
    settings = {"draws": 300, "tune": 300, "chains": 2, "seed": 1, "progress_bar": False}
    return nutpie.sample(compiled, **settings)


def draws_of(model):
    return trace_of(model)["posterior"]


def assert_recovers(draws, truth, most_sd):
    """Within 3.5 posterior SDs, which are small enough for that to mean something."""
    assert float(draws.std()) < most_sd
    assert float(draws.mean()) == pytest.approx(truth, abs=3.5 * float(draws.std()))


@pytest.mark.parametrize(
    "example", [textbook, on_our_likelihood], ids=lambda module: module.__name__
)
def test_the_papers_model(example):
    from design_simulators import COVARIATE, EFFECT, RHO, plain

    data = plain(2000, 1).data
    draws = draws_of(example.build(data))
    assert_recovers(draws["beta"][..., 0], EFFECT, 0.13)
    assert_recovers(draws["beta"][..., 1], COVARIATE, 0.06)
    assert_recovers(draws["rho"], RHO, 0.1)
    mle = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data).fit_mle().summary().iloc[0]
    assert float(draws["beta"][..., 0].mean()) == pytest.approx(
        mle["estimate"], abs=0.5 * mle["se"]
    )


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_nested_groups():
    model = civ.CoxIV(nested_groups.FORMULA, nested_groups.simulate(2000, 15, 1), intervals=3)
    extended = model.to_pymc(hazard_offset=nested_groups.doctors)
    draws = model.from_pymc(trace_of(extended), extended).idata["posterior"]
    assert_recovers(draws["beta"], nested_groups.TRUTH["effect"], 0.15)
    assert_recovers(draws["rho"], nested_groups.TRUTH["rho"], 0.12)
    assert_recovers(draws["doctor_sd"], nested_groups.TRUTH["doctor_sd"], 0.12)


def test_pleiotropy():
    draws = draws_of(pleiotropy.build(pleiotropy.simulate(2000, 20, random_seed=1)))
    assert_recovers(draws["beta"], pleiotropy.TRUTH["effect"], 0.22)
    assert_recovers(draws["rho"], pleiotropy.TRUTH["rho"], 0.22)
    assert_recovers(draws["direct_sd"], pleiotropy.TRUTH["direct_sd"], 0.07)


def test_competing_risks():
    draws = draws_of(competing_risks.build(competing_risks.simulate(1500, 0.5, 1), shared=0.5))
    for name, truths in competing_risks.TRUTH.items():
        for cause, truth in enumerate(truths):
            assert_recovers(draws[name][..., cause], truth, 0.15)
