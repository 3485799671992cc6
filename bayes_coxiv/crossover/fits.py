"""`CrossoverFit`, `CrossoverPosterior` and `plot_crossover`: all that users see of the results."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Severity, texts
from bayes_coxiv._pickles import reduced
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.inputs import read_numbers, read_times
from bayes_coxiv.columns.options import choice, interval_level, resolve_seed, whole_number
from bayes_coxiv.crossover import curves, wording
from bayes_coxiv.crossover.estimate import SHARES, TimeRatioFit
from bayes_coxiv.crossover.posterior import TimeRatioPosterior, read_share
from bayes_coxiv.crossover.records import fit_from_record, fit_to_record
from bayes_coxiv.crossover.report import RESAMPLES, CrossoverResults
from bayes_coxiv.crossover.statistic import z_at
from bayes_coxiv.results.atomic import write_atomically
from bayes_coxiv.results.container import Record, pack
from bayes_coxiv.results.display import NotedFrame, Page
from bayes_coxiv.results.schema import FORMAT_VERSION, refuse_newer
from bayes_coxiv.results.standalone import KIND, Standalone

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_coxiv.plots.drawing.sheet import Panels


@dataclass(frozen=True, eq=False, repr=False)
class FittedCrossover(Standalone):
    """A fit of a trial with crossover."""

    _inner: wording.AnyTimeRatio

    @property
    def p_value(self) -> float:
        """The test of no effect. It is that of the intention to treat, which adjusting keeps."""
        return self._inner.itt.p_value

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that were raised as `FitWarning`s."""
        return texts(wording.notes_of(self._inner))

    @property
    def notes(self) -> tuple[str, ...]:
        """Facts that a reader should know, such as how many events re-censoring discarded."""
        return texts(wording.notes_of(self._inner), Severity.REMARK)

    @property
    def formula(self) -> str:
        """The trial's formula."""
        return self._inner.data.formula

    @property
    def options(self) -> dict[str, Any]:
        """The options of the trial and of the fit."""
        fit = self._inner
        options = fit.data.options | {"recensor": fit.recensor, "switchers": fit.switchers}
        if isinstance(fit, TimeRatioPosterior):
            options["prior"] = fit.prior
        return options

    @property
    def versions(self) -> dict[str, str]:
        """The versions of Python and of the packages that made the fit."""
        return dict(self._inner.versions)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The `estimate`, `se`, `lower` and `upper` of each ratio, on the log scale.

        `log_time_ratio` is positive for a longer life on the drug. A point fit's interval spans
        every value that the test accepts and may be infinite, and its `se` is from that width.
        `log_hazard_ratio` is that had nobody switched, and `itt_log_hazard_ratio` is Cox's by arm.
        A posterior gives means, SDs and equal-tailed intervals, and adds `switchers` if it is free.
        """
        return self._inner.summary(interval_level(level))

    def save(
        self, path: str | os.PathLike[str], *, rows: bool = True, overwrite: bool = True
    ) -> None:
        """Write the fit as netCDF, atomically. `bayes_coxiv.load` reads it.

        Args:
            path: The file to write.
            rows: False leaves out every per-person value. The summary at 95% survives.
            overwrite: False refuses to replace a file.
        """
        fit = self._inner if rows else self._inner.without_rows()
        kind = CrossoverFit if isinstance(fit, TimeRatioFit) else CrossoverPosterior
        record = Record(fit_to_record(fit), **{KIND: kind.__name__})
        content = pack(record, getattr(fit, "idata", None), FORMAT_VERSION, self.formula)
        write_atomically(path, content, overwrite=overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        idata = getattr(self._inner, "idata", None)
        return reduced(self, FORMAT_VERSION, fit_to_record(self._inner), idata, recorded="_inner")

    def _restore(self, version: int, record: dict[str, Any], idata: Any) -> None:
        refuse_newer(version)
        FittedCrossover.__init__(self, fit_from_record(record, idata))

    def _page(self) -> Page:
        return wording.page_of(self._inner)

    def _own_table(self, fits: Sequence[Self], names: Sequence[str] | None, level: float) -> Page:
        inner = inner_fits(fits)
        headings = names or wording.headings(inner)
        return wording.side_by_side(dict(zip(headings, inner, strict=True)), level)

    def _own_forest(self, fits: Sequence[Self], level: float, ax: Any) -> "Figure":
        from bayes_coxiv.crossover.plots import draw_forest

        return draw_forest(inner_fits(fits), level, ax)

    def _own_report(self, fits: Sequence[Self], times: Any) -> bytes:
        results = CrossoverResults.of(inner_fits(fits), times)
        return results.page(results.pictures())


def inner_fits(fits: Sequence[FittedCrossover]) -> list[wording.AnyTimeRatio]:
    """What the public fits hold."""
    return [fit._inner for fit in fits]  # noqa: SLF001


class CrossoverFit(FittedCrossover):
    """The result of `Crossover.fit`."""

    _inner: TimeRatioFit

    def z(self, log_time_ratios: ArrayLike) -> pd.Series:
        """The test statistic between the arms' untreated times, at each log time ratio."""
        effects = read_numbers("log_time_ratios", log_time_ratios, "[-0.5, 0, 0.5]")
        patients, share = self._inner.patients, self._inner.switchers
        values = [z_at(patients, share, effect) for effect in effects]
        return pd.Series(values, pd.Index(effects, name="log_time_ratio"), name="z")

    def by_switchers(self, shares: ArrayLike = SHARES) -> pd.DataFrame:
        """The two adjusted ratios at each value of `switchers`, with the columns of `summary`."""
        values = read_numbers("shares", shares, "[0.5, 1]")
        return self._inner.by_switchers(np.array([read_share(share) for share in values]))

    def counterfactual_times(self) -> pd.DataFrame:
        """One row for each person, under the data's own index or the `id`.

        `counterfactual_time` and `counterfactual_event` are those had nobody switched, which an
        economic model extrapolates. `untreated_time` and `untreated_event` are those had nobody
        taken the drug. Both are re-censored if the fit was. A model of these times takes the time
        ratio as known, so its own intervals are too narrow.
        """
        return curves.counterfactual_times(self._inner)

    def survival(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Each arm's Kaplan–Meier `survival` and number `at_risk`, unswitched and as randomised.

        Args:
            times: By default, five even steps up to the default time of `restricted_means`.
                Survival is NaN past the end of an arm's follow-up.
        """
        if times is None:
            times = np.linspace(0, curves.default_horizon(self._inner), 6)
        return curves.survival_table(self._inner, read_times(times))

    @busy("Resampling the trial")
    def restricted_means(
        self,
        times: ArrayLike | None = None,
        *,
        resamples: int = RESAMPLES,
        level: float = 0.95,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Each arm's mean time free of the event had nobody switched, and their difference.

        The intervals are the bootstrap's percentiles. Each resample draws patients within arms,
        and finds the time ratio and re-censors afresh.

        Args:
            times: How far to take the means. By default it is a round time at which both arms still
                have about a tenth at risk.
            resamples: How many times to repeat the fit.
            level: The intervals' probability.
            random_seed: Makes the intervals repeatable.
            progressbar: False hides the progress.
        """
        if times is None:
            times = curves.default_horizon(self._inner)
        resamples = whole_number("resamples", resamples, least=20)
        level = interval_level(level)
        seed = resolve_seed(random_seed)
        rng = np.random.default_rng(seed)
        table = curves.restricted_means(self._inner, read_times(times), resamples, level, rng)
        title = f"Restricted mean survival had nobody switched, with {100 * level:g}% intervals"
        note = f"The intervals are from {resamples:,} resamples of the whole fit (seed {seed})."
        return NotedFrame.of(table, title, [note])


class CrossoverPosterior(FittedCrossover):
    """The result of `Crossover.sample`."""

    _inner: TimeRatioPosterior

    @property
    def idata(self) -> Any:
        """An xarray DataTree for ArviZ, with a `posterior` and a `prior`.

        They have `log_time_ratio`, and `switchers` if it is free. The posterior has
        `log_hazard_ratio` too, unless that is infinite at some draws.
        """
        return self._inner.idata

    @property
    def random_seed(self) -> int:
        """The seed that repeats the draws; one is drawn if none was given."""
        return self._inner.random_seed


def plot_crossover(
    fit: CrossoverFit | CrossoverPosterior, kind: str | None = None, *, ax: "Panels" = None
) -> "Figure":
    """Plot a crossover's test, its curves, its check and its sensitivity.

    Args:
        fit: The result of `Crossover.fit`. A posterior gets the plot of `plot_forest`.
        kind: One panel alone. "test" is Z over the time ratio. "survival" has the curves had nobody
            switched, with the numbers at risk. "untreated" has those had nobody taken the drug,
            which should agree. "switchers" is the estimate over the switchers' share of the effect.
        ax: One Axes to draw in, or one for each panel.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate_crossover(300, random_seed=1)
        >>> formula = "Surv(months, died) ~ [drug ~ arm]"
        >>> trial = civ.Crossover(formula, data, switch_time="switched", censor_time="cutoff")
        >>> figure = civ.plot_crossover(trial.fit())
    """
    from bayes_coxiv.crossover.plots import PANELS, draw_forest, draw_panels, possible_panels

    if not isinstance(fit, FittedCrossover):
        raise InputError(f"Expected the result of Crossover.fit(), not a {type(fit).__name__}.")
    (inner,) = inner_fits([fit])
    if isinstance(inner, TimeRatioPosterior):
        if kind is not None:
            raise InputError("A posterior has only a forest plot. For the others, plot fit().")
        return draw_forest([inner], 0.95, ax)
    if kind is None:
        return draw_panels(inner, possible_panels(inner), ax)
    return draw_panels(inner, [choice("kind", kind, list(PANELS))], ax)
