"""`from_pymc` and `sample(method="pymc")`."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from design_simulators import COVARIATE, EFFECT, RHO, plain
from pymc_helpers import at, point_for, trace_of

import bayes_coxiv as civ
from bayes_coxiv._compat import as_tree
from bayes_coxiv.inference.priors.joint import JointPrior

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FULL = "Surv(time, event) ~ x + [w ~ z]"
BARE = "Surv(time, event) ~ [w ~ z]"
QUIETLY = {"random_seed": 1, "progressbar": False, "cores": 1}


def slope(data):
    return pm.Normal("slope", 0, 2.5) * data["x"].to_numpy()


def pull(data):
    return pm.Normal("pull", 0, 2.5) * data["x"].to_numpy()


def made_up(model, count=6):
    return as_tree(trace_of(model, [point_for(model, seed) for seed in range(count)]))


def edited(trace, change, group="posterior"):
    trace = trace.copy()
    trace[group] = change(trace[group].to_dataset())
    return trace


@pytest.fixture(scope="module")
def small(data):
    return civ.CoxIV(BARE, data.head(300), intervals=2)


@pytest.fixture(scope="module")
def extended(small):
    return small.to_pymc(hazard_offset=slope, treatment_offset=pull)


def test_a_posterior_of_our_own_comes_back_as_it_was(model, posterior):
    again = model.from_pymc(posterior.idata)
    np.testing.assert_allclose(again.summary(), posterior.summary(), rtol=1e-4, atol=1e-9)
    assert (again.sampler, again.warnings) == (posterior.sampler, posterior.warnings)


def test_the_users_variables_are_kept_and_checked(small, extended):
    trace = made_up(extended, 1000)
    assert small.from_pymc(trace, extended).converged
    drifting = edited(trace, lambda draws: draws.assign(slope=draws["draw"] / 1e3 + draws["chain"]))
    posterior = small.from_pymc(drifting, extended)
    assert any("effective sample size is low" in text for text in posterior.warnings)
    np.testing.assert_array_equal(posterior.idata["posterior"]["slope"][0], np.arange(1000) / 1e3)
    assert posterior.summary().loc["added"].index.tolist() == ["slope", "pull"]
    diverged = edited(
        trace, lambda s: s.assign(diverging=s["diverging"] | (s["draw"] < 3)), "sample_stats"
    )
    assert small.from_pymc(diverged, extended).divergences == 3


def test_nothing_is_kept_for_each_person_at_each_draw(small):
    built = small.to_pymc(hazard_offset=lambda data: pm.Deterministic("term", slope(data)))
    each = (("chain", "draw", "row"), np.zeros((1, 6, 300)))
    posterior = small.from_pymc(edited(made_up(built), lambda d: d.assign(term=each)), built)
    assert max(posterior.idata["posterior"].sizes.values()) < 300
    assert any("leaves out term" in note for note in posterior.notes)


def test_an_intervention_is_read_through_the_graph(small, extended):
    changed = pm.do(extended, {"beta": np.array([0.25]), "rho": -0.3})
    posterior = small.from_pymc(made_up(changed), changed)
    table = posterior.summary()
    assert table.loc[("hazard", "w"), ["estimate", "se"]].tolist() == [0.25, 0]
    assert table.loc[("confounding", "rho"), "estimate"] == posterior.options["rho"] == -0.3
    expected = at(changed, changed["log_baseline"], point_for(changed))
    np.testing.assert_allclose(posterior.idata["posterior"]["log_baseline"][0, 0], expected)
    assert any("changed in PyMC (rho, beta)" in note for note in posterior.notes)


@pytest.mark.parametrize(
    ("column", "suspect"),
    [("w", True), ("w * x", True), ("x * z", False), ("1.0 * (z > 0)", False)],
)
def test_an_offset_that_uses_the_treatment_gets_a_warning(small, column, suspect):
    def term(data):
        return slope(data) + pm.Normal("other") * data.eval(column, engine="python").to_numpy()

    built = small.to_pymc(hazard_offset=term)
    warnings = small.from_pymc(made_up(built), built).warnings
    assert any("depend on the treatment" in text for text in warnings) == suspect


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: draws.drop_vars("slope"), "lack 'slope'"),
        (lambda draws: draws.assign(other=draws["rho"]), "have 'other'"),
        (lambda draws: draws.isel(default_treatment_term=[0]), r"shape \(1,\) in the draws"),
        (lambda draws: draws.isel(default_treatment_term=[1, 0]), "runs over"),
        (lambda draws: draws.assign(pull=draws["pull"].shift(draw=1)), "'pull' are missing"),
        (lambda draws: draws.assign(rho=draws["rho"] + 1), "out of its range"),
        (lambda draws: draws.assign(beta=draws["beta_scaled"] * 2), "other data or priors"),
        (lambda draws: draws.isel(draw=[0]), "4 or more draws"),
        (lambda draws: draws.assign_coords(draw=draws["draw"] + 9), "different chains or draws"),
    ],
)
def test_draws_that_do_not_fit_are_refused(small, extended, change, message):
    with pytest.raises(civ.InputError, match=message):
        small.from_pymc(edited(made_up(extended), change), extended)


def test_the_wrong_model_or_trace_is_refused(data, small, extended):
    trace = made_up(extended)
    other_density = edited(trace, lambda s: s.assign(lp=s["tree_depth"] - 500.0), "sample_stats")
    outcomes = extended.rvs_to_values[extended["outcome"]].data[::-1].copy()
    for arguments, message in (
        ((trace,), "have 'slope', 'pull'"),
        ((extended, trace), "first argument was a Model"),
        ((trace.drop_nodes("posterior"), extended), "no posterior group"),
        ((trace.drop_nodes("sample_stats"), extended), "no record of one run of NUTS"),
        ((trace, pm.Model()), "written by hand"),
        ((trace, civ.CoxIV(BARE, data.tail(300), intervals=2).to_pymc()), "other data"),
        ((other_density, extended), "log density of -500"),
        ((trace, pm.observe(extended, {"outcome": outcomes})), "pm.observe"),
    ):
        with pytest.raises(civ.InputError, match=message):
            small.from_pymc(*arguments)


def test_effects_and_the_saved_file_are_those_of_the_covariate(data, tmp_path):
    """The draws of an ordinary posterior, restated for the model with x as offsets."""
    full, bare = (civ.CoxIV(formula, data, intervals=3) for formula in (FULL, BARE))
    ordinary = full.sample(25, chains=2, **QUIETLY)
    draws = ordinary.idata["posterior"].to_dataset()
    built = bare.to_pymc(hazard_offset=slope, treatment_offset=pull)
    prior = JointPrior(bare._spec)
    natural = np.delete(ordinary._inner.natural, [1, 4], axis=1)
    y = prior.from_theta(prior.parameters.from_natural(natural))
    points = [
        {v.name: row[v.span] if v.dimension else row[v.span][0] for v in prior.variables}
        | {"slope": whole[1], "pull": whole[4]}
        for row, whole in zip(y, ordinary._inner.natural, strict=True)
    ]
    bare.from_pymc(trace_of(built, points), built).save(tmp_path / "fit.nc")
    loaded = civ.load(tmp_path / "fit.nc")
    found, expected = (civ.effects(fit, times=[1]) for fit in (loaded, ordinary))
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-3)
    slopes = draws["beta"].sel(hazard_term="x").values.ravel()
    np.testing.assert_allclose(loaded.idata["posterior"]["slope"][0], slopes)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "nutpie itself"])
def test_each_sampler_recovers_a_known_truth(sampler, tmp_path):
    data = plain(1000, 1).data
    model = civ.CoxIV(BARE, data, intervals=2)
    with model.to_pymc(hazard_offset=slope, treatment_offset=pull) as built:
        if sampler == "nutpie itself":
            compiled = nutpie.compile_pymc_model(built)
            trace = nutpie.sample(compiled, draws=300, tune=300, chains=2, seed=1)
        else:
            trace = pm.sample(300, tune=300, chains=2, nuts_sampler=sampler, **QUIETLY)
    model.from_pymc(trace, built).save(tmp_path / "fit.nc")
    posterior = civ.load(tmp_path / "fit.nc")
    assert (posterior.sampler, posterior.divergences) == ("nuts", 0)
    assert posterior.options["tune"] == 300
    draws = posterior.idata["posterior"]
    for name, truth, most_sd in (
        ("beta", EFFECT, 0.2),
        ("slope", COVARIATE, 0.07),
        ("rho", RHO, 0.15),
    ):
        assert draws[name].std() < most_sd
        assert float(draws[name].mean()) == pytest.approx(truth, abs=3.5 * float(draws[name].std()))
    other = civ.CoxIV(BARE, data, intervals=2, rho="Beta(3, 3)")
    with pytest.raises(civ.InputError, match="not from this model"):
        other.from_pymc(trace, other.to_pymc(hazard_offset=slope, treatment_offset=pull))


@pytest.mark.slow
@pytest.mark.parametrize("anchored", [False, True])
def test_sampling_through_pymc_gives_the_same_posterior(data, anchored):
    model = civ.CoxIV(FULL, data, intervals=2)
    ours = model.sample(anchored=anchored, **QUIETLY)
    options = {"tune": 300, "chains": 2, "target_accept": 0.9, "anchored": anchored}
    theirs = model.sample(500, method="pymc", log_likelihood=not anchored, **options, **QUIETLY)
    one, other = (fit.summary().query("se > 0") for fit in (ours, theirs))
    assert (abs(other["estimate"] - one["estimate"]) < 0.3 * one["se"]).all()
    assert (abs(other["se"] / one["se"] - 1) < 0.25).all()
    assert options.items() <= ({"anchored": False} | theirs.options).items()
    assert ("log_likelihood" in theirs.idata.children) != anchored
    assert (theirs.sampler, theirs.random_seed) == ("nuts", 1)


@pytest.mark.slow
def test_sampling_through_pymc_is_repeatable_and_can_be_latent(small):
    options = {"tune": 30, "chains": 2, "latent": True, "method": "pymc"} | QUIETLY
    one, other = (small.sample(10, **options | {"cores": cores}) for cores in (1, 2))
    np.testing.assert_array_equal(one.idata["posterior"]["u"], other.idata["posterior"]["u"])
    assert one.idata["posterior"]["u"].dims == ("chain", "draw", "person")
    assert not one.converged
