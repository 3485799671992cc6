"""The tables, the pictures and the HTML page of a crossover's fits."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected
from bayes_coxiv._notes import Severity, texts
from bayes_coxiv.analysis.inputs import read_times
from bayes_coxiv.crossover import curves, wording
from bayes_coxiv.crossover.estimate import (
    HAZARD_RATIO,
    LEVEL,
    SHARES,
    TIME_RATIO,
    TimeRatioFit,
    fit_time_ratio,
)
from bayes_coxiv.crossover.wording import AnyTimeRatio
from bayes_coxiv.reporting.tables import Table, interval_text
from bayes_coxiv.reporting.template import filled
from bayes_coxiv.results.display import Page, as_text
from bayes_coxiv.results.fit import installed_versions

RESAMPLES = 1000


class Analyses(NamedTuple):
    """Tables by name, and the warnings that making them raised."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class CrossoverResults:
    """Fits of one trial, and the analyses of the first point fit among them."""

    fits: list[AnyTimeRatio]
    times: np.ndarray | None
    resamples: int
    seed: int

    @classmethod
    def of(
        cls, fits: list[AnyTimeRatio], times: Any, resamples: int = RESAMPLES, seed: int = 0
    ) -> "CrossoverResults":
        """Check that they are of one trial. Posteriors lead, and get a point fit if need be."""
        first = fits[0]
        if any(fit.data.formula != first.data.formula or fit.itt != first.itt for fit in fits):
            raise InputError("A report is of one trial and one formula. Make one for each.")
        fits = sorted(fits, key=lambda fit: isinstance(fit, TimeRatioFit))
        with_rows = [fit for fit in fits if fit.data.patients is not None]
        if with_rows and not any(isinstance(fit, TimeRatioFit) for fit in fits):
            given = with_rows[0]
            share = 1.0 if isinstance(given.switchers, str) else given.switchers
            versions = dict(installed_versions())
            fits = [*fits, fit_time_ratio(given.data, given.recensor, share, versions)]
        return cls(fits, None if times is None else read_times(times), resamples, seed)

    @property
    def point(self) -> TimeRatioFit | None:
        """The first point fit."""
        return next((fit for fit in self.fits if isinstance(fit, TimeRatioFit)), None)

    @property
    def named(self) -> dict[str, AnyTimeRatio]:
        """The fits, by their headings."""
        return dict(zip(wording.headings(self.fits), self.fits, strict=True))

    @cached_property
    def analyses(self) -> Analyses:
        """Every table that these fits allow."""
        summaries = {name: fit.summary(LEVEL) for name, fit in self.named.items()}
        tables = {"estimates": pd.concat(summaries, names=["fit"])}
        fit = self.point
        if fit is None or fit.data.patients is None:
            return Analyses(tables, [])
        tables["switchers"] = fit.by_switchers(np.union1d(SHARES, fit.switchers))
        if math.isnan(fit.adjustment.log_time_ratio):
            return Analyses(tables, [])
        times = np.array([curves.default_horizon(fit)]) if self.times is None else self.times
        tables["survival"] = curves.survival_table(fit, times)
        rng = np.random.default_rng(self.seed)
        with collected() as doubts:
            means = curves.restricted_means(fit, times, self.resamples, LEVEL, rng)
        return Analyses(tables | {"restricted-means": means}, doubts)

    @property
    def warnings(self) -> list[str]:
        """One for each cause, in the words of the first fit that has it."""
        by_code: dict[str, list[str]] = {}
        for fit in self.fits:
            notes = [note for note in wording.notes_of(fit) if note.severity == Severity.WARNING]
            for note in notes:
                by_code.setdefault(note.code, [n.text for n in notes if n.code == note.code])
        return [*(text for said in by_code.values() for text in said), *self.analyses.warnings]

    @property
    def _resampling(self) -> str:
        return f"{self.resamples:,} resamples of the whole fit, with the seed {self.seed}"

    @property
    def _remarks(self) -> list[str]:
        said = (texts(wording.notes_of(fit), Severity.REMARK) for fit in self.fits)
        return list(dict.fromkeys(text for own in said for text in own))

    def as_text(self) -> str:
        """The estimates and the restricted means, for a terminal."""
        lead = self.fits[0]
        estimates = wording.side_by_side(self.named, LEVEL)
        lines = [lead.data.formula, *wording.describe_arms(lead.data)]
        pages = [estimates._replace(lines=lines, notes=[wording.MEANING, *self._remarks])]
        means = _means_table(self.analyses.tables)
        if means is not None:
            title = "Restricted mean survival had nobody switched, with 95% intervals"
            table = pd.DataFrame(list(means.rows), columns=means.header)
            pages.append(Page(title, (), table, notes=[f"They are from {self._resampling}."]))
        return "\n\n".join(map(as_text, pages))

    def pictures(self) -> dict[str, bytes]:
        """Every plot that these fits allow, by name, as the bytes of a PNG."""
        from bayes_coxiv.crossover.plots import draw_forest, draw_panels, possible_panels
        from bayes_coxiv.plots.drawing.canvas import as_png, offscreen

        with offscreen():
            figures = {"forest": draw_forest(self.fits, LEVEL, None)}
            if self.point is not None:
                for kind in possible_panels(self.point):
                    figures[kind] = draw_panels(self.point, [kind], None)
            return {name: as_png(figure) for name, figure in figures.items()}

    def page(self, images: dict[str, bytes]) -> bytes:
        """The HTML page, which shows no person's row."""
        lead = self.fits[0]
        estimates = wording.side_by_side(self.named, LEVEL).table
        tables = self.analyses.tables
        return filled(
            "bayes_coxiv.crossover",
            images,
            formula=lead.data.formula,
            finding=wording.finding(lead),
            meaning=wording.MEANING,
            alerts=self.warnings,
            arms=wording.describe_arms(lead.data),
            estimates=Table(list(estimates.columns), estimates.to_numpy().tolist()),
            remarks=self._remarks,
            has_rows=self.point is not None and self.point.data.patients is not None,
            means=_means_table(tables),
            resampling=self._resampling,
            switchers=_switchers_table(tables),
            methods={name: wording.methods(fit) for name, fit in self.named.items()},
        )


def _means_table(tables: dict[str, pd.DataFrame]) -> Table | None:
    if "restricted-means" not in tables:
        return None
    rows = [
        [f"{time:g}", *(interval_text(row) for _, row in own.iterrows())]
        for time, own in tables["restricted-means"].groupby(level="time", sort=False)
    ]
    return Table(["Up to", "Control", "Drug", "Difference"], rows)


def _switchers_table(tables: dict[str, pd.DataFrame]) -> Table | None:
    if "switchers" not in tables:
        return None
    rows = [
        [f"{share:g}", *(wording.ratio(row) for _, row in own.iterrows())]
        for share, own in tables["switchers"].groupby(level="switchers")
    ]
    return Table(["Share", wording.NAMES[TIME_RATIO], wording.NAMES[HAZARD_RATIO]], rows)
