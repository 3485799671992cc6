"""An argument parser that refuses in one line, and lets no option go unheard."""

import argparse
import math
import re
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """Abbreviations are off, since a later flag could break a script that used one."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Once)
        # Before Python 3.14, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message.rstrip('.')}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """argparse would keep the last of two values, and say nothing."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        seen = vars(namespace).setdefault("_seen", set())
        if self.dest in seen:
            raise argparse.ArgumentError(self, "given more than once")
        seen.add(self.dest)
        setattr(namespace, self.dest, values)


def number(text: str) -> float:
    """A finite number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number. Write a decimal point, and put spaces between numbers"
    )


def count_or_number(text: str) -> int | float:
    """An int if it is written as one."""
    return int(text) if text.isdecimal() else number(text)


def number_or_prior(text: str) -> Any:
    """A number, or else the text of a prior, which the model checks; or those by cause."""
    if re.match(r"[^(]*=", text):
        return _by_cause(text)
    return number(text) if re.match(r"\s*[-+.\d]", text) else text


def _by_cause(text: str) -> dict[str, Any]:
    values = {}
    for part in filter(str.strip, text.split(";")):
        cause, _, value = (piece.strip() for piece in part.partition("="))
        if not value or re.match(r"[^(]*=", value):
            raise argparse.ArgumentTypeError(
                f'{part.strip()!r} is not CAUSE=VALUE. Write them as in "relapse=0.3; death=0"'
            )
        if cause in values:
            raise argparse.ArgumentTypeError(f"it names {cause!r} twice")
        values[cause] = number_or_prior(value)
    return values


def number_or_label(text: str) -> float | str:
    """A dose, or the label of an ordinal treatment's level."""
    return number(text) if re.fullmatch(r"\s*[-+.\d][\d.,e+-]*", text) else text


def add_effect_arguments(group: Any) -> None:
    """The options of the population effects."""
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
    """The options of a folder of results."""
    group.add_argument("--output", metavar="DIR", help="write the report, fits, tables and plots")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
