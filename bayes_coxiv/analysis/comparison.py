"""Fits of one model side by side, with the estimates that ignore or approximate it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import BY_METHOD
from bayes_coxiv._notes import Note, remark
from bayes_coxiv._progress import busy
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.hazard.parameters import is_hazard
from bayes_coxiv.mle.ordinary import control_function, ordinary_cox
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.posterior import MIXING, Draws
from bayes_coxiv.results.public import AnyFit, require_fit

CONDITIONAL = "conditional on U"
ORDINARY_COX, CONTROL_FUNCTION = "ordinary Cox", "control function (2SRI)"
_OTHER_KINDS = {
    ORDINARY_COX: "another kind: associational, ignores U",
    CONTROL_FUNCTION: "another kind: conditional on the first-stage residual only",
}
_COLUMNS = ["estimate", "se", "lower", "upper", "hazard_ratio", "hazard_ratio_lower"]
_COLUMNS += ["hazard_ratio_upper", "distance_sd", "posterior_quantile", *MIXING, "kind"]


def fullest(fits: Iterable[Fit]) -> Fit:
    """The first fit with all the model's terms: an anchored one has only the overall effect."""
    return min(fits, key=lambda fit: bool(fit.findings.get("overall")))


def labels_of(fit: Fit) -> list[tuple[str, str]]:
    """(part, term), with an overall effect set apart from the treatment's term in other fits."""
    overall = fit.parameters.effects * bool(fit.findings.get("overall"))
    return [
        (part, f"{term} (overall)" if k in overall else term)
        for k, (part, term) in enumerate(fit.parameters.labels)
    ]


def label_fits(fits: Sequence[Any]) -> dict[str, Fit]:
    """A distinct name for each of some fits, which must be of the same terms and people."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    if not fits:
        raise InputError("Give at least one fit, such as the result of model.fit_mle().")
    fits = [require_fit(fit) for fit in fits]
    first, labelled = fullest(fits), dict[str, Fit]()
    for fit in fits:
        same = all(
            np.isclose(fit.layout.counts[name], first.layout.counts[name], rtol=1e-9)
            for name in ("people", "events", "follow_up")
        )
        overall = any(f.findings.get("overall") for f in (fit, first))
        alike = fit.parameters.labels == first.parameters.labels
        if not same or not (fit.formula == first.formula if overall else alike):
            raise InputError(
                "These fits are of different data or different terms, so they cannot be set side "
                "by side. Compare their summary() tables instead."
            )
        details = [
            *["Laplace"] * (fit.method == "laplace"),
            *["latent"] * bool(fit.settings.get("latent")),
            *["Breslow"] * fit.grid.jumps,
            *["unaccelerated"] * (fit.settings.get("accelerate") is False),
        ]
        for name in ("rho", "sigma", "copula"):
            if len({str(other.options[name]) for other in fits}) > 1:
                details.append(f"{name} {fit.options[name]}")
        name = BY_METHOD[fit.method].label
        name += f" ({', '.join(details)})" * bool(details)
        labelled[f"{name} {len(labelled) + 1}" if name in labelled else name] = fit
    return labelled


@busy("Comparing the fits")
def compare(*fits: AnyFit, level: float = 0.95) -> pd.DataFrame:
    """Set fits of one model side by side.

    Returns:
        One row per (part, term, method), with the columns of `summary()`. Given a posterior, each
        other fit has its `distance_sd` from the (first) posterior's mean in posterior SDs, and its
        `posterior_quantile`; a posterior has ArviZ's `r_hat`, `ess_bulk`, `ess_tail` and `mcse`.
        The ordinary Cox and control-function estimates follow each hazard term. `kind` says what
        each hazard ratio is a ratio of: theirs are not estimates of this model's.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> both = civ.compare(model.fit_mle(), model.fit_anchored())
        >>> list(both.loc["hazard", "w"].index)
        ['MLE', 'anchored', 'ordinary Cox', 'control function (2SRI)']
    """
    labelled, level = label_fits(fits), interval_level(level)
    first = fullest(labelled.values())
    reference = next((fit for fit in labelled.values() if isinstance(fit, Draws)), None)
    rows = {}
    for method, fit in labelled.items():
        table = fit.summary(level).set_axis(_as_index(labels_of(fit)))
        if isinstance(fit, Draws):
            table["mcse"] = fit.mixing[-1, : len(table)]
        if reference is not None and fit is not reference:
            draws = pd.DataFrame(reference.natural[:, : len(labels := labels_of(reference))])
            draws = draws.set_axis(_as_index(labels), axis=1).drop(columns=[*_fixed(reference)])
            estimate = table["estimate"].reindex(draws.columns).dropna()
            draws = draws[estimate.index]
            table["distance_sd"] = (estimate - draws.mean()) / draws.std()
            table["posterior_quantile"] = (draws <= estimate).mean()
        table["kind"] = [CONDITIONAL * is_hazard(part) for part, _ in table.index]
        rows[method] = table
    others, notes = _other_kinds(sorted(labelled.values(), key=lambda f: f is not first), level)
    rows |= {m: t.set_axis(_as_index(labels_of(first)[: len(t)])) for m, t in others.items()}
    alike = set.intersection(*(set(_fixed(fit).items()) for fit in labelled.values()))
    overall = [
        labels_of(fit)[k]
        for fit in labelled.values()
        for k in fit.parameters.effects * bool(fit.findings.get("overall"))
    ]
    order = [
        label for label in dict.fromkeys(overall + labels_of(first)) if label not in dict(alike)
    ]
    order.sort(key=lambda label: first.index.levels[0].get_loc(label[0]))
    keys = [(*label, m) for label in order for m, table in rows.items() if label in table.index]
    parts, terms = first.index.levels
    terms = pd.Index(dict.fromkeys([*(term for _, term in overall), *terms]))
    levels = [parts, terms, pd.Index(list(rows))]
    codes = [names.get_indexer([key[k] for key in keys]) for k, names in enumerate(levels)]
    index = pd.MultiIndex(levels, codes, names=["part", "term", "method"])
    stacked = pd.concat(rows, names=["method"]).reorder_levels(index.names)
    table = stacked.reindex(index=keys, columns=_COLUMNS).set_axis(index)
    table.loc[table["kind"] == "", _COLUMNS[4:7]] = np.nan
    for method, fit in labelled.items():
        notes += remark("wald", *(f"{method}: {text}" for text in fit.effect_caution()))
    distance = ["dist is the distance from the posterior mean, in posterior SDs."]
    distance *= reference is not None and len(labelled) > 1
    warned = [
        f"{method} has warnings of its own: read them."
        for method, f in labelled.items()
        if f.warnings
    ]
    empty = [name for name in table if table[name].isna().all()]
    return NotedFrame.of(
        table,
        f"{first.formula}, with {100 * level:g}% intervals",
        [*distance, *(note.text for note in notes), *warned],
        cautions=[(note.code, note.text) for note in notes],
        level=level,
        headers={
            "hazard_ratio": "HR",
            "distance_sd": "dist",
            "posterior_quantile": "quantile",
            "ess_bulk": "ess",
        },
        unprinted=["hazard_ratio_lower", "hazard_ratio_upper", "ess_tail", "kind", *empty],
    )


def _as_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(labels, names=["part", "term"])


def _fixed(fit: Fit) -> dict[tuple[str, str], float]:
    return {fit.parameters.labels[k]: value for k, value in fit.fixed.items()}


def _other_kinds(fits: list[Fit], level: float) -> tuple[dict[str, pd.DataFrame], list[Note]]:
    design = next((fit.spec.design for fit in fits if fit.spec.design.rows is not None), None)
    if design is None:
        return {}, remark(
            "no_rows",
            "Ordinary Cox and 2SRI need the rows, and these fits were saved without them.",
        )
    tables, notes = {}, []
    for method, cox in (
        (ORDINARY_COX, ordinary_cox(design)),
        (CONTROL_FUNCTION, control_function(design)),
    ):
        if cox is not None and not cox.converged:
            notes += remark("left_out", f"The {method} fit did not converge, and is left out.")
        elif cox is not None:
            se = np.sqrt(np.diag(cox.covariance))
            lower, upper = cox.estimate + np.outer([-1, 1], ndtri(0.5 + level / 2) * se)
            columns = {"estimate": cox.estimate, "se": se, "lower": lower, "upper": upper}
            tables[method] = pd.DataFrame(
                with_hazard_ratios(columns) | {"kind": _OTHER_KINDS[method]}
            )
    notes += remark(
        "other_kinds",
        "Ordinary Cox and 2SRI give hazard ratios of another kind. This model's are conditional on "
        "U. Ordinary Cox ignores U, so it is confounded; 2SRI adjusts for a linear first stage's "
        "residual. Both average over (the rest of) U, which by itself draws a ratio towards 1.",
    )
    return tables, notes
