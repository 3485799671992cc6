"""What a design or a fit has to say. Logic reads a note's code, and only people read its text."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Severity(IntEnum):
    """How grave a note is. Saved fits hold these numbers, so they must not change."""

    REMARK = 0
    WARNING = 1


class Note(NamedTuple):
    """A warning or a remark, whose code names its cause. In a list, the gravest comes first."""

    code: str
    severity: Severity
    text: str


class Check(NamedTuple):
    """One row of `diagnose`."""

    value: float
    p_value: float
    ok: bool
    advice: str


def doubt(code: str, *said: str) -> list[Note]:
    """A warning for each text."""
    return [Note(code, Severity.WARNING, text) for text in said]


def remark(code: str, *said: str) -> list[Note]:
    """A remark for each text."""
    return [Note(code, Severity.REMARK, text) for text in said]


def texts(notes: Iterable[Note], severity: Severity = Severity.WARNING) -> tuple[str, ...]:
    """The texts of the notes that have this severity."""
    return tuple(note.text for note in notes if note.severity == severity)


class Noted:
    """A base class for a design, a model or a fit, which gives ways to select among its notes."""

    notes: tuple[Note, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the notes that are warnings."""
        return texts(self.notes)

    @property
    def remarks(self) -> tuple[str, ...]:
        """The facts that a reader should know."""
        return texts(self.notes, Severity.REMARK)

    def saying(self, *codes: str) -> list[str]:
        """The words of the notes with these codes."""
        return [note.text for note in self.notes if note.code in codes]

    def apart_from(self, *codes: str) -> list[Note]:
        """The notes that have none of these codes."""
        return [note for note in self.notes if note.code not in codes]
