"""The treatment effect under each prior for ρ, and how far the data moved ρ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter1d

from bayes_coxiv.analysis.rho_sensitivity import RhoSensitivity, Row, rows_of
from bayes_coxiv.plots.canvas import BLUE, ORANGE, finish, new_figure, percent, wrap
from bayes_coxiv.plots.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.selection import expect

_EDGES = np.linspace(-1, 1, 801)
_RHO = (_EDGES[1:] + _EDGES[:-1]) / 2
_ROW_INCHES = 0.52


def plot_rho_sensitivity(result: RhoSensitivity, *, level: float = 0.95) -> Figure:
    """Plot the hazard ratio under each prior, and beside it ρ's prior over its posterior.

    Args:
        result: The result of `rho_sensitivity`.
        level: The intervals' probability.
    """
    expect(result, RhoSensitivity, "rho_sensitivity")
    table = result.summary(level)
    ratios = table[RATIO_COLUMNS].to_numpy()
    lines = [Line(label, values, BLUE) for label, values in zip(table.index, ratios, strict=True)]
    height = max(_ROW_INCHES * len(lines), inches(lines))
    figure, grid = new_figure(1.1 + height, 1, 2, width_ratios=[5, 4])
    forest, densities = grid[0]
    draw_intervals(figure, forest, lines, level)
    forest.set_xlabel(wrap(f"Hazard ratio of {result.term} ({percent(level)} interval)", 40))
    room = forest.get_ylim()[0] / len(lines)
    for row, centre in zip(rows_of(result), forest.get_yticks(), strict=True):
        _draw_densities(densities, row, centre + 0.4 * room, 0.85 * room)
    densities.set(xlim=(-1, 1), ylim=forest.get_ylim(), yticks=[], xlabel="ρ")
    densities.set_xticks([-1, -0.5, 0, 0.5, 1])
    densities.spines["left"].set_visible(False)
    handles = [
        Line2D([], [], color=ORANGE, ls="--", label="prior of ρ"),
        Patch(color=BLUE, alpha=0.45, lw=0, label="posterior of ρ"),
    ]
    figure.legend(handles=handles, loc="outside upper right", ncols=2, frameon=False)
    return finish(figure, "Hazard ratios are conditional on U. A Beta is stretched over (−1, 1).")


def _draw_densities(axes: Axes, row: Row, floor: float, height: float) -> None:
    """The y axis runs downwards, as the forest's does."""
    axes.axhline(floor, color="0.85", lw=0.6, zorder=0)
    if row.prior is None:
        axes.plot([row.rho[0]] * 2, [floor, floor - height], color=ORANGE)
        return
    step = _EDGES[1] - _EDGES[0]
    spread = np.sqrt(np.cov(row.rho, aweights=row.weight))
    bandwidth = max(spread * np.sum(row.weight**2) ** 0.2 / step, 0.5)  # Scott's rule, in bins
    # Reflection keeps the mass that piles up at a boundary.
    shares = np.histogram(row.rho, _EDGES, weights=row.weight)[0]
    posterior = gaussian_filter1d(shares, bandwidth, mode="reflect") / step
    prior = np.exp(row.prior.log_density(_RHO))
    scale = height / max(posterior.max(), prior.max())
    axes.fill_between(_RHO, floor, floor - scale * posterior, color=BLUE, alpha=0.45, lw=0)
    axes.plot(_RHO, floor - scale * prior, color=ORANGE, ls="--", lw=1.2)
