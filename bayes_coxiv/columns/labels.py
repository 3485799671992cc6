"""When two spellings are one label, and when they only look alike."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from itertools import takewhile
from typing import Any

YES = frozenset(
    {"yes", "y", "true", "t", "1", "ja", "j", "oui", "sí", "si", "sì", "sim"}
    | {"wahr", "vrai", "verdadero", "vero", "waar"}
)
NO = frozenset(
    {"no", "n", "false", "f", "0", "nein", "nee", "nej", "non", "não"}
    | {"falsch", "faux", "falso", "onwaar"}
)
_PADDING = re.compile(r"(?<![\w.])0+(?=\d)|(?<=\d)\.0(?![\d.])")
_SLIPS = re.compile(
    r"[.,。、](?!\d)|(?<=[^\W\d])-(?=[^\W\d])|[\s_;:!?'’\"\u0300-\u036f\u200b\ufeff]"
)
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2)+")
_RARE = 0.05


def fold(text: Any) -> str:
    """Text without its letter case, its spacing and the width of its letters."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def label_key(label: str) -> str:
    """What the spellings of one label share. 01, 1 and 1.0 are one."""
    return _PADDING.sub("", fold(label))


def answer(label: str) -> bool | None:
    """True for a usual spelling of yes, False for one of no, and otherwise None."""
    key = label_key(label)
    if key in YES:
        return True
    if key in NO:
        return False
    return None


def are_answers(labels: Collection[str]) -> bool:
    """Whether the labels are all yes or no. F, N and T together are groups."""
    if any(answer(label) is None for label in labels):
        return False
    keys = {label_key(label) for label in labels}
    return not (keys & {"y", "j", "n"} and keys & {"t", "f"})


def matching(wanted: str, labels: Collection[str], spellings: Mapping[str, str] = {}) -> list[str]:
    """The labels that `wanted` stands for. An exact match wins over one in another case."""
    if wanted not in labels:
        wanted = spellings.get(wanted, wanted)
    if answer(wanted) is not None and are_answers(labels):
        return [label for label in labels if answer(label) == answer(wanted)]
    if exact := [label for label in labels if label.strip() == wanted.strip()]:
        return exact
    key = label_key(wanted)
    alike = [label for label in labels if label_key(label) == key]
    return [] if len(alike) > 1 and _GENOTYPE.fullmatch(key) else alike


def one_level(wanted: str, levels: Collection[str], spellings: Mapping[str, str] = {}) -> str:
    """The one level that `wanted` stands for; failing that, `wanted` itself."""
    found = [] if wanted in levels else matching(wanted, levels, spellings)
    return found[0] if len(found) == 1 else wanted


def look_alikes(counts: Mapping[str, float]) -> list[tuple[str, str]]:
    """Pairs of a label and the commoner one for which it may be a slip."""
    labels = sorted(counts, key=counts.__getitem__, reverse=True)
    bare = {
        label: _SLIPS.sub("", unicodedata.normalize("NFD", label_key(label))) for label in labels
    }

    def alike(rare: str, common: str) -> bool:
        if bare[rare] != bare[common]:
            return counts[rare] <= _RARE * counts[common] and _is_typo(fold(rare), fold(common))
        # In AA, Aa and aa the case is the whole meaning.
        return not _GENOTYPE.fullmatch(fold(rare)) or rare.strip() == common.strip()

    pairs = []
    for at, rare in enumerate(labels):
        for common in labels[:at]:
            if alike(rare, common):
                pairs.append((rare, common))
                break
    return pairs


def _shared_start(first: str, second: str) -> str:
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))
    return "".join(letter for letter, _ in pairs)


def _is_typo(first: str, second: str) -> bool:
    """Whether two labels differ by one character added, lost, changed or swapped within a word.

    A difference that may be meant, as in "arm b" or "stage iii", is no typo.
    """
    if abs(len(first) - len(second)) > 1 or first[:1] != second[:1]:
        return False
    start = _shared_start(first, second)
    first, second = first[len(start) :], second[len(start) :]
    end = _shared_start(first[::-1], second[::-1])[::-1]
    first, second = first.removesuffix(end), second.removesuffix(end)
    changed = len(first) == len(second) == 1 and end[:1].isalpha()
    swapped = len(first) == 2 and first == second[::-1]
    added_or_lost = len(first + second) == 1
    letters_before = re.split(r"[\W\d_]", start)[-1]
    letters_after = re.split(r"[\W\d_]", end)[0]
    word = letters_before + max(first, second) + letters_after
    return (
        (changed or swapped or added_or_lost)
        and not re.search(r"[\d+<>=]", first + second)
        and len(word) > 4
        and word.islower()  # in a script without case, one character is a word
        and not re.search("(ii|iv|vi)[abc]?$", word)
    )
