"""The fits' warnings and the failed checks, merged by cause and ranked."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from bayes_coxiv._notes import Note
from bayes_coxiv.data.strength import weakness
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import listed


class Rank(IntEnum):
    """The gravest comes first."""

    ANSWER = 0
    """It puts the anchored answer itself in doubt."""
    CONTRADICTED = 1
    UNCONVERGED = 2
    UNSUPPORTED = 3
    SHAPE = 4
    OTHER = 5
    MINOR = 6
    """Worth knowing, but no reason to distrust the answer."""


class Concern(NamedTuple):
    """One cause. For the rank ANSWER, `reason` follows "in doubt because"."""

    rank: Rank
    text: str
    reason: str = ""


class _Signal(NamedTuple):
    code: str
    text: str
    fit: str


_CAUSES = {
    Rank.CONTRADICTED: ("contradicted", "instrument_agrees", "reduced_form"),
    Rank.UNCONVERGED: (
        *("not_converged", "divergences", "chains_disagree", "pareto_k", "low_ess"),
        *("lower_mode", "convergence"),
    ),
    Rank.UNSUPPORTED: (
        *("unsupported", "instrument_supports", "instrument_information"),
        *("weak_instrument", "partial_f", "unbounded"),
    ),
    Rank.SHAPE: ("rho_boundary", "second_mode", "flat_in_rho"),
}
_RANKS = {code: rank for rank, codes in _CAUSES.items() for code in codes}
_SIGNS = {
    "contradicted": "the instrument contradicts the fit",
    "unsupported": "the fit rests on the model more than on the instrument",
    "rho_boundary": "rho runs to its boundary",
    "second_mode": "there is a second mode in rho",
    "flat_in_rho": "the likelihood is nearly flat in rho",
    "pareto_k": "the Laplace approximation is unreliable",
    "low_ess": "there are too few effective draws",
}
_OF_THE_INSTRUMENT = {
    "balance": "the covariates differ across the instrument",
    "overidentification": "the instruments disagree with each other",
}
_CLEAR_IMBALANCE = 0.01
"""One randomised study in twenty fails the test of balance, so it takes more to doubt one."""


def concerns(results: Results) -> list[Concern]:
    """One for each cause."""
    groups: dict[tuple[Rank | None, str], list[_Signal]] = {}
    for signal in _signals(results):
        rank = _RANKS.get(signal.code)
        apart = signal.text if rank is None else signal.fit * (rank == Rank.UNCONVERGED)
        groups.setdefault((rank, apart), []).append(signal)
    # An odd likelihood is a sign of either of these, and no news of its own.
    for key in ((Rank.CONTRADICTED, ""), (Rank.UNSUPPORTED, "")):
        if key in groups:
            groups[key] += groups.pop((Rank.SHAPE, ""), [])
    found = [
        _alone(results, signals) if rank is None else _merged(results, rank, signals)
        for (rank, _), signals in groups.items()
    ]
    found += [Concern(Rank.OTHER, text) for text in results.doubts if (None, text) not in groups]
    return sorted(found, key=lambda concern: concern.rank)


def _signals(results: Results) -> list[_Signal]:
    """Each warning of each fit, the lead's first, and then each failed check."""
    signals = []
    for name, fit in {results.lead_name: results.lead, **results.fits}.items():
        lower = (fit.findings.get("second_mode") or {}).get("drop", 0) < 0
        signals += [
            _Signal("lower_mode" if lower and code == "second_mode" else code, text, name)
            for code, severity, text in fit.notes
            if severity
        ]
    unchecked = any(signal.code == "unchecked" for signal in signals)
    return signals + [
        _Signal(check, text, results.lead_name)
        for check, text in results.failed_checks.items()
        if not (unchecked and check in ("instrument_agrees", "instrument_supports"))
    ]


def _of_fits(results: Results, signals: Sequence[_Signal]) -> str:
    """The first one's text, and of which fits it is true, unless it is the same for all."""
    first, *others = dict.fromkeys(signal.fit for signal in signals)
    text = signals[0].text
    if len(results.fits) == 1 or text in results.lead.layout.warnings:
        return text
    also = f" The same goes for {listed([f'the {name}' for name in others])}." * bool(others)
    return f"For the {first}{' fit' * (first == 'anchored')}: {text}{also}"


def _alone(results: Results, signals: list[_Signal]) -> Concern:
    (code, text, _), anchored = signals[0], results.anchored
    if code in results.failed_checks:
        assert results.checks is not None
        chance = code == "balance" and results.checks.loc[code, "p_value"] >= _CLEAR_IMBALANCE
        if code in _OF_THE_INSTRUMENT and not chance:
            return Concern(Rank.ANSWER, text, _OF_THE_INSTRUMENT[code])
        return Concern(Rank.OTHER if anchored is None else Rank.MINOR, text)
    if anchored is None or text not in anchored.warnings or code == "levels_by_form":
        return Concern(Rank.OTHER, _of_fits(results, signals))
    # The treatment's equation sets only the ratio's scale, and an open interval claims no size.
    if code == "few_doses" and anchored.saying("unbounded"):
        return Concern(Rank.OTHER, text)
    source = "the data raised" if text in anchored.layout.warnings else "the anchored fit has"
    return Concern(Rank.ANSWER, text, f"{source} a warning")


def _merged(results: Results, rank: Rank, signals: list[_Signal]) -> Concern:
    own = [signal for signal in signals if _RANKS[signal.code] == rank]
    codes = {signal.code for signal in signals}
    if rank == Rank.UNCONVERGED and results.fits[own[0].fit] is results.anchored:
        return Concern(Rank.ANSWER, own[0].text, "the anchored fit has not converged")
    if codes == {"instrument_information"} and results.standing(results.lead) == "agrees":
        rank = Rank.MINOR  # the direct comparison with the instrument outweighs this rougher one
    if results.anchored is not None and codes & {"weak_instrument", "partial_f", "unbounded"}:
        text, said = _weak(results, own), ""
    else:
        text, said = _of_fits(results, own), own[0].code
    signs = [_SIGNS[code] for code in _CAUSES[Rank.SHAPE] if code in codes - {said}]
    return Concern(rank, text + f" Also, {listed(signs)}." * bool(signs))


def _weak(results: Results, signals: list[_Signal]) -> str:
    design = results.lead.spec.design
    weak = "" if design.rows is None else weakness(design).strip()
    sentences = [weak or "The instrument is weak."]
    if any(signal.code == "unbounded" for signal in signals):
        sentences.append("It cannot bound the effect, so the anchored interval is open.")
    sentences.append("Report the anchored interval, and no estimate alone.")
    leaning = [s.fit for s in signals if s.code in ("unsupported", "instrument_supports")]
    if names := [f"the {name}" for name in dict.fromkeys(leaning)]:
        rest = "rests" if len(names) == 1 else "rest"
        sentences.append(f"T{listed(names)[1:]} {rest} on the model more than on the instrument.")
    return " ".join(sentences)


def of_refits(doubts: Mapping[str, Sequence[Note]]) -> list[str]:
    """The warnings of refits under other assumptions, by their labels: one sentence to a cause."""
    labels: dict[str, dict[str, None]] = {}
    for label, notes in doubts.items():
        for note in notes:
            labels.setdefault(_SIGNS.get(note.code, note.text), {})[label] = None
    signs: dict[tuple[str, ...], list[str]] = {}
    for sign, where in labels.items():
        signs.setdefault(tuple(where), []).append(sign.removesuffix("."))
    return [f"With {listed(where)}: {'; '.join(said)}." for where, said in signs.items()]
