"""The validation scripts: small seeded runs, and the committed tables against their claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_coxiv as civ
from validation import coverage, estimators, paper_em, runs, sbc, wrong
from validation.publish import HERE


def table(name):
    return pd.read_csv(HERE / name, comment="#")


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
@pytest.mark.parametrize(("scenario", "n", "rho"), [(1, 200, 0.3), (4, 500, 0.5), (6, 500, 0.3)])
def test_the_fast_twin_takes_the_steps_of_the_packages_paper_em(scenario, n, rho):
    data = civ.simulate(scenario, n, random_seed=scenario)
    twin = paper_em.paper_em(data, np.random.default_rng(1), rho=rho)
    fit = civ.CoxIV(estimators.PAPER_FORMULA, data).fit_em(
        accelerate=False,
        baseline="breslow",
        draws=paper_em.DRAWS[n],
        start={"rho": rho},
        random_seed=np.random.default_rng(1),
    )
    assert twin["steps"] == len(fit.history) - 1
    own = estimators.every_parameter(fit)
    for name in ("estimate", "beta_x", "alpha", "rho"):
        assert twin[name] == pytest.approx(own[name], abs=1e-3)


@pytest.mark.parametrize("treatment", ["binary", "continuous"])
def test_a_truth_from_the_prior_ranks_inside_its_posterior(treatment):
    rng = np.random.default_rng(3)
    records = [sbc.ranks(sbc.from_prior(100, rng, treatment=treatment), rng) for _ in range(4)]
    ranks = pd.DataFrame(records).filter(like="rank ").to_numpy()
    # A truth on the wrong scale, or of other data, would be at an end nearly every time.
    assert np.isin(ranks, [0, sbc.RANKS - 1]).mean() < 0.15
    assert 30 < ranks.mean() < 70


def test_the_true_survival_difference_is_its_integral():
    def difference(u, x):
        hazard = wrong.HORIZON * np.exp(0.2 * x + u)
        return (np.exp(-hazard * np.exp(0.5)) - np.exp(-hazard)) * np.exp(-(u**2) / 2)

    exact = integrate.dblquad(difference, -1, 1, -9, 9)[0] / 2 * stats.norm.pdf(0)
    for case in (wrong.CASES["Nothing (scenario 1)"], wrong.Case(wrong.variant)):
        assert wrong.true_survival_difference(case) == pytest.approx(exact, abs=2e-4)


def test_rmse_is_compared_on_shared_data_sets_only():
    fits = pd.DataFrame(
        {
            "method": ["mle"] * 3 + ["posterior"] * 2,
            "replication": [0, 1, 2, 0, 1],
            "estimate": [2.5, -1.5, 100, 1.5, -0.5],
        }
    ).assign(n=200, scenario="1", truth=0.5)
    assert coverage.rmse_gaps(fits).loc[0, ["pairs", "mle", "gap"]].tolist() == [2, 2, -1]


def test_misses_are_split_by_what_the_fit_had_said_and_a_failed_fit_misses():
    fits = pd.DataFrame(
        {
            "lower": [0, 0, 0.6, np.nan],
            "wald_lower": [0, 0.6, 0.6, np.nan],
            "boundary": [True, False, True, False],
            "cautioned": [1, 1, 0, np.nan],
        }
    ).assign(upper=1, wald_upper=1, truth=0.5, n=200, scenario="1", method="mle")
    counts = coverage.misses(fits).iloc[0]
    assert counts[["fits", "boundary", "cautioned"]].tolist() == [4, 2, 2]
    assert counts.filter(like="profile_missed").tolist() == [2, 1]
    assert counts.filter(like="wald_missed").tolist() == [3, 1]


def rerun(method, scenario, n):
    options = {"replications": runs.REPLICATIONS["mle"][n], "random_seed": runs.SEED, "cores": 1}
    methods = {method: runs.POINT_METHODS[method]}
    return civ.run_study(scenario, n, methods=methods, progressbar=False, **options).replications


@pytest.mark.slow
def test_a_committed_row_of_the_papers_table_recomputes():
    ratios = np.exp(rerun("ordinary", 1, 200)["estimate"])
    row = table("tables/paper_hazard_ratios.csv").set_index(["method", "scenario", "n"])
    expected = row.loc[("ordinary", 1, 200), ["mean", "sd", "median", "min", "max"]].tolist()
    assert ratios.agg(["mean", "std", "median", "min", "max"]).tolist() == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_committed_rows_of_coverage_recompute():
    fits = rerun("mle", 1, 200)
    rows = table("tables/coverage.csv").query("n == 200 and scenario == 1").set_index("method")
    for method, prefix in (("profile", ""), ("wald", "wald_")):
        covered = (fits[f"{prefix}lower"] <= 0.5) & (fits[f"{prefix}upper"] >= 0.5)
        assert covered.mean() == pytest.approx(rows.loc[method, "coverage"], abs=0.0021)
    assert fits["estimate"].mean() - 0.5 == pytest.approx(rows.loc["profile", "bias"], abs=1e-3)


def test_committed_cox_rows_match_the_papers_where_the_docs_say_so():
    rows = table("tables/paper_hazard_ratios.csv").set_index(["method", "scenario", "n"])
    for method, differing in (("ordinary", [5, 6]), ("given_u", [])):
        ours, theirs = rows.loc[method], rows.loc[f"printed {method}"]
        gaps = (ours["mean"] - theirs["mean"]) / np.hypot(ours.mean_mcse, theirs.sd / 1000**0.5)
        assert gaps[gaps.abs() > 4].index.get_level_values("scenario").tolist() == differing


def test_committed_default_intervals_cover_as_the_docs_say():
    rows = table("tables/coverage.csv").query("method != 'wald'")
    assert len(rows) == 2 * 3 * 4
    assert rows["replications"].min() >= 200
    assert (rows["coverage"] + rows["coverage_mcse"] >= 0.93).all()
    large = rows.query("n == 5000 and scenario in (1, 3)")
    assert (large["coverage"] - large["coverage_mcse"] <= 0.97).all()


def test_committed_posterior_beats_the_mle_in_small_samples():
    rows = table("tables/rmse.csv").query("n <= 500")
    assert len(rows) == 2 * 4
    assert (rows["gap"] + 2 * rows["gap_mcse"] < 0).all()


def test_committed_paper_tables_have_the_stated_replications():
    counts = table("tables/paper_hazard_ratios.csv").groupby("method")["replications"].min()
    assert counts.pop("posterior") == 400
    assert set(counts) == {1000}
