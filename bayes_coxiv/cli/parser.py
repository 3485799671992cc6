"""The argument parser, the readers of options' values, and the options that commands share."""

import argparse
import math
import re
from typing import Any, NoReturn

_NAMES_A_CAUSE = re.compile(r"[^(]*=")
"""An equals sign before any bracket. One after a bracket belongs to a prior's argument."""
_STARTS_AS_A_NUMBER = re.compile(r"\s*[-+.\d]")
_LOOKS_LIKE_A_NUMBER = re.compile(r"\s*[-+.\d][\d.,e+-]*")
"""This includes a decimal comma, so that "1,5" is refused and not taken for a label."""


class Parser(argparse.ArgumentParser):
    """A parser that gives each error in one line, and refuses an option that is given twice.

    Abbreviations are off, since a later flag could break a script that used one.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Once)
        # Before Python 3.14, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message.rstrip('.')}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """Store an option's value, and refuse a second, which argparse would silently prefer."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        seen = vars(namespace).setdefault("_seen", set())
        if self.dest in seen:
            raise argparse.ArgumentError(self, "given more than once")
        seen.add(self.dest)
        setattr(namespace, self.dest, values)


def number(text: str) -> float:
    """Read a finite number."""
    try:
        value = float(text)
        if math.isfinite(value):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number. Write a decimal point, and put spaces between numbers"
    )


def count_or_number(text: str) -> int | float:
    """Read a number, as an int if it is written as one."""
    return int(text) if text.isdecimal() else number(text)


def number_or_prior(text: str) -> Any:
    """Read a number, the text of a prior, or one of those for each cause."""
    if _NAMES_A_CAUSE.match(text):
        return _by_cause(text)
    if _STARTS_AS_A_NUMBER.match(text):
        return number(text)
    return text  # the model checks a prior


def _by_cause(text: str) -> dict[str, Any]:
    """Read text such as "relapse=0.3; death=0" into a value for each cause."""
    values = {}
    for part in text.split(";"):
        if not part.strip():
            continue
        cause, _, value = part.partition("=")
        cause = cause.strip()
        value = value.strip()
        if not value or _NAMES_A_CAUSE.match(value):
            raise argparse.ArgumentTypeError(
                f'{part.strip()!r} is not CAUSE=VALUE. Write them as in "relapse=0.3; death=0"'
            )
        if cause in values:
            raise argparse.ArgumentTypeError(f"it names {cause!r} twice")
        values[cause] = number_or_prior(value)
    return values


def number_or_label(text: str) -> float | str:
    """Read a dose, or the label of an ordinal treatment's level."""
    if _LOOKS_LIKE_A_NUMBER.fullmatch(text):
        return number(text)
    return text


def add_effect_arguments(group: Any) -> None:
    """Add the options of the population effects."""
    group.add_argument(
        "--times",
        nargs="+",
        type=number,
        metavar="TIME",
        help="when to give effects on survival (default: round times near the quartiles of the "
        "event times)",
    )
    group.add_argument(
        "--doses",
        nargs=2,
        type=number_or_label,
        metavar=("UNTREATED", "TREATED"),
        help="the doses of a continuous treatment to compare (default: its quartiles)",
    )


def add_folder_arguments(group: Any) -> None:
    """Add the options of a folder of results."""
    group.add_argument("--output", metavar="DIR", help="write the report, fits, tables and plots")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that were given."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
