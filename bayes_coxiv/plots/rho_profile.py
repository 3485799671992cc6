"""The treatment effect and the profile log-likelihood along fixed values of ρ."""

from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_coxiv.analysis.sensitivity.rho_profile import RhoProfile
from bayes_coxiv.plots.drawing.colours import AMBER, BAND, GREY, INK, METHOD_COLOURS
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent, plain

_DEEPEST = 25
"""The log-likelihood's axis reaches this far below the maximum, since the top is what matters."""


def plot_rho_profile(result: RhoProfile, *, ax: Panels = None) -> Figure:
    """Plot the hazard ratio against a fixed ρ, with the tipping points and the log-likelihood.

    Args:
        result: The result of `rho_profile`.
        ax: One Axes to draw in, or two for its two panels.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_rho_profile(civ.rho_profile(model, [-0.5, 0, 0.5]))
    """
    expect(result, RhoProfile, "rho_profile")
    table = result.summary()
    level = percent(result.level)
    colour = METHOD_COLOURS["mle"]
    sheet = Sheet(ax, 5, rows=2, share={"x": "all"}, height_ratios=[3, 2])
    effect, likelihood = sheet.grid[:, 0]
    ratio, lower, upper = (table[name] for name in RATIO_COLUMNS)
    effect.plot(ratio, "o-", color=colour, ms=3)
    effect.fill_between(table.index, lower, upper, color=colour, **BAND)
    set_ratio_axis(effect, "y", ratio_limits(table[RATIO_COLUMNS]))
    effect.set_ylabel(f"Hazard ratio of {result.term}")
    drop = table["log_likelihood"] - table["log_likelihood"].max()
    likelihood.plot(drop, "o-", color=colour, ms=3)
    likelihood.set(xlabel="ρ, held fixed", ylabel="Profile log-likelihood, less its highest")
    if drop.min() < -_DEEPEST:
        # It goes deeper if that is needed to show the three highest points.
        bottom = min(-_DEEPEST, 1.1 * drop.nlargest(3).min())
        likelihood.set_ylim(max(drop.min(), bottom), 1.5)
    tipping_points = [
        (result.includes_no_effect, "interval first includes no effect", AMBER, "--"),
        (result.changes_sign, "estimate changes sign", INK, "-."),
    ]
    handles = []
    for rho, what, colour, dashes in tipping_points:
        if rho is not None:
            label = f"{what}: ρ = {plain(rho, 2)}"
            handles.append(effect.axvline(rho, color=colour, ls=dashes, lw=1.2, label=label))
            likelihood.axvline(rho, color=colour, ls=dashes, lw=1.2)
    notes = [f"The band is the {level} Wald interval given ρ, conditional on U."]
    if result.has_instrument:
        # The test accepts a ρ if twice its drop is under χ²(1)'s quantile at the level.
        critical = ndtri(0.5 + result.level / 2) ** 2
        likelihood.axhline(-critical / 2, color=GREY, ls=":", lw=1)
        notes.append(
            f"A likelihood-ratio test for independent people accepts, at {level}, the values of "
            "ρ above the dotted line."
        )
    else:
        notes.append(
            "With no instrument this is a sensitivity analysis: only the normal model tells "
            "values of ρ apart."
        )
    return sheet.finish(notes, handles)
