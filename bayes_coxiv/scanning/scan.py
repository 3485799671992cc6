"""`scan`: test every outcome, and then fit the hits in full."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv import __version__
from bayes_coxiv._errors import InputError, collected, warn
from bayes_coxiv._progress import progress
from bayes_coxiv.columns.options import between
from bayes_coxiv.coxiv import CoxIV
from bayes_coxiv.files.options import Options
from bayes_coxiv.formula.parts import QUOTED
from bayes_coxiv.scanning.dispatch import Runner, runner
from bayes_coxiv.scanning.outcome import FULL, QUICK, OutcomeTask, SharedData
from bayes_coxiv.scanning.result import Records, Scan, q_values, scan_of
from bayes_coxiv.scanning.sources import ColumnSource, ScanInput, in_columns, in_diagnoses
from bayes_coxiv.simulation.journal import Journal, open_journal
from bayes_coxiv.simulation.workers import check_workers

MODEL_OPTIONS = (
    *("treatment_model", "sigma", "intervals", "missing", "weights", "weight_type", "cluster"),
    *("censoring", "treatment_starts", "instrument_weights"),
)
_KEYS = ("outcome", "digest", "method")


def scan(
    formula: str,
    data: Any,
    *,
    outcomes: Sequence[str] | None = None,
    diagnoses: Any = None,
    id: str | None = None,
    fdr: float = 0.05,
    path: str | os.PathLike[str] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Scan:
    """Ask one instrument about many outcomes, as in a phenome-wide study.

    Each outcome gets the test of `fit_anchored`, and a quick effect. The hits then get the full fit
    and its `trial_hazard_ratio`. People who had an outcome at or before entry are left out of that
    outcome alone. An outcome that cannot be fitted is a row with its error.

    Args:
        formula: As in ``"Surv(`{outcome}_years`, `{outcome}`) ~ age + [ldl ~ score]"``, where each
            outcome's name takes the place of `{outcome}`. With `diagnoses`, as in
            `"Surv(entry_age, exit_age, event) ~ sex + [ldl ~ score]"`: the time is each person's
            end of follow-up, and the scan makes the event column.
        data: A table with one row for each person, or the path of a file. A CSV or Parquet file's
            outcomes are read a few at a time.
        outcomes: Their names; by default all that have the formula's columns, or a diagnosis.
        diagnoses: A long table, or its path, with the columns `outcome` and `time` and that of
            `id`. The first diagnosis counts, unless it comes after the end of follow-up.
        id: The column that names the person in both tables.
        fdr: The false-discovery rate under which an outcome is a hit.
        path: A folder in which each result is saved as it finishes. The same call resumes from it,
            and may add outcomes. A changed formula, option or shared column is refused.
        cores: Local processes to use, counting this one; by default one for each core.
        executor: Any `concurrent.futures.Executor` to use instead, such as a Dask client's
            `get_executor()`. It is left running.
        progressbar: Whether to show progress, on standard error.
        **options: Any of `CoxIV`'s `treatment_model`, `sigma`, `intervals`, `missing`, `weights`,
            `weight_type`, `cluster`, `censoring`, `treatment_starts` and `instrument_weights`.

    Returns:
        A scan, with a `summary()` and an `export(path)`. `plot_scan` draws it.

    Raises:
        InputError: If something is amiss that all outcomes share.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(1, 2000, 1).rename(columns={"time": "gout_years", "event": "gout"})
        >>> formula = "Surv(`{outcome}_years`, `{outcome}`) ~ x + [w ~ z]"
        >>> civ.scan(formula, data, outcomes=["gout"]).summary().index.tolist()
        ['gout']
    """
    given = read_input(formula, ColumnSource(data, Options()), outcomes, diagnoses, id, options)
    return run_scan(formula, given, options, fdr, path, cores, executor, progressbar)


def read_input(
    formula: str,
    cohort: ColumnSource,
    outcomes: Any,
    diagnoses: Any,
    id: Any,
    options: dict[str, Any],
) -> ScanInput:
    """Read the shared columns, and find the outcomes."""
    if unknown := options.keys() - set(MODEL_OPTIONS):
        raise InputError(f"scan has no option {min(unknown)!r}. It takes {list(MODEL_OPTIONS)}.")
    others = [options[n] for n in ("weights", "cluster") if isinstance(options.get(n), str)]
    if diagnoses is not None:
        return in_diagnoses(formula, cohort, diagnoses, id, outcomes, others)
    if id is not None:
        raise InputError("In a scan, id= joins the data to a table of diagnoses=. Give both.")
    return in_columns(formula, cohort, outcomes, others)


def run_scan(
    formula: str,
    given: ScanInput,
    options: dict[str, Any],
    fdr: float,
    path: Any,
    cores: int | None,
    executor: Executor | None,
    progressbar: bool,
) -> Scan:
    """Run or resume the scan of outcomes that have been found."""
    fdr = between("fdr", fdr, 0, 1)
    processes = min(check_workers(cores, executor), len(given.names))
    shared = SharedData(given.shared, options)
    _check_right_side(formula, shared)
    settings = {"the version of bayes-coxiv": __version__, "the formula": formula}
    settings["a shared column"] = _digest(given.shared)
    for name in MODEL_OPTIONS:
        value = options.get(name)
        settings[name] = repr(value.to_dict() if isinstance(value, pd.Series) else value)
    with (
        open_journal(path, settings, 0, _KEYS) as journal,
        runner(shared, processes, executor) as run,
    ):
        quick = _fit_each(given, given.names, QUICK, journal, run, progressbar)
        p_values = pd.Series({name: record.get("p_value") for name, record in quick.items()})
        hits = p_values.index[q_values(p_values) <= fdr].tolist()
        full = _fit_each(given, hits, FULL, journal, run, progressbar)
    result = scan_of(formula, fdr, quick, full, given.doubts)
    warn(result.warnings)
    return result


def _check_right_side(formula: str, shared: SharedData) -> None:
    """Refuse at once what would fail for every outcome, by building a model of a made-up one."""
    unquoted = QUOTED.sub(lambda match: re.sub(".", "_", match[0]), formula)
    right = formula[unquoted.index("~") :]
    count = len(shared.frame)
    made_up = {"_time": np.random.default_rng(0).uniform(1, 2, count), "_event": np.ones(count)}
    options = {
        n: v for n, v in shared.options.items() if n not in ("intervals", "treatment_starts")
    }
    with collected():
        CoxIV(f"Surv(_time, _event) {right}", shared.frame.assign(**made_up), **options)


def _digest(frame: pd.DataFrame | None) -> str:
    if frame is None:
        return ""
    rows = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return hashlib.sha256(rows.tobytes()).hexdigest()[:16]


def _fit_each(
    given: ScanInput, names: list[str], method: str, journal: Journal, run: Runner, shown: bool
) -> Records:
    """Each outcome's record by one method. A saved one serves if its columns are unchanged."""
    saved = {tuple(record[key] for key in _KEYS): record for record in journal.records}
    found = {}
    description = "Testing each outcome" if method == QUICK else "Fitting the hits"
    with progress(description, shown=shown, total=len(names), unit="outcome") as bar:

        def unfinished() -> Iterator[OutcomeTask]:
            for outcome in given.read(names):
                digest = _digest(outcome.columns) if journal.is_kept else ""
                if digest and (outcome.name, digest, method) in saved:
                    found[outcome.name] = saved[outcome.name, digest, method]
                    bar.update()
                else:
                    yield OutcomeTask(outcome, digest, method)

        for record in run(unfinished()):
            journal.save([record])
            found[record["outcome"]] = record
            bar.update()
    return {name: found[name] for name in names}
