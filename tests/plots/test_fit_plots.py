"""What the plots of fits draw is what the tables say."""

import matplotlib as mpl
import numpy as np
import pytest
from general_studies import study
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Text

import bayes_coxiv as civ
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts, set_ratio_axis
from bayes_coxiv.plots.drawing.ticks import RoomyLocator, use_plain_numbers

RATIOS = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
NAME = '$\\frac{ & <é>/"$'


def forest_rows(axes):
    """(label, [point, lower, upper]) of each row, found by its height."""
    labels = dict(zip(axes.get_yticks(), axes.get_yticklabels(), strict=True))
    bars = {
        line.get_ydata()[0]: line.get_xdata()
        for line in axes.lines
        if len(line.get_xdata()) == 2 and np.ptp(line.get_ydata()) == 0
    }
    points = sorted((c.get_offsets()[0] for c in axes.collections), key=lambda point: point[1])
    return [(labels[y].get_text(), [x, *bars[y]]) for x, y in points]


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text().replace("\n", " ") for text in figure.findobj(Text)]


def test_the_forest_is_the_comparison_on_a_log_axis(posterior, em, mle):
    figure = civ.plot_forest(posterior, em, mle, level=0.8)
    table = civ.compare(posterior, em, mle, level=0.8)
    for axes, term in zip(figure.axes, "wx", strict=True):
        labels, drawn = zip(*forest_rows(axes), strict=True)
        assert labels == ("posterior", "EM", "MLE", "ordinary Cox †", "control function (2SRI) †")
        np.testing.assert_allclose(drawn, table.xs(("hazard", term), level=[0, 1])[RATIOS])
        assert axes.get_xscale() == "log"
    assert "another kind" in " ".join(texts(figure))
    assert figure.axes[-1].get_xlabel() == "Hazard ratio (80% interval)"


def test_plots_say_which_intervals_are_too_narrow(model, posterior, em, mle):
    wald = model.fit_mle(interval="wald")
    assert "Wald intervals (MLE) are" in " ".join(texts(civ.plot_forest(posterior, em, wald)))
    assert "too narrow" in " ".join(texts(civ.plot_survival(wald)))
    for figure in (civ.plot_forest(posterior, em, mle), civ.plot_survival(mle)):
        assert "too narrow" not in " ".join(texts(figure))


def test_a_forest_needs_neither_a_posterior_nor_the_rows(mle, tmp_path):
    mle.save(tmp_path / "fit.nc", rows=False)
    (axes,) = civ.plot_forest(civ.load(tmp_path / "fit.nc"), terms="w").axes
    ((label, drawn),) = forest_rows(axes)
    assert label == "MLE"
    np.testing.assert_allclose(drawn, mle.summary().loc[("hazard", "w"), RATIOS])


def test_an_infinite_ratio_does_not_take_over_the_axis(data):
    separated = data.assign(never=(data["event"] == 0) & (data["x"] > 0.5))
    with pytest.warns(civ.FitWarning):
        fit = civ.CoxIV("Surv(time, event) ~ x + never + [w ~ z]", separated, rho=0.4).fit_mle()
    axes = civ.plot_forest(fit).axes[1]
    assert 1e-9 < axes.get_xlim()[0] < 1 < axes.get_xlim()[1] < 100
    assert {"<", ">"} <= {line.get_marker() for line in axes.lines}


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((0.15, 6), ["0.2", "0.5", "1", "2", "5"]),
        ((0.9985, 1.0025), ["0.999", "1", "1.001", "1.002"]),
        ((0.005, 2000), ["0.01", "0.1", "1", "10", "100", "1,000"]),
    ],
)
def test_ticks_are_plain_numbers(limits, expected):
    axes = mpl.figure.Figure().subplots()
    set_ratio_axis(axes, "x", limits)
    assert [label.get_text() for label in axes.get_xticklabels()] == expected


def test_ratios_near_one_keep_their_digits():
    assert ratio_texts(1.00044, 1.00007, 1.0008) == ("1.00044", "1.00007", "1.00080")
    assert ratio_texts(1.357, 0.05, np.inf) == ("1.36", "0.05", "∞")
    assert ratio_texts(1.186, 1.138, 1.237) == ("1.19", "1.14", "1.24")
    assert ratio_texts(0.9631, 0.9553, 1.022) == ("0.963", "0.955", "1.022")
    assert ratio_texts(150.4, 12, 12345) == ("150", "12.00", "12,300")


def test_the_trace_has_each_chain_and_marks_the_point_estimates(posterior, em, mle):
    before = dict(mpl.rcParams)
    density, trace = civ.plot_trace(posterior, em, mle, terms=["rho"]).axes
    chains = [line.get_ydata() for line in trace.lines[:4]]
    np.testing.assert_allclose(chains, posterior.idata["posterior"]["rho"])
    estimates = [fit.summary().loc[("confounding", "rho"), "estimate"] for fit in (em, mle)]
    assert [line.get_ydata()[0] for line in trace.lines[4:]] == estimates
    assert [line.get_xdata()[0] for line in density.lines[-2:]] == estimates
    assert len(pyplot.get_fignums()) == 1
    assert {key for key, value in before.items() if mpl.rcParams[key] != value} <= {"backend"}


def test_the_em_plot_is_its_history(em):
    columns = ["effect", "rho", "log_likelihood", "score"]
    drawn = [axes.lines[0].get_ydata() for axes in civ.plot_em(em).axes]
    np.testing.assert_array_equal(drawn, em.history[columns].T)


@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_survival_starts_at_one_and_is_exact_at_the_cuts(kind, request):
    fit = request.getfixturevalue(kind)
    curves, difference = civ.plot_survival(fit, [1.0], population="treated").axes
    untreated, treated = (line.get_xydata() for line in curves.lines)
    assert tuple(untreated[0]) == tuple(treated[0]) == (0, 1)
    assert {cut for cut in fit.options["intervals"] if cut < 1} <= set(treated[:, 0])
    expected = civ.effects(fit, [1.0], population="treated").xs(1.0, level="time")
    assert treated[-1] == pytest.approx([1, expected.loc["survival_treated", "estimate"]])
    assert untreated[-1] == pytest.approx([1, expected.loc["survival_untreated", "estimate"]])
    band = difference.collections[0].get_paths()[0].vertices
    limits = band[band[:, 0] == 1, 1]
    assert [limits.min(), limits.max()] == pytest.approx(
        expected.loc["survival_difference", ["lower", "upper"]].tolist()
    )


def test_users_names_come_out_unchanged(data):
    named = data.assign(
        **{NAME: data["w"] + data["z"] + data["u"]}, chain=data["x"], sigma=data["x"] > 0
    )
    model = civ.CoxIV(f"Surv(time, event) ~ chain + sigma + [`{NAME}` ~ z]", named, rho=0.3)
    fit = model.sample(method="laplace", random_seed=1, progressbar=False)
    assert {NAME, "chain"} <= set(texts(civ.plot_forest(fit)))
    titles = {f"Log hazard ratio of {NAME}", "Log hazard ratio of chain", "τ"}
    assert titles <= set(shown := texts(civ.plot_trace(fit)))
    assert "ρ" not in shown
    survival = civ.plot_survival(fit, [0.5], doses=(1, 2), by="sigma")
    assert {f"if {NAME} = 2", "sigma = True"} <= set(texts(survival))


def test_the_wrong_argument_is_refused(posterior, mle, model):
    for wrong in (
        lambda: civ.plot_trace(mle),
        lambda: civ.plot_trace(posterior, terms=["sigma"]),
        lambda: civ.plot_forest(),
        lambda: civ.plot_forest(model),
        lambda: civ.plot_forest(mle, terms=["z"]),
        lambda: civ.plot_forest(mle, terms=[]),
        lambda: civ.plot_em(mle),
        lambda: civ.plot_survival(mle, [0]),
        lambda: civ.plot_survival(mle, doses=(0, 1)),
        lambda: civ.plot_survival(mle, incidence="relapse"),
        lambda: civ.plot_survival(mle, event={1: "relapse"}),
        lambda: civ.plot_kaplan_meier(mle.summary()),
        lambda: civ.plot_kaplan_meier(model, [0]),
        lambda: civ.plot_kaplan_meier(model, level=95),
        lambda: civ.plot_predictive(mle),
        lambda: civ.plot_diagnostics(mle.summary()),
        lambda: civ.plot_power_scaling(posterior),
        lambda: civ.plot_rho_profile(model),
        lambda: civ.plot_rho_sensitivity(model),
        lambda: civ.plot_sigma_sensitivity(model),
    ):
        with pytest.raises(civ.InputError):
            wrong()
    assert not pyplot.get_fignums()


def test_a_forest_names_the_terms_that_it_leaves_out(data, mle):
    assert "Left out: x." in " ".join(texts(civ.plot_forest(mle, terms="w")))
    assert "Left out" not in " ".join(texts(civ.plot_forest(mle)))
    noise = {f"c{k}": np.random.default_rng(k).normal(size=len(data)) for k in range(13)}
    formula = f"Surv(time, event) ~ {' + '.join(noise)} + [w ~ z]"
    fit = civ.CoxIV(formula, data.assign(**noise), rho=0.4).fit_mle()
    note = civ.plot_forest(fit).axes[-1].texts[-1].get_text()
    assert note.endswith("Showing 12 of 14 hazard terms. Left out: c11, c12.")


def test_incidence_is_the_complement_of_survival(mle):
    curves, difference = civ.plot_survival(mle, [1.0], incidence=True, event="relapse").axes
    expected = civ.effects(mle, [1.0]).xs(1.0, level="time")
    ends = [line.get_ydata()[-1] for line in curves.lines]
    assert ends == pytest.approx(
        1 - expected["estimate"][["survival_untreated", "survival_treated"]]
    )
    gap, band = expected.loc["survival_difference"], difference.collections[0].get_paths()[0]
    limits = band.vertices[band.vertices[:, 0] == 1, 1]
    drawn = [difference.lines[0].get_ydata()[-1], limits.min(), limits.max()]
    assert drawn == pytest.approx(-gap[["estimate", "upper", "lower"]])
    assert curves.get_ylabel() == "Cumulative incidence of relapse"
    assert difference.get_ylabel() == "Difference in cumulative incidence of relapse"


def test_illness_and_death_each_have_an_incidence():
    fit = study("IllnessDeath").model(rho=0.3).fit_mle()
    axes = civ.plot_survival(fit, [1.0], incidence=True, event={"illness": "relapse"}).axes
    expected = civ.effects(fit, [1.0])["estimate"].xs(1.0, level="time")
    assert [panel.lines[1].get_ydata()[-1] for panel in axes[::2]] == pytest.approx(
        [expected["incidence_treated: illness"], 1 - expected["survival_treated"]], abs=1e-3
    )
    assert [panel.get_ylabel().split()[-1] for panel in axes[::2]] == ["relapse", "death"]


def test_a_method_has_its_colour_in_every_plot_and_in_any_order(posterior, em, mle):
    def in_forest(*fits):
        axes = civ.plot_forest(*fits, terms="w").axes[0]
        return [to_hex(points.get_facecolor()[0]) for points in axes.collections[: len(fits)]]

    colours = in_forest(posterior, em, mle)
    assert len(set(colours)) == 3
    assert in_forest(mle, posterior) == [colours[2], colours[0]]
    trace = civ.plot_trace(posterior, mle, em, terms="w").axes[1].lines
    assert [to_hex(trace[k].get_color()) for k in (0, -1, -2)] == colours
    assert to_hex(civ.plot_em(em).axes[0].lines[0].get_color()) == colours[1]
    assert to_hex(civ.plot_survival(mle).axes[0].lines[1].get_color()) == colours[2]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((-0.25, 0.12), ["−0.2", "−0.1", "0.0", "0.1"]),
        ((-21994.9, -21994.3), ["−21,994.8", "−21,994.6", "−21,994.4"]),
        ((0, 4.2e6), ["0", "1,000,000", "2,000,000", "3,000,000", "4,000,000"]),
    ],
)
def test_linear_ticks_have_no_offset_and_the_same_decimals(limits, expected):
    axes = mpl.figure.Figure().subplots()
    use_plain_numbers(axes)
    axes.xaxis.set_major_locator(RoomyLocator(most=6))
    axes.set_xlim(limits)
    assert [label.get_text() for label in axes.get_xticklabels()] == expected
