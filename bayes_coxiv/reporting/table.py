"""Fits side by side, as a paper prints them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import SAMPLER_NAMES, estimator_of
from bayes_coxiv.analysis.comparison import (
    ORDINARY_COX,
    SCALES,
    compare,
    label_fits,
    labels_of,
    treatment_labels,
)
from bayes_coxiv.analysis.trial.hazard_ratio import MEANING, trial_summary
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.model.parameters import full_name, is_hazard
from bayes_coxiv.reporting.formats import FORMATS, as_file
from bayes_coxiv.reporting.frames import frame_page
from bayes_coxiv.reporting.tables import ratio_text
from bayes_coxiv.reporting.wording import counted, listed
from bayes_coxiv.results.atomic import as_path, write_atomically
from bayes_coxiv.results.display import Page, Printable, p_text
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import AnyFit, require_fit
from bayes_coxiv.results.standalone import Standalone, standalone_fits

_EFFECT, _HAZARD, _CONFOUNDING, _STUDY, _CHECK = range(5)
_INSTRUMENT = (_CHECK, "The instrument")
_STANDINGS = {
    "agrees": "agrees",
    "contradicted": "contradicts it",
    "unsupported": "does not support it",
    "unchecked": "not checked",
}
_ON_THE_RATIOS = {
    "conditional": (
        "The ratios compare people alike in the unmeasured confounder U, so they are not of the "
        "same kind as an ordinary Cox model's."
    ),
    "trial": f"{MEANING} U is the unmeasured confounder.",
}
_ON_ORDINARY_COX = (
    "Ordinary Cox is like for like, but is not adjusted for unmeasured confounding. Its intervals "
    "are Wald."
)
_Cells = dict[tuple[int, str], str]


@dataclass(frozen=True, eq=False, repr=False)
class PaperTable(Printable):
    """The result of `table`. It prints in a terminal, and shows in a notebook."""

    _content: Page

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> Path:
        """Write it with its notes, atomically, and return the path.

        Args:
            path: Its ending chooses the format: .html, .tex, .md, .csv or .docx. The LaTeX is a
                `table` to `\\input`, in parts if it is large, and needs the package booktabs.
            overwrite: False refuses to replace a file.
        """
        target, suffix = as_path(path), Path(path).suffix.lower()
        if suffix not in FORMATS:
            raise InputError(f"Cannot tell a format from {path}. End it in {', '.join(FORMATS)}.")
        write_atomically(path, as_file(self._content, suffix), overwrite=overwrite)
        return target

    def _page(self) -> Page:
        return self._content


def table(
    *fits: AnyFit | Standalone | Sequence[AnyFit | Standalone] | pd.DataFrame | pd.Series,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    scale: str = "conditional",
) -> PaperTable:
    """Set fits side by side for a paper, in HTML, LaTeX, Markdown, CSV or Word.

    Each column has a fit's hazard ratios, its ρ and σ, its people and events, and how it stands
    with the instrument. The notes say what kind of ratio and interval each is.

    Args:
        *fits: Any fits, of one model or of several, or a crossover's. Or else one DataFrame, such
            as the result of `describe` or `effects`, edited or not.
        names: A heading for each fit; by default its method.
        level: The intervals' probability.
        scale: "conditional" gives every hazard ratio, given the confounder U. "trial" gives the
            treatment's as `trial_hazard_ratio` does, and beside fits of one model it adds a column
            for ordinary Cox, which is then like for like.

    Returns:
        A table that prints, shows in a notebook, and has `save(path)`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> civ.table(model.fit_mle(), model.fit_anchored()).save("estimates.docx").name
        'estimates.docx'
    """
    level, scale = interval_level(level), choice("scale", scale, SCALES)
    frames = [part for part in fits if isinstance(part, pd.DataFrame | pd.Series)]
    if frames:
        if len(fits) > 1:
            raise InputError("Give table() fits, or one DataFrame alone. pd.concat joins several.")
        if names is not None:
            raise InputError("names is for fits. A DataFrame has its own headings.")
        if scale == "trial":
            raise InputError("scale is for fits. A DataFrame is set as it stands.")
        (frame,) = frames
        return PaperTable(frame_page(frame.to_frame() if isinstance(frame, pd.Series) else frame))
    given = [fit for part in fits for fit in (part if isinstance(part, list | tuple) else [part])]
    if own := standalone_fits(given):
        if scale == "trial":
            raise InputError("scale is for fits of CoxIV. Leave it out.")
        headings = None if names is None else _read_names(names, len(own))
        return PaperTable(own[0]._own_table(own, headings, level))  # noqa: SLF001
    named = _named([require_fit(fit) for fit in given], names)
    columns = {name: _column(fit, level, scale) for name, fit in named.items()}
    untimely = {fit.formula for fit in named.values() if fit.saying("effect_over_time")}
    for name, fit in named.items():
        if fit.formula in untimely and columns[name].get(_INSTRUMENT) == _STANDINGS["agrees"]:
            columns[name][_INSTRUMENT] = "its effect changes with time"
    notes = _notes(named, scale)
    title = "Hazard ratios conditional on the confounder U"
    if scale == "trial":
        title = "Trial hazard ratios"
        ordinary = _ordinary_cox(list(named.values()), level)
        if ordinary and ORDINARY_COX not in columns:
            columns[ORDINARY_COX] = ordinary
            notes.insert(1, _ON_ORDINARY_COX)
    keys = list(dict.fromkeys(key for column in columns.values() for key in column))
    keys.sort(key=lambda key: key[0])
    rows = [[key[1], *(column.get(key, "") for column in columns.values())] for key in keys]
    title += f", with {100 * level:g}% intervals"
    return PaperTable(Page(title, (), pd.DataFrame(rows, columns=["", *columns]), 1, notes))


def _read_names(names: Sequence[str], count: int) -> list[str]:
    headings = [str(name) for name in names] if pd.api.types.is_list_like(names) else []
    if not len(headings) == len(set(headings)) == count:
        raise InputError(f"names must list {counted(count, 'different heading')}.")
    return headings


def _named(fits: list[Fit], names: Sequence[str] | None) -> dict[str, Fit]:
    if not fits:
        raise InputError("Give at least one fit, such as the result of model.fit_mle().")
    if names is not None:
        return dict(zip(_read_names(names, len(fits)), fits, strict=True))
    try:
        return label_fits(fits)
    except InputError:  # they are of different models, which the notes then name
        return {f"({k}) {estimator_of(fit).label}": fit for k, fit in enumerate(fits, 1)}


def _ordinary_cox(fits: list[Fit], level: float) -> _Cells:
    """Its ratios for the treatment; none if the fits are of several models, or it has no fit."""
    try:
        label_fits(fits)
    except InputError:
        return {}
    rows = compare(*fits, level=level, scale="trial").iterrows()
    return {
        (_EFFECT, full_name((part, term))): ratio_text(row)
        for (part, term, method), row in rows
        if method == ORDINARY_COX
    }


def _column(fit: Fit, level: float, scale: str) -> _Cells:
    """Each cell, by its block and the label of its row."""
    layout, cells = fit.layout, {}
    if scale == "trial":
        ratios = trial_summary(fit, level).iterrows()
        for label, (_, row) in zip(treatment_labels(fit), ratios, strict=True):
            cells[_EFFECT, full_name(label)] = ratio_text(row)
    rows = zip([*labels_of(fit), *fit.extras], fit.summary(level).iterrows(), strict=True)
    for k, ((part, term), (_, row)) in enumerate(rows):
        if is_hazard(part) and scale == "conditional":
            block = _HAZARD if term in layout.covariates.names else _EFFECT
            cells[block, full_name((part, term))] = ratio_text(row)
        elif k in (*fit.parameters.rhos, *fit.parameters.sigmas):
            free = "{estimate:.2f} ({lower:.2f}, {upper:.2f})".format(**row)
            cells[_CONFOUNDING, term] = f"{fit.fixed[k]:g} (fixed)" if k in fit.fixed else free
        elif (part, term) in fit.extras:
            text = "{estimate:.3g} ({lower:.3g}, {upper:.3g})".format(**row)
            cells[_CONFOUNDING, f"{term} ({part})"] = text
    counts = {"People": "people"} | ({} if layout.has_illness else {"Events": "events"})
    counts |= {f"Events: {label}": f"events: {label}" for label in layout.causes}
    cells |= {(_STUDY, label): f"{layout.counts[name]:,.0f}" for label, name in counts.items()}
    if fit.p_value is not None:
        cells[_INSTRUMENT] = f"{p_text(fit.p_value)} for no effect"
    elif fit.spec.has_instrument:
        cells[_INSTRUMENT] = _STANDINGS[fit.findings.get("standing", "unchecked")]
    if not fit.converged:
        cells[_CHECK, "Converged"] = "NO"
    return cells


def _notes(fits: dict[str, Fit], scale: str) -> list[str]:
    notes = [
        f"{_ON_THE_RATIOS[scale]} sigma is the SD of U, and rho its correlation with the "
        "treatment's error; neither is a ratio."
    ]
    equations = {fit.layout.treatment_model for fit in fits.values()}
    shared: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for text in _remarks(fit, scale, name_equation=len(equations) > 1):
            shared.setdefault(text, []).append(name)
    return notes + [
        text if len(names) == len(fits) else f"{listed(names)}: {text}"
        for text, names in shared.items()
    ]


def _remarks(fit: Fit, scale: str, name_equation: bool) -> list[str]:
    """What a reader must know of one fit's column."""
    layout = fit.layout
    (treatment,) = layout.treatment.names
    said = [f"Model: {fit.formula}."]
    if scale == "trial" and isinstance(fit, Point):
        said.append(f"The treatment's intervals are from {fit.derived_intervals()}.")
        said += fit.derived_caution()
    else:
        said += [_intervals(fit), *fit.effect_caution()]
    if layout.family.unit and not layout.per_level:
        said.append(f"The ratio of {treatment} is {layout.family.unit}.")
    if name_equation:
        said.append(f"The treatment's equation is {layout.treatment_model}.")
    if layout.weights is not None:
        said.append(f"Rows have {layout.weight_type} weights.")
    if layout.cluster is not None:
        said.append(f"Intervals allow for clusters of {layout.cluster}.")
    if layout.has_offsets:
        said.append("The model has further terms, which were added in PyMC.")
    if layout.has_illness:
        said.append("The transition death is death without illness.")
    said += fit.saying("no_instrument", "overall_effect")
    if layout.modifiers.names:
        said.append(
            f"The ratio of {treatment} is that where the covariates it interacts with are 0."
        )
    if isinstance(fit, Pooled):
        said.append(fit.pooling())
    if fit.warnings:
        said.append("The fit has warnings: read them before you report it.")
    return said


def _intervals(fit: Fit) -> str:
    if isinstance(fit, Draws):
        return f"Intervals are equal-tailed credible intervals, by {SAMPLER_NAMES[fit.sampler]}."
    if isinstance(fit, Pooled) and fit.anchored:
        return (
            "Confidence intervals are Anderson-Rubin for the treatment, and Rubin's for the rest."
        )
    if isinstance(fit, Pooled):
        return "Confidence intervals follow Rubin's rules."
    if fit.method == "anchored":
        return "Confidence intervals are Anderson-Rubin for the treatment, and Wald for the rest."
    if isinstance(fit, Point) and fit.profiles:
        return "Confidence intervals are profile for the treatment and rho, and Wald for the rest."
    return "Confidence intervals are Wald."
