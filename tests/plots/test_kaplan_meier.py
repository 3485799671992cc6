"""The drawn curves, bands and numbers at risk, against lifelines and against counting."""

import numpy as np
import pandas as pd
import pytest
from general_studies import study
from lifelines import AalenJohansenFitter, KaplanMeierFitter

import bayes_coxiv as civ

TIMES = [0, 0.3, 0.8, 1.5]
pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")


def trial(*design, **options):
    """A study with a binary instrument."""
    made = study(*design, **options)
    made.data["z"] = 1 * (made.data["z"] > 0)
    return made


def height(line, times):
    x, y = line.get_data()
    return y[np.searchsorted(x, times, "right") - 1]


def band(axes, arm, time):
    """Its limits just after a time at which it does not step."""
    x, y = axes.collections[arm].get_paths()[0].vertices.T
    return np.sort(y[:-1][(x[:-1] < time) != (x[1:] < time)])


def numbers(axes):
    counts = [t.get_text().replace(",", "") for t in axes.texts if t.get_gid() == "at risk"]
    return np.array(counts, dtype=int).reshape(2, -1).tolist()


def counted(rows, weight=1, time="time"):
    start = rows["entry"].where(rows["entry"] > 0, -1)
    return [int((((start < t) & (t <= rows[time])) * weight).sum()) for t in TIMES]


def note(figure):
    return figure.findobj(lambda artist: artist.get_gid() == "note")[0].get_text()


@pytest.mark.parametrize(
    "features", [(), ("entry",), ("entry", "weights"), ("entry", "spells", "pauses")], ids=str
)
def test_survival_is_lifelines(features):
    made = trial("Surv", "probit", *features)
    (axes,) = civ.plot_kaplan_meier(made.model(), TIMES, level=0.9).axes
    for arm, rows in made.data.groupby("z"):
        weight = rows["count"] if "weights" in features else np.ones(len(rows))
        peer = KaplanMeierFitter(alpha=0.1)
        peer.fit(rows["time"], rows["status"], entry=rows["entry"], weights=weight)
        times = np.linspace(0, 1.5, 200)
        np.testing.assert_allclose(height(axes.lines[arm], times), peer.predict(times))
        np.testing.assert_allclose(band(axes, arm, 0.8), peer.confidence_interval_.asof(0.8))
        assert numbers(axes)[arm] == counted(rows, weight)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["z = 0", "z = 1"]


def test_at_a_tie_the_censored_are_at_risk_and_those_who_enter_are_not():
    rows = pd.DataFrame({"entry": [0, 0, 0, 0, 2, 0], "time": [1, 2, 2, 3, 4, 5]})
    rows["event"] = [1, 1, 0, 1, 1, 0]
    data = pd.concat([rows] * 40, ignore_index=True)
    data["z"], data["w"] = data.index // 120, (data.index % 7 < 2 + 3 * (data.index // 120)) * 1
    model = civ.CoxIV("Surv(entry, time, event) ~ [w ~ z]", data)
    (axes,) = civ.plot_kaplan_meier(model, [0, 2, 3, 5]).axes
    by_hand = np.cumprod([4 / 5, 3 / 4, 2 / 3, 1 / 2])
    np.testing.assert_allclose(height(axes.lines[0], [1, 2, 3, 4]), by_hand)
    assert numbers(axes) == [[100, 80, 60, 20]] * 2


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_an_event_at_time_zero_counts(illinois):
    (axes,) = civ.plot_kaplan_meier(
        civ.CoxIV("Surv(weeks, event) ~ [agree ~ offer]", illinois)
    ).axes
    weeks = illinois.query("offer == 0")["weeks"]
    assert height(axes.lines[0], 0) == pytest.approx((weeks > 0).mean())
    assert numbers(axes)[0][0] == len(weeks)


def test_sampling_weights_weight_the_curve_but_not_the_numbers():
    made = trial()
    made.data["share"] = np.random.default_rng(0).uniform(0.2, 5, len(made.data))
    model = made.model(weights="share", weight_type="sampling")
    figure = civ.plot_kaplan_meier(model, TIMES, incidence=True)
    (axes,) = figure.axes
    for arm, rows in made.data.groupby("z"):
        peer = KaplanMeierFitter().fit(rows["time"], rows["status"], weights=rows["share"])
        np.testing.assert_allclose(height(axes.lines[arm], TIMES), 1 - peer.predict(TIMES))
        assert numbers(axes)[arm] == counted(rows)
    assert not axes.collections and "no bands" in note(figure)


@pytest.mark.parametrize("features", [(), ("entry", "weights"), ("entry", "spells")], ids=str)
def test_each_cause_has_its_aalen_johansen_incidence(features):
    made = trial("Competing", "probit", *features, n=150)
    panels = civ.plot_kaplan_meier(made.model(), TIMES, event={1: "relapse"}).axes
    assert [axes.get_ylabel().split(" of ")[1] for axes in panels] == ["relapse", "cause 2"]
    for arm, rows in made.data.groupby("z"):
        weight = rows["count"] if "weights" in features else np.ones(len(rows))
        for cause, axes in enumerate(panels, 1):
            peer = AalenJohansenFitter(jitter_level=0, calculate_variance=not features)
            peer.fit(rows["time"], rows["status"], cause, entry=rows["entry"], weights=weight)
            expected = peer.cumulative_density_.iloc[:, 0].asof(TIMES)
            np.testing.assert_allclose(height(axes.lines[arm], TIMES), expected, atol=1e-12)
            if not features:  # lifelines has another scale for its limits, so compare the SE
                rest, logs = 1 - expected[0.8], np.log(-np.log1p(-band(axes, arm, 0.8)))
                se = np.ptp(logs) / (2 * 1.959964) * rest * -np.log(rest)
                assert se**2 == pytest.approx(peer.variance_.asof(0.8), rel=1e-5)
        assert numbers(panels[-1])[arm] == counted(rows, weight)


@pytest.mark.parametrize("features", [(), ("entry",)], ids=str)
def test_illness_and_death_each_have_their_own_people_at_risk(features):
    made = trial("IllnessDeath", "probit", *features)
    illness, death = civ.plot_kaplan_meier(made.model(), TIMES).axes
    rows = made.data.query("z == 1")

    def incidence(cause):
        peer = AalenJohansenFitter(jitter_level=0, calculate_variance=False)
        peer.fit(rows["time"], rows["status"], cause, entry=rows["entry"])
        return peer.cumulative_density_.iloc[:, 0].asof(TIMES)

    np.testing.assert_allclose(height(illness.lines[1], TIMES), incidence(1), atol=1e-12)
    if features:
        np.testing.assert_allclose(height(death.lines[1], TIMES), incidence(2), atol=1e-12)
        assert death.get_ylabel().endswith("death without illness")
    else:
        alive = KaplanMeierFitter().fit(rows["last"], rows["died"]).predict(TIMES)
        np.testing.assert_allclose(height(death.lines[1], TIMES), alive)
        assert numbers(illness)[1] == counted(rows)
        assert numbers(death)[1] == counted(rows, time="last")


def test_rounded_times_are_exact_at_the_ends_of_their_units(illinois):
    formula = "Surv(weeks, event, rounded='down', width=1) ~ [agree ~ offer]"
    (axes,) = civ.plot_kaplan_meier(civ.CoxIV(formula, illinois)).axes
    weeks = illinois.query("offer == 1")["weeks"]
    ends = [1, 5, 20]
    assert height(axes.lines[1], ends) == pytest.approx([(weeks >= end).mean() for end in ends])


def test_a_large_study_is_drawn_with_fewer_steps_that_look_the_same():
    data = civ.simulate(n=30_000, random_seed=1)
    data["z"] = 1 * (data["z"] > 1)
    model = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data)
    line, rows = civ.plot_kaplan_meier(model, TIMES).axes[0].lines[0], data.query("z == 0")
    times, peer = np.linspace(0, 1.5, 999), KaplanMeierFitter().fit(rows["time"], rows["event"])
    assert len(line.get_xdata()) < 3100
    np.testing.assert_allclose(height(line, times), peer.predict(times), atol=4e-4)


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_an_arm_with_no_events_and_a_step_on_few_people():
    made = trial("Surv", "probit", "entry")
    data = made.data
    assert "unreliable" not in note(civ.plot_kaplan_meier(made.model()))
    data[["entry", "time"]] += 1
    data.loc[data["z"] == 0, "status"] = 0
    data.loc[data.index[data["z"] == 1][:2], ["entry", "time", "status"]] = (
        [0.1, 0.5, 1],
        [0.1, 2, 0],
    )
    figure = civ.plot_kaplan_meier(made.model())
    assert set(figure.axes[0].lines[0].get_ydata()) == {1}
    assert height(figure.axes[0].lines[1], 0.6) == 0.5
    assert "only 2 at risk" in note(figure)
