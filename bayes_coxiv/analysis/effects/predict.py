"""Each new person's curves, with and without treatment."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import in_order, limit_cores
from bayes_coxiv.analysis.effects.averages import Averager, quantities
from bayes_coxiv.analysis.effects.new_sites import for_new_data
from bayes_coxiv.analysis.effects.population import as_people
from bayes_coxiv.analysis.effects.population_effects import (
    doses_of,
    overall_doubt,
    reading,
    times_of,
)
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.columns.table import column_names, raw_column
from bayes_coxiv.design.new_data import NewData
from bayes_coxiv.likelihood.rows import collapse
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.pooling.fits import members
from bayes_coxiv.results.public import AnyFit, require_fit

_MOST_ROWS = 20_000_000
_BATCH_CELLS = 8_000_000
_MOST_THREADS = 4
"""Each holds a batch in memory."""
_POINT_DRAWS = 300
"""A point fit's intervals take about the memory of this many draws."""


@busy("Predicting")
def predict(
    fit: AnyFit,
    data: Any,
    times: ArrayLike | None = None,
    *,
    level: float = 0.95,
    doses: tuple[float, float] | tuple[str, str] | None = None,
) -> pd.DataFrame:
    """Each person's survival with and without treatment, given their covariates.

    Nobody's U is known, so each curve is averaged over it. The mean over people is
    `effects(fit, data=data)`. An interval is for the chance among people with those covariates,
    and not for one person's fate.

    Args:
        fit: Any fit.
        data: A table with one row for each person, and the formula's covariates and strata. It
            needs no outcome, treatment or instrument. After a fit with `id=`, start-stop rows are
            joined by that column, and a person's first row stands for them. With `(1 | site)` it
            needs that column too, in which a label that the fit never saw means a new group.
        times: As for `effects`.
        level: The intervals' probability.
        doses: As for `effects`.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (person, quantity, time). `person` is the
        table's index. The quantities are those of `effects`, but for the marginal hazard ratio.

    Examples:
        >>> import bayes_coxiv as civ
        >>> import pandas as pd
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> people = pd.DataFrame({"x": [-1.0, 1.0]}, index=["Ann", "Bob"])
        >>> curves = civ.predict(model.fit_mle(), people, times=[0.5, 1])
        >>> curves.loc["Ann", "survival_treated"].shape
        (2, 4)
    """
    fit, on_groups = for_new_data(require_fit(fit), data)
    level = interval_level(level)
    layout = fit.layout
    at = times_of(fit, times)
    pair = doses_of(fit, doses)
    new, first = NewData.of_people(layout, data)
    columns = new.columns()
    names = [name for name in quantities(layout) if name != "marginal_hazard_ratio"]
    count = len(first)
    each = len(names) * len(at)
    if count * each > _MOST_ROWS:
        raise InputError(
            f"{count:,} people at {len(at):,} times would make {count * each:,} rows, and the "
            f"limit is {_MOST_ROWS:,}. Give fewer people or times, or use effects() for their mean."
        )
    everyone = as_people(columns, np.arange(count))
    distinct, row_of = collapse(everyone)
    people = everyone.take(distinct)
    found = np.empty((len(distinct), len(names), len(at), 4))
    with limit_cores(_MOST_THREADS):
        averager = Averager(fit, at, pair, level, len(people))
        draws = max(averager.draw_count, _POINT_DRAWS)
        batches = []
        for stratum in np.unique(people.stratum):
            own = np.flatnonzero(people.stratum == stratum)
            pieces = min(math.ceil(len(own) * each * draws / _BATCH_CELLS), len(own))
            batches += np.array_split(own, pieces)

        def of_batch(rows: np.ndarray) -> dict[str, np.ndarray]:
            return averager.of([people.take(rows)] * len(members(fit)), apart=True)

        for rows, table in zip(batches, in_order(of_batch, batches), strict=True):
            values = np.stack(list(table.values()), axis=-1)[: len(names)]
            found[rows] = np.moveaxis(values.reshape(len(names), len(at), len(rows), 4), 2, 0)
    notes = ["Each row of the table is one person, whose curves are averaged over U."]
    if count < len(data):
        notes = [
            f"The rows are joined by {layout.id}. Each person has the index and the covariates of "
            "their first row, and curves that are averaged over U."
        ]
    overall = overall_doubt(fit, for_some_people=True)
    warn(overall)
    notes += overall
    if layout.weights is not None and _weights_differ(data, layout.weights):
        notes.append(
            f"effects() would weight these people by {layout.weights}, and so differ from their "
            "mean."
        )
    return NotedFrame.of(
        pd.DataFrame(found[row_of].reshape(-1, 4), _index(data, first, names, at), list(table)),
        f"Predictions under {layout.treatment.names[0]}, with {100 * level:g}% intervals",
        [*notes, *on_groups, *reading(fit, pair), *averager.notes],
        level=level,
        time_name=layout.time_name,
    )


def _weights_differ(data: Any, name: str) -> bool:
    """Whether the data's weights vary. Predictions do not use them, so any cell is accepted."""
    columns = [
        raw_column(data, column) for column in column_names(data) if fold(column) == fold(name)
    ]
    return any(column.astype(str).nunique() > 1 for column in columns)


def _index(data: Any, rows: np.ndarray, names: list[str], times: np.ndarray) -> pd.MultiIndex:
    labels = data.index.to_flat_index()[rows] if isinstance(data, pd.DataFrame) else pd.Index(rows)
    person, persons = pd.factorize(labels, use_na_sentinel=False)
    row, quantity, time = np.indices((len(rows), len(names), len(times))).reshape(3, -1)
    return pd.MultiIndex(
        [persons.to_flat_index(), names, times],
        [person[row], quantity, time],
        names=["person", "quantity", "time"],
    )
