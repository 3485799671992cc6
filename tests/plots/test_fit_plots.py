"""What the plots of fits draw is what the tables say."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import bayes_coxiv as civ
from bayes_coxiv.plots.ratio_axis import ratio_texts, set_ratio_axis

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
        ((0.005, 2000), ["0.01", "0.1", "1", "10", "100", "1000"]),
    ],
)
def test_ticks_are_plain_numbers(limits, expected):
    axes = mpl.figure.Figure().subplots()
    set_ratio_axis(axes, "x", limits)
    assert [label.get_text() for label in axes.get_xticklabels()] == expected


def test_ratios_near_one_keep_their_digits():
    assert ratio_texts(1.00044, 1.00007, 1.0008) == ("1.00044", "1.00007", "1.00080")
    assert ratio_texts(1.357, 0.05, np.inf) == ("1.36", "0.05", "∞")


def test_the_trace_has_each_chain_and_marks_the_point_estimates(posterior, em, mle):
    before = dict(mpl.rcParams)
    density, trace = civ.plot_trace(posterior, em, mle, terms=["rho"]).axes
    chains = [line.get_ydata() for line in trace.lines[:4]]
    np.testing.assert_allclose(chains, posterior.idata["posterior"]["rho"])
    estimates = [fit.summary().loc[("confounding", "rho"), "estimate"] for fit in (em, mle)]
    assert [line.get_ydata()[0] for line in trace.lines[4:]] == estimates
    assert [line.get_xdata()[0] for line in density.lines[-2:]] == estimates
    assert not pyplot.get_fignums()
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
        lambda: civ.plot_predictive(mle),
        lambda: civ.plot_diagnostics(mle.summary()),
        lambda: civ.plot_power_scaling(posterior),
        lambda: civ.plot_rho_profile(model),
        lambda: civ.plot_rho_sensitivity(model),
        lambda: civ.plot_sigma_sensitivity(model),
    ):
        with pytest.raises(civ.InputError):
            wrong()


@pytest.mark.slow
def test_a_notebook_shows_a_plot_exactly_once(mle, tmp_path, monkeypatch):
    import nbclient
    from nbformat import v4

    monkeypatch.delenv("MPLBACKEND")
    mle.save(tmp_path / "fit.nc")
    sources = [
        f"import bayes_coxiv as civ; fit = civ.load({str(tmp_path / 'fit.nc')!r})\n"
        "civ.plot_forest(fit)",
        "from matplotlib import pyplot; pyplot.plot([1]);",
        "civ.plot_forest(fit)",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(source) for source in sources])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = [sum("image/png" in o.get("data", ()) for o in c.outputs) for c in notebook.cells]
    assert shown == [1, 1, 1]
