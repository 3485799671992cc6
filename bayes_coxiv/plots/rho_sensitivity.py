"""The treatment effect under each prior for ρ, and how far the data moved ρ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter1d

from bayes_coxiv.analysis.sensitivity.prior_rows import PriorRow
from bayes_coxiv.analysis.sensitivity.rho_priors import RhoSensitivity, mark, rows_of
from bayes_coxiv.plots.drawing.colours import INK, METHOD_COLOURS
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent

_EDGES = np.linspace(-1, 1, 801)
"""The edges of the bins in which the draws of ρ are counted."""
_RHO = (_EDGES[1:] + _EDGES[:-1]) / 2
"""The bins' centres, at which the densities are drawn."""
_ROW_INCHES = 0.52


def plot_rho_sensitivity(
    result: RhoSensitivity, *, level: float = 0.95, ax: Panels = None
) -> Figure:
    """Plot the hazard ratio under each prior, and beside it ρ's prior over its posterior.

    Args:
        result: The result of `rho_sensitivity`.
        level: The intervals' probability.
        ax: One Axes to draw in, or two for its two panels.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> posterior = model.sample(draws=500, random_seed=1, progressbar=False)
        >>> by_prior = civ.rho_sensitivity(posterior, ["Beta(2, 2)", "Beta(5, 5)"], random_seed=1)
        >>> figure = civ.plot_rho_sensitivity(by_prior)
    """
    expect(result, RhoSensitivity, "rho_sensitivity")
    table = result.summary(level)
    ratios = table[RATIO_COLUMNS].to_numpy()
    colour = METHOD_COLOURS["anchored_posterior" if result.anchored else "posterior"]
    lines = []
    for row, values in zip(rows_of(result), ratios, strict=True):
        label = f"{row.label} ({mark(row)})" if row.doubts else row.label
        lines.append(Line(label, values, colour, hollow=bool(row.doubts)))
    height = max(_ROW_INCHES * len(lines), inches(lines))
    sheet = Sheet(ax, 0.9 + height, rows=1, columns=2, width_ratios=[5, 4])
    forest, densities = sheet.grid[0]
    draw_intervals(forest, lines, level)
    forest.set_xlabel(f"Hazard ratio of {result.term} ({percent(level)} interval)")
    centres = forest.get_yticks()
    # All densities get the room of the shortest row. The first row's is twice its centre.
    room = min(2 * centres[0], np.diff(centres).min(initial=np.inf))
    for row, centre in zip(rows_of(result), centres, strict=True):
        _draw_densities(
            densities, row, floor=centre + 0.4 * room, height=0.85 * room, colour=colour
        )
    densities.set(xlim=(-1, 1), ylim=forest.get_ylim(), yticks=[], xlabel="ρ")
    densities.spines["left"].set_visible(False)
    handles = [
        Line2D([], [], color=INK, ls="--", label="prior of ρ"),
        Patch(color=colour, alpha=0.45, lw=0, label="posterior of ρ"),
    ]
    notes = ["Hazard ratios are conditional on U. A Beta is stretched over (−1, 1)."]
    if result.anchored:
        notes.append("Each posterior is anchored on the instrument.")
    if any(line.hollow for line in lines):
        notes.append("A hollow point is from a fit that has a warning: read it in the table.")
    return sheet.finish(notes, handles)


def _draw_densities(axes: Axes, row: PriorRow, floor: float, height: float, colour: str) -> None:
    """Draw ρ's prior and posterior densities on one scale, or an upright line if ρ is fixed.

    They rise from `floor` by at most `height`. The y axis runs downwards, as the forest's does.
    """
    axes.axhline(floor, color="0.85", lw=0.6, zorder=0)
    if row.prior is None:
        fixed_rho = row.rho[0]
        axes.plot([fixed_rho, fixed_rho], [floor, floor - height], color=INK)
        return
    posterior = _posterior_density(row)
    prior = np.exp(row.prior.log_density(_RHO))
    scale = height / max(posterior.max(), prior.max())
    axes.fill_between(_RHO, floor, floor - scale * posterior, color=colour, alpha=0.45, lw=0)
    axes.plot(_RHO, floor - scale * prior, color=INK, ls="--", lw=1.2)


def _posterior_density(row: PriorRow) -> np.ndarray:
    """A Gaussian kernel estimate of ρ's density at `_RHO`, from the row's weighted draws.

    The bandwidth follows Scott's rule, SD × n^(−1/5), with the effective size n = 1 / Σ weight².
    """
    bin_width = _EDGES[1] - _EDGES[0]
    sd = np.sqrt(np.cov(row.rho, aweights=row.weight))
    bandwidth = sd * np.sum(row.weight**2) ** 0.2
    bandwidth_in_bins = max(bandwidth / bin_width, 0.5)
    shares, _ = np.histogram(row.rho, _EDGES, weights=row.weight)
    # Reflection keeps the mass that piles up at a boundary.
    return gaussian_filter1d(shares, bandwidth_in_bins, mode="reflect") / bin_width
