"""The treatment's hazard ratio on the scale of a trial, with its interval."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.analysis.trial.draws import no_solution, trial_draws
from bayes_coxiv.analysis.trial.imagined import ImaginedTrial
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import members, pooling_notes
from bayes_coxiv.results.pooling.rules import combined
from bayes_coxiv.results.public import AnyFit, require_fit

MEANING = (
    "A trial hazard ratio is what an ordinary Cox model, with the same covariates and strata, "
    "would give in a very large trial of these people, with the same follow-up and full compliance."
)
_NUDGE = 1e-3
_Columns = dict[str, np.ndarray]
_known: WeakKeyDictionary[Fit, dict[float, _Columns]] = WeakKeyDictionary()


@busy("Finding the trial's hazard ratio")
def trial_hazard_ratio(fit: AnyFit, *, level: float = 0.95) -> pd.DataFrame:
    """The hazard ratio that a trial would print, to set beside trials and ordinary Cox models.

    It is what Cox's model, with the formula's covariates and strata, would estimate in a very large
    trial of these people, with the treatment given by a coin and the same follow-up. The ratio in
    `summary()` is conditional on the confounder U, and so lies further from 1, by an amount that
    depends on σ.

    Each arm or level has the same chance, and a continuous dose is drawn from its own distribution.
    With several causes the ratios are cause-specific. A later period's ratio, or another cause's,
    also reflects who is left at risk, as it does in a real trial.

    Args:
        fit: Any fit that has its rows.
        level: The intervals' probability. They come from a posterior's draws, and otherwise follow
            the profile or the anchored interval. An anchored fit of one effect excludes a ratio of
            1 on this scale just when it does in `summary()`.

    Returns:
        `estimate`, `se`, `lower` and `upper` on the log scale, and the three `hazard_ratio`
        columns. The index is the (part, term) of the treatment's terms, as in `summary()`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> fit = model.fit_anchored()
        >>> trial = civ.trial_hazard_ratio(fit).loc[("hazard", "w"), "estimate"]
        >>> bool(0 < trial < fit.summary().loc[("hazard", "w"), "estimate"])
        True
    """
    fit = require_fit(fit)
    level = interval_level(level)
    name = fit.layout.treatment.names[0]
    title = f"Trial hazard ratios of {name}, with {100 * level:g}% intervals"
    return NotedFrame.of(trial_summary(fit, level), title, _notes(fit), level=level)


def trial_summary(fit: Fit, level: float) -> pd.DataFrame:
    """The numbers of `trial_hazard_ratio`, as a plain table."""
    results = [_of_one_data_set(member, level) for member in members(fit)]
    columns = combined(fit, results, level, of_effects=True)
    index = fit.index[fit.parameters.treatment_terms].remove_unused_levels()
    return pd.DataFrame(with_hazard_ratios(columns), index, copy=True)


def _of_one_data_set(fit: Fit, level: float) -> _Columns | np.ndarray:
    """A point fit's columns, or a posterior's draws."""
    if not isinstance(fit, Point):
        return trial_draws(fit)
    by_level = _known.setdefault(fit, {})
    if level not in by_level:
        with limit_cores():
            by_level[level] = _from_estimate(fit, level)
    return by_level[level]


def _from_estimate(fit: Point, level: float) -> _Columns:
    """A point fit's `estimate`, `se`, `lower` and `upper`."""
    theta = fit.theta
    trial = ImaginedTrial(fit.spec.design, fit.parameters, theta)
    estimate = trial.log_hazard_ratios(theta[None])[0]
    if not np.isfinite(estimate).all():
        raise no_solution()
    ridge = Ridge(fit, level)
    if fit.method == "anchored":
        # The path moves every parameter. Their own errors would blur the instrument's test.
        errors = ridge.errors_along(_slopes(trial, theta, estimate, ridge.paths))
        own = [fit.ridges.index(term) for term in trial.terms]
        limits = ridge.own_limits(trial.log_hazard_ratios, estimate, errors, own)
    else:
        errors = ridge.errors(_gradients(trial, theta, estimate))
        limits = ridge.limits(trial.log_hazard_ratios, estimate, errors)
    return {"estimate": estimate, "se": errors[0], "lower": limits[0], "upper": limits[1]}


def _slopes(
    trial: ImaginedTrial, theta: np.ndarray, estimate: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(directions, terms): the derivative of the log hazard ratios along each direction in θ."""
    parameters = trial.parameters
    # A modifier far from 0 moves the hazard by much more than its coefficient.
    centred = directions[:, parameters.core] @ parameters.centring.T
    steps = _NUDGE / np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1)
    return (trial.log_hazard_ratios(theta + steps * directions) - estimate) / steps


def _gradients(trial: ImaginedTrial, theta: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """(θ, terms): the derivatives in θ. Each cause's baseline acts through its level alone."""
    parameters = trial.parameters
    used = [*range(parameters.beta.stop), *parameters.rhos, *parameters.sigmas]
    directions = np.zeros((len(used) + len(parameters.causes), parameters.size))
    directions[np.arange(len(used)), used] = 1.0
    for row, cause in zip(directions[len(used) :], parameters.causes, strict=True):
        row[parameters.baseline] = np.isin(parameters.grid.stratum, cause.strata)
    slopes = _slopes(trial, theta, estimate, directions)
    gradients = trial.level.T @ slopes[len(used) :]
    gradients[used] = slopes[: len(used)]
    return gradients


def _notes(fit: Fit) -> list[str]:
    """How to read the table."""
    layout = fit.layout
    notes = [MEANING]
    name = layout.treatment.names[0]
    if layout.family.unit and not layout.per_level:
        notes.append(f"The ratios of {name} are {layout.family.unit}.")
    if layout.modifiers.names:
        notes.append("The treatment's own term is its effect where the interacting terms are 0.")
    if layout.causes:
        notes.append("The ratios are cause-specific.")
    if layout.effect_breaks:
        notes.append("A later period's ratio also reflects who survived the earlier ones.")
    if layout.selected_by_entry:
        notes.append("The treatment is taken to act from the start of the time scale.")
    elif layout.delayed_entry:
        notes.append("The treatment is taken to start at each person's entry.")
    if layout.sites and layout.within_sites:
        notes.append(f"The trial's Cox model adjusts for the effects of {layout.site_name}.")
    if layout.hazard_offsets:
        notes.append("The trial's Cox model adjusts for the terms that were added to the hazard.")
    if layout.has_spells:
        notes.append("Covariates follow each person's own path, and then keep their last values.")
    notes += fit.saying("overall_effect", "no_instrument")
    notes += [f"Intervals are from {fit.derived_intervals()}.", *fit.derived_caution()]
    notes += pooling_notes(fit)
    if fit.warnings:
        notes.append(f"The fit has {len(fit.warnings)} warning(s), which hold here too.")
    return notes
