"""The part of the instrument's test that does not depend on the outcome."""

from functools import cached_property

import numpy as np

from bayes_coxiv._notes import Note
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.balance import imbalance_doubts
from bayes_coxiv.instrument.index import Index, instrument_index

_COLUMNS = ("entry", "treatment", "covariates", "instruments", "stratum", "weight", "cluster")


class FirstStage:
    """The covariates' adjustment, the instruments' index and their balance.

    The outcomes of a scan share one. `more` holds further columns to adjust for.
    """

    def __init__(self, design: Design, *more: np.ndarray) -> None:
        self._design = design
        entry = [design.people.entry] if design.layout.delayed_entry else []
        self.adjustment = Adjustment(design, *entry, *more)

    @cached_property
    def _index(self) -> Index:
        return instrument_index(self._design, self.adjustment)

    def index(self, adjustment: Adjustment) -> Index:
        """The instruments' index, under this adjustment or under a wider one."""
        if adjustment is self.adjustment:
            return self._index
        return instrument_index(self._design, adjustment)

    @cached_property
    def doubts(self) -> list[Note]:
        """A warning if the instrument is far from balanced."""
        return imbalance_doubts(self._design)

    def serves(self, design: Design) -> bool:
        """Whether another outcome's design, of the same terms, has the very same people."""
        own, other = self._design.people, design.people
        pairs = ((getattr(own, name), getattr(other, name)) for name in _COLUMNS)
        return all(first is second or np.array_equal(first, second) for first, second in pairs)
