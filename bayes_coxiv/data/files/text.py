"""Labels: trimmed, with gaps made missing, and one spelling for each."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.data.files.raw import text_column
from bayes_coxiv.data.labels import NO, YES

# The usual ways of writing a gap, in lower case.
MISSING = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "\\n"}
    | {"#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
# "-" is a result, not a gap, in a column that also has "+".
MISSING_MARKS = frozenset({"-", "--", "---", "–", "—", "?", ".."})
# Among labels these can be real levels: smoking is "None", "Light" or "Heavy".
MISSING_AMONG_NUMBERS = MISSING_MARKS | frozenset(
    {"none", "missing", "unknown", "not available", "not applicable", "not recorded", "k.a."}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
_BLANKS = " \t\r\n\v\f\x00\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
# In lower case: pairs of alleles at any number of loci, two haplotypes, or a Rhesus type.
_GENOTYPE = re.compile(r"(([^\W\d]\d?)[/|]?\2[-/|;,_ ]*)+|([^\W\d]{2,4})[/|]\3|ccdee")


def trim(cells: pa.Array) -> pa.Array:
    """Cells without the spaces round them, invisible ones included."""
    return pc.utf8_trim(cells, _BLANKS)


def blank(cells: pa.Array, spellings: frozenset[str]) -> pa.Array:
    """Cells with these spellings, in any case, made missing."""
    found = pc.is_in(pc.ascii_lower(cells), text_column(list(spellings)))
    return pc.if_else(found, None, cells) if pc.any(found).as_py() else cells


def read_text(name: str, cells: pa.Array, notes: list[str]) -> pd.Series:
    """A column of text with tidy labels, and in `attrs` the spellings that they replaced."""
    encoded = pc.dictionary_encode(cells)
    codes = encoded.indices.fill_null(-1).to_numpy()
    labels = _tidy(name, encoded.dictionary, codes, notes)
    column = pd.Series(pd.Series(np.append(labels, np.full(1, None))).array.take(codes), copy=False)
    return _with_spellings(column, encoded.dictionary, labels)


def read_factor(name: str, column: pd.Series, notes: list[str]) -> pd.Series:
    """A categorical column with tidy labels, in the file's order of levels."""
    levels = column.cat.categories
    if not all(isinstance(level, str) for level in levels):
        return column
    codes = column.cat.codes.to_numpy()
    if set(levels) == {"0", "1"}:
        numbers = np.array([int(level) for level in levels], np.int64)[codes]
        if (codes < 0).any():
            return pd.Series(np.where(codes < 0, np.nan, numbers))
        return pd.Series(numbers)
    written = blank(trim(text_column(list(levels))), MISSING)
    labels = _tidy(name, written, codes, notes)
    return _with_spellings(merged_factor(codes, labels, column.cat.ordered), written, labels)


def merged_factor(codes: np.ndarray, labels: Any, ordered: bool = False) -> pd.Series:
    """Categories from positions in `labels`, which may repeat. -1 and `None` are missing."""
    merged, kept = pd.factorize(np.asarray(labels, dtype=object))
    codes = np.append(-1, merged)[codes + 1]
    return pd.Series(pd.Categorical.from_codes(codes, list(kept), ordered=ordered))


def _with_spellings(column: pd.Series, written: pa.Array, labels: np.ndarray) -> pd.Series:
    changed = np.asarray(pc.not_equal(written, text_column(labels)).fill_null(False))
    pairs = zip(written.filter(changed).to_pylist(), labels[changed], strict=True)
    column.attrs["spellings"] = dict(pairs)
    return column


def _tidy(name: str, labels: pa.Array, codes: np.ndarray, notes: list[str]) -> np.ndarray:
    if not pc.any(pc.match_substring(labels, "+")).as_py():
        labels = blank_with_note(name, labels, MISSING_MARKS, notes)
    keys = pc.utf8_lower(pc.utf8_normalize(labels, "NFC"))
    keys = pc.replace_substring_regex(keys, r"[\s\p{Zs}]+", " ")
    distinct = pc.unique(keys).drop_null()
    tidy = np.array(labels.to_numpy(zero_copy_only=False), dtype=object)
    few = set(distinct.to_pylist()) if len(distinct) <= len(YES | NO) else set()
    if few & YES and few & NO and few <= YES | NO and few not in ({"yes", "no"}, {"true", "false"}):
        answers = [key and ("yes" if key in YES else "no") for key in keys.to_pylist()]
        return np.array(answers, dtype=object)
    if len(distinct) == len(labels) - labels.null_count:
        return tidy
    keys = _keep_genotypes_apart(name, keys.to_pylist(), tidy, notes)

    # The commonest spelling stands for the others.
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    groups = pc.dictionary_encode(keys).indices.fill_null(-1).to_numpy()
    chosen: dict[int, str] = {}
    changes = []
    for at in np.argsort(-counts, kind="stable"):
        label = chosen.setdefault(groups[at], tidy[at])
        if label != tidy[at]:
            changes.append(f"{tidy[at][:40]!r} as {label[:40]!r}")
            tidy[at] = label
    if changes:
        notes.append(
            f"Column {name!r} has labels that differ only by case or spaces. They were read as "
            f"one: {', '.join(changes[:5])}{', ...' if len(changes) > 5 else ''}."
        )
    return tidy


def _keep_genotypes_apart(
    name: str, keys: list[Any], labels: np.ndarray, notes: list[str]
) -> pa.Array:
    """In BB, Bb and bb the case is the whole meaning, so each label is its own key."""
    groups = defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        if key is not None:
            groups[key].append(label)
    varied = {key for key, group in groups.items() if len(set(group)) > 1}
    apart = {key for key in varied if _GENOTYPE.fullmatch(key)}
    if groups.keys() & {"i", "iii"}:  # stages
        apart.discard("ii")
    if len(groups) == 1:  # as one label, alleles such as A and a would say nothing
        apart |= {key for key in varied - YES - NO - {"x"} if len(key) <= 2}
    elif not any(label not in (key, key.upper()) for key in apart for label in groups[key]):
        # There is no Bb. Beside ag and AG, or Male and male, aa is only careless typing.
        if varied - apart or groups.keys() & {"ac", "ag", "at", "cg", "ct", "gt"}:
            apart = set()
        elif apart:
            shown = " and ".join(map(repr, groups[min(apart)]))
            notes.append(
                f"In column {name!r}, {shown} were kept apart, as genotypes are. If they are one "
                "label, spell them alike."
            )
    pairs = zip(keys, labels, strict=True)
    return text_column([" ".join(label.split()) if key in apart else key for key, label in pairs])


def blank_with_note(
    name: str, cells: pa.Array, spellings: frozenset[str], notes: list[str]
) -> pa.Array:
    """As `blank`, for spellings that could mean something else, so the user is told."""
    blanked = blank(cells, spellings)
    if blanked.null_count > cells.null_count:
        found = pc.unique(cells.filter(blanked.is_null())).drop_null().to_pylist()
        notes.append(f"In column {name!r}, {', '.join(map(repr, found[:5]))} was read as missing.")
    return blanked
