"""Read one column as numbers, times, a yes/no flag or categories, or say why it is none."""

import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import answer, are_answers, one_level
from bayes_coxiv.columns.limits import MAX_LEVELS
from bayes_coxiv.columns.table import describe_rows

_ENGLISH = {"yes", "y", "true", "t", "1", "1.0", "no", "n", "false", "f", "0", "0.0"}
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?%?", re.IGNORECASE)
_LOOKS_LIKE_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}")
_MISSING_CODE = re.compile(r"-[13]|-?([789]|9+[6-9]|77+|88+|666+|9+\.9+)|-1111+")
MANY_VALUES = 20


def is_text(column: pd.Series) -> bool:
    """Whether the column holds text, labelled categories or other Python objects."""
    return column.dtype.kind not in "biufmMc"


def _by_value(column: pd.Series, convert: Any) -> np.ndarray:
    """Convert each distinct value once. Missing values become NaN."""
    codes, distinct = pd.factorize(column)
    return np.append(np.asarray(convert(list(distinct)), dtype=float), np.nan)[codes]


def _parse(cells: Sequence[Any]) -> np.ndarray:
    text = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    return pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)


def _answers(cells: Sequence[Any]) -> list[Any]:
    """Cells as True for yes and False for no; all NaN unless every one is a yes or a no."""
    labels = [level_label(cell) for cell in cells]
    return list(map(answer, labels)) if are_answers(labels) else [np.nan] * len(labels)


def as_flag(column: pd.Series) -> np.ndarray | None:
    """The column as 0 and 1 if it holds only 0/1, booleans or yes/no; otherwise None."""
    if column.dtype.kind in "mMc":
        return None
    flag = _by_value(column, _answers) if is_text(column) else column.to_numpy(dtype=float)
    return flag if np.all((flag == 0) | (flag == 1)) else None


def digit_codes(column: pd.Series) -> list[str]:
    """The different cells of a column of text that holds only whole numbers; otherwise none."""
    if not is_text(column):
        return []
    cells = column.iloc[:20_000].unique()
    if len(cells) > MAX_LEVELS:
        return []
    if all(isinstance(cell, str) and cell.strip().isdecimal() for cell in cells):
        return [str(cell).strip() for cell in column.unique()]
    return []


def are_padded(codes: Sequence[str]) -> bool:
    """Whether some codes start with a 0, which an amount would not."""
    return any(re.match(r"0\d", code) for code in codes)


def is_padded_code(column: pd.Series) -> bool:
    """Whether a column holds a few codes such as 01 and 17. For 01 and 02, one slope will do."""
    codes = digit_codes(column)
    few = len(codes) <= MANY_VALUES and are_padded(codes)
    return few and bool(np.ptp(list(map(float, codes))) > 1)


def is_duration(column: pd.Series) -> bool:
    """Whether the column holds timedeltas."""
    return column.dtype.kind == "m" or pd.api.types.infer_dtype(column) == "timedelta"


def is_date(column: pd.Series) -> bool:
    """Whether the column holds dates or timestamps."""
    kinds = ("date", "datetime", "datetime64", "period")
    return column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in kinds


def as_numbers(column: pd.Series, name: str, *, finite: bool = True) -> np.ndarray:
    """The column as floats, with timedeltas in days."""
    if is_date(column):
        raise InputError(
            f"{name!r} holds dates, and the model needs numbers. Subtract the start date first, "
            f'as in data["days"] = data[{name!r}] - data["start_date"].'
        )
    if column.dtype.kind == "c":
        raise InputError(f"{name!r} holds complex numbers. Use real ones.")
    if is_duration(column):
        numbers = (pd.to_timedelta(column) / np.timedelta64(1, "D")).to_numpy(dtype=float)
    elif is_text(column):
        flag = as_flag(column)
        numbers = _by_value(column, _parse) if flag is None else flag
        _refuse_text(column, name, np.isnan(numbers) & column.notna().to_numpy())
    else:
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    if finite and not np.isfinite(numbers).all():
        where = describe_rows(column.index, ~np.isfinite(numbers))
        raise InputError(f"{name!r} is infinite or undefined in {where}. Correct or remove them.")
    return numbers


def _refuse_text(column: pd.Series, name: str, bad: np.ndarray) -> None:
    """Refuse the `bad` cells, which are no numbers, with advice that suits what they look like."""
    if not bad.any():
        return
    cells = [str(cell)[:40] for cell in column[bad].unique()[:5]]
    if _LOOKS_LIKE_DATE.match(cells[0]):
        way_out = "These look like dates: parse them and subtract the start date."
    elif all(_LOOKS_NUMERIC.fullmatch(cell) for cell in cells):
        way_out = 'Name the decimal mark when reading the file (decimal="," or --decimal ,).'
    else:
        way_out = f"Correct those cells or make them missing; for categories, write C({name})."
    raise InputError(
        f"{name!r} should hold numbers, but has {', '.join(map(repr, cells))} in "
        f"{describe_rows(column.index, bad)}. {way_out}"
    )


def is_categorical(column: pd.Series) -> bool:
    """Whether a covariate is a set of labels. Text that is mostly numbers or dates is not."""
    if not is_text(column) or is_date(column) or is_duration(column):
        return False
    words = {str(cell).strip().lower() for cell in column.unique()}
    if words <= _ENGLISH and are_answers(words):  # other answers keep their levels' names
        return False
    spacing = max(len(column) // 20_000, 1)
    counts = column.iloc[::spacing].value_counts()
    counts = counts[counts > 0]
    cells = [str(cell).strip() for cell in counts.index]
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in cells], dtype=bool)
    # Many different numbers are a measurement, even if most rows read "<5".
    measured = numeric.sum() > max(MANY_VALUES, 0.8 * len(cells))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(numeric.all() or not measured)
    dated = sum(bool(_LOOKS_LIKE_DATE.match(cell)) for cell in cells) > MANY_VALUES
    mostly_numbers = counts[numeric].sum() >= 0.5 * counts.sum()
    return not (measured or dated or mostly_numbers)


def level_label(value: Any) -> str:
    """A category's label. 2 and 2.0 are one level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def quoted(value: Any) -> str:
    """A value as a formula writes it."""
    if isinstance(value, int | float | np.number | np.bool_):
        return level_label(value)
    return repr(str(value)) if re.search(r'["\\]', str(value)) else f'"{value}"'


def written(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def number_in(label: str) -> float:
    """The number that a label spells, or NaN."""
    try:
        return float(label)
    except ValueError:
        return np.nan


def is_missing_code(label: str) -> bool:
    """Whether a number is one such as -9 or 999, which often stands for a missing value."""
    return bool(_MISSING_CODE.fullmatch(label))


def distinct_values(column: pd.Series) -> list[Any]:
    """The first thousand different values, sorted."""
    values = list(column.unique()[:1000])
    return sorted(values, key=str) if is_text(column) else sorted(values)


def declared_labels(column: pd.Series, codes: Mapping[Any, Any]) -> list[str]:
    """The labels that a Categorical or a file's value labels list, even those with no rows."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    return list(dict.fromkeys(map(level_label, [*column.cat.categories, *codes.values()])))


def stated_order(column: pd.Series) -> list[str]:
    """The levels of an ordered Categorical, from least to most. Any other column has none."""
    return declared_labels(column, {}) if getattr(column.dtype, "ordered", False) else []


def are_rising_numbers(labels: Sequence[str]) -> bool:
    """Whether the labels are numbers, whose own order is the one given."""
    numbers = np.array([number_in(label) for label in labels])
    return bool(not np.isnan(numbers).any() and np.all(np.diff(numbers) > 0))


def most_levels(people: float) -> float:
    """The most different labels that a column may have. With more it looks like an ID."""
    return min(MAX_LEVELS, max(MANY_VALUES, people / 2))


def find_levels(column: pd.Series, name: str, *, people: float | None = None) -> list[str]:
    """The levels in use, in the order of a pandas Categorical, or else sorted."""
    distinct = column.unique()
    people = len(column) if people is None else people
    if len(distinct) > most_levels(people):
        raise InputError(
            f"{name!r} has {len(distinct):,} different levels in {len(column):,} rows, so it "
            f"looks like an ID. The limit is {MAX_LEVELS} levels, and half the rows. Leave it "
            "out, group its levels, or pass it as cluster=."
        )
    try:
        ordered = distinct.sort_values() if hasattr(distinct, "categories") else sorted(distinct)
    except TypeError:
        ordered = sorted(distinct, key=str)
    return list(dict.fromkeys(level_label(value) for value in ordered))


def level_codes(column: pd.Series, levels: Sequence[str], name: str) -> np.ndarray:
    """Each row's position in `levels`. A level that the fit never saw is refused."""
    position = {level: code for code, level in enumerate(levels)}

    def code_of(cell: Any) -> float:
        return position.get(one_level(level_label(cell), position), np.nan)

    codes = _by_value(column, lambda cells: list(map(code_of, cells)))
    unseen = np.isnan(codes)
    if unseen.any():
        raise InputError(
            f"{name!r} has the level {level_label(column[unseen].iloc[0])!r}, which the fit never "
            f"saw; unseen levels are in {describe_rows(column.index, unseen)}. Use one of: "
            f"{', '.join(map(repr, levels[:12]))}."
        )
    return codes.astype(np.int64)
