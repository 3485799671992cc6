"""`Crossover`, which describes a trial and fits it."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, announce
from bayes_coxiv._notes import Severity, texts
from bayes_coxiv._pickles import reduced
from bayes_coxiv._progress import busy
from bayes_coxiv.columns.options import is_number, resolve_seed, whole_number
from bayes_coxiv.crossover.estimate import fit_time_ratio
from bayes_coxiv.crossover.fits import CrossoverFit, CrossoverPosterior
from bayes_coxiv.crossover.posterior import proper_prior, read_share, sample_time_ratio
from bayes_coxiv.crossover.reading import read_trial
from bayes_coxiv.crossover.records import data_from_record, data_to_record
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.results.fit import installed_versions
from bayes_coxiv.results.schema import FORMAT_VERSION, refuse_newer


class Crossover(Printable):
    """A randomised trial in which people switch treatment during follow-up.

    It is fitted by Robins and Tsiatis's rank-preserving structural failure time model, with the
    randomised arm as the instrument. People may switch in either direction.

    Args:
        formula: As in `"Surv(months, died) ~ age + strata(site) + [drug ~ arm]"`. `drug` is what
            each person started on, and not whether they ever took it. If everyone started on their
            own arm's treatment, `[arm ~ arm]` will do.
        data: A table with one row for each person, or with `id` start-stop rows.
        switch_time: The column of the time from randomisation at which each person changed to the
            other treatment. It is blank for those who never did.
        censor_time: The column of the time at which the study would have ended for each person,
            those who died or left too; or one time for all. Re-censoring needs it.
        id: The column that joins rows of `Surv(start, stop, event)` into people. The treatment may
            then change from row to row, any number of times.
        missing: "raise" refuses a blank in the formula's columns, and "drop" leaves its row out.

    Raises:
        InputError: If the data cannot be such a trial. The message names the rows.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate_crossover(400, random_seed=1)
        >>> formula = "Surv(months, died) ~ strata(site) + [drug ~ arm]"
        >>> trial = civ.Crossover(formula, data, switch_time="switched", censor_time="cutoff")
        >>> trial.fit().summary().index.tolist()
        ['log_time_ratio', 'log_hazard_ratio', 'itt_log_hazard_ratio']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        switch_time: str | None = None,
        censor_time: str | float | None = None,
        id: str | None = None,
        missing: str = "raise",
    ) -> None:
        self._data = read_trial(formula, data, switch_time, censor_time, id, missing)

    @busy("Fitting the crossover")
    def fit(self, *, recensor: bool = True, switchers: float = 1.0) -> CrossoverFit:
        """Find the time ratio at which the arms' untreated times agree, and the hazard ratio.

        Args:
            recensor: Whether to re-censor at `censor_time`, which removes a bias and discards late
                events. The notes give the result without it too.
            switchers: The share of the effect that controls get when they take the drug. It
                multiplies their log time ratio.
        """
        versions = dict(installed_versions())
        inner = fit_time_ratio(self._data, _read_flag(recensor), read_share(switchers), versions)
        fit = CrossoverFit(inner)
        announce(fit.warnings)
        return fit

    @busy("Computing the posterior")
    def sample(
        self,
        draws: int = 1000,
        *,
        switchers: Any = 1.0,
        prior: Any = "Normal(0, 2.5)",
        recensor: bool = True,
        chains: int = 4,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> CrossoverPosterior:
        """Draw from the posterior, which can carry your doubt about what switchers gain.

        The likelihood is exp(−Z² / 2), where Z is the statistic of `fit`. It is computed on a grid,
        so the draws are independent and there is nothing to tune.

        Args:
            draws: The number of draws in each chain.
            switchers: A prior on the switchers' share of the effect, such as "Beta(6, 2)", as text
                or from PreliZ; or a number that fixes it.
            prior: The prior on the log time ratio.
            recensor: As for `fit`.
            chains: How many rows of draws `idata` has.
            random_seed: Makes the draws repeatable.
            progressbar: False hides the progress.
        """
        shape = (whole_number("chains", chains, most=100), whole_number("draws", draws, least=10))
        inner = sample_time_ratio(
            self._data,
            _read_flag(recensor),
            read_share(switchers) if is_number(switchers) else proper_prior(switchers, "switchers"),
            proper_prior(prior, "the log time ratio"),
            shape,
            resolve_seed(random_seed),
            dict(installed_versions()),
        )
        posterior = CrossoverPosterior(inner)
        announce(posterior.warnings)
        return posterior

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self, FORMAT_VERSION, data_to_record(self._data), None, recorded="_data")

    def _restore(self, version: int, record: dict[str, Any], idata: Any) -> None:
        refuse_newer(version)
        self._data = data_from_record(record)

    def _page(self) -> Page:
        data = self._data
        control, drug = data.arm_names
        table = pd.DataFrame({"arm": [f"control ({control})", f"drug ({drug})"], **data.counts})
        remarks = texts(data.notes, Severity.REMARK)
        return Page("A trial with crossover", [data.formula], table, 1, remarks, data.warnings)


def _read_flag(recensor: Any) -> bool:
    if not isinstance(recensor, bool | np.bool_):
        raise InputError(f"recensor must be True or False; got {recensor!r}.")
    return bool(recensor)
