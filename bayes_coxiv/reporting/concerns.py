"""The fits' warnings and the failed checks, merged by cause and ranked."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from bayes_coxiv._notes import Note
from bayes_coxiv.design.checks.strength import weak_instrument_text
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.wording import capitalised, fit_name, listed


class Rank(IntEnum):
    """The gravest comes first."""

    ANSWER = 0
    """It puts the anchored answer itself in doubt."""
    OVER_TIME = 1
    """The instrument's differences stand, but no one hazard ratio does."""
    CONTRADICTED = 2
    UNCONVERGED = 3
    UNSUPPORTED = 4
    SHAPE = 5
    OTHER = 6
    MINOR = 7
    """Worth knowing, but no reason to distrust the answer."""


class Concern(NamedTuple):
    """One cause. For the rank ANSWER, `reason` follows "in doubt because"."""

    rank: Rank
    text: str
    reason: str = ""
    of_lead: bool = True
    """False if only the other fits have it."""


class _Signal(NamedTuple):
    code: str
    text: str
    fit: str


_CAUSES = {
    Rank.OVER_TIME: ("effect_over_time",),
    Rank.CONTRADICTED: ("contradicted", "instrument_agrees", "reduced_form"),
    Rank.UNCONVERGED: (
        *("not_converged", "divergences", "chains_disagree", "pareto_k", "low_ess"),
        *("lower_mode", "convergence"),
    ),
    Rank.UNSUPPORTED: (
        *("unsupported", "instrument_supports", "instrument_information"),
        *("weak_instrument", "partial_f", "unbounded"),
    ),
    Rank.SHAPE: ("rho_boundary", "second_mode", "flat_in_rho", "rough_anchor"),
}
_RANKS = {code: rank for rank, codes in _CAUSES.items() for code in codes}
_SIGNS = {
    "contradicted": "the instrument contradicts the fit",
    "unsupported": "the fit rests on the model more than on the instrument",
    "rho_boundary": "rho runs to its boundary",
    "second_mode": "there is a second mode in rho",
    "flat_in_rho": "the likelihood is nearly flat in rho",
    "rough_anchor": "the anchored posterior is only rough",
    "pareto_k": "the Laplace approximation is unreliable",
    "low_ess": "there are too few effective draws",
}
_DISAGREEING = "the instruments disagree with each other"
_REASONS = {
    "balance": "the covariates differ across the instrument",
    "instruments_disagree": _DISAGREEING,
    "overidentification": _DISAGREEING,
    "late_treatment": "the answer depends on whether the treatment was fixed at the start",
    "own_treatment": "the instrument seems to depend on each person's own treatment",
    "needs_cluster": "the instrument belongs to groups, and the errors do not allow for them",
    "beyond_any_effect": "the instrument moves the outcome more than the treatment could",
}
"""Why each of these puts the answer in doubt. Codes with one reason have one cause."""
_NO_THREAT = ("levels_by_form", "flipped_weight")
"""Warnings of the data that leave the anchored answer valid."""
_CLEAR = 0.01
"""One sound study in twenty fails each check, so it takes a smaller p-value to warn of these."""
_CHANCY = ("balance", "overidentification", "dose_shape")
_Key = tuple[Rank | None, str]


def concerns(results: Results) -> list[Concern]:
    """One for each cause."""
    groups: dict[_Key, list[_Signal]] = {}
    for signal in _signals(results):
        groups.setdefault(_cause(signal), []).append(signal)
    # An odd likelihood is a sign of any of these, and no news of its own.
    for rank in (Rank.CONTRADICTED, Rank.UNSUPPORTED, Rank.OVER_TIME):
        if (rank, "") in groups:
            groups[rank, ""] += groups.pop((Rank.SHAPE, ""), [])
    # So is a model that misses the instrument's effect, where that changes with time.
    if (Rank.OVER_TIME, "") in groups:
        groups[Rank.OVER_TIME, ""] += groups.pop((Rank.CONTRADICTED, ""), [])
    # A dose's effect that bends can look like one that changes with time.
    bend = None, results.failed_checks.get("dose_shape", "")
    if bend in groups and (Rank.OVER_TIME, "") in groups:
        groups[Rank.OVER_TIME, ""] += groups.pop(bend)
    found = []
    for (kind, _), signals in groups.items():
        concern = _alone(results, signals) if kind is None else _merged(results, kind, signals)
        of_lead = any(signal.fit == results.lead_name for signal in signals)
        found.append(concern._replace(of_lead=of_lead))
    said = {signal.text for signals in groups.values() for signal in signals}
    found += [Concern(Rank.OTHER, text) for text in results.doubts if text not in said]
    return sorted(found, key=lambda concern: concern.rank)


def _cause(signal: _Signal) -> _Key:
    """What the signals of one cause share. Each fit fails to converge by itself."""
    rank = _RANKS.get(signal.code)
    if rank is None:
        return None, _REASONS.get(signal.code, signal.text)
    return rank, signal.fit if rank == Rank.UNCONVERGED else ""


def _signals(results: Results) -> list[_Signal]:
    """Each warning of each fit, the lead's first, and then each failed check that is news."""
    signals = []
    for name, fit in {results.lead_name: results.lead, **results.fits}.items():
        rival = fit.findings.get("second_mode")
        for code, severity, text in fit.notes:
            if code == "second_mode" and rival and rival.get("drop", 0) < 0:
                signals.append(_Signal("lower_mode", text, name))
            elif severity:
                signals.append(_Signal(code, text, name))
    known = set()
    if any(signal.code == "unchecked" for signal in signals):
        known |= {"instrument_agrees", "instrument_supports"}
    if results.lead.saying("contradicted"):
        known.add("instrument_supports")
    if results.changes_with_time:
        known.add("proportional_hazards")
    return signals + [
        _Signal(check, text, results.lead_name)
        for check, text in results.failed_checks.items()
        if check not in known
    ]


def _of_fits(results: Results, signals: Sequence[_Signal]) -> str:
    """The first one's text, and of which fits it is true, unless it is the same for all."""
    first, *others = (f"the {fit_name(name)}" for name in dict.fromkeys(s.fit for s in signals))
    text = signals[0].text
    if len(results.fits) == 1 or text in results.lead.layout.warnings:
        return text
    if others:
        text += f" The same goes for {listed(others)}."
    return f"For {first}: {text}"


def _alone(results: Results, signals: list[_Signal]) -> Concern:
    """The concern of a cause that `_CAUSES` does not rank."""
    (code, text, _), anchored = signals[0], results.anchored
    if code in results.failed_checks:
        return _of_check(results, code, text)
    if code in _REASONS:
        return Concern(Rank.ANSWER, text, _REASONS[code])
    if anchored is None or text not in anchored.warnings or code in _NO_THREAT:
        return Concern(Rank.OTHER, _of_fits(results, signals))
    # The treatment's equation sets only the ratio's scale, and an open interval claims no size.
    if code == "few_doses" and anchored.saying("unbounded"):
        return Concern(Rank.OTHER, text)
    source = "the data raised" if text in anchored.layout.warnings else "the anchored fit has"
    return Concern(Rank.ANSWER, text, f"{source} a warning")


def _of_check(results: Results, check: str, text: str) -> Concern:
    assert results.checks is not None
    by_chance = check in _CHANCY and results.checks["p_value"][check] >= _CLEAR
    if check in _REASONS and not by_chance:
        return Concern(Rank.ANSWER, text, _REASONS[check])
    if results.anchored is None or (check == "dose_shape" and not by_chance):
        return Concern(Rank.OTHER, text)
    return Concern(Rank.MINOR, text)


def _merged(results: Results, rank: Rank, signals: list[_Signal]) -> Concern:
    own = [signal for signal in signals if _RANKS.get(signal.code) == rank]
    codes = {signal.code for signal in signals}
    if rank == Rank.OVER_TIME:
        if "dose_shape" not in codes:
            return Concern(rank, own[0].text)
        also = "The instrument's effect also changes with time, which that may explain."
        return Concern(rank, f"{results.failed_checks['dose_shape']} {also}")
    if rank == Rank.UNCONVERGED and results.fits[own[0].fit] is results.anchored:
        return Concern(Rank.ANSWER, own[0].text, "the anchored fit has not converged")
    if codes == {"instrument_information"} and results.standing(results.lead) == "agrees":
        rank = Rank.MINOR  # the direct comparison with the instrument outweighs this rougher one
    if results.anchored is not None and codes & {"weak_instrument", "partial_f", "unbounded"}:
        text = _weak(results, own)
    else:
        text = _of_fits(results, own)
        codes.remove(own[0].code)
    if signs := [_SIGNS[code] for code in _CAUSES[Rank.SHAPE] if code in codes]:
        text += f" Also, {listed(signs)}."
    return Concern(rank, text)


def _weak(results: Results, signals: list[_Signal]) -> str:
    """One warning for all that follows from an instrument that says too little."""
    design = results.lead.spec.design
    weak = "" if design.rows is None else weak_instrument_text(design).strip()
    unbounded = [signal.text for signal in signals if signal.code == "unbounded"]
    if unbounded and not weak:  # too few events, or too few arms for the effects
        sentences = unbounded[:1]
    else:
        sentences = [weak or "The instrument is weak."]
        if unbounded:
            sentences.append("It cannot bound the effect, so the anchored interval is open.")
        sentences.append("Report the anchored interval, and no estimate alone.")
    leaning = [s.fit for s in signals if s.code in ("unsupported", "instrument_supports")]
    if names := [f"the {name}" for name in dict.fromkeys(leaning)]:
        rest = "rests" if len(names) == 1 else "rest"
        sentences.append(
            f"{capitalised(listed(names))} {rest} on the model more than on the instrument."
        )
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
