"""How long each patient spent on the drug, from a switch time or from start-stop rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.columns.table import describe_rows, refuse_rows
from bayes_coxiv.design.outcomes.rounding import Times
from bayes_coxiv.design.spells import in_order

_MANY_AT_ZERO = 0.1
"""More than this share of the switch times at exactly 0 suggests that 0 stands for never."""


@dataclass(frozen=True, eq=False)
class Histories:
    """The table's rows gathered into patients. The first three fields run over rows."""

    row_index: pd.Index
    person: np.ndarray
    takes_drug: np.ndarray
    first_row: np.ndarray
    index: pd.Index
    time: np.ndarray
    event: np.ndarray
    on_drug: np.ndarray

    @property
    def began_on_drug(self) -> np.ndarray:
        """Who was on the drug at the start."""
        return self.takes_drug[self.first_row]

    def changes(self, by_row: np.ndarray) -> np.ndarray:
        """Which values differ from those of the same patient's first row. Blanks are alike."""
        first = by_row[..., self.first_row[self.person]]
        return (by_row != first) & ~(pd.isna(by_row) & pd.isna(first))

    def fixed(self, by_row: np.ndarray, role: str) -> np.ndarray:
        """Each patient's value of something that may not change from row to row."""
        refuse_rows(
            self.row_index,
            self.changes(by_row),
            f"{role} changes within one person",
            "It belongs to the person: give it the same value in all their rows.",
        )
        return by_row[self.first_row]

    def at_end(self, times: np.ndarray) -> np.ndarray:
        """Which times are the end of follow-up, but for rounding in the last digits."""
        return np.isclose(times, self.time, rtol=1e-9, atol=0)


def from_rows(
    frame: pd.DataFrame, times: Times, takes_drug: np.ndarray, id: str | None
) -> Histories:
    """The histories that the rows alone give. Without `id`, each row is a patient."""
    if id is None:
        rows = np.arange(len(frame))
        time = np.array(times.time)
        on_drug = np.where(takes_drug, time, 0.0)
        event = times.event == 1
        return Histories(frame.index, rows, takes_drug, rows, frame.index, time, event, on_drug)
    order, person, same_person, continues = in_order(frame, times, id)
    refuse_rows(
        frame.index[order],
        np.where(same_person, ~continues, times.entry[order] > 0),
        f"Follow-up of one {id!r} has a gap, or starts after 0,",
        "Time counts from randomisation, and the treatment must be known throughout. Fill the "
        "gap, or leave that person out.",
    )
    first_row = order[~same_person]
    last_row = order[np.roll(~same_person, -1)]
    time = times.time[last_row]
    length = (times.time - times.entry)[order]
    on_drug = np.bincount(person, np.where(takes_drug[order], length, 0.0))
    ever_off_drug = np.bincount(person, ~takes_drug[order]) > 0
    return Histories(
        row_index=frame.index,
        person=person[np.argsort(order)],
        takes_drug=takes_drug,
        first_row=first_row,
        index=pd.Index(frame[id].iloc[first_row], name=id),
        time=time,
        event=times.event[last_row] == 1,
        on_drug=np.where(ever_off_drug, np.minimum(on_drug, time), time),
    )


def with_switches(
    histories: Histories, by_row: np.ndarray, name: str
) -> tuple[Histories, list[Note]]:
    """The histories when each patient takes the other treatment from their switch time on."""
    refuse_rows(
        histories.row_index,
        histories.changes(histories.takes_drug),
        "The treatment changes from row to row",
        "Those rows say when people switched already: leave out switch_time=.",
    )
    switch = histories.fixed(by_row, f"The switch time {name!r}")
    at_end = histories.at_end(switch)
    refuse_rows(
        histories.index,
        (switch > histories.time) & ~at_end,
        f"The switch time {name!r} is after the end of follow-up",
        "Give it from randomisation, in the outcome's unit. Leave it blank for those who had not "
        "switched by then.",
    )
    before = np.where(np.isnan(switch) | at_end, histories.time, switch)
    on_drug = np.where(histories.began_on_drug, before, histories.time - before)
    at_zero = (switch == 0) & ~at_end
    doubts = []
    if at_zero.sum() > max(_MANY_AT_ZERO * np.isfinite(switch).sum(), 2):
        doubts = doubt(
            "switch_at_zero",
            f"{name!r} is 0 in {describe_rows(histories.index, at_zero)}, and those people are "
            "taken to have switched at once. If 0 means that they never did, make it blank.",
        )
    return replace(histories, on_drug=on_drug), doubts
