"""Plots behave as matplotlib's own do, on their own figure or the user's, and fit a column."""

import io
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from general_studies import study
from matplotlib import pyplot, rc_context
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayes_coxiv as civ
from bayes_coxiv.plots.drawing.colours import METHOD_COLOURS
from validation.direct_worlds import with_invalid

COLUMN = 3.5
LONG = "serum 25-hydroxyvitamin D at the first visit, $\\frac{ in $ per litre"


@pytest.fixture(scope="module")
def long_names(data):
    named = data.assign(**{LONG: data["w"], f"_{LONG} offered": 1 * (data["z"] > 1)})
    formula = f"Surv(time, event) ~ x + [`{LONG}` ~ `_{LONG} offered`]"
    return civ.CoxIV(formula, named, rho=0.4).fit_mle()


def with_variants():
    world = with_invalid(6, 4, 6, False)
    return world.model(world.draw(0.3, world.n, np.random.default_rng(1)))


def crossover_fit():
    data = civ.simulate_crossover(300, random_seed=1)
    columns = {"switch_time": "switched", "censor_time": "cutoff"}
    return civ.Crossover("Surv(months, died) ~ [drug ~ arm]", data, **columns).fit()


def scanned(data):
    names = ["stroke", "fracture of the hip"]
    for name in names:
        data = data.assign(**{f"{name}_years": data["time"], name: data["event"]})
    return civ.scan("Surv(`{outcome}_years`, `{outcome}`) ~ x + [w ~ z]", data, cores=1)


PLOTS = {
    "forest": lambda f: (f("posterior"), f("em"), f("mle")),
    "forest long": lambda f: (f("long_names"),),
    "kaplan_meier": lambda f: (f("model"),),
    "kaplan_meier long": lambda f: (f("long_names"),),
    "survival": lambda f: (f("mle"),),
    "survival long": lambda f: (f("long_names"),),
    "kaplan_meier illness": lambda f: (study("IllnessDeath").model(),),
    "survival causes": lambda f: (study("Competing", "continuous").model(rho=0.3).fit_mle(),),
    "anchored": lambda f: (f("model").fit_anchored(), f("mle"), f("posterior")),
    "by_instrument": lambda f: (civ.by_instrument(with_variants()),),
    "crossover": lambda f: (crossover_fit(),),
    "direct_effect_sensitivity": lambda f: (civ.direct_effect_sensitivity(f("model"), [0, 0.1]),),
    "scan": lambda f: (scanned(civ.simulate(1, 5000, 1)),),
    "copula_sensitivity": lambda f: (civ.copula_sensitivity(f("model")),),
    "diagnostics": lambda f: (civ.diagnose(f("mle")).assign(ok=False),),
    "em": lambda f: (f("em"),),
    "power_scaling": lambda f: (civ.power_scaling(f("posterior")),),
    "predictive": lambda f: (civ.predictive(f("mle"), draws=10, random_seed=1),),
    "rho_profile": lambda f: (civ.rho_profile(f("mle"), [-0.8, 0, 0.8]),),
    "rho_sensitivity": lambda f: (civ.rho_sensitivity(f("posterior"), random_seed=1),),
    "sigma_sensitivity": lambda f: (civ.sigma_sensitivity(f("model"), [0.5, 1]),),
    "study": lambda f: (civ.run_study(1, [200, 300], replications=3, cores=1, random_seed=1),),
    "trace": lambda f: (f("posterior"), f("em"), f("mle")),
}
QUICK = ("forest long", "kaplan_meier", "survival long")


def drawn_text(figure, monkeypatch, **options):
    """Each text that saving draws, with its extent in inches."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            box = Text.get_window_extent(text, renderer)
            found[text] = box.transformed(figure.dpi_scale_trans.inverted().frozen())

    # Importing PreliZ turns on tight boxes, which would move the figure's edges.
    with monkeypatch.context() as patch, rc_context({"savefig.bbox": None}):
        patch.setattr(Text, "draw", record)
        figure.savefig(io.BytesIO(), **options)
    return found


def assert_legible(figure, monkeypatch, **options):
    boxes, (width, height) = drawn_text(figure, monkeypatch, **options), figure.get_size_inches()
    assert len(boxes) > 5
    for text, box in boxes.items():
        assert 0 <= box.x0 < box.x1 <= width and 0 <= box.y0 < box.y1 <= height, text
        assert text.get_fontsize() >= 5
    for (one, first), (other, second) in combinations(boxes.items(), 2):
        assert not first.padded(-0.01).overlaps(second.padded(-0.01)), (one, other)


def test_every_plot_is_tried():
    public = {name[5:] for name in civ.__all__ if name.startswith("plot_")}
    assert {name.split()[0] for name in PLOTS} == public


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in PLOTS],
)
def test_nothing_is_clipped_or_overprinted_in_a_column(name, request, monkeypatch):
    plot, given = getattr(civ, f"plot_{name.split()[0]}"), PLOTS[name](request.getfixturevalue)
    own = plot(*given)
    assert_legible(own, monkeypatch)
    own.set_figwidth(COLUMN)
    assert_legible(own, monkeypatch, format="pdf")

    figure, ax = pyplot.subplots(figsize=own.get_size_inches())
    assert plot(*given, ax=ax) is figure and ax is figure.axes[0]
    assert_legible(figure, monkeypatch, dpi=150)

    figure, axes = pyplot.subplots(len(own.axes))
    assert plot(*given, ax=axes) is figure and figure.axes == list(np.ravel(axes))
    for ours, theirs in zip(own.axes, figure.axes, strict=True):
        for line, same in zip(ours.lines, theirs.lines, strict=True):
            np.testing.assert_array_equal(line.get_xydata(), same.get_xydata())
    assert len(pyplot.get_fignums()) == 3


def test_plots_share_a_figure_with_the_users_own(model, mle, monkeypatch):
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.5))
    title = axes[0].set_title("$x^2$", size=16)
    civ.plot_kaplan_meier(model, ax=axes[1])
    civ.plot_forest(mle, ax=axes[2])
    axes[1].set(xlabel="Years", xlim=(0, 2.5))
    axes[1].get_legend().remove()
    assert_legible(figure, monkeypatch)
    assert (title.get_fontsize(), title.get_parse_math()) == (16, True)
    assert (axes[1].get_xlabel(), axes[1].get_legend()) == ("Years", None)
    counts = [text for text in drawn_text(figure, monkeypatch) if text.get_gid() == "at risk"]
    assert sorted(text.xy[0] for text in counts) == [0] * 3 + [1] * 3 + [2] * 3


@pytest.mark.filterwarnings("error::UserWarning")
def test_tight_layout_makes_room_for_plots_in_the_users_figure(model, mle, monkeypatch):
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4))
    civ.plot_kaplan_meier(model, ax=axes[0])
    civ.plot_forest(mle, ax=axes[1])
    figure.tight_layout()
    assert_legible(figure, monkeypatch)


def test_a_layout_made_by_hand_is_kept(model):
    figure, ax = pyplot.subplots()
    figure.subplots_adjust(left=0.3, bottom=0.5)
    civ.plot_kaplan_meier(model, ax=ax).draw_without_rendering()
    assert ax.get_position().p0 == pytest.approx([0.3, 0.5])


def test_an_axes_in_a_subfigure_gives_the_whole_figure(mle, monkeypatch):
    figure = Figure(figsize=(7, 3), layout="constrained")
    assert civ.plot_survival(mle, ax=figure.subfigures(1, 2)[1].subplots()) is figure
    assert_legible(figure, monkeypatch)


def test_the_wrong_axes_are_refused(em):
    figure, axes = Figure(), Figure().subplots(4)
    for ax, words in [
        (axes[:3], "one Axes, or 4 for the 4 panels of this plot; got 3"),
        ([], "got 0"),
        (figure, "not a Figure"),
        ("left", "not a str"),
        ([axes[0]] * 4, "different Axes"),
        ([*axes[:3], figure.subplots()], "of one figure"),
        (figure.add_axes((0, 0, 1, 1)), "cannot be divided"),
    ]:
        with pytest.raises(civ.InputError, match=words):
            civ.plot_em(em, ax=ax)


@pytest.mark.filterwarnings("error")
def test_pyplot_saves_and_shows_the_plot(model, monkeypatch):
    figure, shown = civ.plot_kaplan_meier(model), []
    pyplot.tight_layout()
    ours, theirs = io.BytesIO(), io.BytesIO()
    pyplot.savefig(theirs, format="raw")
    figure.savefig(ours, format="raw")
    assert (
        np.mean(np.frombuffer(ours.getvalue(), "u1") != np.frombuffer(theirs.getvalue(), "u1"))
        < 0.01
    )
    monkeypatch.setattr(figure.canvas.manager, "show", lambda: shown.append(True))
    figure.show()
    pyplot.show()
    assert len(shown) == 2


def test_another_thread_keeps_clear_of_pyplot(model):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(civ.plot_kaplan_meier, model).result().axes[0].lines
    assert not pyplot.get_fignums()


@pytest.mark.slow
def test_the_report_leaves_pyplot_as_it_was(mle, tmp_path):
    mine = pyplot.figure()
    civ.report(mle, path=tmp_path / "report.html")
    assert pyplot.get_fignums() == [mine.number] and not mine.axes


@pytest.mark.parametrize(
    "deficiency",
    [  # Machado, Oliveira and Fernandes (2009), at full severity
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
    ids=["protan", "deutan", "tritan"],
)
def test_the_methods_differ_to_colour_blind_readers(deficiency):
    linear = np.array([to_rgb(colour) for colour in METHOD_COLOURS.values()]) ** 2.2
    seen = np.clip(linear @ np.transpose(deficiency), 0, 1) ** (1 / 2.2)
    assert min(np.linalg.norm(a - b) for a, b in combinations(seen, 2)) > 0.1


@pytest.mark.slow
def test_a_notebook_shows_a_plot_exactly_once(mle, tmp_path, monkeypatch):
    import nbclient
    from nbformat import v4

    monkeypatch.delenv("MPLBACKEND")
    mle.save(tmp_path / "fit.nc")
    cells = {
        f"import bayes_coxiv as civ; fit = civ.load({str(tmp_path / 'fit.nc')!r})\n"
        "civ.plot_kaplan_meier(fit)": 1,
        "from matplotlib import pyplot as plt; plt.plot([1]);": 1,
        "civ.plot_forest(fit)": 1,
        "figure = civ.plot_forest(fit)": 1,
        "figure": 1,
        "civ.plot_forest(fit); plt.show()": 1,
        "civ.plot_forest(fit).show()": 1,
        "civ.plot_forest(fit)\nciv.plot_survival(fit)": 2,
        "_, ax = plt.subplots(); civ.plot_forest(fit, ax=ax)": 1,
        "_, ax = plt.subplots(); civ.plot_forest(fit, ax=ax);": 1,
        f"civ.report(fit, path={str(tmp_path / 'report.html')!r});": 0,
    }
    notebook = v4.new_notebook(cells=[v4.new_code_cell(source) for source in cells])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = [sum("image/png" in o.get("data", ()) for o in c.outputs) for c in notebook.cells]
    assert shown == list(cells.values())
