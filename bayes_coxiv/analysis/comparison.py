"""Fits of one model side by side, with the estimates that ignore or approximate it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import estimator_of
from bayes_coxiv._notes import Note, remark
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.trial.draws import trial_draws
from bayes_coxiv.analysis.trial.hazard_ratio import MEANING, trial_summary
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.inference.mle.ordinary import CoxFit, control_function, ordinary_cox
from bayes_coxiv.model.parameters import is_hazard
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.pooling.fits import Pooled, members
from bayes_coxiv.results.pooling.rules import Columns, by_rubins_rules, complete_freedom
from bayes_coxiv.results.posterior import MIXING, Draws
from bayes_coxiv.results.public import AnyFit, require_fit

SCALES = ("conditional", "trial")
CONDITIONAL, TRIAL = "conditional on U", "as in a trial"
LIKE_FOR_LIKE = "the same kind, but not adjusted for confounding by U"
ORDINARY_COX, CONTROL_FUNCTION = "ordinary Cox", "control function (2SRI)"
_OTHER_KINDS = {
    ORDINARY_COX: "another kind: associational, ignores U",
    CONTROL_FUNCTION: "another kind: conditional on the first-stage residual only",
}
_ON_OTHER_KINDS = {
    "conditional": (
        "Ordinary Cox and 2SRI give hazard ratios of another kind. This model's are conditional on "
        "U. Ordinary Cox ignores U, so it is confounded; 2SRI adjusts for a linear first stage's "
        "residual. Both average over (the rest of) U, which by itself draws a ratio towards 1."
    ),
    "trial": (
        "Ordinary Cox is like for like: with no confounding it would estimate the same ratio. "
        "2SRI's is of another kind, since it is conditional on a linear first stage's residual."
    ),
}
_RATIOS = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
_COLUMNS = ["estimate", "se", "lower", "upper", *_RATIOS]
_COLUMNS += ["distance_sd", "posterior_quantile", *MIXING, "kind"]
Label = tuple[str, str]


def fullest(fits: Iterable[Fit]) -> Fit:
    """The first fit with all the model's terms: an anchored one has only the overall effect."""
    return min(fits, key=lambda fit: bool(fit.findings.get("overall")))


def _overall_effects(fit: Fit) -> list[int]:
    """The positions of the effects that each stand for several of the formula's terms."""
    return fit.parameters.effects if fit.findings.get("overall") else []


def labels_of(fit: Fit) -> list[Label]:
    """(part, term), with an overall effect set apart from the treatment's term in other fits."""
    overall = _overall_effects(fit)
    return [
        (part, f"{term} (overall)" if k in overall else term)
        for k, (part, term) in enumerate(fit.parameters.labels)
    ]


def treatment_labels(fit: Fit) -> list[Label]:
    """Those of `labels_of` that have a trial hazard ratio."""
    labels = labels_of(fit)
    return [labels[k] for k in fit.parameters.treatment_terms]


def label_fits(fits: Sequence[Any]) -> dict[str, Fit]:
    """A distinct name for each of some fits, which must be of the same terms and people."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    if not fits:
        raise InputError("Give at least one fit, such as the result of model.fit_mle().")
    fits = [require_fit(fit) for fit in fits]
    first = fullest(fits)
    if not all(_same_study(fit, first) for fit in fits):
        raise InputError(
            "These fits are of different data or different terms, so they cannot be set side "
            "by side. Compare their summary() tables instead."
        )
    labelled: dict[str, Fit] = {}
    for fit in fits:
        name = estimator_of(fit).label
        if details := _details(fit, fits):
            name += f" ({', '.join(details)})"
        if name in labelled:
            name += f" {len(labelled) + 1}"
        labelled[name] = fit
    return labelled


def _same_study(fit: Fit, other: Fit) -> bool:
    """Whether two fits are of the same people and terms."""
    for name in ("people", "events", "follow_up"):
        if not np.isclose(fit.layout.counts[name], other.layout.counts[name], rtol=1e-9):
            return False
    if fit.findings.get("overall") or other.findings.get("overall"):
        return fit.formula == other.formula
    return fit.parameters.labels == other.parameters.labels


def _details(fit: Fit, fits: Sequence[Fit]) -> list[str]:
    """The fit's unusual settings, and the assumptions in which the fits differ."""
    unusual = {
        "pooled": isinstance(fit, Pooled),
        "Laplace": fit.method == "laplace",
        "latent": fit.settings.get("latent"),
        "Breslow": fit.grid.jumps,
        "unaccelerated": fit.settings.get("accelerate") is False,
    }
    details = [word for word, applies in unusual.items() if applies]
    if fit.layout.has_offsets and not all(other.layout.has_offsets for other in fits):
        details.append("extended")
    if fit.layout.sites and not all(other.layout.sites for other in fits):
        details.append(f"1 | {fit.layout.site_name}")
    for name in ("rho", "sigma", "copula"):
        compared = fits
        if name == "sigma":
            compared = [other for other in fits if not _freed_sigma(other, fits)]
        if fit in compared and len({str(other.options[name]) for other in compared}) > 1:
            details.append(f"{name} {fit.options[name]}")
    return details


def _freed_sigma(fit: Fit, fits: Sequence[Fit]) -> bool:
    """Whether σ is free only because the fit is an anchored posterior, for all causes or some."""
    if fit.findings.get("default_sigma"):
        return True
    if not (isinstance(fit, Draws) and fit.anchored):
        return False
    others = [other.spec for other in fits if other.spec.sigma != fit.spec.sigma]
    return any(spec.with_free_sigma().sigma == fit.spec.sigma for spec in others)


@busy("Comparing the fits")
def compare(*fits: AnyFit, level: float = 0.95, scale: str = "conditional") -> pd.DataFrame:
    """Set fits of one model side by side.

    Args:
        *fits: Posteriors and point fits of one model.
        level: The intervals' probability.
        scale: "conditional" gives every term, with hazard ratios given the confounder U. "trial"
            gives the treatment's terms as `trial_hazard_ratio` does. Ordinary Cox is then like for
            like: with no confounding it would estimate the same ratio.

    Returns:
        One row per (part, term, method), with the columns of `summary()`. Given a posterior, each
        other fit has its `distance_sd` from the (first) posterior's mean in posterior SDs, and its
        `posterior_quantile`; on the conditional scale, a posterior has ArviZ's `r_hat`, `ess_bulk`,
        `ess_tail` and `mcse`. The ordinary Cox and control-function estimates follow each hazard
        term. `kind` says what each hazard ratio is a ratio of.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> both = civ.compare(model.fit_mle(), model.fit_anchored())
        >>> list(both.loc["hazard", "w"].index)
        ['MLE', 'anchored', 'ordinary Cox', 'control function (2SRI)']
    """
    labelled, level = label_fits(fits), interval_level(level)
    scale = choice("scale", scale, SCALES)
    first = fullest(labelled.values())
    reference = next((fit for fit in labelled.values() if isinstance(fit, Draws)), None)
    tables = {}
    for method, fit in labelled.items():
        tables[method] = _estimates(fit, level, scale)
        if reference is not None and fit is not reference:
            tables[method] = _placed_among(tables[method], _draws(reference, scale))
    others, notes = _other_kinds(first, labelled.values(), level, scale)
    table = _stacked(tables | others, list(labelled.values()), scale)
    texts = []
    if scale == "trial":
        texts.append(MEANING)
    if reference is not None and len(labelled) > 1:
        texts.append("dist is the distance from the posterior mean, in posterior SDs.")
    for method, fit in labelled.items():
        cautions = fit.derived_caution() if scale == "trial" else fit.effect_caution()
        notes += remark("wald", *(f"{method}: {text}" for text in cautions))
    texts += [note.text for note in notes]
    for method, fit in labelled.items():
        if fit.warnings:
            texts.append(f"{method} has warnings of its own: read them.")
    title = f"{first.formula}, with {100 * level:g}% intervals"
    if scale == "trial":
        title = f"Trial hazard ratios of {title}"
    empty = [name for name in table if table[name].isna().all()]
    return NotedFrame.of(
        table,
        title,
        texts,
        cautions=[(note.code, note.text) for note in notes],
        level=level,
        scale=scale,
        headers={
            "hazard_ratio": "HR",
            "distance_sd": "dist",
            "posterior_quantile": "quantile",
            "ess_bulk": "ess",
        },
        unprinted=["hazard_ratio_lower", "hazard_ratio_upper", "ess_tail", "kind", *empty],
    )


def _estimates(fit: Fit, level: float, scale: str) -> pd.DataFrame:
    """One fit's rows, with their `kind`."""
    if scale == "trial":
        table = trial_summary(fit, level).set_axis(_as_index(treatment_labels(fit)))
        return table.assign(kind=TRIAL)
    table = fit.summary(level).set_axis(_as_index([*labels_of(fit), *fit.extras]))
    if isinstance(fit, Draws):
        mixing = [fit.mixing[:, : len(labels_of(fit))]]
        if fit.extras:
            mixing.append(fit.findings["extra_mixing"])
        table["mcse"] = np.hstack(mixing)[-1]
    table["kind"] = [CONDITIONAL if is_hazard(part) else "" for part, _ in table.index]
    return table


def _draws(posterior: Draws, scale: str) -> pd.DataFrame:
    """A column of draws for each term that is not fixed."""
    if scale == "trial":
        on_trial_scale = np.concatenate([trial_draws(member) for member in members(posterior)])
        return pd.DataFrame(on_trial_scale, columns=_as_index(treatment_labels(posterior)))
    labels = labels_of(posterior)
    draws = pd.DataFrame(posterior.natural[:, : len(labels)], columns=_as_index(labels))
    return draws.drop(columns=list(_fixed(posterior)))


def _placed_among(table: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    """The table, with each estimate's place in a posterior."""
    estimate = table["estimate"].reindex(draws.columns).dropna()
    draws = draws[estimate.index]
    return table.assign(
        distance_sd=(estimate - draws.mean()) / draws.std(),
        posterior_quantile=(draws <= estimate).mean(),
    )


def _stacked(tables: dict[str, pd.DataFrame], fits: list[Fit], scale: str) -> pd.DataFrame:
    """The methods' tables as one, by (part, term, method). Overall effects come first."""
    first = fullest(fits)
    parts, terms = first.index.levels
    overall = [labels_of(fit)[k] for fit in fits for k in _overall_effects(fit)]
    extras = [label for fit in fits for label in fit.extras]
    parts = pd.Index(dict.fromkeys([*parts, *(part for part, _ in extras)]))
    terms = [*terms, *(term for _, term in extras)]
    labels = treatment_labels(first) if scale == "trial" else [*labels_of(first), *extras]
    fixed_alike = dict(set.intersection(*(set(_fixed(fit).items()) for fit in fits)))
    shown = [label for label in dict.fromkeys(overall + labels) if label not in fixed_alike]
    shown.sort(key=lambda label: parts.get_loc(label[0]))
    keys = [
        (*label, method)
        for label in shown
        for method, table in tables.items()
        if label in table.index
    ]
    # Levels in the order of the rows keep the index sorted, so that pandas can slice it.
    terms = pd.Index(dict.fromkeys([*(term for _, term in overall), *terms]))
    levels = [parts, terms, pd.Index(list(tables))]
    codes = [names.get_indexer([key[k] for key in keys]) for k, names in enumerate(levels)]
    index = pd.MultiIndex(levels, codes, names=["part", "term", "method"])
    stacked = pd.concat(tables, names=["method"]).reorder_levels(index.names)
    table = stacked.reindex(index=keys, columns=_COLUMNS).set_axis(index)
    table.loc[table["kind"] == "", _RATIOS] = np.nan
    return table


def _as_index(labels: list[Label]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(labels, names=["part", "term"])


def _fixed(fit: Fit) -> dict[Label, float]:
    return {fit.parameters.labels[k]: value for k, value in fit.fixed.items()}


def _wald(cox: CoxFit, level: float) -> Columns:
    se = np.sqrt(np.diag(cox.covariance))
    lower, upper = cox.estimate + np.outer([-1, 1], ndtri(0.5 + level / 2) * se)
    return {"estimate": cox.estimate, "se": se, "lower": lower, "upper": upper}


def _other_kinds(
    first: Fit, fits: Iterable[Fit], level: float, scale: str
) -> tuple[dict[str, pd.DataFrame], list[Note]]:
    """The tables of ordinary Cox and 2SRI, and notes on them. `first` is the fullest fit."""
    source = next((fit for fit in (first, *fits) if fit.spec.design.rows is not None), None)
    if source is None:
        return {}, remark(
            "no_rows",
            "Ordinary Cox and 2SRI need the rows, and these fits were saved without them.",
        )
    kinds = dict(_OTHER_KINDS)
    if scale == "trial":
        kinds[ORDINARY_COX] = LIKE_FOR_LIKE
    tables, notes = {}, []
    for method, estimator in ((ORDINARY_COX, ordinary_cox), (CONTROL_FUNCTION, control_function)):
        found = [estimator(member.spec.design) for member in members(source)]
        each = [cox for cox in found if cox is not None]
        if len(each) < len(found):
            continue
        if not all(cox.converged for cox in each):
            notes += remark("left_out", f"The {method} fit did not converge, and is left out.")
            continue
        results = [_wald(cox, level) for cox in each]
        columns = by_rubins_rules(results, level, complete_freedom(source.layout))
        index = _as_index(labels_of(source)[: len(columns["se"])])
        tables[method] = pd.DataFrame(with_hazard_ratios(columns) | {"kind": kinds[method]}, index)
    return tables, notes + remark("other_kinds", _ON_OTHER_KINDS[scale])
