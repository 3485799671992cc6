"""Read a crossover trial from a formula and a table, and refuse what cannot be one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, Noted, doubt, remark
from bayes_coxiv.columns.options import choice, is_number
from bayes_coxiv.columns.table import refuse_rows, select
from bayes_coxiv.columns.values import as_numbers, find_levels, is_date, is_duration, level_codes
from bayes_coxiv.crossover.histories import Histories, from_rows, with_switches
from bayes_coxiv.crossover.patients import Patients
from bayes_coxiv.design.outcomes.roles import read_times, read_treatment
from bayes_coxiv.design.rows import rows_in_use
from bayes_coxiv.formula.encoding import Encoder
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of, parse_formula
from bayes_coxiv.formula.syntax import columns_in, columns_of

_EXAMPLE = "Surv(months, died) ~ age + strata(site) + [drug ~ arm]"


@dataclass(frozen=True, eq=False)
class CrossoverData(Noted):
    """A trial as it was read. One that was saved without its rows has no `patients` or `index`."""

    formula: str
    options: dict[str, Any]
    arm_names: tuple[str, str]
    """The control arm's and then the drug's, as in "arm = 0"."""
    time_name: str
    counts: dict[str, list[int]]
    """The people, events and switchers of each arm."""
    notes: tuple[Note, ...]
    patients: Patients | None
    index: pd.Index | None
    """Each patient's row label or id."""

    def rows(self) -> Patients:
        """The patients, for an analysis that needs them."""
        if self.patients is None:
            raise InputError(
                "This fit was saved with rows=False, and this needs the patients' rows. Fit the "
                "trial again, or save it with its rows."
            )
        return self.patients

    def without_rows(self) -> "CrossoverData":
        """The same, with nothing of any one patient."""
        return replace(self, patients=None, index=None)


def read_trial(
    formula: str, data: Any, switch_time: Any, censor_time: Any, id: Any, missing: str
) -> CrossoverData:
    """Check the formula, the table and the options, and copy what the fits need out of `data`."""
    parsed = parse_formula(formula, may_repeat_treatment=True)
    choice("missing", missing, ("raise", "drop"))
    _check_formula(parsed, id)
    _check_options(switch_time, censor_time, id)
    to_select = parsed
    if columns_of(parsed.instruments) == columns_in(parsed.treatment):  # as in [arm ~ arm]
        to_select = replace(parsed, instruments=())
    rows = rows_in_use(to_select, data, missing, None, None, None, id)
    evaluate = Evaluator(rows.frame)
    for source in filter(None, (parsed.entry, parsed.time)):
        _refuse_dates(evaluate.column(source), label_of(source))
    times = read_times(parsed, evaluate)

    def read_column(name: str) -> np.ndarray:
        column = select(data, [name])[name].iloc[rows.position]
        return _read_time_column(column, name, times.in_days)

    takes_drug = _read_drug(parsed, evaluate)
    histories = from_rows(rows.frame, times, takes_drug, id)
    notes = [*doubt("selected_rows", *rows.warnings)]
    if switch_time is not None:
        histories, doubts = with_switches(histories, read_column(switch_time), switch_time)
        notes += doubts
    in_drug_arm, arm_names = _read_arms(parsed, evaluate, histories)
    if switch_time is not None:
        _refuse_ever_treated(histories, in_drug_arm, label_of(parsed.treatment))

    cutoff = np.full(len(histories.time), np.inf)
    if censor_time is not None:
        given = read_column(censor_time) if isinstance(censor_time, str) else censor_time
        cutoff = _read_cutoff(np.broadcast_to(given, len(rows.frame)), censor_time, histories)
        notes += _cutoff_doubts(cutoff, histories)
    encoder = Encoder(evaluate)
    stratum = histories.fixed(encoder.strata(parsed.strata)[0], "The stratum")
    covariates = encoder.covariates(parsed)
    patients = Patients(
        in_drug_arm=in_drug_arm,
        time=histories.time,
        event=histories.event,
        on_drug=histories.on_drug,
        cutoff=cutoff,
        stratum=stratum.astype(np.min_scalar_type(stratum.max())),
        covariates=covariates.values[:, histories.first_row],
    )
    _check_comparable(patients, covariates.names)
    if histories.changes(covariates.values).any():
        notes += remark("first_values", "The covariates are those of each person's first row.")
    if times.in_days:
        notes += remark("times", "Times are in days.")
    counted = {"people": np.ones(len(patients)), "events": patients.event}
    counted["switchers"] = patients.switched
    return CrossoverData(
        formula=formula,
        options={"switch_time": switch_time, "censor_time": censor_time, "id": id}
        | {"missing": missing},
        arm_names=arm_names,
        time_name=label_of(parsed.time),
        counts={name: [int(v[arm].sum()) for arm in patients.arms] for name, v in counted.items()},
        notes=(*notes, *rows.notes),
        patients=_recensored_where_needed(patients),
        index=histories.index,
    )


def _check_formula(parsed: Formula, id: str | None) -> None:
    if parsed.event is None or parsed.censored or parsed.illness or parsed.rounding:
        raise InputError(f"A crossover's outcome must be a plain Surv(), as in {_EXAMPLE!r}.")
    if parsed.entry is not None and id is None:
        raise InputError(
            "Time counts from randomisation, so a crossover has no delayed entry. Write "
            "Surv(time, event), or for start-stop rows name the person's column in id=."
        )
    if parsed.entry is None and id is not None:
        raise InputError("id= joins rows that are written as Surv(start, stop, event).")
    if len(parsed.instruments) != 1 or len(parsed.instruments[0]) != 1:
        raise InputError(f"The randomised arm must be the only instrument, as in {_EXAMPLE!r}.")
    if parsed.modifiers:
        raise InputError(
            "A crossover has one time ratio, so its treatment can have no interactions. Fit each "
            "subgroup apart."
        )
    if parsed.site is not None:
        raise InputError(f"A crossover has no random effects. Write strata({parsed.site}).")


def _check_options(switch_time: Any, censor_time: Any, id: Any) -> None:
    for option, value in (("switch_time", switch_time), ("id", id)):
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option} must be the name of a column of the data.")
    if not (censor_time is None or isinstance(censor_time, str) or is_number(censor_time)):
        raise InputError("censor_time must be the name of a column, or one time for everyone.")
    if switch_time is None and id is None:
        raise InputError(
            'Say when people switched: pass switch_time="column", which is blank for those who '
            'never did, or give start-stop rows with id="column".'
        )


def _refuse_dates(column: pd.Series, name: str) -> None:
    if is_date(column):
        refuse_rows(
            column.index,
            column.notna().to_numpy(),
            f"{name!r} holds dates",
            "Times count from each person's randomisation: subtract that date first, as in "
            f'data[{name!r}] - data["randomised"].',
        )


def _read_time_column(column: pd.Series, name: str, in_days: bool) -> np.ndarray:
    """A column of times in the outcome's unit, with NaN for blanks."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    _refuse_dates(column, name)
    if is_duration(column) != in_days:
        raise InputError(
            f"{name!r} and the outcome mix timedeltas with plain numbers. Give all in one form."
        )
    values = as_numbers(column, name, finite=False)
    refuse_rows(column.index, values < 0, f"{name!r} is negative", "Times count up from 0.")
    return values


def _read_drug(parsed: Formula, evaluate: Evaluator) -> np.ndarray:
    """Whether each row begins on the drug."""
    values = read_treatment(parsed.treatment, evaluate, "auto").values
    name = label_of(parsed.treatment)
    refuse_rows(
        evaluate.frame.index,
        (values != 0) & (values != 1),
        f"The treatment {name!r} is neither 0 nor 1",
        "It says whether a person was on the drug at the start. For a dose, write "
        f"[{parsed.treatment} > 0 ~ ...]. For a share of time on the drug, give switch_time=.",
    )
    return values == 1


def _read_arms(
    parsed: Formula, evaluate: Evaluator, histories: Histories
) -> tuple[np.ndarray, tuple[str, str]]:
    """Who is in the drug's arm, which is the one where more began on it, and the arms' names."""
    ((source,),) = parsed.instruments
    column = evaluate.column(source)
    name = label_of(source)
    commonest = column.value_counts().index[:2]
    refuse_rows(
        column.index,
        ~column.isin(commonest).to_numpy(),
        f"A crossover compares two arms, and {name!r} has {column.nunique():,}. The others are",
        "Keep the rows of two arms, and compare one pair at a time.",
    )
    levels = find_levels(column, name)
    if len(levels) < 2:
        raise InputError(f"{name!r} is constant. A crossover needs both arms of the trial.")
    code = histories.fixed(level_codes(column, levels, name), "The arm")
    uptake = [
        (histories.began_on_drug[code == k].mean(), histories.on_drug[code == k].mean())
        for k in (0, 1)
    ]
    drug = int(uptake[1] >= uptake[0])
    if not (histories.on_drug[code == drug] > 0).any():
        raise InputError(
            "Nobody in the drug's arm spent any time on it. Leave the switch time blank for those "
            "who never switched, and not 0."
        )
    label = columns_of([(source,)])[0] if source.startswith("C(") else name
    return code == drug, (f"{label} = {levels[1 - drug]}", f"{label} = {levels[drug]}")


def _refuse_ever_treated(histories: Histories, in_drug_arm: np.ndarray, name: str) -> None:
    """Refuse a trial whose controls all switch away from the drug, and none to it."""
    changed = ~in_drug_arm & (histories.on_drug > 0) & (histories.on_drug < histories.time)
    if changed.sum() > 1 and histories.began_on_drug[changed].all():
        refuse_rows(
            histories.index,
            changed,
            f"Every control who switched has {name!r} marked as on the drug",
            'It seems to mean "ever treated". Give what each person started on, which is mostly '
            "the arm. If these controls did start on the drug, give start-stop rows with id=.",
        )


def _read_cutoff(by_row: np.ndarray, given: str | float, histories: Histories) -> np.ndarray:
    """Each patient's time of the study's end."""
    name = repr(given) if isinstance(given, str) else f"of {given:g}"
    meaning = (
        "It is the time from randomisation at which the study would have ended for that person, "
        "had they lived and stayed in it. Give it for everyone, in the outcome's unit."
    )
    cutoff = histories.fixed(by_row.astype(float), f"The censoring time {name}")
    refuse_rows(histories.index, np.isnan(cutoff), f"The censoring time {name} is blank", meaning)
    early = (cutoff < histories.time) & ~histories.at_end(cutoff)
    problem = f"The censoring time {name} comes before the event, or the end of follow-up,"
    refuse_rows(histories.index, early, problem, meaning)
    return np.maximum(cutoff, histories.time)


def _cutoff_doubts(cutoff: np.ndarray, histories: Histories) -> list[Note]:
    """A warning if the censoring times seem to be the follow-up times over again."""
    at_event = histories.at_end(cutoff) & histories.event
    if 2 * at_event.sum() <= histories.event.sum():
        return []
    return doubt(
        "cutoff_at_event",
        f"censor_time equals the time of {at_event.sum():,} of the {histories.event.sum():,} "
        "events, which biases the result. It should be when the study would have ended for that "
        "person had they lived, such as the data cut-off less their date of randomisation.",
    )


def _check_comparable(patients: Patients, covariates: list[str]) -> None:
    """Refuse a trial in which the arms cannot be compared."""
    if not patients.event.any():
        raise InputError("There are no events. Check the outcome's coding.")
    sizes = np.bincount(patients.stratum)
    columns = np.vstack([patients.in_drug_arm, patients.covariates])
    for k, column in enumerate(columns):
        length = np.linalg.norm(column - column.mean())
        column -= (np.bincount(patients.stratum, column) / np.maximum(sizes, 1))[patients.stratum]
        column -= (columns[:k] @ column) @ columns[:k]
        if np.linalg.norm(column) > 1e-7 * length > 0:
            column /= np.linalg.norm(column)
        elif k == 0:
            raise InputError("No stratum holds both arms. Use fewer strata.")
        else:
            raise InputError(
                f"{covariates[k - 1]!r} is constant, or follows from the arm, the strata and the "
                "other covariates. Remove it from the formula."
            )


def _recensored_where_needed(patients: Patients) -> Patients:
    """An arm in which nobody switched needs no re-censoring, and would only lose events by it."""
    cutoff = patients.cutoff.copy()
    for arm in patients.arms:
        if not patients.switched[arm].any():
            cutoff[arm] = np.inf
    return replace(patients, cutoff=cutoff)
