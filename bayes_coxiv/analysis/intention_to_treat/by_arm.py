"""The log-rank test and Cox's hazard ratio by assigned arm."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.intention_to_treat.contrasts import Contrast, contrasts_of
from bayes_coxiv.analysis.intention_to_treat.risk_sets import EfronRiskSets
from bayes_coxiv.analysis.pooling.tables import designs_of, pooled_by_arm
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.coxiv import CoxIV
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.people import AtRisk, People, at_risk
from bayes_coxiv.results.display import NotedFrame, p_text
from bayes_coxiv.results.fit import with_hazard_ratios
from bayes_coxiv.results.public import AnyFit

_FEW_CLUSTERS = 30


@busy("Comparing the arms")
def intention_to_treat(model: CoxIV | AnyFit, *, level: float = 0.95) -> pd.DataFrame:
    """The conventional log-rank test and Cox hazard ratio by arm, whatever treatment was taken.

    They are those of `survdiff` and `coxph` in R's survival, with Efron's ties. They follow the
    formula's strata, and are not adjusted for its covariates. With clusters or sampling weights
    the errors are robust, and the test is the robust score test.

    Each arm is set against the first, or against the one named as in `C(arm, Treatment("usual"))`.
    With more than two arms the ratios come from one Cox model, each test is of two arms alone, and
    a note tests all together. A number with more than two values has a ratio per unit, and a
    score test. Several instruments are each taken alone.

    Args:
        model: A model, or a fit of one. Its event times must be exact.
        level: The probability of the Wald intervals.

    Returns:
        `estimate`, `se`, `lower` and `upper` on the log scale, the three `hazard_ratio` columns,
        and `p_value`. There is a row for each arm but the reference; an instrument that is
        continuous, or has two levels, has one row under its own name. With several causes the
        ratios are cause-specific, and the cause is the first level of the index.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(1, 2000, 1)
        >>> data["offer"] = (data["z"] > data["z"].median()).astype(int)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ offer]", data)
        >>> bool(civ.intention_to_treat(model).loc["offer", "hazard_ratio"] > 1)
        True
    """
    designs = [without_added_terms(design) for design in designs_of(model)]
    level = interval_level(level)
    return pooled_by_arm([_by_arm(design, level) for design in designs], level)


def _by_arm(design: Design, level: float) -> pd.DataFrame:
    """The table for one data set."""
    layout = design.layout
    if layout.interval_censored:
        raise InputError(
            "The log-rank test and Cox's partial likelihood need exact event times, and some of "
            "these are known only within an interval. For the conventional analysis, make a model "
            "with Surv(time, event), where the time is that at which each event was found."
        )
    contrasts = contrasts_of(design)
    studies = at_risk(design.people, len(layout.suffixes))
    tables = []
    together = []
    with limit_cores():
        for suffix, study in zip(layout.suffixes, studies, strict=True):
            sets = _risk_sets(layout, study.rows)
            rows = [_compare(layout, study, sets, contrast) for contrast in contrasts]
            tables.append(pd.concat(rows))
            if len(tables[-1]) > 1:
                together.append(_together(study, sets, contrasts, suffix))
    estimate, se, p_value = pd.concat(tables).to_numpy().T
    bounded = np.isfinite(se)
    margin = ndtri(0.5 + level / 2) * se
    centre = np.where(bounded, estimate, 0.0)
    columns = {"estimate": estimate, "se": se, "lower": centre - margin, "upper": centre + margin}
    table = pd.DataFrame(with_hazard_ratios(columns), _index(layout, contrasts))
    notes = [*_what_is_compared(layout, contrasts), *_method(layout, contrasts), *together]
    if not bounded.all():
        notes.append(
            "Where an interval is unbounded, Cox's model has no finite estimate, as when an arm "
            "has no events. The test does not need one."
        )
    title = f"Intention to treat, with {100 * level:g}% intervals"
    return NotedFrame.of(table.assign(p_value=p_value), title, notes, level=level)


def _risk_sets(layout: Layout, rows: People) -> EfronRiskSets:
    return EfronRiskSets(rows, repeated=layout.weight_type == "frequency", robust=layout.sandwich)


def _compare(
    layout: Layout, study: AtRisk, sets: EfronRiskSets, contrast: Contrast
) -> pd.DataFrame:
    """The estimate, SE and p-value of each of an instrument's columns, for one cause."""
    columns = contrast.columns[:, study.person]
    if not contrast.arms:
        tests = [sets.score_test(columns)]
    elif len(columns) == 1:
        tests = [sets.log_rank(columns)]
    else:
        in_reference = ~columns.any(axis=0)
        tests = []
        for arm in columns:
            pair = np.flatnonzero(in_reference | (arm == 1))
            tests.append(_risk_sets(layout, study.rows.take(pair)).log_rank(arm[None, pair]))
    estimate, se = sets.cox(columns)
    return pd.DataFrame({"estimate": estimate, "se": se, "p": [test.p_value for test in tests]})


def _together(study: AtRisk, sets: EfronRiskSets, contrasts: list[Contrast], suffix: str) -> str:
    """A sentence on the test of all the arms, or all the instruments, at once."""
    columns = np.vstack([contrast.columns for contrast in contrasts])[:, study.person]
    if len(contrasts) == 1:
        what = "All arms together"
        test = sets.log_rank(columns)
    else:
        what = "All instruments together, by a score test"
        test = sets.score_test(columns)
    if suffix:
        what += f" ({suffix.removeprefix(': ')})"
    return f"{what}: chi-squared {test.statistic:.2f} on {test.freedom} df, {p_text(test.p_value)}."


def _index(layout: Layout, contrasts: list[Contrast]) -> Any:
    labels = []
    for contrast in contrasts:
        if len(contrast.columns) == 1:
            labels.append(contrast.name)
        elif len(contrasts) == 1:
            labels += contrast.arms
        else:
            labels += [f"{contrast.name}[T.{arm}]" for arm in contrast.arms]
    if not layout.causes:
        return pd.Index(labels, name="instrument")
    # Codes that count up keep the index sorted, so that pandas can slice it.
    codes = np.indices((len(layout.causes), len(labels))).reshape(2, -1)
    return pd.MultiIndex([layout.causes, labels], codes, names=["cause", "instrument"])


def _what_is_compared(layout: Layout, contrasts: list[Contrast]) -> list[str]:
    """Each instrument's reference arm, and what is left out."""
    notes = []
    for name, _, arms, reference in contrasts:
        if len(arms) == 1:
            notes.append(f"{name}: {arms[0]} is compared with the reference, {reference}.")
        elif arms:
            notes.append(
                f"{name}: each arm is compared with the reference, {reference}. The ratios come "
                "from one Cox model, and each p-value from those two arms alone, with no "
                "correction for their number."
            )
    continuous = [contrast.name for contrast in contrasts if not contrast.arms]
    if continuous:
        notes.append(f"The ratio is per unit of {', '.join(continuous)}, with Cox's score test.")
    if len(contrasts) > 1:
        notes.append("Each instrument is taken alone, and not adjusted for the others.")
    if any(len(term) > 1 for term in layout.parsed.instruments):
        notes.append("The instrument's interactions are left out.")
    return notes


def _method(layout: Layout, contrasts: list[Contrast]) -> list[str]:
    """What was done, as a methods section would say it."""
    method = "Cox's model with Efron's ties and Wald intervals"
    if not layout.sandwich and any(contrast.arms for contrast in contrasts):
        method += ", and the log-rank test"
    if len(layout.strata) > 1:
        method += f", within {len(layout.strata)} strata"
    notes = [f"{method}. The treatment that people took plays no part."]
    if layout.covariates.names:
        notes.append(
            "Nothing is adjusted for covariates. If the instrument is as good as random only given "
            "them, this comparison is confounded: use instrument_effects()."
        )
    if layout.delayed_entry or layout.has_spells:
        notes.append("People are at risk only while they are followed, from their entry.")
    if layout.weights is not None:
        notes.append(f"Rows have {layout.weight_type} weights.")
    if layout.sandwich:
        unit = "person" if layout.cluster is None else layout.cluster
        notes.append(f"Errors are robust, by {unit}, and each test is the robust score test.")
    if layout.cluster is not None and layout.counts["clusters"] < _FEW_CLUSTERS:
        notes.append(
            f"With only {layout.counts['clusters']:.0f} clusters, robust intervals tend to be too "
            "narrow."
        )
    if layout.causes:
        notes.append("Ratios and tests are cause-specific: other events end follow-up.")
    if layout.has_illness:
        notes.append("Death after illness is among those who fell ill, who were not randomised.")
    return notes
