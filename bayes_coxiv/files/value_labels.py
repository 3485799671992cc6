"""Labelled codes, read as the column that a clean file would hold."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.columns.labels import NO, YES
from bayes_coxiv.files.cells import whole_if_possible
from bayes_coxiv.files.numerals import read_numerals
from bayes_coxiv.files.options import spell
from bayes_coxiv.files.raw import Coded, text_column
from bayes_coxiv.files.text import MISSING, merged_factor, read_factor

_NON_ANSWER = re.compile(
    r"(system |user )?missing( value| data)?|unknown|refus(ed|al)|(don['’]?t|do not) know|dk"
    r"|no (answer|response|data)|not (applicable|available|known|recorded|stated|answered|asked)",
    re.I,
)
_ABSENCE = re.compile(r"(censor|alive|surviv|control|placebo|untreated|unexposed|no\b|not\b)", re.I)


def read_coded(name: str, column: Coded, notes: list[str]) -> pd.Series:
    """The column, with `attrs["value_labels"]` if the labels took the place of the codes."""
    codes = column.codes.to_numpy(float, na_value=np.nan, copy=True)
    present = np.unique(codes[~np.isnan(codes)])
    known = {code: label.strip() for code, label in column.labels.items() if label.strip()}
    labels = {float(code): known[code] for code in present[np.isin(present, list(known))]}
    keep = spell("keep_codes", True)

    gaps = _missing_codes(labels, all_labelled=len(labels) == len(present))
    if gaps:
        shown = _show({code: labels.pop(code) for code in sorted(gaps)})
        notes.append(f"In column {name!r}, {shown} was read as missing. To keep it, give {keep}.")
        codes[np.isin(codes, list(gaps))] = np.nan
        present = present[~np.isin(present, list(gaps))]

    if not labels:
        return whole_if_possible(codes)
    complete = len(labels) == len(present)
    words = list(labels.values())
    spelled = read_numerals(text_column(words)).point
    positions = np.where(np.isnan(codes), -1, np.searchsorted(present, codes))
    if complete and not np.isnan(spelled).any() and "," not in "".join(words):
        # Stata's encode makes such columns of numbers that had been stored as text.
        if (spelled != present).any():
            notes.append(
                f"Column {name!r} was read as the numbers in its labels ({_show(labels)}). "
                f"For the codes, give {keep}."
            )
        return whole_if_possible(np.append(spelled, np.nan)[positions])
    if set(present[:3]) <= {0, 1} and len(present) <= 2:
        zero, one = labels.get(0, ""), labels.get(1, "")
        if not (zero.lower() in YES and one.lower() in NO):
            if _ABSENCE.match(one) and not _ABSENCE.match(zero):
                notes.append(
                    f"Column {name!r} was read as its codes, and {_show(labels)}. As an event "
                    "or a treatment, 1 means that it happened: check that this is what you mean."
                )
            return _as_codes(codes, labels)
        notes.append(
            f"Column {name!r} has {_show(labels)}, and was read by its labels. "
            f"For the codes, give {keep}."
        )
    elif not complete:
        notes.append(
            f"Column {name!r} has labels for only some of its values ({_show(labels)}), so it "
            "was read as numbers. If it holds categories, label them all."
        )
        return _as_codes(codes, labels)

    if len(set(words)) < len(words):
        notes.append(f"In column {name!r}, codes that share a label were read as one level.")
    tidy = read_factor(name, merged_factor(positions, words), notes)
    respelled = tidy.attrs.get("spellings", {})
    tidy.attrs["value_labels"] = {
        code: respelled.get(word, word) for code, word in _declared(labels, known).items()
    }
    return tidy


def _missing_codes(labels: dict[float, str], *, all_labelled: bool) -> set[float]:
    """The codes whose labels say that the value is missing.

    Among categories "unknown" is one more level. Among measurements, 999 is no measurement.
    """
    gaps = {code for code, label in labels.items() if _NON_ANSWER.fullmatch(label)}
    if all_labelled and len(gaps) < len(labels):
        gaps = {code for code in gaps if "missing" in labels[code].lower()}
    return gaps | {code for code, label in labels.items() if label.lower() in MISSING}


def _declared(in_use: dict[float, str], known: dict[Any, str]) -> dict[float, str]:
    """The labels in use, and those with no rows, as "censored" where everyone had an event."""
    declared = dict(in_use)
    for code, label in known.items():
        is_answer = not _NON_ANSWER.fullmatch(label) and label.lower() not in MISSING
        if is_answer and isinstance(code, int | float):
            declared.setdefault(float(code), label)
    return declared


def _as_codes(codes: np.ndarray, labels: dict[float, str]) -> pd.Series:
    """The numbers, with each label that stands for only one of them as its spelling."""
    column = whole_if_possible(codes)
    uses = Counter(labels.values())
    column.attrs["spellings"] = {
        label: str(code).removesuffix(".0") for code, label in labels.items() if uses[label] == 1
    }
    return column


def _show(labels: dict[float, str]) -> str:
    return ", ".join(f"{code:g} = {label!r}" for code, label in list(labels.items())[:4])
