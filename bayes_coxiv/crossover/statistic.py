"""The comparison of the two arms, on any times. A negative result favours the drug's arm."""

import math

import numpy as np

from bayes_coxiv.analysis.intention_to_treat.risk_sets import EfronRiskSets
from bayes_coxiv.crossover.patients import Lifetimes, Patients

_FAR_APART_Z = 10.0
_FAR_APART_LOG_RATIO = 4.0


def z_at(patients: Patients, switchers: float, effect: float) -> float:
    """Z of the untreated times. At the true effect, randomisation makes it standard normal."""
    return z_between_arms(patients, patients.untreated(effect, switchers))


def z_between_arms(patients: Patients, lifetimes: Lifetimes) -> float:
    """The log-rank statistic within strata, or with covariates the Wald statistic of Cox's model.

    As the arms part completely, Wald's statistic falls back to 0 (Hauck and Donner 1977), and would
    accept absurd effects. So where they are that far apart, the log-rank statistic stands in.
    """
    z = log_rank_z(patients, lifetimes)
    if len(patients.covariates) and abs(z) < _FAR_APART_Z:
        estimate, se = log_hazard_ratio(patients, lifetimes)
        if math.isfinite(se) and abs(estimate) < _FAR_APART_LOG_RATIO:
            return estimate / se
    return z


def log_hazard_ratio(patients: Patients, lifetimes: Lifetimes) -> tuple[float, float]:
    """Cox's estimate for the drug's arm and its SE, with the strata and covariates."""
    in_control, in_drug = (lifetimes.event[arm].any() for arm in patients.arms)
    if not in_control and not in_drug:
        return math.nan, math.inf
    if not in_control or not in_drug:
        return (math.inf if in_drug else -math.inf), math.inf
    people = patients.as_people(lifetimes)
    varies = np.ptp(people.covariates, axis=1) > 0  # a resample may lack a rare level
    risk_sets = EfronRiskSets(people, repeated=False, robust=False)
    estimates, errors = risk_sets.cox(np.vstack([people.treatment, people.covariates[varies]]))
    return float(estimates[0]), float(errors[0])


def log_rank_z(patients: Patients, lifetimes: Lifetimes) -> float:
    """Σ (observed − expected events in the drug's arm) / √Σ hypergeometric variances.

    It is the signed root of `EfronRiskSets.log_rank`. A fit needs it hundreds of times, and with
    two arms and no delayed entry one sort is enough. It is 0 where nothing can be compared.
    """
    order = np.argsort(lifetimes.time)
    stratum_ends = np.cumsum(np.bincount(patients.stratum))
    if len(stratum_ends) > 1:
        order = order[np.argsort(patients.stratum[order], kind="stable")]
    time = lifetimes.time[order]
    event = lifetimes.event[order]
    in_drug_arm = patients.in_drug_arm[order]

    opens_tie = np.ones(len(time), dtype=bool)
    opens_tie[1:] = time[1:] != time[:-1]
    opens_tie[stratum_ends[stratum_ends < len(time)]] = True
    first = np.flatnonzero(opens_tie)
    events = np.add.reduceat(event, first, dtype=np.int64)
    first = first[events > 0]
    events = events[events > 0]

    # Those at risk run from the first of a tie to the end of its stratum.
    past = stratum_ends[patients.stratum[order[first]]]
    at_risk = past - first
    drug_arm_before = np.concatenate([[0], np.cumsum(in_drug_arm)])
    share = (drug_arm_before[past] - drug_arm_before[first]) / at_risk
    variance = (share * (1 - share)) @ (events * (at_risk - events) / np.maximum(at_risk - 1, 1))
    if variance == 0:
        return 0.0
    return float(np.count_nonzero(event & in_drug_arm) - events @ share) / math.sqrt(variance)
