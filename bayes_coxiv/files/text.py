"""Labels are trimmed, their gaps are made missing, and each is given one spelling."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.columns.labels import NO, YES
from bayes_coxiv.files.raw import text_column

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
    """Take off the spaces round each cell, invisible ones included."""
    return pc.utf8_trim(cells, _BLANKS)


def blank(cells: pa.Array, spellings: frozenset[str]) -> pa.Array:
    """Make the cells with these spellings, in any case, missing."""
    found = pc.is_in(pc.ascii_lower(cells), text_column(list(spellings)))
    return pc.if_else(found, None, cells) if pc.any(found).as_py() else cells


def read_text(name: str, cells: pa.Array, notes: list[str]) -> pd.Series:
    """Make a column of tidy labels, whose `attrs` hold the spellings that they replaced."""
    encoded = pc.dictionary_encode(cells)
    codes = encoded.indices.fill_null(-1).to_numpy()
    labels = _tidy(name, encoded.dictionary, codes, notes)
    # pandas infers its type of text from the labels alone. Code -1 takes the None at the end.
    choices = pd.Series(np.append(labels, np.full(1, None)))
    column = pd.Series(choices.array.take(codes), copy=False)
    return _with_spellings(column, encoded.dictionary, labels)


def read_factor(name: str, column: pd.Series, notes: list[str]) -> pd.Series:
    """Tidy a categorical column's labels, and keep the file's order of levels."""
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
    factor = merged_factor(codes, labels, column.cat.ordered)
    return _with_spellings(factor, written, labels)


def merged_factor(codes: np.ndarray, labels: Any, ordered: bool = False) -> pd.Series:
    """Make categories from positions in `labels`, which may repeat. -1 and `None` are missing."""
    merged, kept = pd.factorize(np.asarray(labels, dtype=object))
    codes = np.append(-1, merged)[codes + 1]
    return pd.Series(pd.Categorical.from_codes(codes, list(kept), ordered=ordered))


def _with_spellings(column: pd.Series, written: pa.Array, labels: np.ndarray) -> pd.Series:
    """Record in the column's `attrs` each label that differs from how it was written."""
    changed = np.asarray(pc.not_equal(written, text_column(labels)).fill_null(False))
    pairs = zip(written.filter(changed).to_pylist(), labels[changed], strict=True)
    column.attrs["spellings"] = dict(pairs)
    return column


def _tidy(name: str, labels: pa.Array, codes: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return what each distinct label becomes. `codes` gives each row's position among them."""
    if not pc.any(pc.match_substring(labels, "+")).as_py():
        labels = blank_with_note(name, labels, MISSING_MARKS, notes)
    # Labels with the same key differ only by case or spaces.
    keys = pc.utf8_lower(pc.utf8_normalize(labels, "NFC"))
    keys = pc.replace_substring_regex(keys, r"[\s\p{Zs}]+", " ")
    distinct = pc.unique(keys).drop_null()
    if _are_unusual_yes_and_no(distinct):
        answers = dict.fromkeys(YES, "yes") | dict.fromkeys(NO, "no")
        return np.array([answers.get(key) for key in keys.to_pylist()], dtype=object)
    written = np.array(labels.to_numpy(zero_copy_only=False), dtype=object)
    if len(distinct) == len(labels) - labels.null_count:
        return written
    keys = _keep_genotypes_apart(name, keys.to_pylist(), written, notes)
    return _merge_spellings(name, written, keys, codes, notes)


def _are_unusual_yes_and_no(keys: pa.Array) -> bool:
    """Say whether the keys all mean yes or no, in other words than yes/no or true/false."""
    if len(keys) > len(YES | NO):
        return False
    words = set(keys.to_pylist())
    if words in ({"yes", "no"}, {"true", "false"}):
        return False
    return bool(words & YES and words & NO and words <= YES | NO)


def _merge_spellings(
    name: str, labels: np.ndarray, keys: pa.Array, codes: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Let the commonest spelling stand for the others that have its key."""
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    groups = pc.dictionary_encode(keys).indices.fill_null(-1).to_numpy()
    merged = labels.copy()
    commonest: dict[int, str] = {}
    changes = []
    for at in np.argsort(-counts, kind="stable"):
        merged[at] = commonest.setdefault(groups[at], labels[at])
        if merged[at] != labels[at]:
            changes.append(f"{labels[at][:40]!r} as {merged[at][:40]!r}")
    if changes:
        shown = changes[:5]
        if len(changes) > 5:
            shown.append("...")
        notes.append(
            f"Column {name!r} has labels that differ only by case or spaces. They were read as "
            f"one: {', '.join(shown)}."
        )
    return merged


def _keep_genotypes_apart(
    name: str, keys: list[Any], labels: np.ndarray, notes: list[str]
) -> pa.Array:
    """Return new keys. In BB, Bb and bb the case is the whole meaning, so each label is its own."""
    spellings = defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        if key is not None:
            spellings[key].append(label)
    genotypes = _find_genotypes(name, spellings, notes)
    pairs = zip(keys, labels, strict=True)
    return text_column(
        [" ".join(label.split()) if key in genotypes else key for key, label in pairs]
    )


def _find_genotypes(name: str, spellings: dict[str, list[str]], notes: list[str]) -> set[str]:
    """Return the keys whose several spellings are different genotypes or alleles."""
    varied = {key for key, labels in spellings.items() if len(set(labels)) > 1}
    genotypes = {key for key in varied if _GENOTYPE.fullmatch(key)}
    if spellings.keys() & {"i", "iii"}:  # These are stages.
        genotypes.discard("ii")
    if len(spellings) == 1:
        # As one label, alleles such as A and a would say nothing.
        alleles = {key for key in varied - YES - NO - {"x"} if len(key) <= 2}
        return genotypes | alleles
    has_mixed_case = any(
        label not in (key, key.upper()) for key in genotypes for label in spellings[key]
    )
    if has_mixed_case:
        return genotypes
    # There is no Bb. Beside ag and AG, or Male and male, aa is only careless typing.
    if varied - genotypes or spellings.keys() & {"ac", "ag", "at", "cg", "ct", "gt"}:
        return set()
    if genotypes:
        shown = " and ".join(map(repr, spellings[min(genotypes)]))
        notes.append(
            f"In column {name!r}, {shown} were kept apart, as genotypes are. If they are one "
            "label, spell them alike."
        )
    return genotypes


def blank_with_note(
    name: str, cells: pa.Array, spellings: frozenset[str], notes: list[str]
) -> pa.Array:
    """Make spellings missing that could mean something else, and tell the user."""
    blanked = blank(cells, spellings)
    if blanked.null_count > cells.null_count:
        found = pc.unique(cells.filter(blanked.is_null())).drop_null().to_pylist()
        notes.append(f"In column {name!r}, {', '.join(map(repr, found[:5]))} was read as missing.")
    return blanked
