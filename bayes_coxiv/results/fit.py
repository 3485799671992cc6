"""What a point fit and a posterior have in common."""

import copy
import platform
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, Noted
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.design.source import Source
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.model.parameters import Parameters, is_hazard
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Page, Summary, number, p_text

_PACKAGES = ("bayes-coxiv", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "arviz")


@cache
def installed_versions() -> tuple[tuple[str, str], ...]:
    """The versions that a fit records."""
    versions = [("python", platform.python_version())]
    for package in _PACKAGES:
        try:
            versions.append((package, metadata.version(package)))
        except metadata.PackageNotFoundError:
            versions.append((package, "unknown"))
    return tuple(versions)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Noted):
    """A fitted model, as the package sees it. Users see it through `public.py`."""

    method: str
    converged: bool
    random_seed: int | None = None
    notes: tuple[Note, ...]
    spec: Specification
    grid: Grid
    natural: np.ndarray
    """The estimate, or one draw to a row, in the order of `Parameters`."""
    settings: dict[str, Any]
    findings: dict[str, Any]
    """What the algorithm saw on its way, as plain numbers: other modes, boundaries, Pareto k."""
    versions: tuple[tuple[str, str], ...] = field(default_factory=installed_versions)

    def __post_init__(self) -> None:
        self.natural.flags.writeable = False

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self.layout.formula

    @property
    def options(self) -> dict[str, Any]:
        """The options of the model and of the algorithm."""
        return {**self.spec.options(), **copy.deepcopy(self.settings)}

    @property
    def anchored(self) -> bool:
        """Whether the effect was taken from the instrument."""
        return self.method == "anchored" or bool(self.settings.get("anchored"))

    @property
    def given_spec(self) -> Specification:
        """The specification with σ as the user left it, which an anchored posterior may free."""
        if self.findings.get("default_sigma"):
            return replace(self.spec, sigma=None)
        return self.spec

    @property
    def extras(self) -> dict[tuple[str, str], np.ndarray]:
        """By (part, term), the draws that the summary lists after θ's, as (chain, draw)."""
        return {}

    @property
    def spec_for_point_fits(self) -> Specification:
        """`given_spec`, with any site effects and offsets taken as known at their estimates."""
        if not self.layout.has_added_terms:
            return self.given_spec
        estimates = np.atleast_2d(self.theta)[:, self.parameters.added].mean(axis=0)
        return replace(self.given_spec, held=estimates)

    @property
    def p_value(self) -> float | None:
        """For an anchored fit, the instrument's own test of no effect; None for any other."""
        return self.findings.get("p_value")

    def own_test(self) -> str:
        """A sentence or two on an anchored fit's tests."""
        which = ""
        if self.layout.effect_varies:
            which = " at all"
        elif self.layout.causes:
            which = " on any cause"
        p_value = p_text(self.findings["p_value"])
        text = f"The instrument's own test of no effect{which} gives {p_value}."
        if (equal := self.findings.get("equal_p_value")) is not None:
            text += f" Its test that the treatment's effects are equal gives {p_text(equal)}."
        return text

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.layout, self.grid)

    @property
    def fixed(self) -> dict[int, float]:
        """The position and value of ρ and σ, where they were not estimated."""
        parameters = self.parameters
        fixed = self.spec.fixed(parameters)
        return {k: value for k, value in fixed.items() if parameters.scalars[k].used}

    @property
    def theta(self) -> np.ndarray:
        """The estimate, or the draws, on the standardised scale on which the model is fitted."""
        return self.parameters.from_natural(self.natural)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The table of estimates, indexed by (part, term)."""
        raise NotImplementedError

    def baseline_hazard(self) -> pd.DataFrame:
        """The baseline hazard as a table, with one row for each interval of each stratum."""
        grid = self.grid
        if not grid.size:
            raise InputError(
                "Breslow's baseline holds every event time, so it was left out when this fit was "
                "saved without its rows. Fit the model again."
            )
        hazard = np.exp(np.atleast_2d(self.natural)[:, self.parameters.baseline])
        rises = hazard * grid.width
        cumulative = np.hstack([np.cumsum(rises[:, span], axis=1) for span in grid.spans()])
        cause, stratum = np.divmod(grid.stratum, len(self.layout.strata))
        columns = {}
        if self.layout.causes:
            columns["cause"] = np.array(self.layout.causes, dtype=object)[cause]
        columns["stratum"] = np.array(self.layout.strata, dtype=object)[stratum]
        columns["start"] = grid.left
        columns["stop"] = grid.right
        columns["hazard"] = np.median(hazard, axis=0)
        columns["cumulative_hazard"] = np.median(cumulative, axis=0)
        return pd.DataFrame(columns)

    def without_rows(self) -> Self:
        """A copy of the fit that holds no value of any one person."""
        design = replace(self.spec.design, rows=None, groups={}, source=Source())
        return replace(self, spec=replace(self.spec, design=design))

    def _table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """The summary, from `estimate`, `se`, `lower` and `upper` over the core."""
        labels = self.parameters.labels
        table = {name: np.array(values[: len(labels)]) for name, values in columns.items()}
        for position, value in self.fixed.items():
            for name in table:
                table[name][position] = 0.0 if name == "se" else value
        return Summary.of(with_hazard_ratios(table), self.index)

    @property
    def index(self) -> pd.MultiIndex:
        """The (part, term) of each parameter of θ that the summary lists."""
        return self._index_of(self.parameters.labels)

    def _index_of(self, labels: list[tuple[str, str]]) -> pd.MultiIndex:
        """An index with its levels in an order that leaves it sorted, so pandas can slice it."""
        layout = self.layout
        leading = layout.first_stage.names[: layout.intercept + len(layout.instruments.names)]
        parts, terms = zip(*labels, strict=True)
        part_level = list(dict.fromkeys(parts))
        term_level = list(dict.fromkeys([*leading, *terms]))
        levels = [part_level, term_level]
        codes = [
            pd.Index(part_level).get_indexer(list(parts)),
            pd.Index(term_level).get_indexer(list(terms)),
        ]
        return pd.MultiIndex(levels, codes, names=["part", "term"])

    def _describe(self) -> tuple[str, str, list[str]]:
        """The title, a line on the algorithm, and how to read the table."""
        raise NotImplementedError

    def page(self) -> Page:
        """What the fit prints: its table of estimates, with its warnings and notes."""
        summary = self.summary()
        title, algorithm, reading = self._describe()
        table = summary[["estimate", "se", "lower", "upper"]].astype(object)
        ratios = summary[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]].to_numpy()
        table["hazard ratio (95%)"] = [
            "{} ({}, {})".format(*map(number, row)) if is_hazard(part) else ""
            for (part, _), row in zip(summary.index, ratios.tolist(), strict=True)
        ]
        if self.method == "nuts":
            table["r_hat"] = summary["r_hat"]
            table["ess"] = ["" if np.isnan(ess) else f"{ess:.0f}" for ess in summary["ess_bulk"]]
        for position in self.fixed:
            table.iloc[position, 1:4] = ["fixed", "", ""]
        for rho, name in self._rho_at_boundary(summary):
            table.iloc[rho, list(table).index(name)] = f"{summary[name].iloc[rho]:.2f} (boundary)"
        sigmas = (
            f"{s:g}" if isinstance(s, float) else "estimated" for s in self.spec.each("sigma")
        )
        sigma = ", ".join(dict.fromkeys(sigmas))
        conditional = (
            f"Hazard ratios are conditional on the confounder U, and depend on its SD (sigma: "
            f"{sigma}). effects() gives population effects, which depend on it less."
        )
        lines = [self.formula, describe_data(self.layout), algorithm]
        notes = [*reading, conditional, *self.remarks]
        return Page(title, lines, table.reset_index(), 2, notes, self.warnings)

    def _rho_at_boundary(self, summary: pd.DataFrame) -> list[tuple[int, str]]:
        """Which of each ρ's `estimate`, `lower` and `upper` lie at the limit of the search."""
        return []

    def wald_caution(self) -> list[str]:
        """A note for the fit's Wald and delta-method intervals, if they are not to be trusted."""
        return []

    def effect_caution(self) -> list[str]:
        """The `wald_caution`, if the treatment's effects have Wald intervals."""
        return []

    def derived_caution(self) -> list[str]:
        """The `wald_caution`, if population effects have delta-method intervals."""
        return []

    def derived_intervals(self) -> str:
        """How the intervals of population effects are found."""
        return "its draws"


def with_hazard_ratios(columns: dict[str, Any]) -> dict[str, Any]:
    """Add the exponentials of `estimate`, `lower` and `upper`."""
    suffixes = {"estimate": "", "lower": "_lower", "upper": "_upper"}
    with np.errstate(over="ignore"):
        return columns | {f"hazard_ratio{s}": np.exp(columns[name]) for name, s in suffixes.items()}


def describe_data(layout: Layout) -> str:
    """The study in one line, such as "2,000 people, 1,420 events, 1,598 treated (probit)"."""
    counts = layout.counts
    people = f"{counts['people']:,.0f} people"
    if layout.has_spells:
        people += f" in {counts.get('spells', 0):,.0f} spells"
    events = f"{counts['events']:,.0f} events"
    by_cause = ", ".join(f"{counts[f'events: {label}']:,.0f} {label!r}" for label in layout.causes)
    if layout.has_illness:
        events = f"events: {by_cause}"
    elif layout.causes:
        events += f" ({by_cause})"
    parts = [people, events, layout.family.counted(counts)]
    copula = COPULAS[layout.copula]
    if not copula.normal:
        parts.append(f"{copula.title} copula")
    if len(layout.strata) > 1:
        parts.append(f"{len(layout.strata)} strata")
    if layout.sites:
        parts.append(f"{len(layout.sites):,} groups of {layout.site_name}")
    if layout.cluster is not None:
        parts.append(f"{counts['clusters']:,.0f} clusters")
    if layout.weights is not None:
        parts.append(f"{layout.weight_type} weights")
    return ", ".join(parts)
