"""The options of `read_table` are checked here, and spelled for Python and the command line."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.source import Format

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_GRIDS = {Format.TEXT, Format.WORKBOOK}
# Ignoring one of these would return other rows than the user asked for.
_ONLY_FOR = {
    "sheet": {Format.WORKBOOK, Format.R},
    "delimiter": {Format.TEXT},
    "header_row": _GRIDS,
    "skip_footer": _GRIDS,
}


def spell(name: str, value: str | int | bool) -> str:
    """Write an option for Python and the command line, as in ``decimal="," (--decimal ,)``."""
    flag = "--" + name.replace("_", "-")
    if value is True:
        return f"{name}=True ({flag})"
    if isinstance(value, str):
        return f'{name}="{value}" ({flag} {shlex.quote(value)})'
    return f"{name}={value} ({flag} {value})"


@dataclass(frozen=True)
class Options:
    """These are the user's choices. `None` leaves one to the file's own evidence."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_footer: int | None = None
    allow_ragged: bool = False
    rename_duplicates: bool = False
    keep_codes: bool = False
    choose: Callable[[list[str]], list[str] | None] | None = None
    """This takes the file's names and returns the wanted ones, or None for all."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')
        mark = self.separator
        is_usable = isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n\0'
        if mark is not None and not is_usable:
            raise InputError(f'delimiter must be one character, "tab" or "space", not {mark!r}.')
        for name, least in (("header_row", 1), ("skip_footer", 0)):
            value = getattr(self, name)
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (whole and value >= least):
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"{self.encoding!r} is not a text encoding. Common ones are utf-8, utf-16, "
                    "cp1252 (Western Europe), cp1250 (Central Europe) and cp1251 (Cyrillic)."
                ) from None

    @property
    def separator(self) -> str | None:
        """The delimiter as a character."""
        return _NAMED_DELIMITERS.get(str(self.delimiter), self.delimiter)

    def check_for(self, kind: Format) -> None:
        """Refuse an option that this format cannot honour."""
        for name, formats in _ONLY_FOR.items():
            value = getattr(self, name)
            if value and kind not in formats:
                raise InputError(f"It is {kind.value}, so leave out {spell(name, value)}.")

    def choose_sheet(self, names: list[str], usable: list[str], what: str) -> str:
        """Return the sheet or data frame that was asked for, or else the only usable one."""
        if not usable and (self.sheet is None or not names):
            raise InputError(f"It holds no {what} with data.")
        if self.sheet is None:
            if len(usable) == 1:
                return usable[0]
            raise _choice_error(f"It holds more than one {what}", usable)
        if self.sheet in names:
            return self.sheet
        wanted = self.sheet.strip().casefold()
        alike = [name for name in names if name.strip().casefold() == wanted]
        if len(alike) == 1:
            return alike[0]
        raise _choice_error(f"It has no {what} named {self.sheet!r}, only", names)


def _choice_error(problem: str, names: list[str]) -> InputError:
    return InputError(
        f"{problem}: {', '.join(map(repr, names[:20]))}. "
        f"Choose one by name, as in {spell('sheet', names[0])}."
    )
