"""The treatment effect and the profile log-likelihood along fixed values of ρ."""

from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_coxiv.analysis.rho_profile import RhoProfile
from bayes_coxiv.plots.canvas import (
    BAND,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    finish,
    new_figure,
    percent,
    wrap,
)
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.selection import expect

_DEEPEST = 25


def plot_rho_profile(result: RhoProfile) -> Figure:
    """Plot the hazard ratio against a fixed ρ, with the tipping points and the log-likelihood.

    Args:
        result: The result of `rho_profile`.
    """
    expect(result, RhoProfile, "rho_profile")
    table, level = result.summary(), percent(result.level)
    figure, grid = new_figure(5.2, 2, sharex=True, height_ratios=[3, 2])
    effect, likelihood = grid[:, 0]
    ratio, lower, upper = (table[name] for name in RATIO_COLUMNS)
    effect.plot(ratio, "o-", color=BLUE, ms=3)
    effect.fill_between(table.index, lower, upper, color=BLUE, **BAND)
    set_ratio_axis(effect, "y", ratio_limits(table[RATIO_COLUMNS]))
    effect.set_ylabel(wrap(f"Hazard ratio of {result.term}", 32))
    drop = table["log_likelihood"] - table["log_likelihood"].max()
    likelihood.plot(drop, "o-", color="#333333", ms=3)
    likelihood.set(xlabel="ρ, held fixed", ylabel="Profile log-likelihood,\nless its highest")
    if drop.min() < -_DEEPEST:  # the top is what matters
        likelihood.set_ylim(max(drop.min(), min(-_DEEPEST, 1.1 * drop.nlargest(3).min())), 1.5)
    tips = [
        (result.includes_no_effect, "interval first includes no effect", ORANGE, "--"),
        (result.changes_sign, "estimate changes sign", GREEN, "-."),
    ]
    handles = []
    for rho, what, colour, dashes in tips:
        if rho is not None:
            label = f"{what}: ρ = {rho:.2f}".replace("-", "−")
            handles.append(effect.axvline(rho, color=colour, ls=dashes, lw=1.2, label=label))
            likelihood.axvline(rho, color=colour, ls=dashes, lw=1.2)
    if handles:
        figure.legend(handles=handles, loc="outside upper center", ncols=2, frameon=False)
    notes = [f"The band is the {level} Wald interval given ρ, conditional on U."]
    if result.has_instrument:
        likelihood.axhline(-(ndtri(0.5 + result.level / 2) ** 2) / 2, color=GREY, ls=":", lw=1)
        notes.append(
            f"A likelihood-ratio test for independent people accepts, at {level}, the values of "
            "ρ above the dotted line."
        )
    else:
        notes.append(
            "With no instrument this is a sensitivity analysis: only the normal model tells "
            "values of ρ apart."
        )
    return finish(figure, " ".join(notes))
