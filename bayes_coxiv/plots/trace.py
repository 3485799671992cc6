"""The chains of a posterior, with point estimates marked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import SAMPLER_NAMES, estimator_of
from bayes_coxiv.analysis.comparison import label_fits, labels_of
from bayes_coxiv.plots.drawing.collection import collection_on
from bayes_coxiv.plots.drawing.colours import SKY, colour_of
from bayes_coxiv.plots.drawing.selection import describe, select
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import AnyFit, unwrapped

_LATER_CHAINS = (SKY, "#3B4A6B", "#8FA9C4")
"""The colours of the chains after the first, which has the method's own."""
_DASHES = ("--", ":", "-.")
_MOST_TERMS = 5
_MOST_EXTRAS = 6


def plot_trace(
    posterior: AnyFit, *point_fits: AnyFit, terms: Sequence[Any] | None = None, ax: Panels = None
) -> Figure:
    """Plot each chain's density and trace, with the point fits' estimates as lines.

    Args:
        posterior: The result of `CoxIV.sample`.
        *point_fits: EM or exact fits of the same model.
        terms: Names, or (part, term) pairs of the summary. By default the first 5 hazard terms,
            whichever of ρ, σ and τ are free, any learnt SDs and correlations, and any variables
            that you added in PyMC.
        ax: One Axes to draw in, or two for each term.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> posterior = model.sample(draws=500, random_seed=1, progressbar=False)
        >>> figure = civ.plot_trace(posterior, model.fit_mle(), terms=["w", "rho"])
    """
    from arviz_plots import plot_trace_dist

    posterior, *points = map(unwrapped, (posterior, *point_fits))
    if not isinstance(posterior, Draws) or not all(isinstance(f, Point) for f in points):
        raise InputError(
            "plot_trace takes one posterior and then any point fits, as in "
            "plot_trace(posterior, em, mle). For the EM's path use plot_em(em)."
        )
    # The posterior is labelled with the others, so that no two labels are the same.
    _, *marked = label_fits([posterior, *point_fits]).items()
    labels = posterior.parameters.labels
    chains = posterior.settings.get("chains", 1)
    by_label = {
        label: posterior.natural[:, k].reshape(chains, -1)
        for k, label in enumerate(labels)
        if k not in posterior.fixed
    }
    by_label |= posterior.extras
    chosen, left_out_note = select(list(by_label), terms, _MOST_TERMS)
    if terms is None:
        chosen += list(posterior.extras)[:_MOST_EXTRAS]
        if len(posterior.extras) > _MOST_EXTRAS:
            shown = f"Showing {_MOST_EXTRAS} of {len(posterior.extras)} further variables."
            left_out_note = f"{left_out_note} {shown}".strip()
    draws = np.stack([by_label[label] for label in chosen], axis=-1)
    # Parameters go by number, so that no user's name can clash with one of ArviZ's.
    dimensions = ("chain", "draw", "parameter")
    coordinates = {name: np.arange(n) for name, n in zip(dimensions, draws.shape, strict=True)}
    groups = {"posterior": xarray.Dataset({"value": (dimensions, draws)}, coordinates)}
    diverged = posterior.sampler == "nuts" and posterior.findings["divergences"]
    if diverged:
        diverging = posterior.idata["sample_stats"]["diverging"].to_numpy()
        groups["sample_stats"] = xarray.Dataset(
            {"diverging": (("chain", "draw"), diverging)},
            {"chain": coordinates["chain"], "draw": coordinates["draw"]},
        )
    height = 0.4 + 1.45 * len(chosen)
    sheet = Sheet(ax, height, rows=len(chosen), columns=2, width_ratios=[2, 3])
    grid = sheet.grid
    colours = (colour_of(posterior), *_LATER_CHAINS)
    collection = collection_on(
        grid,
        {"parameter": coordinates["parameter"], "column": ["dist", "trace"]},
        groups["posterior"],
        aes={"color": ["chain"], "overlay": ["chain"]},
        color=[colours[k % len(colours)] for k in range(chains)],
    )
    plot_trace_dist(
        xarray.DataTree.from_dict(groups),
        sample_dims=["chain", "draw"],
        compact=False,
        kind="kde",
        plot_collection=collection,
        visuals={
            "dist": {"width": 1.1},
            "trace": {"width": 0.4, "alpha": 0.7},
            "label": False,
            "ticklabels": False,
            "xlabel_trace": False,
        },
    )
    styles: list[dict[str, Any]] = [
        {
            "color": colour_of(fit),
            "linestyle": _DASHES[k % len(_DASHES)],
            "linewidth": 1.8,
            "label": name,
        }
        for k, (name, fit) in enumerate(marked)
    ]
    for (density, trace), label in zip(grid, chosen, strict=True):
        set_title(density, describe(label))
        trace.margins(x=0)
        for (_, fit), style in zip(marked, styles, strict=True):
            own_labels = labels_of(fit)
            if label in own_labels:
                estimate = fit.natural[own_labels.index(label)]
                density.axvline(estimate, **style)
                trace.axhline(estimate, **style)
    grid[-1, 1].set_xlabel("Draw")
    handles = [Line2D([], [], color=colours[0], label=_posterior_label(posterior, chains))]
    handles += [Line2D([], [], **style) for style in styles]
    notes = [left_out_note]
    if posterior.sampler == "laplace":
        notes.append("The draws are resampled from a Laplace approximation: there is no chain.")
    if isinstance(posterior, Pooled):
        notes.append(f"The chains are of {len(posterior.members)} imputations, and so may differ.")
    if diverged:
        notes.append("Black ticks mark divergences.")
    return sheet.finish(notes, handles)


def _posterior_label(posterior: Draws, chains: int) -> str:
    """The posterior's words in the legend, such as "posterior (4 chains of NUTS)"."""
    label = estimator_of(posterior).label
    if posterior.sampler == "laplace":
        return f"{label} draws"
    sampler = SAMPLER_NAMES[posterior.sampler]
    noun = "chain" if chains == 1 else "chains"
    return f"{label} ({chains} {noun} of {sampler})"
