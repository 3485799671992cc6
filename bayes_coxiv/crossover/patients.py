"""A trial's patients, and the times that they would have had under another treatment.

This is the rank-preserving structural failure time model of Robins and Tsiatis (1991). Time on the
drug is stretched by the time ratio, so with no drug at all a patient would have lived for

    U = time off the drug + time on the drug / time ratio.

Here `effect` is the log time ratio, which is −ψ in their notation. In the control arm it is
multiplied by `switchers`, the share of the effect that those who cross over get.

Whether U is seen depends on the switch, and so on the prognosis. Re-censoring removes that: it ends
everyone's follow-up at the earliest time at which it could have ended under any treatment history
(White, Babiker, Walker and Darbyshire 1999).
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.people import People

_LARGEST_EXPONENT = 50.0


class Lifetimes(NamedTuple):
    """Each patient's time, and whether it ended in the event."""

    time: np.ndarray
    event: np.ndarray


@dataclass(frozen=True, eq=False)
class Patients:
    """The last axis of each array runs over patients."""

    in_drug_arm: np.ndarray
    time: np.ndarray
    event: np.ndarray
    on_drug: np.ndarray
    """How much of `time` was spent on the drug."""
    cutoff: np.ndarray
    """When the study would have ended for each. It is infinite where nobody is re-censored."""
    stratum: np.ndarray
    covariates: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def off_drug(self) -> np.ndarray:
        """How much of `time` was spent off the drug."""
        return self.time - self.on_drug

    @property
    def switched(self) -> np.ndarray:
        """Who spent any time on the other arm's treatment."""
        return np.where(self.in_drug_arm, self.off_drug, self.on_drug) > 0

    @property
    def arms(self) -> tuple[np.ndarray, np.ndarray]:
        """Who is in the control arm, and who in the drug's."""
        return ~self.in_drug_arm, self.in_drug_arm

    @property
    def observed(self) -> Lifetimes:
        """The times as they were."""
        return Lifetimes(self.time, self.event)

    def untreated(self, effect: float, switchers: float) -> Lifetimes:
        """The times had nobody ever taken the drug."""
        on_drug = np.where(self.in_drug_arm, _exp(-effect), _exp(-switchers * effect))
        return self._rescaled(1.0, on_drug)

    def unswitched(self, effect: float, switchers: float) -> Lifetimes:
        """The times had everyone stayed on their own arm's treatment."""
        off_drug = np.where(self.in_drug_arm, _exp(effect), 1.0)
        on_drug = np.where(self.in_drug_arm, 1.0, _exp(-switchers * effect))
        return self._rescaled(off_drug, on_drug)

    def _rescaled(self, off_drug: float | np.ndarray, on_drug: np.ndarray) -> Lifetimes:
        """The times when those off and on the drug are multiplied by these, and re-censored."""
        rescaled = off_drug * self.off_drug + on_drug * self.on_drug
        # Adding the two parts up again could break a tie, in the last digit.
        time = np.where(off_drug == on_drug, self.time, rescaled)
        end = self.cutoff * np.minimum(off_drug, on_drug)
        return Lifetimes(np.minimum(time, end), self.event & (time <= end))

    def without_recensoring(self) -> "Patients":
        """The same patients, with no cutoff."""
        return replace(self, cutoff=np.full(len(self), np.inf))

    def take(self, positions: np.ndarray) -> "Patients":
        """The patients at these positions."""
        return Patients(*(getattr(self, field.name)[..., positions] for field in fields(self)))

    def as_people(self, lifetimes: Lifetimes) -> People:
        """The rows that risk sets and Kaplan–Meier curves take, with these times."""
        count = len(self)
        no_columns = np.empty((0, count))
        return People(
            entry=np.full(count, -np.inf),
            time=lifetimes.time,
            upper=lifetimes.time,
            event=lifetimes.event.astype(float),
            treatment=self.in_drug_arm.astype(float),
            covariates=self.covariates,
            modifiers=no_columns,
            instruments=no_columns,
            stratum=self.stratum,
            weight=np.ones(count),
            cluster=np.arange(count),
            position=np.arange(count),
            groups=no_columns,
        )


def _exp(exponent: float) -> float:
    return math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
