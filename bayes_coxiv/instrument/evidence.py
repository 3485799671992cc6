"""The test of no effect that needs none of the model: a log-rank score against the instrument.

A person's outcome Y is their events less those expected from their covariates, over the time
since their entry. Inverse weights undo whatever censoring owes to the treatment or the instrument.
With no effect, the mean of Y then does not depend on the instrument given the covariates, whether
or not the expected counts are right. There is a Y for each cause, and for each period of an effect.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.instrument import comparisons
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.cells import Cells, Stay, Windows, cell_edges, outcomes_of, stays_of
from bayes_coxiv.instrument.censoring import Censoring
from bayes_coxiv.instrument.comparisons import Comparisons
from bayes_coxiv.instrument.disagreement import disagreement
from bayes_coxiv.instrument.each_instrument import EachInstrument, each_instrument, loadings_of
from bayes_coxiv.instrument.equations import Equations
from bayes_coxiv.instrument.first_stage import FirstStage
from bayes_coxiv.instrument.follow_up import blurring, follow_up
from bayes_coxiv.instrument.index import Index, sharpened
from bayes_coxiv.instrument.late_start import late_start_doubts, signs_of_late_start
from bayes_coxiv.instrument.moments import covariance_of_products, covariance_of_totals
from bayes_coxiv.instrument.regression import relative_risk
from bayes_coxiv.instrument.sampling import Sample, evenly, pilot_sample
from bayes_coxiv.instrument.skew import signed_root, skews
from bayes_coxiv.instrument.working_cox import WorkingCox

_SHORTENED = 0.05
_known: WeakKeyDictionary[People, dict[tuple[bool, bool], "Evidence"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Evidence:
    """The instrument's equations, and what a model needs in order to say what it implies.

    For each of some `people` who stand for all, the mean of Y is `events` times their chance of
    having had the event by each of the `durations` after entry, plus `at_risk` times their chance
    of being at risk of it then. Both are (causes, periods, stages, people, durations).
    """

    equations: Equations
    """With an outcome for each cause and period."""
    by_stage: Equations
    """The same, with each outcome split among the stages of follow-up."""
    stage_starts: np.ndarray
    by_level: bool
    """Whether the equations have a column for each of the treatment's levels."""
    people: People
    share: np.ndarray
    """Each one's weight, times z̃."""
    pull: np.ndarray
    """Each one's instrument, or index of several."""
    multipliers: np.ndarray
    """Their `Comparisons.multipliers`."""
    durations: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray
    working_hazards: np.ndarray
    """(people, durations): the first cause's cumulative hazards, from the covariates alone."""
    followed: People | None
    """Where people have spells, enough of them to show how their hazards drift."""
    notes: tuple[Note, ...]
    doubts: tuple[Note, ...]
    standing_apart: tuple[str, ...]
    """The instruments that a warning of disagreement names."""
    loadings: np.ndarray
    """(instruments, multipliers, candidates): how a direct effect of each enters the equations."""
    each: EachInstrument | None
    """An equation for each instrument, if that was asked for and can be had."""
    direct_totals: np.ndarray | None = None
    """What has been taken from the outcomes of `by_stage`, to allow for direct effects."""

    @property
    def p_value(self) -> float:
        """Of no effect at all."""
        return self.equations.p_value

    def over_all_stages(self, by_stage: np.ndarray) -> np.ndarray:
        """Turn values for the outcomes of `by_stage` into those for the outcomes of `equations`."""
        return by_stage.reshape(-1, len(self.stage_starts), *by_stage.shape[1:]).sum(axis=1)


def evidence_of(
    design: Design, *, each_effect: bool = False, by_instrument: bool = False
) -> Evidence:
    """The evidence on the overall effect, or on each of the formula's. A model's fits share it.

    It takes no account of any direct effects. `by_instrument` asks for `Evidence.each` too.
    """
    each_effect = each_effect and design.layout.effect_varies
    known = _known.setdefault(design.people, {})
    if (each_effect, True) in known:
        return known[each_effect, True]
    if (each_effect, by_instrument) not in known:
        known[each_effect, by_instrument] = _weigh(
            design, each_effect=each_effect, by_instrument=by_instrument
        )
    return known[each_effect, by_instrument]


def quick_evidence(design: Design, stage: FirstStage) -> Evidence:
    """The evidence on the overall effect, with follow-up as one stage, which is enough to test it.

    `stage` is a first stage that `serves` this design.
    """
    return _weigh(design, stage, in_stages=False)


def _weigh(
    modelled: Design,
    stage: FirstStage | None = None,
    *,
    each_effect: bool = False,
    by_instrument: bool = False,
    in_stages: bool = True,
) -> Evidence:
    """Work out the evidence, from a first stage of its own unless one is given.

    The test sees the design without its added terms, but the model is handed its own people.
    """
    design = without_added_terms(modelled)
    if stage is None:
        modifiers = comparisons.modifiers_to_adjust_for(design) if each_effect else []
        stage = FirstStage(design, *modifiers)
    layout, people = design.layout, design.people
    pilot = pilot_sample(design)
    time, seen, of_visits = follow_up(design)
    adjustment = stage.adjustment.with_products(design, pilot)
    index = stage.index(adjustment)
    duration = time - people.entry
    predictors = WorkingCox(design, adjustment, pilot)
    stays = stays_of(design, duration)
    censoring = Censoring(design, duration, index.residual, predictors, pilot)
    instrument = sharpened(design, adjustment, index, pilot)
    risks = [_working_risk(predictors, stay) for stay in stays]

    ends = duration if layout.delayed_entry else seen
    kinds = [(ends, people.failed)]
    if layout.has_illness:
        kinds = [(stay.stop, stay.failed) for stay in stays]
    edges = cell_edges(people, kinds, censoring.horizon, pilot)
    windows = Windows(design, edges, layout.effect_breaks if each_effect else (), in_stages)

    def cells_under(model: Censoring) -> list[Cells]:
        return [
            Cells(people, windows, stay, risk, model, pilot)
            for stay, risk in zip(stays, risks, strict=True)
        ]

    cells = cells_under(censoring)
    by_window = outcomes_of(cells)
    has_events = by_window.any(axis=-1)
    by_stage = by_window.reshape(-1, len(people))
    adjustment.adjust(by_stage)
    outcomes = by_stage.reshape(-1, len(windows.stage_starts), len(people)).sum(axis=1)
    compared = comparisons.overall(instrument, index)
    if each_effect:
        compared = comparisons.one_for_each_effect(design, adjustment, instrument, index)
    stage_equations = _equations(design, adjustment, index, compared, by_stage)
    equations = stage_equations
    if in_stages:
        skew = skews(design, compared.instruments, outcomes)
        equations = stage_equations.summed(len(windows.stage_starts), skew)

    by_cause = outcomes.reshape(len(stays), -1, len(people)).sum(axis=1)
    disagreeing = disagreement(design, adjustment, index, by_cause)
    doubts = [*disagreeing.doubts, *stage.doubts]
    signs = signs_of_late_start(design, censoring)
    if signs is not None:
        without_treatment = design.with_layout(censoring="independent")
        independent = Censoring(without_treatment, duration, index.residual, predictors, pilot)
        totals = outcomes_of(cells_under(independent)).sum(axis=(1, 2))
        weighted = _z_scores(design, instrument, by_cause)
        unweighted = _z_scores(design, instrument, adjustment.residuals(totals))
        doubts += late_start_doubts(design, signs, weighted, unweighted)
    doubts += doubt("instrument_test", *of_visits)

    few = _standing_for_all(design, pilot, instrument, risks[0], compared.multipliers)
    contrasts = np.stack([own.contrasts(few.rows) for own in cells], axis=1)
    contrasts *= has_events[..., None, None]  # a window with no events says nothing
    some = None
    if layout.interval_censored or layout.has_spells:
        some = replace(modelled.people.take(pilot.rows), weight=pilot.weight.copy())
    if some is not None and layout.interval_censored:
        contrasts = contrasts @ blurring(some, time[pilot.rows], windows.edges).T
    return Evidence(
        equations=equations,
        by_stage=stage_equations,
        stage_starts=windows.stage_starts,
        by_level=each_effect and layout.per_level,
        people=modelled.people.take(few.rows),
        share=few.weight * np.sign(instrument[few.rows]),
        pull=index.residual[few.rows],
        multipliers=compared.multipliers[:, few.rows],
        durations=windows.edges,
        events=contrasts[0],
        at_risk=contrasts[1],
        working_hazards=cells[0].working_hazards(few.rows),
        followed=some if layout.has_spells else None,
        notes=tuple(_shortened(people, ends, censoring.horizon)),
        doubts=tuple(doubts),
        standing_apart=disagreeing.apart,
        loadings=loadings_of(design, compared),
        each=each_instrument(design, adjustment, compared, outcomes) if by_instrument else None,
    )


def _working_risk(predictors: WorkingCox, stay: Stay) -> np.ndarray:
    """Everyone's relative risk of one cause, from their covariates."""
    duration = stay.stop if stay.start is None else stay.stop - stay.start
    return relative_risk(predictors.fit(duration, stay.failed)[0])


def _z_scores(design: Design, instrument: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """The statistic of no overall effect on each of some adjusted outcomes."""
    terms = instrument * outcomes
    variances = np.diag(covariance_of_totals(design, terms))
    (skew,) = skews(design, instrument[None], outcomes)
    return signed_root(terms @ design.people.weight, variances, skew)


def _equations(
    design: Design,
    adjustment: Adjustment,
    index: Index,
    compared: Comparisons,
    outcomes: np.ndarray,
) -> Equations:
    columns = np.vstack([outcomes, compared.doses])
    shape = (len(compared.instruments), len(columns))
    totals = adjustment.products(compared.instruments, columns)
    covariance = covariance_of_products(design, compared.instruments, columns)
    if index.estimated >= len(compared.instruments):
        from_fitting = index.covariance(design, columns)[:-1, :-1]
        sizes = compared.instruments**2 @ design.people.weight
        shares = sizes / (index.residual**2 @ design.people.weight) if shape[0] > 1 else [1.0]
        covariance += np.kron(np.diag(shares), from_fitting)
    count = design.layout.counts["people"]
    covariance *= count / max(count - adjustment.size, 1)
    return Equations(
        totals[:, : len(outcomes)],
        totals[:, len(outcomes) :],
        covariance.reshape(*shape, *shape),
        skews(design, compared.instruments, outcomes),
    )


def _standing_for_all(
    design: Design, pilot: Sample, instrument: np.ndarray, risk: np.ndarray, multipliers: np.ndarray
) -> Sample:
    """People chosen evenly by their weight times |z̃|, and more thickly in small subgroups."""
    layout, rows = design.layout, pilot.rows
    keys = [instrument[rows], risk[rows], instrument[rows] > 0, *np.round(multipliers[1:, rows])]
    order = np.lexsort([_ranks(key) for key in np.round(keys, 9)])
    rows = rows[order]
    leverage = np.mean(multipliers**2, axis=0)
    mass = pilot.weight[order] * np.abs(instrument[rows]) * leverage[rows]
    fewest = 400
    if layout.causes or not COPULAS[layout.copula].normal:
        fewest = 150  # each is dearer
    fewest = max(fewest, 75 * len(multipliers))
    few = evenly(rows, mass, int(np.clip(layout.counts["people"] / 200, fewest, 3000)))
    return Sample(few.rows, few.weight / leverage[few.rows])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Small whole numbers in the values' order, which NumPy sorts many times faster."""
    _, ranks = np.unique(values, return_inverse=True)
    return ranks.astype(np.min_scalar_type(len(values)))


def _shortened(people: People, ends: np.ndarray, horizon: float) -> list[Note]:
    """A remark if the test ends well before the study does."""
    unused = people.weight @ (people.failed & (ends > horizon)) / (people.weight @ people.failed)
    if unused <= _SHORTENED:
        return []
    return remark(
        "instrument_test",
        f"The instrument's test ends {horizon:.4g} after entry, when the follow-up of one "
        f"treatment group does. It leaves out the {unused:.0%} of events that came later.",
    )
