"""A pooled point fit and a pooled posterior, each made from its members and from nothing else.

Their `spec` and `grid` are the first member's, for the names and options that all share. They have
no `theta` and no `given_spec`, so an analysis that does not know of pooling is refused.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, remark
from bayes_coxiv._rubin import added_covariance, added_variance, missing_information
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.model.parameters import RHO_LIMIT
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Page
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling import merging
from bayes_coxiv.results.pooling.rules import NAMES, combined
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.profile import profile_curve, profile_limits, profile_points

_PROFILE_STEPS = 800


def one_data_set_only(what: str = "This analysis") -> InputError:
    """The refusal of an analysis that cannot be pooled."""
    return InputError(
        f"{what} works on one data set, and a pooled fit has several. Run it on some of the fits "
        "that you gave to pool(), and see whether they tell the same story."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pooled(Fit):
    """What a pooled point fit and a pooled posterior have in common."""

    members: tuple[Any, ...]
    """The fit of each imputed data set. An anchored one has the pooled test for its own."""

    @property
    def theta(self) -> NoReturn:
        raise one_data_set_only()

    @property
    def given_spec(self) -> NoReturn:
        raise one_data_set_only()

    def without_rows(self) -> Any:
        return pooled([member.without_rows() for member in self.members])

    def baseline_hazard(self) -> pd.DataFrame:
        """The pooled baseline, on intervals that end at every member's cut points."""
        if not self.grid.size:
            return self.members[0].baseline_hazard()  # which says why there is none
        if self.grid.jumps and not same_cuts(self.members):
            raise InputError(
                "Breslow's baseline jumps at other times in each imputation, so it has no pooled "
                "table. effects() gives the pooled survival curves."
            )
        by_stratum = zip(*(member.grid.edges for member in self.members), strict=True)
        grid = self.grid
        if not grid.jumps:
            grid = Grid(tuple(np.unique(np.concatenate(edges)) for edges in by_stratum))
        logs = np.concatenate([_log_baseline_on(grid, member) for member in self.members])
        if isinstance(self, Point):
            logs = logs.mean(axis=0, keepdims=True)
        natural = np.pad(logs, ((0, 0), (self.parameters.core.stop, 0)))
        return replace(self.members[0], grid=grid, natural=natural).baseline_hazard()

    def page(self) -> Page:
        page = super().page()
        return page._replace(title=f"{page.title}, pooled", lines=[*page.lines, self.pooling()])

    def pooling(self) -> str:
        """A sentence on how many imputations there were, and on what the gaps cost."""
        missing = self.findings["missing_information"]
        most = "at most " if len(self.parameters.treatment_terms) > 1 else ""
        return (
            f"Pooled over {len(self.members)} imputations; the fraction of missing information on "
            f"the effect is {most}{missing:.0%}."
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledPoint(Pooled, Point):
    """Point fits, pooled by Rubin's rules. An anchored one's `profiles` are the pooled test's."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        level = interval_level(level)
        tables = [member.summary(level) for member in self.members]
        columns = combined(self, tables, level, _links(self))
        for position, points in self.profiles.items():
            lower, upper = profile_limits(points, level)
            columns["lower"][position] = min(lower, self.natural[position])
            columns["upper"][position] = max(upper, self.natural[position])
        for side, end in (("lower", -RHO_LIMIT), ("upper", RHO_LIMIT)):
            for k in self.parameters.rhos:
                limits = [columns[side][k], *(table[side].iloc[k] for table in tables)]
                # A limit that was cut off at the end of ρ's range hides how far it would go.
                if any(limit / end > 1 - 1e-9 for limit in limits):
                    columns[side][k] = end
        return self._table({name: columns[name] for name in NAMES})

    def derived_intervals(self) -> str:
        if self.anchored:
            return "the pooled anchored interval"
        sources = sorted({member.derived_intervals() for member in self.members})
        return f"{' or '.join(sources)} in each imputation, pooled by Rubin's rules"

    def wald_caution(self) -> list[str]:
        return self._of_any(Point.wald_caution)

    def derived_caution(self) -> list[str]:
        return self._of_any(Point.derived_caution)

    def effect_caution(self) -> list[str]:
        return self._of_any(Point.effect_caution)

    def _of_any(self, caution: Callable[[Point], list[str]]) -> list[str]:
        return list(dict.fromkeys(text for member in self.members for text in caution(member)))

    def _describe(self) -> tuple[str, str, list[str]]:
        title, _, reading = self.members[0]._describe()  # noqa: SLF001
        baseline = "Breslow baseline" if self.grid.jumps else "Piecewise baseline"
        state = "all converged" if self.converged else "NOT all converged"
        if self.anchored:
            reading = [
                self.own_test(),
                "The treatment's 95% interval holds the effects that the instrument's pooled test "
                "does not reject (Anderson-Rubin). The other terms follow Rubin's rules.",
            ]
        else:
            reading = ["95% intervals: Rubin's rules, with Barnard and Rubin's degrees of freedom."]
            if any(member.profiles for member in self.members):
                reading[0] += " They keep the skew of each imputation's profile likelihood."
            reading += self.effect_caution()
        return title, f"{baseline}; {state}", reading


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledDraws(Pooled, Draws):
    """The mixture of posteriors, whose chains are all the members', one after another."""

    @property
    def samplers(self) -> list[str]:
        """The samplers that ran, the commonest first. Each imputation may choose its own."""
        each = [member.sampler for member in self.members]
        return sorted(dict.fromkeys(each), key=each.count, reverse=True)

    @property
    def sampler(self) -> str:
        return self.samplers[0]

    def sampler_checks(self) -> str:
        if len(self.samplers) == 1:
            return super().sampler_checks()
        by_nuts = sum(member.sampler == "nuts" for member in self.members)
        return (
            f"NUTS ran for {by_nuts} of the imputations, with {self.findings['divergences']} "
            "divergences, and Metropolis for the rest"
        )

    def with_log_likelihood(self) -> Self:
        raise one_data_set_only("LOO")

    def _describe(self) -> tuple[str, str, list[str]]:
        title, algorithm, reading = super()._describe()
        reading[0] += " Each imputation has the same weight."
        if self.sampler != "laplace":
            reading.append("r_hat is the largest within any imputation, and ess is their sum.")
        return title, algorithm, reading


def members(fit: Any) -> tuple[Any, ...]:
    """The fit of each imputed data set; or the fit itself, if it is of one."""
    return fit.members if isinstance(fit, Pooled) else (fit,)


def pooling_notes(fit: Any) -> list[str]:
    """What a table of results says if they are pooled."""
    return [f"Pooled over {len(fit.members)} imputations."] if isinstance(fit, Pooled) else []


def same_cuts(fits: Sequence[Fit]) -> bool:
    """Whether the baselines of some fits have the same intervals."""
    pairs = (pair for fit in fits for pair in zip(fit.grid.edges, fits[0].grid.edges, strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


def pooled(fits: Sequence[Any]) -> Any:
    """The pooled fit of some members, which are known to be of one model."""
    first = fits[0]
    findings = merging.merged_findings(fits)
    findings.setdefault("missing_information", _missing_information(fits))
    notes = merging.merged_notes([fit.notes for fit in fits])
    shared = {
        "members": tuple(fits),
        "method": first.method,
        "converged": all(fit.converged for fit in fits),
        "notes": (*notes, *_remarks(fits, findings["missing_information"])),
        "spec": _with_mean_counts(fits),
        "grid": first.grid,
        "findings": findings,
        "versions": first.versions,
    }
    settings = first.settings | {"imputations": len(fits)}
    listed = slice(first.parameters.tau + 1)  # added terms have other columns in each
    if isinstance(first, Draws):
        return PooledDraws(
            **shared,
            settings=settings | {"chains": len(fits) * first.settings.get("chains", 1)},
            natural=np.concatenate([fit.natural[:, listed] for fit in fits]),
            idata=merging.stacked_idata([fit.idata for fit in fits]),
            mixing=merging.merged_mixing([fit.mixing[:, listed] for fit in fits]),
        )
    natural, covariance = _estimate_and_covariance(fits, listed)
    return PooledPoint(
        **shared,
        settings=settings,
        natural=natural,
        covariance=covariance,
        log_likelihood=math.nan,
        profiles={k: _mean_profile(fits, k) for k in first.profiles if first.anchored},
    )


def _links(fit: Fit) -> dict[int, Any]:
    """By position, the link of each parameter in the summary that has one."""
    return {k: block.link for k, block in fit.parameters.scalars.items() if block.used}


def _estimate_and_covariance(fits: Sequence[Point], listed: slice) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's rules for the `listed` parameters, on the scales where they are unbounded."""
    links = _links(fits[0])

    def slopes(natural: np.ndarray) -> np.ndarray:
        each = [links[k].slope(x) if k in links else 1.0 for k, x in enumerate(natural)]
        return np.outer(each, each)

    each = np.array([fit.natural[listed] for fit in fits])
    within = np.mean(
        [fit.covariance[listed, listed] / slopes(fit.natural[listed]) for fit in fits], axis=0
    )
    for k, link in links.items():
        each[:, k] = link(each[:, k])
    estimate = each.mean(axis=0)
    for k, link in links.items():
        estimate[k] = link.inverse(estimate[k])
    return estimate, (within + added_covariance(each)) * slopes(estimate)


def _mean_profile(fits: Sequence[Point], position: int) -> np.ndarray:
    """The pooled test of one effect: the mean of its roots on the members' all but equal scales.

    No effect is one of its points. All agree there, so the interval agrees with the p-value.
    """
    profiles = [fit.profiles[position] for fit in fits]
    least = min(points[0, 0] for points in profiles)
    most = max(points[-1, 0] for points in profiles)
    step = (most - least) / _PROFILE_STEPS
    values = step * np.arange(math.floor(least / step), math.ceil(most / step) + 1)
    drops = [profile_curve(p, np.clip(values, p[0, 0], p[-1, 0])) for p in profiles]
    drop = np.mean(np.sqrt(drops), axis=0) ** 2
    return profile_points(values, drop)


def _missing_information(fits: Sequence[Fit]) -> float:
    """The largest fraction of missing information on any of the treatment's terms."""
    terms = fits[0].parameters.treatment_terms
    tables = [fit.summary().iloc[terms] for fit in fits]
    added = added_variance(np.array([table["estimate"] for table in tables]))
    within = np.mean([table["se"] ** 2 for table in tables], axis=0)
    return float(np.max(np.nan_to_num(missing_information(added, within + added))))


def _remarks(fits: Sequence[Fit], missing: float) -> list[Note]:
    """What a reader should know of the pooling. The advice is White, Royston and Wood's (2011)."""
    notes = []
    if len(fits) < (enough := round(100 * missing)):
        cost = "the limits would change with other imputations"
        if isinstance(fits[0], Draws):
            cost = "a mixture of posteriors is a little too narrow"
        notes += remark(
            "pooling",
            f"With so few imputations, {cost}. For a paper use one for each per cent of missing "
            f"information, here about {enough}.",
        )
    if not fits[0].grid.jumps and not same_cuts(fits):
        notes += remark(
            "pooling",
            "The baseline's cut points differ between imputations. Those that are counted or "
            "listed for this fit are the first one's.",
        )
    return notes


def _with_mean_counts(fits: Sequence[Fit]) -> Specification:
    """The first's specification, with the mean numbers of events, of treated people and so on."""
    spec = fits[0].spec
    counts = {
        name: float(np.mean([fit.layout.counts.get(name, own) for fit in fits]))
        if any(fit.layout.counts.get(name, own) != own for fit in fits)
        else own
        for name, own in spec.layout.counts.items()
    }
    return replace(spec, design=spec.design.with_layout(counts=counts))


def _log_baseline_on(grid: Grid, fit: Fit) -> np.ndarray:
    """A fit's log baseline on the intervals of a finer grid, with one row for each draw."""
    logs = np.atleast_2d(fit.natural)[:, fit.parameters.baseline]
    if grid.jumps:
        return logs
    strata = zip(fit.grid.spans(), fit.grid.edges, grid.edges, strict=True)
    within = [span.start + np.searchsorted(own[1:-1], finer[1:]) for span, own, finer in strata]
    return logs[:, np.concatenate(within)]
