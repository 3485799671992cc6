"""The treatment's hazard ratio at chosen values of the covariates that modify it."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.design.new_data import NewData
from bayes_coxiv.formula.syntax import columns_of
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import members, pooling_notes
from bayes_coxiv.results.pooling.rules import combined
from bayes_coxiv.results.public import AnyFit, require_fit


@busy("Finding the hazard ratios")
def hazard_ratios(fit: AnyFit, at: Any, *, level: float = 0.95) -> pd.DataFrame:
    """The treatment's hazard ratio, given U, at chosen values of the interacting covariates.

    Args:
        fit: A fit with an interaction such as `w:age`.
        at: A dict of values to cross, such as `{"age": [40, 60]}`, or a table with a row for each
            combination.
        level: The intervals' probability. A point fit's are found as those of `effects` are.

    Returns:
        The columns of `summary()`, indexed by those values, by cause if there are several, and by
        period with `effect_breaks`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + w:x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> ratios = civ.hazard_ratios(model.fit_mle(), {"x": [-0.5, 0.5]})
        >>> list(ratios.index)
        [-0.5, 0.5]
    """
    fit = require_fit(fit)
    level = interval_level(level)
    layout = fit.layout
    parameters = fit.parameters
    names = columns_of(layout.parsed.modifiers, leave_out=layout.parsed.treatment)
    if fit.findings.get("overall"):
        raise InputError(
            "This anchored fit has only the overall effect. Pass the result of "
            "model.fit_anchored(overall=False), which anchors each interaction too."
        )
    if not names:
        raise InputError(
            "The treatment has no interaction, so its hazard ratio is the one in summary(). "
            "Write [w ~ z] * x in the formula to let it vary with x."
        )
    if isinstance(at, Mapping):
        at = {str(key): value for key, value in at.items()}
        if idle := [key for key in at if key not in names]:
            raise InputError(f"{idle[0]!r} does not interact with the treatment; {names} do.")
        lists = [_values(value, fit.spec.design.groups.get(key, [])) for key, value in at.items()]
        at = pd.DataFrame(itertools.product(*lists), columns=list(at))
    new = NewData(layout, at, names)
    values = new.modifiers().T
    periods = len(layout.periods)
    contrast: np.ndarray = np.zeros(
        (len(values), len(parameters.causes), periods, parameters.beta.stop)
    )
    for k, cause in enumerate(parameters.causes):
        contrast[:, k, :, cause.effect] = np.eye(periods)
        contrast[:, k, :, cause.modifiers] = values[:, None]
    row, of_cause, period = np.indices(contrast.shape[:-1]).reshape(3, -1)
    contrast = contrast.reshape(-1, parameters.beta.stop)
    results = [_of_one_data_set(member, contrast, level) for member in members(fit)]
    columns = combined(fit, results, level, of_effects=True)
    notes = pooling_notes(fit)
    if not all(map(_follows_profiles, members(fit))):
        notes += fit.wald_caution()
    arrays = [(name, new.frame[name].iloc[row]) for name in names]
    if layout.causes:
        arrays.append(("cause", [layout.causes[k] for k in of_cause]))
    if periods > 1:
        arrays.append(("period", [layout.effect_terms[k] for k in period]))
    index = pd.MultiIndex.from_arrays([a for _, a in arrays], names=[name for name, _ in arrays])
    table = pd.DataFrame(
        with_hazard_ratios(columns), index if index.nlevels > 1 else index.get_level_values(0)
    )
    title = f"Hazard ratios of {layout.treatment.names[0]} given U, with {100 * level:g}% intervals"
    return NotedFrame.of(table, title, notes, level=level)


def _follows_profiles(fit: Fit) -> bool:
    """Whether a fit's limits follow its profiles, which needs its rows. If not they are Wald's."""
    return isinstance(fit, Point) and bool(fit.ridges) and fit.spec.design.rows is not None


def _of_one_data_set(fit: Fit, contrast: np.ndarray, level: float) -> Any:
    """A posterior's draws of the effects Cβ; or a point fit's columns, with covariance C Σ C'."""
    parameters = fit.parameters
    beta = parameters.beta
    effect = fit.natural[..., beta] @ contrast.T
    if not isinstance(fit, Point):
        return effect
    se = np.sqrt(np.sum(contrast @ fit.covariance[beta, beta] * contrast, axis=1))
    limits = effect + np.outer([-1, 1], ndtri(0.5 + level / 2) * se)
    if _follows_profiles(fit):
        by_core = contrast @ parameters.units.matrix[beta]
        slopes = np.pad(by_core, ((0, 0), (0, parameters.grid.size))).T
        with limit_cores():
            ridge = Ridge(fit, level)
            errors = ridge.errors(slopes)
        limits = ridge.limits(lambda thetas: thetas @ slopes, effect, errors)
    return {"estimate": effect, "se": se, "lower": limits[0], "upper": limits[1]}


def _values(given: Any, levels: list[str]) -> list[Any]:
    """One value or several, as a list. A tuple that is one of the levels counts as one value."""
    if isinstance(given, tuple) and str(given) in levels:
        return [given]
    if pd.api.types.is_list_like(given):
        return list(given)
    return [given]
