"""Notice a treatment that may have begun after the start, and was coded as "ever treated".

To count as treated, a person must then stay long enough to begin. So the treated seem to be
censored less, and weights by treatment make an effect out of nothing. Where the treatment was
fixed at the start and people leave because of it, those same weights are needed. The data cannot
tell the two apart for certain, so the test is made both ways.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.censoring import Censoring

_SIGNIFICANCE = 0.005
_NOTABLE_SHIFT = 0.5
_LEVELS = (0.05, 0.001)
_EARLY_SHARE = 0.15
_EARLY_DEFICIT = 0.65


class Signs(NamedTuple):
    """What the data show of a late start."""

    lacking: str | None
    """Who has too few early exits, "treated" or "untreated", if anyone."""


class _LogRank(NamedTuple):
    """Each array is (arms, steps of time)."""

    observed: np.ndarray
    """One group's exits."""
    exits: np.ndarray
    """Everyone's exits."""
    share: np.ndarray
    """The group's share of the risk."""
    variance: np.ndarray

    @property
    def expected(self) -> np.ndarray:
        """The group's exits, were its hazard that of the rest."""
        return self.share * self.exits


def signs_of_late_start(design: Design, censoring: Censoring) -> Signs | None:
    """The signs, if within an arm censoring depends on the treatment as a late start would make it.

    That means that the treated are censored less early on. It may also be the untreated, as when
    those who stopped count as untreated, but then they must lack early exits of both kinds.
    """
    people = design.people
    if design.layout.censoring == "independent":
        return None
    treated = people.treatment > np.average(people.treatment, weights=people.weight)
    lost = _log_rank(design, censoring, treated, censoring.lost)
    staying = np.cumsum(np.bincount(censoring.step, people.weight)[::-1])[::-1]
    early = (staying / staying[0]) ** 2
    z_scores = (lost.observed - lost.expected) @ early / np.sqrt(lost.variance @ early**2 + 1e-9)
    critical = -ndtri(_SIGNIFICANCE / 2 / len(z_scores))
    if z_scores.min() < -critical:
        lacks = _lacks_early(design, censoring, treated, people.failed | censoring.lost)
        return Signs("treated" if lacks else None)
    if z_scores.max() > critical:
        kinds = (censoring.lost, people.failed)
        if all(_lacks_early(design, censoring, ~treated, ended) for ended in kinds):
            return Signs("untreated")
    return None


def _log_rank(
    design: Design, censoring: Censoring, group: np.ndarray, ended: np.ndarray
) -> _LogRank:
    """Compare a group with the rest of its arm, given their relative risks of censoring."""
    weight = design.people.weight
    shape = (int(censoring.arm.max()) + 1, int(censoring.step.max()) + 1, 2)
    code = np.ravel_multi_index((censoring.arm, censoring.step, group), shape)

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(code, values, math.prod(shape)).reshape(shape)

    at_risk = totals(weight * censoring.plain_risk)[:, ::-1].cumsum(axis=1)[:, ::-1]
    share = at_risk[..., 1] / np.maximum(at_risk.sum(axis=-1), 1e-300)
    exits = squares = totals(weight * ended)
    if design.layout.weight_type == "sampling":
        squares = totals(weight**2 * ended)
    variance = share * (1 - share) * squares.sum(axis=-1)
    return _LogRank(exits[..., 1], exits.sum(axis=-1), share, variance)


def _lacks_early(
    design: Design, censoring: Censoring, group: np.ndarray, ended: np.ndarray
) -> bool:
    """Whether, in some arm, a group has far fewer of the first exits than of the later ones."""
    table = _log_rank(design, censoring, group, ended)
    passed = np.cumsum(table.exits.sum(axis=0))
    early = passed <= _EARLY_SHARE * passed[-1]
    # Mantel and Haenszel's hazard ratio among the later exits, carried back to the early ones.
    own = (table.observed * (1 - table.share)) @ ~early
    others = ((table.exits - table.observed) * table.share) @ ~early
    ratio = np.clip(own / np.maximum(others, 1e-9), 1e-9, 1)[:, None]
    share = ratio * table.share / (ratio * table.share + 1 - table.share)
    expected = (share * table.exits) @ early
    observed = table.observed @ early
    significant = expected - observed > 3 * np.sqrt(table.variance @ early)
    return bool(np.any(significant & (observed < _EARLY_DEFICIT * expected)))


def late_start_doubts(
    design: Design, signs: Signs, weighted: np.ndarray, unweighted: np.ndarray
) -> list[Note]:
    """A warning if any z-score differs with and without the weights for the treatment."""
    differ = np.abs(weighted - unweighted) > _NOTABLE_SHIFT
    for level in _LEVELS:
        critical = -ndtri(level / 2)
        differ |= (np.abs(weighted) > critical) != (np.abs(unweighted) > critical)
    if not differ.any():
        return []
    worst = np.argmax(np.where(differ, np.abs(weighted - unweighted), -1))
    name = design.layout.treatment.names[0]
    sentences = [
        f"Censoring depends on {name!r} within an arm of the instrument, and the answer depends on "
        f"allowing for that: z is {weighted[worst]:.1f} with weights for it, and "
        f"{unweighted[worst]:.1f} without.",
        f"If {name!r} was fixed at the start and people drop out because of it, the weights are "
        "right, and so is this result.",
        'If it began or changed during follow-up ("ever treated"), they are wrong: pass '
        'censoring="independent", and rely on the test and the intention-to-treat effect only.',
        "For a trial with known switch times, use bayes_coxiv.Crossover.",
    ]
    if signs.lacking is not None:
        sentences.append(
            f"The {signs.lacking} have too few early exits, which points to the second cause."
        )
    return doubt("late_treatment", " ".join(sentences))
